"""Optima on public data, against published values and other libraries."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from problems import OPTIMA, labelled, logistic, ridge_logistic, sphere, whitened_salinas
from scikit_peer import logistic_regression
from shared_data import shared_file
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss

import shom_model as shom


@pytest.mark.parametrize("name", OPTIMA)
def test_logistic_regression_with_default_options(name):
    result = shom.solve(ridge_logistic(name))
    assert result.status == "converged"
    assert result.objective == pytest.approx(OPTIMA[name], abs=1e-12)


@pytest.mark.parametrize("order", [1, 3])
def test_a8a_at_other_orders(order):
    result = shom.solve(ridge_logistic("a8a"), order=order)
    assert result.status == "converged"
    assert result.objective == pytest.approx(OPTIMA["a8a"], abs=1e-12)


@pytest.mark.parametrize(
    ("name", "batch_size", "epochs"),
    [("a9a", 1000, 3.6), ("a8a", 300, 3.6), ("madelon", 300, 4.5), ("mushrooms", 300, 5.5)],
)
def test_small_batches_need_fewer_passes_than_newton(name, batch_size, epochs):
    problem = ridge_logistic(name)
    run = shom.steps(problem, batch_size=batch_size, solver="newton")
    reached = next(step for step in run if step.epochs > 3 and problem.value(step.x) <= OPTIMA[name] + 1e-10)
    assert reached.epochs <= epochs


def test_logistic_regression_on_the_nonnegative_sphere():
    result = shom.solve(logistic(*labelled("heart_scale"), constraints=sphere, bounds=(0, None)))
    assert result.status == "converged"
    assert result.objective == pytest.approx(0.42685029301, abs=1e-10)
    assert np.flatnonzero(result.x == 0).tolist() == [5, 7]


@pytest.mark.parametrize("maximize", [False, True])
def test_an_independent_component_of_a_hyperspectral_scene(maximize):
    pixels = whitened_salinas()
    x, v = shom.vector("x", 204), shom.vector("v", 204)
    contrast = -sp.exp(-(v.dot(x) ** 2) / 2)
    result = shom.solve(shom.Problem(contrast, x, {v: pixels}, constraints=sphere(x), maximize=maximize))
    t = pixels @ result.x
    gradient = pixels.T @ (t * np.exp(-(t**2) / 2)) / len(t)
    assert result.success
    assert abs(np.linalg.norm(result.x) - 1) <= 1e-9
    assert np.linalg.norm(gradient - (gradient @ result.x) * result.x) <= 1e-7
    assert (result.objective > -(0.5**0.5)) == maximize  # the contrast of a Gaussian


def test_softmax_on_digits_matches_scikit_learn():
    images, digits = load_digits(return_X_y=True)
    weights, a, y = sp.Matrix(10, 64, shom.vector("w", 640)), shom.vector("a", 64), shom.vector("y", 10)
    scores = weights * a
    problem = shom.Problem(
        sp.log(sum(map(sp.exp, scores))) - y.dot(scores),
        weights,
        {a: images, y: np.eye(10)[digits]},
        penalty=1e-3 / 2 * sum(w**2 for w in weights),
    )
    peer = logistic_regression(C=1e3 / len(digits), fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    peer.fit(images, digits)
    expected = log_loss(digits, peer.predict_proba(images)) + 1e-3 / 2 * np.sum(peer.coef_**2)
    result = shom.solve(problem)
    assert result.success
    assert result.objective == pytest.approx(expected, abs=1e-10)


def test_poisson_regression_on_randhie():
    table = pd.read_csv(shared_file("tables/randhie.csv.gz"))
    visits = table.pop("mdvis")
    x, a, (c, y) = shom.vector("x", table.shape[1]), shom.vector("a", table.shape[1]), sp.symbols("c y")
    t = a.dot(x) + c
    result = shom.solve(shom.Problem(sp.exp(t) - y * t, [x, c], {a: table, y: visits}))
    assert result.success
    assert result.objective == pytest.approx(-0.35518792675490213, abs=1e-12)

"""What the paper proves of every step, with certified constants."""

from itertools import islice

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import lasso, logistic, ridge, seeded, sphere
from scipy.special import expit

import shom_model as shom


def assert_majorises_and_descends(problem, count, sign=1, **options):
    steps = list(islice(shom.steps(problem, constants="certified", **options), count))
    bounds = sign * np.array([step.surrogate_value for step in steps])
    values = sign * np.array([problem.value(step.x) for step in steps])
    assert len(steps) > 2
    assert np.all(values <= bounds + 1e-14)
    assert np.all(np.diff(bounds) <= 1e-14)
    assert bounds[-1] < bounds[0]
    assert steps[-1].result().certified


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("sampling", ["uniform", "shuffle", "cyclic"])
@pytest.mark.parametrize("metric", ["auto", "identity"])
def test_the_surrogate_lies_above_and_never_rises(order, sampling, metric):
    problem = logistic(*seeded(), ridge(0.01))
    assert_majorises_and_descends(problem, 15, order=order, sampling=sampling, batch_size=7, metric=metric)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 12), st.sampled_from([0.1, 1, 10]))
def test_so_it_does_for_any_data_weights_and_batch_size(seed, order, batch_size, spread):
    features, labels = seeded(12, 3, seed)
    weights = np.random.default_rng(seed).random(12)
    problem = logistic(spread * features, labels, ridge(0.01), weights=weights)
    options = {"order": order, "batch_size": batch_size, "sampling": "uniform", "solver": "newton"}
    assert_majorises_and_descends(problem, 12, seed=seed, **options)


@pytest.mark.parametrize("order", [1, 2])
def test_and_with_a_nonsmooth_penalty_on_the_sphere(order):
    problem = logistic(*seeded(), lasso(0.05), sphere)
    assert_majorises_and_descends(problem, 12, order=order, batch_size=10)


def test_when_maximising_the_surrogate_is_a_lower_bound():
    x, v = shom.vector("x", 4), shom.vector("v", 4)
    problem = shom.Problem(v.dot(x) ** 4, x, {v: seeded()[0]}, constraints=sphere(x), maximize=True)
    assert_majorises_and_descends(problem, 12, sign=-1, order=3, batch_size=10)


def test_order_one_with_single_terms_is_miso():
    features, labels = seeded(10, 3)
    options = {"constants": "certified", "metric": "identity", "sampling": "uniform", "batch_size": 1}
    run = shom.steps(logistic(features, labels, ridge(0.1)), order=1, **options)
    constants = np.sum(features**2, axis=1) / 4
    x, anchors, sizes = np.zeros(3), np.zeros((10, 3)), []
    for step in islice(run, 40):
        anchors[step.batch] = x
        gradients = -(labels * expit(-labels * np.sum(features * anchors, axis=1)))[:, None] * features
        x = (constants @ anchors - gradients.sum(axis=0)) / (constants.sum() + 10 * 0.1)
        sizes.append(len(step.batch))
        assert step.x == pytest.approx(x, rel=1e-7)
    assert sizes == [10] + [1] * 39


def test_the_users_own_constant_gives_gradient_descent():
    x = sp.Symbol("x")
    run = shom.steps(shom.Problem(sp.cosh(x), x), [1.0], order=1, constants=4)
    expected = 1.0
    for step in islice(run, 5):
        expected -= np.sinh(expected) / 4
        assert step.x[0] == pytest.approx(expected, rel=1e-9)
    assert not step.result().certified

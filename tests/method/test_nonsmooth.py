"""Nonsmooth penalties and terms, against linear programs and other outside solvers."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from problems import labelled, lasso, logistic, ridge, seeded, sphere
from scipy import optimize
from shared_data import shared_file
from sklearn.linear_model import ElasticNet, QuantileRegressor
from sklearn.svm import LinearSVC

import shom_model as shom

FEATURES, LABELS = seeded(60, 6)
VALUES = FEATURES @ [2, -1, 0, 0, 0.1, 0] + np.random.default_rng(1).standard_t(3, 60) / 2


def regression(loss, features, values, penalty=lambda x: 0):
    x, a, y = shom.vector("x", features.shape[1]), shom.vector("a", features.shape[1]), sp.Symbol("y")
    return shom.Problem(loss(a.dot(x), y), x, {a: features, y: values}, penalty=penalty(x))


def squares(t, y):
    return (t - y) ** 2 / 2


def solved(problem, **options):
    result = shom.solve(problem, **options)
    assert result.success
    return result


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"order": 3}, {"batch_size": 70}])
def test_lasso_on_heart_scale_has_exact_zeros(options):
    result = solved(logistic(*labelled("heart_scale"), lasso(0.02)), **options)
    assert result.objective == pytest.approx(0.4629125304123256, abs=1e-12)
    assert np.flatnonzero(result.x == 0).tolist() == [0, 3, 4, 9]


def test_lasso_on_a9a():
    features, labels = labelled("a9a")
    result = solved(logistic(features, labels, lasso(1 / len(labels))))
    assert result.objective == pytest.approx(0.324275156495, abs=1e-10)


def test_elastic_net_matches_scikit_learn():
    peer = ElasticNet(alpha=0.4, l1_ratio=0.5, fit_intercept=False, tol=1e-14).fit(FEATURES, VALUES)
    result = solved(regression(squares, FEATURES, VALUES, lambda x: lasso(0.2)(x) + ridge(0.2)(x)))
    assert result.x == pytest.approx(peer.coef_, rel=1e-8, abs=0)
    assert 0 in result.x


def test_group_lasso_matches_a_conic_solver():
    cvxpy = pytest.importorskip("cvxpy")
    w, groups = cvxpy.Variable(6), [slice(0, 2), slice(2, 4), slice(4, 6)]
    norms = sum(cvxpy.norm(w[group]) for group in groups)
    peer = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(FEATURES @ w - VALUES) / 120 + 0.3 * norms))
    result = solved(
        regression(squares, FEATURES, VALUES, lambda x: 0.3 * sum(x[g, :].norm() for g in groups))
    )
    assert result.objective == pytest.approx(
        peer.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10), abs=1e-8
    )
    assert (result.x == 0).tolist() == (np.abs(w.value) < 1e-6).tolist()
    assert 0 in result.x


def test_total_variation_shrinks_a_step_by_its_closed_form():
    def variation(x):
        return sum(abs(x[j + 1] - x[j]) for j in range(5)) / 20

    result = solved(regression(squares, np.eye(6), [0.1, -0.1, 0, 1, 1.1, 0.9], variation))
    assert result.x == pytest.approx([0.1] * 3 + [0.9] * 3, rel=1e-9)


def test_a_nonconvex_penalty_keeps_large_entries_and_zeroes_small_ones():
    result = solved(
        regression(squares, np.eye(2), [3, 0.2], lambda x: sum(sp.log(1 + abs(v) / 0.5) for v in x) / 4)
    )
    assert result.x[0] == pytest.approx(max(np.roots([1, -2.5, -1])))  # (x − 3)(x + 1/2) + 1/2 = 0
    assert result.x[1] == 0


def test_lasso_on_the_sphere_matches_slsqp_on_split_variables():
    def objective(parts):
        return np.logaddexp(0, -LABELS * (FEATURES @ (parts[:6] - parts[6:]))).mean() + 0.05 * parts.sum()

    result = solved(logistic(FEATURES, LABELS, lasso(0.05), sphere))
    on_sphere = {"type": "eq", "fun": lambda parts: np.sum((parts[:6] - parts[6:]) ** 2) - 1}
    start = np.maximum(np.r_[LABELS @ FEATURES, -LABELS @ FEATURES], 0) / 30
    peer = optimize.minimize(objective, start, bounds=[(0, None)] * 12, constraints=on_sphere, tol=1e-14)
    assert result.objective == pytest.approx(peer.fun, abs=1e-9)


def test_least_absolute_deviations_on_stackloss():
    table = pd.read_csv(shared_file("tables/stackloss.csv")).rename(columns=str.lower).assign(one=1.0)
    losses = table.pop("stackloss")
    result = solved(regression(lambda t, y: abs(t - y), table, losses), surrogate="proximal")
    assert result.objective == pytest.approx(2.0038647342995346, abs=1e-10)


@pytest.mark.parametrize("level", [0.1, 0.5])
def test_quantile_regression_on_engel_matches_a_linear_program(level):
    table = pd.read_csv(shared_file("tables/engel.csv")).assign(one=1.0)
    food = table.pop("foodexp")
    problem = regression(lambda t, y: sp.Max(level * (y - t), (level - 1) * (y - t)), table, food)
    peer = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(table, food)
    assert solved(problem, surrogate="proximal").x == pytest.approx(peer.coef_, rel=1e-8)


@pytest.mark.parametrize(("power", "surrogate"), [(1, "proximal"), (2, "taylor")])
def test_support_vector_machines_match_liblinear(power, surrogate):
    problem = regression(lambda t, y: sp.Max(0, 1 - y * t) ** power, FEATURES, LABELS, ridge(1 / 60))
    loss = "hinge" if power == 1 else "squared_hinge"
    peer = LinearSVC(loss=loss, fit_intercept=False, dual=True, tol=1e-10, max_iter=10**6, random_state=0)
    assert solved(problem, surrogate=surrogate).x == pytest.approx(
        peer.fit(FEATURES, LABELS).coef_[0], abs=1e-7
    )


def huber(t, y):
    return sp.Piecewise(((t - y) ** 2 / 2, abs(t - y) <= 1), (abs(t - y) - sp.S.Half, True))


def test_huber_is_solved_by_default_and_the_message_says_how():
    result = solved(regression(huber, FEATURES, VALUES))
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    peer = optimize.least_squares(lambda w: FEATURES @ w - VALUES, np.zeros(6), loss="huber", **tight)
    assert result.objective == pytest.approx(peer.cost / 60, abs=1e-12)
    assert "above order 1" in result.message
    assert "piece by piece" in result.message


def test_a_kink_in_the_term_is_refused_with_the_remedy():
    with pytest.raises(shom.ModelError, match=r"\|.*\|.*first derivative.*surrogate='proximal'"):
        shom.solve(regression(lambda t, y: abs(t - y), FEATURES, VALUES))

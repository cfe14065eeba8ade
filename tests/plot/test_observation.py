"""The theory, observed on runs."""

import numpy as np
import pytest
import sympy as sp
from gallery import FEATURES, LABELS, PAPER, kurtosis, ridge_logistic, rosenbrock
from scipy.special import expit

import shom_model as shom

START = [2.0, 2.0, 2.0, 2.0]


def newtons_optimum():
    x, rows = np.zeros(4), FEATURES * LABELS[:, None]
    for _ in range(20):
        wrong = expit(-rows @ x)
        hessian = rows.T @ (rows * (wrong * (1 - wrong))[:, None]) / 40 + np.eye(4) / 10
        x -= np.linalg.solve(hessian, x / 10 - rows.T @ wrong / 40)
    return x


@pytest.mark.parametrize("order", [1, 2, 3])
def test_with_all_terms_convergence_is_linear_at_order_1_and_superlinear_above(order):
    options = {"order": order, "constants": "certified", "metric": "identity", "batch_size": 40}
    run = shom.plot.observe(ridge_logistic(), START, optimum=newtons_optimum(), **options)
    ratios = run.errors[1:] / run.errors[:-1]
    assert run.descends
    assert run.local_order == pytest.approx(order, abs=0.05 if order == 1 else 0.3)
    if order == 1:
        assert ratios[-10:] == pytest.approx(ratios[-1], rel=0.05)
        assert 0.2 < ratios[-1] < 0.9
    else:
        assert np.all(np.diff(ratios) < 0)
        assert ratios[-1] < 0.01


def test_the_lyapunov_functions_follow_their_definitions():
    problem, optimum, options = (
        ridge_logistic(),
        newtons_optimum(),
        PAPER | {"solver": "newton", "batch_size": 10},
    )
    run = shom.plot.observe(problem, START, **options)
    assert run.optimum == pytest.approx(optimum, abs=1e-10)
    assert run.descends
    anchors, x = np.zeros((40, 4)), START
    for k, step in zip(range(12), shom.steps(problem, START, **options), strict=False):
        anchors[step.batch], x = x, step.x
        gaps = np.array([problem.value(anchor) for anchor in anchors]) - problem.value(optimum)
        assert run.lyapunov_values[k] == pytest.approx(np.mean(gaps**1.5))
        assert run.lyapunov_distances[k] == pytest.approx(
            np.mean(np.linalg.norm(anchors - optimum, axis=1) ** 3)
        )
        points, shares = run.anchors(k)
        assert shares @ points == pytest.approx(anchors.mean(axis=0))


def test_the_chain_turns_round_when_maximising():
    run = shom.plot.observe(kurtosis(2), [1, 0], constants="certified")
    assert run.descends
    assert run.objective[0] > run.surrogate_at_end[0] > run.surrogate_at_start[0]


def test_a_constant_that_is_too_small_breaks_the_chain():
    x = sp.Symbol("x")
    run = shom.plot.observe(shom.Problem(x**2 / 2, x), [1.0], order=1, constants=0.7)
    assert not run.descends
    assert "was broken" in repr(run)


def test_the_order_is_the_final_one_after_a_long_slow_phase():
    options = {"constants": "certified", "metric": "identity", "optimum": [1, 1]}
    run = shom.plot.observe(rosenbrock(), [0.9, 0.8], **options)
    assert len(run.errors) > 20
    assert run.local_order == pytest.approx(2, abs=0.25)

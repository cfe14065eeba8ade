"""The paper's definition of a surrogate of order p, for every family."""

from itertools import islice

import numpy as np
import pytest
import sympy as sp
from problems import lasso, logistic, ridge, seeded

import shom_model as shom
from shom_model.method.step import surrogate_of

FEATURES, LABELS = seeded(12, 3)
ANCHOR = np.array([0.4, -0.7, 0.2])


def two_forms():
    x, a, b = shom.vector("x", 3), shom.vector("a", 3), sp.Symbol("b")
    first, second = a[0] * x[0] + a[1] * x[1], a[2] * x[2]
    return shom.Problem(sp.log(1 + sp.exp(first) + sp.exp(second)) - b * first, x, {a: FEATURES, b: LABELS})


def deviations():
    x, a, b = shom.vector("x", 3), shom.vector("a", 3), sp.Symbol("b")
    return shom.Problem(abs(a.dot(x) - b), x, {a: FEATURES, b: LABELS})


PROBLEMS = {
    "smooth": lambda: logistic(FEATURES, LABELS, ridge(0.1)),
    "composite": lambda: logistic(FEATURES, LABELS, lasso(0.1)),
    "two forms": two_forms,
    "nonsmooth": deviations,
}


def first_surrogate(problem, **options):
    return surrogate_of(next(shom.steps(problem, ANCHOR, **{"constants": "certified", **options})))


@pytest.mark.parametrize(
    ("name", "family", "order"),
    [
        *(("smooth", "taylor", order) for order in (1, 2, 3, 4)),
        *((name, "taylor", order) for name in ("composite", "two forms") for order in (1, 2, 3)),
        *((name, "bounded", order) for name in ("smooth", "two forms") for order in (1, 3)),
        *((name, "proximal", order) for name in ("smooth", "nonsmooth") for order in (1, 2)),
    ],
)
def test_it_lies_above_and_touches_to_order_p(name, family, order):
    problem = PROBLEMS[name]()
    surrogate = first_surrogate(problem, surrogate=family, order=order)

    def error(step):
        return surrogate.value(ANCHOR + step) - problem.value(ANCHOR + step)

    directions = np.random.default_rng(0).normal(size=(30, 3))
    assert error(np.zeros(3)) == pytest.approx(0, abs=1e-15)
    assert all(error(length * h) > 0 for h in directions for length in (0.03, 0.3, 1, 3, 30))
    # The derivatives up to order p vanish exactly when the error shrinks like the power p + 1.
    slopes = [np.log2(error(0.02 * h) / error(0.01 * h)) for h in directions]
    assert slopes == pytest.approx([order + 1] * 30, abs=0.05)


def test_the_bounded_form_of_logistic_loss_is_a_quarter_of_the_outer_product():
    surrogate = first_surrogate(logistic(FEATURES, LABELS), surrogate="bounded", order=1)
    assert surrogate.model_hessian(np.ones(3)) == pytest.approx(FEATURES.T @ FEATURES / 4 / 12, rel=1e-2)


@pytest.mark.parametrize("order", [2, 3])
def test_convex_constants_give_a_convex_surrogate_where_small_ones_do_not(order):
    x = sp.Symbol("x")
    problem = shom.Problem(sp.log(1 + sp.exp(x)), x)

    def least_curvature(constants):
        runs = (shom.steps(problem, [a], order=order, constants=constants) for a in np.linspace(-4, 4, 9))
        surrogates = [surrogate_of(next(run)) for run in runs]
        return min(s.model_hessian(np.array([y])).item() for s in surrogates for y in np.linspace(-9, 9, 181))

    assert least_curvature("convex") >= 0
    if order == 3:  # in one variable, a parabola plus a cube is convex for every M
        assert least_curvature(shom.lipschitz(problem, order).per_term / 20) < 0


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("sampling", ["cyclic", "uniform"])
def test_the_incremental_surrogate_is_the_mean_of_the_terms_own(order, sampling):
    t, t0 = sp.symbols("t t0")
    loss = sp.log(1 + sp.exp(-t))
    series = sum(loss.diff(t, k).subs(t, t0) * (t - t0) ** k / sp.factorial(k) for k in range(order + 1))
    polynomial, rows = sp.lambdify([t, t0], series), LABELS[:, None] * FEATURES
    constants, anchors, x = np.linspace(1, 3, 12), np.zeros((12, 3)), ANCHOR
    options = {"order": order, "sampling": sampling, "batch_size": 5, "constants": constants}
    for step in islice(shom.steps(logistic(FEATURES, LABELS), x, **options), 10):
        anchors[step.batch], x = x, step.x
        distances = np.linalg.norm(x - anchors, axis=1) ** (order + 1) / float(sp.factorial(order + 1))
        expected = np.mean(polynomial(rows @ x, np.sum(rows * anchors, axis=1)) + constants * distances)
        assert step.surrogate_value == pytest.approx(expected, rel=1e-12)

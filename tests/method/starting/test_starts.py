"""The search for a feasible start at which the objective is finite."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, special

import shom_model as shom

b, c, t, y = sp.symbols("b c t y")
INCOME = np.random.default_rng(0).uniform(20_000, 80_000, 100)


def solved(problem, x0=None):
    result = shom.solve(problem, x0)
    assert result.success
    return result


def infeasible(problem):
    with pytest.warns(shom.ConvergenceWarning, match="infeasible"):
        return shom.solve(problem).message


def test_a_start_whose_projection_lies_where_the_entropy_is_undefined():
    p, faces = sp.Matrix(sp.symbols("p:6", positive=True)), np.arange(1, 7)
    limits = [sp.Eq(sum(p), 1), sp.Eq(p.dot(faces.tolist()), 5.5)]
    result = solved(shom.Problem(sum(v * sp.log(v) for v in p), p, constraints=limits), [1] * 6)
    rate = optimize.brentq(lambda r: special.softmax(r * faces) @ faces - 5.5, 0, 5)
    assert result.x == pytest.approx(special.softmax(rate * faces), rel=1e-7)


@pytest.mark.parametrize("is_constrained", [True, False])
def test_an_ordered_logit_on_income_needs_no_start(is_constrained):
    level = np.digitize(3e-5 * INCOME + np.random.default_rng(1).logistic(size=100), [0.5, 1.5, 2.5])
    cuts = sp.symbols("c:3")
    below = [0, *(1 / (1 + sp.exp(b * t - cut)) for cut in cuts), 1]
    chance = sp.Piecewise(*((below[k + 1] - below[k], sp.Eq(y, k)) for k in range(4)))
    order = [cuts[0] <= cuts[1], cuts[1] <= cuts[2]] * is_constrained
    problem = shom.Problem(-sp.log(chance), [b, *cuts], {t: INCOME, y: level}, constraints=order)

    def loss(p):
        ends = special.expit(np.r_[-np.inf, p[1:], np.inf][[level, level + 1]] - p[0] * INCOME / 1e5)
        return -np.mean(np.log(ends[1] - ends[0]))

    assert solved(problem).objective == pytest.approx(optimize.minimize(loss, [3, 0, 1, 2]).fun, abs=1e-8)


def test_a_start_of_one_that_overflows_on_income():
    rate = sp.Symbol("rate", positive=True)
    problem = shom.Problem(sp.exp(rate * t) - y * rate * t, rate, {t: INCOME, y: np.exp(2e-5 * INCOME)})
    assert solved(problem)[rate] == pytest.approx(2e-5, rel=1e-8)


@pytest.mark.parametrize(("size", "first"), [(6, 2), (6, 3), (6, 10), (7, 2)])
@pytest.mark.parametrize("is_bound", [True, False])
def test_a_chain_of_squares_is_feasible(size, first, is_bound):
    x = shom.vector("x", size)
    chain = [x[k + 1] >= x[k] ** 2 for k in range(size - 1)] + [x[0] >= first] * (not is_bound)
    problem = shom.Problem(x[-1], x, constraints=chain, bounds={x[0]: (first, None)} if is_bound else None)
    assert solved(problem).objective == pytest.approx(float(first) ** 2 ** (size - 1), rel=1e-7)


def test_a_conflict_among_many_rows_is_named_with_little_work(iterations):
    x = shom.vector("x", 20)
    idle = [x[k] ** 2 + x[k + 1] <= 5 + k for k in range(2, 19)]
    message = infeasible(
        shom.Problem(x[0], x, constraints=[x[0] ** 2 + x[1] ** 2 <= 1, *idle, x[0] + x[1] >= 2])
    )
    assert "satisfies x_0**2 + x_1**2 <= 1 and x_0 + x_1 >= 2." in message
    assert sum(iterations) < 500


def test_the_rows_of_each_that_conflict_are_named():
    floors = np.where(np.arange(500) == 321, 3.0, -np.arange(500.0))
    rows = shom.each(b + c >= y, {y: floors})
    message = infeasible(shom.Problem(b, [b, c], constraints=[rows, b**2 + c**2 <= 1]))
    assert "satisfies b + c >= y (row 321) and b**2 + c**2 <= 1." in message


@pytest.mark.parametrize("limit", [b**2 + c**4 <= -1, b**2 + c**4 <= 1], ids=["search", "subproblem"])
def test_max_time_stops_ipopt_inside_a_solve(limit, iterations):
    with pytest.warns(shom.ConvergenceWarning, match="max_time"):
        shom.solve(shom.Problem(b + c, [b, c], constraints=[limit]), [0.5, 0.5], max_time=1e-9)
    assert iterations
    assert not any(iterations)

"""The subproblem solvers against one another."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from problems import lasso, logistic, ridge, seeded, sphere
from scipy.optimize import brentq

import shom_model as shom
from shom_model.method.step import surrogate_of
from shom_model.pyomo_bridge import ipopt
from shom_model.subproblem.admm import shrunk_lengths

FEATURES, LABELS = seeded(24, 4)
START = np.full(4, 0.5)


def run(problem, solver, count=8, **options):
    chosen = pyo.SolverFactory("shom_ipopt") if solver == "pyomo" else solver
    return list(islice(shom.steps(problem, START, solver=chosen, batch_size=6, **options), count))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("limits", [{"penalty": ridge(0.1)}, {"constraints": sphere}], ids=["free", "sphere"])
def test_all_solvers_give_the_same_iterates(order, limits):
    problem = logistic(FEATURES, LABELS, **limits)
    first, *others = (
        np.array([step.x for step in run(problem, solver, order=order, constants="convex")])
        for solver in ("ipopt", "newton", "admm", "pyomo")
    )
    assert np.abs(first[-1] - first[-2]).max() > 1e-4
    for iterates in others:
        assert iterates == pytest.approx(first, abs=1e-7)


@pytest.mark.parametrize("solver", ["ipopt", "newton", "admm", "pyomo"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("on_sphere", [False, True])
def test_every_step_descends_on_a_nonconvex_problem(solver, order, on_sphere):
    x, a = shom.vector("x", 4), shom.vector("a", 4)
    term = sp.log(1 + (a.dot(x) - 1) ** 2)
    problem = shom.Problem(term, x, {a: FEATURES}, constraints=sphere(x) * on_sphere)
    previous = START
    for step in run(problem, solver, order=order, constants="certified"):
        assert step.surrogate_value < surrogate_of(step).value(previous)
        previous = step.x


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_scalar_root_of_admm(order):
    lengths, ratios = np.array([1e-6, 1, 50, 3]), np.array([2, 1e-8, 1e6, 0])
    expected = [
        brentq(lambda r, c=c, s=s: r + c * r**order - s, 0, s, xtol=1e-30)
        for s, c in zip(lengths, ratios, strict=True)
    ]
    assert shrunk_lengths(lengths, ratios, order) == pytest.approx(expected, rel=1e-12)


def test_a_pyomo_solver_is_given_the_algebraic_model_of_every_step():
    class Spy(ipopt.ShomIpopt):
        calls = 0

        def solve(self, model):
            assert model.objective.expr.is_expression_type()
            self.calls += 1
            return super().solve(model)

    spy, problem = Spy(), logistic(FEATURES, LABELS, lasso(0.1))
    result = shom.solve(problem, solver=spy)
    assert result.success
    assert spy.calls >= result.iterations
    assert result.x == pytest.approx(shom.solve(problem).x, rel=1e-7, abs=0)


@pytest.mark.parametrize("solver", ["newton", "admm"])
@pytest.mark.parametrize(
    "limits",
    [{"penalty": lasso(0.1)}, {"bounds": (0, 1)}, {"constraints": lambda x: [x.dot(x) <= 1]}],
    ids=["lasso", "box", "ball"],
)
def test_what_a_solver_cannot_handle_is_refused_before_the_run(solver, limits):
    with pytest.raises(shom.OptionError, match="Use solver='ipopt' or a Pyomo solver"):
        shom.steps(logistic(FEATURES, LABELS, **limits), solver=solver)

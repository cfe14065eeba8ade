"""Subproblems and whole problems as Pyomo models."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from problems import lasso, logistic, ridge, seeded, sphere

import shom_model as shom

FEATURES, LABELS = seeded(20, 3)
CASES = {
    "order 1": ({"penalty": ridge(0.1)}, {"order": 1}),
    "order 2": ({"penalty": ridge(0.1)}, {}),
    "order 3": ({"penalty": ridge(0.1)}, {"order": 3, "sampling": "uniform"}),
    "sphere": ({"constraints": sphere, "bounds": (-0.5, None)}, {}),
    "lasso": ({"penalty": lasso(0.05)}, {}),
    "bounded": ({"penalty": ridge(0.1)}, {"order": 3, "surrogate": "bounded"}),
    "proximal": ({"penalty": ridge(0.1)}, {"surrogate": "proximal"}),
}


def third_step(case):
    limits, options = CASES[case]
    run = shom.steps(logistic(FEATURES, LABELS, **limits), constants="convex", batch_size=5, **options)
    return list(islice(run, 6))[2]


def values(variable):
    return np.array([entry.value for entry in variable.values()])


@pytest.mark.parametrize("case", CASES)
def test_a_subproblem_has_the_steps_value_and_solution(case):
    step = third_step(case)
    model = step.subproblem()
    model.y.set_values(dict(enumerate(step.x.tolist())))
    assert pyo.value(model.objective) == pytest.approx(step.surrogate_value, abs=1e-9)
    model.y.set_values(dict(enumerate((step.x + np.array([0.3, 0.2, 0.1])).tolist())))
    pyo.assert_optimal_termination(pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-11}))
    assert values(model.y) == pytest.approx(step.x, abs=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_an_outside_reader_solves_the_nl_file_to_the_same_step(case, tmp_path):
    casadi = pytest.importorskip("casadi")
    step = third_step(case)
    model = step.subproblem()
    model.y.set_values(dict(enumerate((step.x + 0.1).tolist())))
    path, key = model.write(str(tmp_path / "step.nl"))
    read = casadi.NlpBuilder()
    read.import_nl(path)
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-11}}
    solver = casadi.nlpsol("reader", "ipopt", read, quiet)
    found = solver(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)["x"]
    for k, value in enumerate(found.elements()):
        model.solutions.symbol_map[key].bySymbol[f"v{k}"].set_value(value, skip_validation=True)
    assert values(model.y) == pytest.approx(step.x, abs=1e-6)


def test_a_maximised_subproblem_keeps_the_users_sense():
    x = sp.Symbol("x")
    step = next(shom.steps(shom.Problem(sp.sin(x), x, maximize=True), constants=1))
    model = step.subproblem()
    assert model.objective.sense == pyo.maximize
    assert pyo.value(model.objective) == pytest.approx(2 * 2**0.5 / 3)  # the top of y − y³/6


@pytest.mark.parametrize("case", ["order 2", "sphere", "lasso"])
def test_the_whole_problem_as_a_pyomo_model_has_the_same_optimum(case):
    problem = logistic(FEATURES, LABELS, **CASES[case][0])
    result, model = shom.solve(problem), shom.to_pyomo(problem)
    model.x.set_values(dict(enumerate((result.x + 0.1).tolist())))
    pyo.assert_optimal_termination(pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-11}))
    assert pyo.value(model.objective) == pytest.approx(result.objective, abs=1e-9)

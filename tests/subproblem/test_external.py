"""The user's Pyomo solver objects, and runs that share Pyomo and IPOPT between threads."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory

import shom_model as shom

x = shom.vector("x", 4)
CENTRES = np.random.default_rng(0).normal(size=(6, 4))
STARTS = list(np.random.default_rng(1).normal(size=(4, 4)))


def wells():
    balls = [sum((v - c) ** 2 for v, c in zip(x, centre, strict=True)) <= 16 for centre in CENTRES]
    return shom.Problem(sum((v**2 - 1) ** 2 + v / 4 for v in x), x, constraints=balls)


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: SolverFactory("ipopt"), "pyomo.environ.SolverFactory"),
        (lambda: appsi.solvers.Highs(), "pyomo.environ.SolverFactory"),
        (lambda: pyo.SolverFactory("gurobi_persistent"), "not persistent"),
    ],
)
def test_a_solver_with_another_interface_is_refused(make, advice):
    with pytest.raises(shom.OptionError, match=advice):
        shom.solve(wells(), solver=make())


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def iterates(problem, start, **options):
    return [step.x.tolist() for step, _ in zip(shom.steps(problem, start, **options), range(3), strict=False)]


def test_runs_on_threads_have_the_iterates_of_runs_in_turn(frequent_switches):
    problem = wells()
    with ThreadPoolExecutor(4) as executor:
        together = list(executor.map(lambda start: iterates(problem, start), STARTS))
    assert together == [iterates(problem, start) for start in STARTS]


def test_threads_take_turns_with_the_users_solver():
    solver, inside, crowds = pyo.SolverFactory("shom_ipopt"), [], []
    solve = solver.solve

    def watched(model):
        inside.append(model)
        time.sleep(0.02)
        crowds.append(len(inside))
        return solve(inside.pop())

    solver.solve, problem = watched, wells()
    with ThreadPoolExecutor(4) as executor:
        list(executor.map(lambda start: iterates(problem, start, solver=solver), STARTS))
    assert set(crowds) == {1}

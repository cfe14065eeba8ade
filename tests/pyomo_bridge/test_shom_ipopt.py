"""`SolverFactory("shom_ipopt")` on plain Pyomo models."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import shom_model as shom
from shom_model.pyomo_bridge import ipopt
from shom_model.pyomo_bridge.compiled import CompiledModel
from shom_model.pyomo_bridge.nlp import Callbacks


def hs71():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.radius = pyo.Constraint(expr=sum(x[k] ** 2 for k in x) == 40)
    return model


def solve(model, **arguments):
    return pyo.SolverFactory("shom_ipopt").solve(model, **arguments)


def test_hock_schittkowski_71_with_its_multipliers():
    model = hs71()
    model.dual, model.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    pyo.assert_optimal_termination(solve(model))
    assert pyo.value(model.cost) == pytest.approx(17.0140173, abs=1e-7)
    found = model.dual[model.product], model.dual[model.radius], model.ipopt_zL_out[model.x[0]]
    assert found == pytest.approx([0.552294, -0.161469, 1.087871], abs=1e-6)


def test_the_callbacks_agree_with_finite_differences():
    compiled = CompiledModel(hs71())
    callbacks = Callbacks(compiled.parts)
    callbacks.pose(compiled.numbers())
    w, pulls = np.array([1.5, 2, 3, 4]) - callbacks.start, np.array([0.7, -0.3])

    def lagrangian_slope(point):
        jacobian = np.zeros((2, 4))
        np.add.at(jacobian, callbacks.jacobianstructure(), callbacks.jacobian(point))
        return 2 * callbacks.gradient(point) + pulls @ jacobian

    def differences(function):
        return np.array([function(w + h) - function(w - h) for h in 1e-5 * np.eye(4)]) / 2e-5

    hessian = np.zeros((4, 4))
    np.add.at(hessian, callbacks.hessianstructure(), callbacks.hessian(w, pulls, 2))
    slope = differences(lambda point: 2 * callbacks.objective(point) + pulls @ callbacks.constraints(point))
    assert lagrangian_slope(w) == pytest.approx(slope)
    assert hessian == pytest.approx(np.tril(differences(lagrangian_slope)), abs=1e-7)


def test_parameters_blocks_fixed_variables_and_maximising():
    model = pyo.ConcreteModel()
    model.price = pyo.Param(initialize=2, mutable=True)
    model.part = pyo.Block()
    model.part.x, model.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=3)
    model.y.fix()
    model.income = pyo.Expression(expr=model.y * pyo.log(model.part.x))
    model.gain = pyo.Objective(expr=model.income - model.price * model.part.x, sense=pyo.maximize)
    model.unused = pyo.Constraint(expr=model.part.x <= 0.1)
    model.unused.deactivate()
    for price in (2, 6):
        model.price = price
        solve(model)
        assert model.part.x.value == pytest.approx(3 / price)


def test_endings_are_reported():
    model = hs71()
    assert solve(model, options={"max_iter": 1}).solver.termination_condition == "maxIterations"
    model.impossible = pyo.Constraint(expr=model.x[0] + model.x[1] >= 11)
    assert solve(model).solver.termination_condition == "infeasible"


def test_discrete_variables_are_refused():
    model = hs71()
    model.x[2].domain = pyo.Integers
    with pytest.raises(shom.ModelError, match=r"x\[2\] is discrete"):
        solve(model)


@pytest.mark.parametrize("place", ["objective", "gradient", "constraints", "jacobian", "hessian"])
def test_an_exception_in_a_callback_comes_out(monkeypatch, place):
    monkeypatch.setattr(Callbacks, place, lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ipopt.ShomIpopt().solve(hs71())


@pytest.mark.parametrize("imports", ["shom_model, pyomo.environ as pyo", "pyomo.environ as pyo, shom_model"])
def test_importing_the_package_is_enough_to_find_the_solver(imports):
    program = f"import {imports}; assert pyo.SolverFactory('shom_ipopt').available()"
    subprocess.run([sys.executable, "-c", program], check=True)

"""`shom_ipopt` acts as Pyomo's own `ipopt` does, or refuses by name."""

import contextlib
import io

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import shom_model as shom


def capped():
    """The minimum is at x = 1, y = 3, where the cap's dual is −2."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=-1), pyo.Var(bounds=(0, 5))
    model.goal = pyo.Objective(expr=(model.x - 2) ** 2 + (model.y - 3) ** 2)
    model.floor = pyo.Param(initialize=-9, mutable=True)
    model.cap = pyo.Constraint(expr=(model.floor, model.x, 1))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def solve(model, **arguments):
    return pyo.SolverFactory("shom_ipopt").solve(model, **arguments)


def _arc(model):
    model.left, model.right = Port(initialize={"flow": model.x}), Port(initialize={"flow": model.y})
    return Arc(ports=(model.left, model.right))


def _derivative(model):
    model.t = ContinuousSet(bounds=(0, 1))
    model.state = pyo.Var(model.t)
    return DerivativeVar(model.state)


def _logic(model):
    model.flag = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=~model.flag)


def _special_set(model):
    model.z = pyo.Var([0, 1], bounds=(0, 1))
    return pyo.SOSConstraint(var=model.z, sos=1)


UNTRANSFORMED = {
    "Complementarity": lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 0)),
    "Disjunction": lambda m: Disjunction(expr=[[m.x <= 0], [m.y <= 0]]),
    "Arc": _arc,
    "DerivativeVar": _derivative,
    "LogicalConstraint": _logic,
    "SOSConstraint": _special_set,
}


@pytest.mark.parametrize("kind", UNTRANSFORMED)
def test_a_component_that_needs_a_transformation_is_refused(kind):
    model = capped()
    model.part = pyo.Block()
    model.part.extra = UNTRANSFORMED[kind](model)
    with pytest.raises(shom.ModelError, match=rf"the {kind} part\.extra"):
        solve(model)
    model.part.deactivate()
    pyo.assert_optimal_termination(solve(model))


def test_transformed_components_are_solved():
    model = capped()
    model.either = UNTRANSFORMED["Complementarity"](model)
    model.slope = _derivative(model)
    model.decay = pyo.Constraint(model.t, rule=lambda m, t: m.slope[t] == -m.state[t])
    model.state[0].fix(1)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=3)
    solve(model)
    assert (model.x.value * model.y.value, model.state[1].value) == pytest.approx((0, pyo.exp(-1)), abs=1e-5)


@pytest.mark.parametrize("model", [kernel.block(), pyo.AbstractModel(), "model.nl"])
def test_what_is_no_concrete_model_is_refused(model):
    with pytest.raises(shom.ModelError, match=r"ConcreteModel|create_instance"):
        solve(model)


CONTRADICTIONS = {
    "lower bound of y": lambda m: m.y.setlb(6),
    "y is fixed at 7": lambda m: m.y.fix(7, skip_validation=True),
    "cap has no free variable": lambda m: m.x.fix(2),
    "lower limit of cap": lambda m: m.floor.set_value(2),
}


@pytest.mark.parametrize("cause", CONTRADICTIONS)
def test_limits_that_contradict_are_infeasible_by_name(cause):
    solve(model := capped())
    CONTRADICTIONS[cause](model)
    report = solve(model).solver
    assert (report.termination_condition, report.status) == ("infeasible", "warning")
    assert cause in report.message
    assert not model.dual


def test_fixed_variables_are_constants():
    model = capped()
    model.n = pyo.Var()
    model.n.fix()
    model.known = pyo.Constraint(expr=model.n**2 == 4)
    model.goal.expr = (model.x + 3) ** 2 + pyo.Expr_if(
        model.n == 2, (model.y - 4) ** model.n, pyo.log(model.x)
    )
    with pytest.raises(shom.ModelError, match="n is fixed but has no value"):
        solve(model)
    model.n.fix(2)
    pyo.assert_optimal_termination(solve(model))
    assert (model.x.value, model.y.value) == pytest.approx((-3, 4))


def test_an_external_function_is_not_taken_for_its_namesake():
    model = capped()
    model.exp = pyo.ExternalFunction(lambda x: 0.0)
    model.goal.expr += model.exp(model.x)
    with pytest.raises(shom.ModelError, match="cannot differentiate exp"):
        solve(model)


def test_a_deeply_nested_expression_is_read():
    model = capped()
    value = model.y
    for _ in range(3000):
        value = (value + 1) / 1.001
    model.goal.expr = (value - 1000 * (1 - 1.001**-3000) - 2 * 1.001**-3000) ** 2
    solve(model)
    assert model.y.value == pytest.approx(2, abs=1e-4)


def test_results_can_be_loaded_later():
    model = capped()
    results = solve(model, load_solutions=False)
    assert (model.x.value, len(model.dual)) == (-1, 0)
    model.solutions.load_from(results)
    assert (model.x.value, model.y.value, model.dual[model.cap]) == pytest.approx((1, 3, -2))


def test_nothing_stale_is_left():
    solve(model := capped())
    model.cap.deactivate()
    model.goal.expr = (model.x - 2) ** 2
    solve(model)
    assert model.cap not in model.dual
    assert (model.x.stale, model.y.stale) == (False, True)


def test_a_block_is_solved_alone():
    model = capped()
    model.part = pyo.Block()
    model.part.goal = pyo.Objective(expr=(model.x - 7) ** 2)
    solve(model.part)
    assert model.x.value == pytest.approx(7)


def test_a_warm_start_from_the_suffixes_needs_no_iteration():
    model = capped()
    model.y.setub(2)
    model.x.setlb(0.5)
    model.cap.set_value(model.x + model.y == 2.75)
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    model.ipopt_zL_out, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    model.goal.expr += 4 * model.x
    solve(model, options={"tol": 1e-10})
    assert model.ipopt_zL_out[model.x] == pytest.approx(0, abs=1e-6)
    assert model.ipopt_zU_out[model.y] == pytest.approx(-3.5)
    model.ipopt_zL_in, model.ipopt_zU_in = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    pushes = {f"warm_start_{name}": 1e-12 for name in ("bound_push", "bound_frac", "mult_bound_push")}
    assert solve(model, options={"warm_start_init_point": "yes", **pushes}).solver.iterations == 0


def test_every_way_to_give_an_option():
    def iterations(solver, **arguments):
        return solver.solve(capped(), **arguments).solver.iterations

    solver = pyo.SolverFactory("shom_ipopt", options={"max_iter": 1})
    assert iterations(solver, keepfiles=False, symbolic_solver_labels=True) == 1
    solver.options.max_iter = 2
    assert iterations(solver) == 2
    assert iterations(solver, options={"OF_max_iter": "3", "halt_on_ampl_error": "yes"}) == 3
    assert iterations(solver, options_string="max_iter=1 tol=1e-9") == 1
    assert iterations(solver) == 2
    solver.set_options("max_iter=3")
    assert iterations(solver) == 3
    report = solver.solve(capped(), timelimit=0).solver
    assert (report.termination_condition, report.status) == ("maxTimeLimit", "warning")
    with pytest.raises(shom.OptionError, match="no keyword max_iter"):
        solver.solve(capped(), max_iter=3)


def test_the_log_goes_through_sys_stdout_and_only_when_asked(tmp_path, capfd):
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        solve(capped(), tee=True, logfile=tmp_path / "ipopt.log")
    solve(capped(), options={"print_level": 5})
    assert shown.getvalue().count("EXIT: Optimal Solution Found") == 1
    assert (tmp_path / "ipopt.log").read_text() == shown.getvalue()
    assert capfd.readouterr().out == ""

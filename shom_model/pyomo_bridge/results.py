"""What IPOPT found, as Pyomo's `SolverResults`, and loaded into the model."""

import logging
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from shom_model.pyomo_bridge.compiled import CompiledModel
from shom_model.pyomo_bridge.nlp import Callbacks
from shom_model.pyomo_bridge.persistent import Outcome

NAME = "shom_ipopt"
_SOLUTION_STATUSES = {
    TerminationCondition.optimal: SolutionStatus.optimal,
    TerminationCondition.feasible: SolutionStatus.feasible,
    TerminationCondition.infeasible: SolutionStatus.infeasible,
    TerminationCondition.unbounded: SolutionStatus.unbounded,
    TerminationCondition.maxIterations: SolutionStatus.stoppedByLimit,
    TerminationCondition.maxTimeLimit: SolutionStatus.stoppedByLimit,
}


def results_of(compiled: CompiledModel, condition: TerminationCondition, message: str) -> SolverResults:
    """With no solution yet. As for Pyomo's `ipopt`, a solve that ends early has the status `warning`."""
    results, status = SolverResults(), TerminationCondition.to_solver_status(condition)
    is_solved = condition in (TerminationCondition.optimal, TerminationCondition.feasible)
    solver, problem = results.solver, results.problem
    solver.name, solver.termination_condition, solver.message = NAME, condition, message
    solver.status = SolverStatus.warning if status == SolverStatus.ok and not is_solved else status
    problem.name, problem.sense = compiled.model.name, pyo.minimize if compiled.sign > 0 else pyo.maximize
    problem.number_of_variables, problem.number_of_constraints = len(compiled.variables), compiled.row_count
    problem.number_of_objectives = int(compiled.goal is not None)
    return results


@np.errstate(all="ignore")
def results_at(compiled: CompiledModel, callbacks: Callbacks, outcome: Outcome) -> SolverResults:
    """With the last iterate as the solution, which `model.solutions.load_from` can load."""
    results = results_of(compiled, outcome.condition, outcome.message)
    results.solver.return_code, results.solver.iterations = outcome.code, outcome.iterations
    sign, value = compiled.sign, compiled.sign * callbacks.value()
    if results.solver.status == SolverStatus.ok:  # only a feasible point bounds the optimum
        setattr(results.problem, "upper_bound" if sign > 0 else "lower_bound", value)
    solution, symbols = results.solution.add(), SymbolMap()
    solution.status = _SOLUTION_STATUSES.get(outcome.condition, SolutionStatus.error)
    results._smap, results._smap_id = symbols, None

    def add(entries: Any, component: Any, **values: Any) -> None:
        symbols.addSymbol(component, symbol := f"s{len(symbols.bySymbol)}")
        entries[symbol] = {name: float(number) for name, number in values.items()}

    left, numbers = callbacks.slope() - callbacks.row_slope(outcome.multipliers), callbacks.numbers
    lower = sign * np.where(np.isfinite(numbers.lower), np.maximum(left, 0), 0)
    upper = sign * np.where(np.isfinite(numbers.upper), np.minimum(left, 0), 0)
    for variable, x, low, high in zip(compiled.variables, outcome.x, lower, upper, strict=True):
        add(solution.variable, variable, Value=x, ipopt_zL_out=low, ipopt_zU_out=high)
    rows = callbacks.row_values()
    for row, variable in compiled.outputs.items():
        pull = outcome.multipliers[row]
        pulls = {"ipopt_zL_out": sign * max(pull, 0), "ipopt_zU_out": sign * min(pull, 0)}
        add(solution.variable, variable, Value=rows[row], **pulls)
    for constraint, multiplier in zip(compiled.constraints, outcome.multipliers, strict=False):
        add(solution.constraint, constraint, Dual=sign * multiplier)
    if compiled.goal is not None and compiled.goal.ctype is pyo.Objective:
        add(solution.objective, compiled.goal, Value=value)
    return results


def load(model: pyo.Block, results: SolverResults) -> None:
    """As `load_from`, which also empties the imported suffixes first, but whatever the status."""
    if results.solver.status != SolverStatus.ok:
        logging.getLogger("pyomo.solvers").warning(
            "%s did not solve %s: %s.", NAME, model.name, results.solver.message
        )
    if not isinstance(getattr(model, "solutions", None), ModelSolutions):
        model.solutions = ModelSolutions(model)  # a block has none
    solutions = model.solutions
    solutions.clear(clear_symbol_maps=False)
    if len(results.solution):
        solutions.add_symbol_map(results._smap)
        solutions.select(solutions.add_solution(results.solution(0), id(results._smap)))
        results._smap = None
        results.solution.clear()
    else:
        for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=False):
            if suffix.import_enabled():
                suffix.clear()

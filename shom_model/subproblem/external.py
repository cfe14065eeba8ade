"""Any Pyomo solver as the subproblem solver."""

import inspect
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from shom_model.errors import OptionError
from shom_model.subproblem import face
from shom_model.subproblem.algebraic import lifted_variables, subproblem_model
from shom_model.subproblem.interior import IpoptSolver
from shom_model.subproblem.solution import Solution
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.numeric import Floats, Integers

_IN_TURN = threading.RLock()
"""Pyomo's solver objects, writers and temporary files hold state that threads would share."""


def _refuse_unusable(solver: Any) -> None:
    available = getattr(solver, "available", None)
    if not callable(available) or not inspect.signature(available).parameters:
        raise OptionError(
            "`solver` must have Pyomo's classic interface: make it with `pyomo.environ.SolverFactory`, "
            "which offers the solvers of pyomo.contrib too, under names such as 'ipopt_v2' and 'appsi_ipopt'."
        )
    if isinstance(solver, PersistentSolver):
        raise OptionError(
            "`solver` gets a new model at each step, so use its version that is not persistent."
        )
    with _IN_TURN:
        if not available(exception_flag=False):
            raise OptionError(
                "The Pyomo solver given as `solver` is not available on this machine. Use solver='ipopt'."
            )


class ExternalSolver(IpoptSolver):
    """The user's solver searches the algebraic model at every step.

    Its point is then refined on its face, since a solver's own tolerance gives neither exact zeros nor
    multipliers to the accuracy of the stopping test.
    """

    def __init__(self, solver: Any, exact: ExactPart, options: Mapping[str, Any]) -> None:
        _refuse_unusable(solver)
        super().__init__(exact, options)
        self.solver = solver

    def _search(self, z: Floats, options: Mapping[str, Any]) -> tuple[Floats, Floats, Integers | None]:
        model = subproblem_model(self._surrogate, z[: self.exact.size], 1.0)
        with _IN_TURN:
            report = self.solver.solve(model).solver
        self._failure = f"it ended with '{report.termination_condition}' and no descent"
        found = np.array([variable.value for variable in lifted_variables(model)], dtype=float)
        multipliers = np.zeros(len(self.exact.rows))
        if str(report.status) not in ("ok", "warning") or not np.isfinite(found).all():
            return np.full(len(z), np.nan), multipliers, None
        conditions = self._conditions(found, multipliers)
        near = replace(conditions, multipliers=0 * conditions.multipliers)
        return found, multipliers, face.guessed(self.exact, near, least_pull=face.NEAR)

    def _from_inside(self, z: Floats, options: Mapping[str, Any]) -> Solution | None:
        solution = super()._from_inside(z, options)
        self.sides = face.UNKNOWN  # or the next step would not ask the user's solver
        return solution

"""Any Pyomo solver as the subproblem solver."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from shom_model.subproblem import face
from shom_model.subproblem.algebraic import lifted_variables, subproblem_model
from shom_model.subproblem.interior import IpoptSolver
from shom_model.subproblem.solution import Solution
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.numeric import Floats, Integers


class ExternalSolver(IpoptSolver):
    """The user's solver searches the algebraic model at every step.

    Its point is then refined on its face, since a solver's own tolerance gives neither exact zeros nor
    multipliers to the accuracy of the stopping test.
    """

    def __init__(self, solver: Any, exact: ExactPart, options: Mapping[str, Any]) -> None:
        super().__init__(exact, options)
        self.solver = solver

    def _search(self, z: Floats, options: Mapping[str, Any]) -> tuple[Floats, Floats, Integers | None]:
        model = subproblem_model(self._surrogate, z[: self.exact.size], 1.0)
        report = self.solver.solve(model).solver
        self._failure = f"it ended with '{report.termination_condition}' and no descent"
        found = np.array([variable.value for variable in lifted_variables(model)], dtype=float)
        multipliers = np.zeros(len(self.exact.rows))
        if str(report.status) not in ("ok", "warning") or not np.isfinite(found).all():
            return np.full(len(z), np.nan), multipliers, None
        conditions = self._conditions(found, multipliers)
        near = replace(conditions, multipliers=0 * conditions.multipliers)
        return found, multipliers, face.guessed(self.exact, near, least_pull=1e-4)

    def _from_inside(self, z: Floats, options: Mapping[str, Any]) -> Solution | None:
        solution = super()._from_inside(z, options)
        self.sides = face.UNKNOWN  # or the next step would not ask the user's solver
        return solution

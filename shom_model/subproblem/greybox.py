"""The one Pyomo model of a run: algebraic variables and constraints, the surrogate behind a grey box."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from shom_model.pyomo_bridge.ipopt import ShomIpopt
from shom_model.subproblem.algebraic import lifted_model, lifted_variables
from shom_model.subproblem.face import limits
from shom_model.subproblem.scaling import Scaling
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.graph_derivatives import Pattern
from shom_model.symbolic.evaluation.numeric import Floats


class SurrogateBox(ExternalGreyBoxModel):
    """An objective of the lifted variables. Each step puts in its own `surrogate`."""

    surrogate: Surrogate

    def __init__(self, exact: ExactPart) -> None:
        self._names = [f"z{k}" for k in range(len(exact.lower))]
        self._pattern = Pattern.of_hessian(exact.objective)
        self._matrices: dict[int, tuple[Any, sparse.coo_matrix]] = {}

    def input_names(self) -> list[str]:
        return self._names

    def has_objective(self) -> bool:
        return True

    def set_input_values(self, input_values: Floats) -> None:
        self._z = input_values

    def evaluate_objective(self) -> float:
        return self.surrogate.lifted_value(self._z)

    def evaluate_grad_objective(self, out: None = None) -> Floats:
        return self.surrogate.lifted_gradient(self._z)

    def evaluate_hessian_objective(self) -> sparse.coo_matrix:
        """The lower triangle. The matrix is reused, since building one costs more than filling it."""
        size = self.surrogate.exact.size
        hessian = self.surrogate.model_hessian(self._z[:size])
        if hessian.ndim not in self._matrices:
            i, j = np.tril_indices(size) if hessian.ndim == 2 else np.diag_indices(size)
            places = np.concatenate([i, self._pattern.rows]), np.concatenate([j, self._pattern.columns])
            matrix = sparse.coo_matrix((np.zeros(len(places[0])), places), shape=(len(self._z),) * 2)
            self._matrices[hessian.ndim] = i * size + j if hessian.ndim == 2 else i, matrix
        flat, matrix = self._matrices[hessian.ndim]
        matrix.data = np.concatenate([hessian.take(flat), self._pattern.hessian_entries(self._z, np.ones(1))])
        return matrix


class StepModel:
    """Writes each step's numbers into the model, and has `shom_ipopt` solve it."""

    def __init__(self, exact: ExactPart) -> None:
        self.model = lifted_model(exact)
        self.variables, self.rows = lifted_variables(self.model), list(self.model.rows.values())
        self.box = SurrogateBox(exact)
        self.model.surrogate = ExternalGreyBoxBlock()
        self.model.surrogate.set_external_model(self.box, inputs=self.variables)
        self.model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
        self.solver = ShomIpopt()
        self.solver.set_instance(self.model)
        self._limits = limits(exact)

    def pose(self, surrogate: Surrogate, scaling: Scaling) -> None:
        self.box.surrogate = surrogate
        factors = 1 / np.concatenate([scaling.variables, scaling.rows, [scaling.objective]])
        components = [*self.variables, *self.rows, self.model.surrogate]
        self.model.scaling_factor.update(zip(components, factors.tolist(), strict=True))

    def _limit(self, lower: Floats, upper: Floats) -> None:
        for k in np.flatnonzero((lower != self._limits[0]) | (upper != self._limits[1])).tolist():
            low, high = (float(end[k]) if np.isfinite(end[k]) else None for end in (lower, upper))
            if k >= len(self.rows):
                self.variables[k - len(self.rows)].bounds = low, high
            elif low is None and high is None:
                self.rows[k].deactivate()
            else:
                self.rows[k].set_value((low, self.rows[k].body, high))
                self.rows[k].activate()
        self._limits = lower, upper

    def solve(
        self, z: Floats, multipliers: Floats, bounds: tuple[Floats, Floats], options: Mapping[str, Any]
    ) -> tuple[Floats, Floats, Any]:
        """From a point and row multipliers, under limits on the rows and then the variables."""
        self._limit(*bounds)
        for variable, value in zip(self.variables, z.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        self.model.dual.update(zip(self.rows, multipliers.tolist(), strict=True))
        results = self.solver.solve(self.model, options=options)
        found = np.array([variable.value for variable in self.variables])
        return found, np.array([self.model.dual[row] for row in self.rows]), results.solver

"""The one Pyomo model of a run: a grey box with the surrogate as its objective and the rows as outputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.pyomo_bridge.compiled import Numbers
from shom_model.pyomo_bridge.ipopt import ShomIpopt
from shom_model.pyomo_bridge.persistent import Outcome
from shom_model.subproblem.scaling import Scaling
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.either_storage import EntryPicker
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.evaluation.patterns import Pattern

_ONE = np.ones(1)


def _blank(rows: Integers, columns: Integers, shape: tuple[int, int]) -> sparse.coo_matrix:
    return sparse.coo_matrix((np.zeros(len(rows)), (rows, columns)), shape=shape)


def _lower_triangle(hessian: Any, coupling: Any) -> tuple[Integers, ...]:
    """The rows and columns of its entries."""
    size = hessian.shape[0]
    if sparse.issparse(hessian):
        return sparse.tril(coupling + sparse.eye_array(size), format="csr").nonzero()
    return np.diag_indices(size) if hessian.ndim == 1 else np.tril_indices(size)


class SurrogateBox(ExternalGreyBoxModel):
    """Functions of the lifted variables. Each step puts in its own `surrogate`, with the same patterns.

    The matrices are reused, since building one costs more than filling it.
    """

    surrogate: Surrogate

    def __init__(self, exact: ExactPart) -> None:
        size, count = len(exact.lower), len(exact.rows)
        self._inputs, self._outputs = [f"z{k}" for k in range(size)], [f"row{k}" for k in range(count)]
        self._exact_hessian = Pattern.of_hessian(exact.objective)
        self._hessians: dict[tuple[bool, int], tuple[EntryPicker, sparse.coo_matrix]] = {}

    @cached_property
    def _slopes(self) -> tuple[Pattern, sparse.coo_matrix]:
        """The pattern is that of the surrogate's rows, in which a regulariser may add to the problem's."""
        rows = self.surrogate.exact.rows
        pattern = Pattern.of_jacobian(rows)
        return pattern, _blank(pattern.rows, pattern.columns, (len(rows), rows.size))

    @cached_property
    def _bends(self) -> tuple[Pattern, sparse.coo_matrix]:
        rows = self.surrogate.exact.rows
        pattern = Pattern.of_hessian(rows)
        return pattern, _blank(pattern.rows, pattern.columns, (rows.size, rows.size))

    def input_names(self) -> list[str]:
        return self._inputs

    def output_names(self) -> list[str]:
        return self._outputs

    def has_objective(self) -> bool:
        return True

    def set_input_values(self, input_values: Floats) -> None:
        self._z = input_values

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Floats) -> None:
        self._multipliers = output_con_multiplier_values

    def evaluate_objective(self) -> float:
        return self.surrogate.lifted_value(self._z)

    def evaluate_grad_objective(self, out: None = None) -> Floats:
        return self.surrogate.lifted_gradient(self._z)

    def evaluate_hessian_objective(self) -> sparse.coo_matrix:
        """The lower triangle."""
        exact, pattern = self.surrogate.exact, self._exact_hessian
        hessian: Any = self.surrogate.model_hessian(self._z[: exact.size])
        is_sparse = not isinstance(hessian, np.ndarray)
        kind = is_sparse, hessian.ndim
        if kind not in self._hessians:
            rows, columns = _lower_triangle(hessian, self.surrogate.coupling)
            places = np.append(rows, pattern.rows), np.append(columns, pattern.columns)
            self._hessians[kind] = EntryPicker(rows, columns), _blank(*places, (len(self._z), len(self._z)))
        triangle, matrix = self._hessians[kind]
        matrix.data = hessian.copy() if hessian.ndim == 1 else triangle.entries(hessian)
        if len(pattern.rows):
            matrix.data = np.append(matrix.data, pattern.entries(exact.objective.at(self._z).hessian(_ONE)))
        return matrix

    def evaluate_outputs(self) -> Floats:
        return self.surrogate.exact.rows.at(self._z).values

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        pattern, matrix = self._slopes
        matrix.data = pattern.entries(self.surrogate.exact.rows.at(self._z).jacobian)
        return matrix

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        pattern, matrix = self._bends
        if len(pattern.rows):
            matrix.data = pattern.entries(self.surrogate.exact.rows.at(self._z).hessian(self._multipliers))
        return matrix


class StepModel:
    """Has `shom_ipopt` read the model once, and solve it with each step's numbers."""

    def __init__(self, exact: ExactPart) -> None:
        self.box = SurrogateBox(exact)
        self.model = pyo.ConcreteModel()
        self.model.surrogate = ExternalGreyBoxBlock(external_model=self.box)
        self._ipopt = ShomIpopt().persistent(self.model)

    def pose(self, surrogate: Surrogate, scaling: Scaling) -> None:
        self.box.surrogate, self._scaling = surrogate, scaling

    def solve(
        self,
        z: Floats,
        multipliers: Floats,
        limits: tuple[Floats, Floats],
        options: Mapping[str, Any],
        deadline: float = np.inf,
    ) -> Outcome:
        """From a point and row multipliers, under limits on the rows and then the variables."""
        (lower, upper), count, scaling = limits, len(multipliers), self._scaling
        bounds = lower[count:], upper[count:], lower[:count], upper[:count]
        numbers = Numbers(z, *bounds, scaling.variables, scaling.rows, scaling.objective, multipliers)
        return self._ipopt.solve(numbers, {"nlp_scaling_method": "none", **options}, deadline)

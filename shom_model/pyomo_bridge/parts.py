"""The parts of a Pyomo model, its algebra and each grey box, as functions of one vector of variables."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from shom_model.errors import ModelError
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.evaluation.patterns import Pattern

Places = tuple[Integers, Integers]
"""The rows and the columns of a matrix's entries. Entries in the same place add up."""


class Part(Protocol):
    """A summand of the objective and some rows, at the point of the last `move`."""

    row_count: int

    def move(self, x: Floats) -> None: ...
    def objective(self) -> float: ...
    def add_gradient(self, total: Floats) -> None: ...
    def values(self) -> list[Floats]: ...
    def jacobian_places(self) -> list[Places]: ...
    def jacobian(self) -> list[Floats]: ...
    def hessian_places(self) -> list[Places]: ...
    def hessian(self, factor: float, multipliers: Floats) -> list[Floats]:
        """The lower triangle for factor · objective + multipliers · rows."""


class Algebra:
    """The model's expressions."""

    def __init__(self, objective: Functions, rows: Functions) -> None:
        self._objective, self._rows, self.row_count = objective, rows, len(rows)
        self._jacobian = Pattern.of_jacobian(rows)
        self._hessians = Pattern.of_hessian(objective), Pattern.of_hessian(rows)

    def move(self, x: Floats) -> None:
        self._x = x

    def objective(self) -> float:
        return float(self._objective.at(self._x).values[0])

    def add_gradient(self, total: Floats) -> None:
        total += self._objective.at(self._x).gradient(np.ones(1))

    def values(self) -> list[Floats]:
        return [self._rows.at(self._x).values]

    def jacobian_places(self) -> list[Places]:
        return [(self._jacobian.rows, self._jacobian.columns)]

    def jacobian(self) -> list[Floats]:
        return [self._jacobian.entries(self._rows.at(self._x).jacobian)]

    def hessian_places(self) -> list[Places]:
        return [(pattern.rows, pattern.columns) for pattern in self._hessians]

    def hessian(self, factor: float, multipliers: Floats) -> list[Floats]:
        weights = np.array([factor]), multipliers
        return [p.hessian_entries(self._x, w) for p, w in zip(self._hessians, weights, strict=True)]


class _Matrix:
    """A derivative that a grey box returns. Its first value fixes the places of all later ones."""

    def __init__(self, first: Any, source: str, is_hessian: bool) -> None:
        self._source, self._is_hessian = source, is_hessian
        first = self._as_coo(first)
        self._row, self._col, self._width = first.row, first.col, first.shape[1]
        self.rows, self.columns = first.row.astype(np.intp), first.col.astype(np.intp)
        if is_hessian and (self.rows < self.columns).any():
            raise ModelError(f"{source} must return only the lower triangle, as `scipy.sparse.tril` does.")

    def _as_coo(self, matrix: Any) -> Any:
        if sparse.issparse(matrix):
            return matrix.tocoo()
        matrix = np.atleast_2d(matrix)
        i, j = np.tril_indices(len(matrix)) if self._is_hessian else np.indices(matrix.shape).reshape(2, -1)
        return sparse.coo_array((matrix[i, j], (i, j)), shape=matrix.shape)

    def is_like(self, matrix: Any) -> bool:
        """Whether it has the very arrays of places that the first had, which is quick to see."""
        return getattr(matrix, "row", None) is self._row and matrix.col is self._col

    def entries(self, matrix: Any) -> Floats:
        if self.is_like(matrix):
            return matrix.data
        matrix = self._as_coo(matrix)
        known, given = self.rows * self._width + self.columns, matrix.row * np.intp(self._width) + matrix.col
        if np.array_equal(known, given):
            return matrix.data
        given, values = given[matrix.data != 0], matrix.data[matrix.data != 0]
        if not np.isin(given, known).all():
            raise ModelError(
                f"{self._source} returned an entry that its first matrix lacked. Return a COO matrix with "
                "the same places at every point, zeros included, or a dense array."
            )
        order = np.argsort(known)
        entries = np.zeros(len(known))
        np.add.at(entries, order[np.searchsorted(known[order], given)], values)
        return entries


_KINDS = {"equality_constraints": "equality", "outputs": "output"}
"""A grey box's two kinds of rows, as its methods name them for values and for multipliers."""


class GreyBox:
    """An `ExternalGreyBoxModel`: its objective, its equality constraints, and then a row for each output.

    An output's row is output(inputs) − variable, if that variable is in `outputs`, by its row among the
    outputs and its position in x. Any other output's row is just output(inputs).
    """

    def __init__(self, block: Any, inputs: Sequence[int], outputs: dict[int, int]) -> None:
        self._box, self._name = block.get_external_model(), block.name
        self._inputs = np.array(inputs, dtype=np.intp)
        self._is_leading = np.array_equal(self._inputs, np.arange(len(inputs)))
        equalities = self._box.n_equality_constraints()
        self.row_count = equalities + self._box.n_outputs()
        spans = slice(0, equalities), slice(equalities, self.row_count)
        self._spans = {kind: span for kind, span in zip(_KINDS, spans, strict=True) if span.stop > span.start}
        self._tied = np.array([*outputs], dtype=np.intp), np.array([*outputs.values()], dtype=np.intp)
        self._has_objective = self._box.has_objective()
        self.has_hessians = all(
            hasattr(self._box, f"evaluate_hessian_{kind}")
            for kind in [*self._spans, *["objective"] * self._has_objective]
        )
        self._matrices: dict[str, _Matrix] = {}
        self._places: dict[str, Places] = {}
        self._objective_hessian: Floats | None = None

    def move(self, x: Floats) -> None:
        self._x, self._objective_hessian = x, None
        self._box.set_input_values(x[: len(self._inputs)] if self._is_leading else x[self._inputs])

    def objective(self) -> float:
        return self._box.evaluate_objective() if self._has_objective else 0.0

    def add_gradient(self, total: Floats) -> None:
        if self._has_objective:
            np.add.at(total, self._inputs, self._box.evaluate_grad_objective())

    def values(self) -> list[Floats]:
        values = [np.array(getattr(self._box, f"evaluate_{kind}")(), dtype=float) for kind in self._spans]
        if len(self._tied[0]):
            values[-1][self._tied[0]] -= self._x[self._tied[1]]
        return values

    def _learn(self, method: str, matrix: Any, first_row: int | None = None) -> Floats:
        """Take the places of a Jacobian, which starts at `first_row`, or else of a Hessian."""
        found = _Matrix(matrix, f"`{method}` of {self._name}", is_hessian=first_row is None)
        self._matrices[method], columns = found, self._inputs[found.columns]
        if first_row is None:
            rows = self._inputs[found.rows]
            self._places[method] = np.maximum(rows, columns), np.minimum(rows, columns)
        else:
            self._places[method] = first_row + found.rows, columns
        return found.entries(matrix)

    def _entries(self, method: str) -> Floats:
        return self._matrices[method].entries(getattr(self._box, method)())

    def jacobian_places(self) -> list[Places]:
        for kind, span in self._spans.items():
            if (method := f"evaluate_jacobian_{kind}") not in self._places:
                self._learn(method, getattr(self._box, method)(), span.start)
        places = [self._places[f"evaluate_jacobian_{kind}"] for kind in self._spans]
        if len(self._tied[0]):
            places.append((self._spans["outputs"].start + self._tied[0], self._tied[1]))
        return places

    def jacobian(self) -> list[Floats]:
        entries = [self._entries(f"evaluate_jacobian_{kind}") for kind in self._spans]
        return [*entries, -np.ones(len(self._tied[0]))] if len(self._tied[0]) else entries

    def _weigh(self, kind: str, multipliers: Floats) -> None:
        getattr(self._box, f"set_{_KINDS[kind]}_constraint_multipliers")(multipliers)

    def hessian_places(self) -> list[Places]:
        """Those of the objective may differ from one solve to the next."""
        if not self.has_hessians:
            return []
        for kind, span in self._spans.items():
            if (method := f"evaluate_hessian_{kind}") not in self._places:
                self._weigh(kind, np.sqrt(np.arange(span.start, span.stop) + np.pi))  # so that none cancel
                self._learn(method, getattr(self._box, method)())
        if self._has_objective:
            method, matrix = "evaluate_hessian_objective", self._box.evaluate_hessian_objective()
            is_known = method in self._matrices and self._matrices[method].is_like(matrix)
            self._objective_hessian = matrix.data if is_known else self._learn(method, matrix)
        kinds = [*self._spans, *["objective"] * self._has_objective]
        return [self._places[f"evaluate_hessian_{kind}"] for kind in kinds]

    def hessian(self, factor: float, multipliers: Floats) -> list[Floats]:
        entries = []
        for kind, span in self._spans.items():
            self._weigh(kind, multipliers[span])
            entries.append(self._entries(f"evaluate_hessian_{kind}"))
        if self._has_objective:
            if self._objective_hessian is None:
                self._objective_hessian = self._entries("evaluate_hessian_objective")
            entries.append(factor * self._objective_hessian)
        return entries

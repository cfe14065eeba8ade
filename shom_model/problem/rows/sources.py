"""Sums and rows of constraints as nodes of a graph: evaluated as arrays, or else written out one by one."""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.errors import OptionError
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.evaluation.graph import Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.numeric import STEEP, Floats
from shom_model.symbolic.evaluation.sources import Structure
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import MAX_OPERATIONS
from shom_model.symbolic.outer import Index

COUNT_EVALUATIONS: ContextVar[Callable[[int, bool], None] | None] = ContextVar("count", default=None)
"""A run sets it, to hear how many terms a pass over a sum read for it, and whether for their derivatives."""


def _linear_rows(matrix: sparse.csr_array, offsets: Floats) -> list[Linear]:
    columns, entries, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    return [
        Linear({k: v for k, v in zip(columns[start:stop], entries[start:stop], strict=True) if v}, offset)
        for start, stop, offset in zip(starts[:-1], starts[1:], offsets.tolist(), strict=True)
    ]


def _written_rows(terms: Terms, graph: Graph) -> Iterator[tuple[float, Linear]]:
    """Add every term to a graph. Gives each one's weight and value."""
    outer = terms.outer
    tape, arithmetic = Tape([outer.expression], outer.arguments + outer.constants), graph.arithmetic
    if terms.count * (terms.row_entries / 10 + len(tape.instructions)) > MAX_OPERATIONS:
        raise OptionError(
            f"Written out one by one, the {terms.count:,} terms have over {MAX_OPERATIONS:,} operations. "
            "Use fewer rows, or a smooth term with the default surrogate."
        )
    for rows, batch in zip(terms.everything.chunks, terms.everything.batches(), strict=True):
        inputs = [
            _linear_rows(
                design.full_matrix(terms.variable_count), np.broadcast_to(design.offset, batch.count)
            )
            for design in batch.designs
        ]
        inputs += [[Linear({}, v) for v in np.broadcast_to(c, batch.count).tolist()] for c in batch.constants]
        for number, weight, *row in zip(rows, batch.weights.tolist(), *inputs, strict=True):
            value = tape.run(arithmetic, row)[0] if weight else Linear()
            if not math.isfinite(value.constant):
                raise OptionError(
                    f"The term of row {number} cannot be written out: its data make a part of it infinite. "
                    "Give `bounds` that fix the sign of each variable in that part, treat the row apart with "
                    "Piecewise, or solve with the default surrogate."
                )
            yield weight, value


def _finite_partials(batch: Batch, x: Floats, order: int) -> dict[Index, Any]:
    """The partial derivatives, treated as a graph treats its own: finite, and 0 where the value is not."""
    partials = batch.partials(x, order)
    if np.isfinite(sum(partials.values())).all():
        return partials
    values = partials.pop(())
    steep = {index: np.clip(np.nan_to_num(v), -STEEP, STEEP) for index, v in partials.items()}
    return {(): values} | {index: np.where(np.isfinite(values), v, 0.0) for index, v in steep.items()}


@np.errstate(all="ignore")
def _value_and_size(x: Floats, batch: Batch) -> Floats:
    values = batch.partials(x, 0)[()]
    return np.array([batch.total(values), abs(batch.total(np.abs(values)))])


@np.errstate(all="ignore")
def _gradient_and_hessian(x: Floats, batch: Batch) -> tuple[Floats, Any]:
    partials = _finite_partials(batch, x, 2)
    return batch.gradient(partials), batch.hessian(partials)


class SumPoint:
    def __init__(self, terms: Terms, x: Floats) -> None:
        self.terms, self.x = terms, x
        if count := COUNT_EVALUATIONS.get():
            count(terms.count, False)
        sums = np.sum(list(terms.everything.map(partial(_value_and_size, x))), axis=0)
        self.values, self.magnitudes = sums[:1], sums[1:]

    @cached_property
    def _derivatives(self) -> tuple[Floats, Any]:
        """Both in one pass, since a solver that asks for one soon asks for the other."""
        if count := COUNT_EVALUATIONS.get():
            count(self.terms.count, True)
        parts = self.terms.everything.map(partial(_gradient_and_hessian, self.x))
        return reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)

    @property
    def jacobian(self) -> Floats:
        return self._derivatives[0][None]

    def hessian(self, multipliers: Floats) -> Any:
        return multipliers[0] * self._derivatives[1]


class SumSource:
    count = 1

    def __init__(self, terms: Terms) -> None:
        self.terms, self.is_sparse = terms, terms.is_sparse
        self.variable_count = terms.variable_count
        self._last: SumPoint | None = None

    def at(self, x: Floats) -> SumPoint:
        last = self._last  # the same sum may stand in the objective and in the constraints
        if last is None or not np.array_equal(last.x, x):
            self._last = last = SumPoint(self.terms, x.copy())
        return last

    @cached_property
    def structure(self) -> Structure:
        """It couples all the variables of a row, or all that there are, as its regulariser will."""
        pattern = self.terms.coupling
        return Structure((pattern.diagonal() != 0)[None] * 1.0, pattern)

    def written_out(self, graph: Graph) -> list[Linear]:
        return [linear_sum(value.times(weight) for weight, value in _written_rows(self.terms, graph))]


class RowsPoint:
    def __init__(self, batches: list[Batch], x: Floats) -> None:
        self.batches, self.x = batches, x
        self.values = self._joined(batch.partials(x, 0)[()] for batch in batches)

    def _joined(self, parts: Iterator[Any]) -> Floats:
        return np.concatenate([np.broadcast_to(v, b.count) for b, v in zip(self.batches, parts, strict=True)])

    @cached_property
    def _partials(self) -> list[dict[Index, Any]]:
        with np.errstate(all="ignore"):
            return [_finite_partials(batch, self.x, 2) for batch in self.batches]

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        parts = [
            batch.jacobian(partials) for batch, partials in zip(self.batches, self._partials, strict=True)
        ]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    @cached_property
    def magnitudes(self) -> Floats:
        """The size of the summands of each row's tangent, since its own cancel inside φ."""
        with np.errstate(all="ignore"):
            slopes = self.jacobian.copy()
            slopes.data[np.abs(slopes.data) >= STEEP] = 0.0
            return abs(slopes) @ np.abs(self.x) + np.abs(self.values - slopes @ self.x)

    def hessian(self, multipliers: Floats) -> Any:
        parts, start = [], 0
        for batch, partials in zip(self.batches, self._partials, strict=True):
            factors = multipliers[start : (start := start + batch.count)] / batch.weights
            bends: dict[Index, Any] = {i: factors * v for i, v in partials.items() if len(i) == 2}
            if bends:
                parts.append(batch.hessian(bends))
        return sum(parts[1:], parts[0]) if parts else sparse.csr_array((len(self.x),) * 2)


class RowsSource:
    def __init__(self, terms: Terms) -> None:
        self.terms, self.count, self.variable_count = terms, terms.count, terms.variable_count
        self.is_sparse = terms.is_sparse or not terms.outer.derivatives(2)

    @cached_property
    def _batches(self) -> list[Batch]:
        """All in memory, as the solver's Jacobian is anyway."""
        return list(self.terms.everything.batches())

    def at(self, x: Floats) -> RowsPoint:
        return RowsPoint(self._batches, x.copy())

    @cached_property
    def structure(self) -> Structure:
        jacobian = sparse.vstack([batch.stack.touched for batch in self._batches], format="csr")
        is_curved = self.terms.outer.derivatives(2)
        return Structure(
            jacobian, self.terms.coupling if is_curved else sparse.csr_array((jacobian.shape[1],) * 2)
        )

    def written_out(self, graph: Graph) -> list[Linear]:
        return [value for _, value in _written_rows(self.terms, graph)]

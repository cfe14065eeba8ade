"""The rows of a formula, from the raw data: enclosed many at a time, or written into a graph one by one."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.intervals.ball_graph import ball, combination
from shom_model.intervals.interval import Interval, point
from shom_model.problem.rows.batch import block_matrix, constant_column, gather_shifts
from shom_model.problem.rows.terms import in_memory
from shom_model.proof.exact.functions import ANY_PIECE, ROWS
from shom_model.proof.exact.graph import ONE, ProofGraph, second_order, value_tape
from shom_model.proof.exact.matrices import Enclosure, joined, sandwich, weighted_sum
from shom_model.symbolic.affine import Block
from shom_model.symbolic.evaluation.graph import Linear
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.layout import Array
from shom_model.symbolic.outer import Index
from shom_model.symbolic.split import SplitTerm

_CHUNK_ENTRIES = 1 << 17
"""Numbers in the forms of a chunk: few enough to stay in the processor's cache."""
_KEPT_ENTRIES = 1 << 22
"""Up to this many, the chunks are kept from one pass to the next."""


class Chunk:
    def __init__(self, split: SplitTerm, values: Mapping[Array, Any], weights: Floats, size: int) -> None:
        self.split, self.values, self.weights, self.size = split, values, weights, size
        self.count = len(weights)
        self.columns = [constant_column(array, values, position) for array, position in split.constants]
        self.constants = [point(column).unless(~np.isfinite(column)) for column in self.columns]

    def _entries(self, block: Block) -> tuple[Integers, Integers, Floats]:
        """The row, the variable and the raw number of each nonzero entry, row after row."""
        matrix = sparse.csr_array(block_matrix(block, self.values, self.count))
        rows = np.repeat(np.arange(self.count), np.diff(matrix.indptr))
        variables = np.array(block.variables)[matrix.indices]
        if block.gather:
            variables = variables + gather_shifts(block.gather, self.values)[rows]
        return rows, variables, matrix.data

    @cached_property
    def _forms(self) -> tuple[Enclosure, Enclosure]:
        """The matrix and the offsets of t = A x + c, with all rows of one form before those of the next."""
        coefficients = iter(self.split.coefficients.run(ANY_PIECE, self.constants))
        offsets, entries, repeats = [], [], 1
        rows, variables = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
        for j, form in enumerate(self.split.forms):
            offsets.append(Enclosure.of_interval(next(coefficients), self.count))
            for block in form.scales:
                scale = Enclosure.of_interval(next(coefficients), self.count)
                own_rows, own_variables, numbers = self._entries(block)
                entries.append(scale[own_rows] * Enclosure(numbers, 0.0))
                offsets[j].radius[~np.isfinite(scale.radius)] = np.nan  # also on a row without entries
                rows.append(own_rows + j * self.count)
                variables.append(own_variables)
            repeats = max(repeats, sum(max(Counter(block.variables).values()) for block in form.scales))
        shape = len(offsets) * self.count, self.size
        matrix = joined(entries).scattered(np.concatenate(rows), np.concatenate(variables), shape, repeats)
        return matrix.full if matrix.radius.nnz > np.prod(shape) / 2 else matrix, joined(offsets)

    def _inputs(self, box: Enclosure) -> list[Interval]:
        matrix, offsets = self._forms
        ends = (matrix @ box + offsets).interval.ends.reshape(2, -1, self.count)
        forms = (Interval(ends[:, j]) for j in range(ends.shape[1]))
        return [*(t.unless(~np.isfinite(t.ends).all(axis=0)) for t in forms), *self.constants]

    def values_on(self, box: Enclosure) -> Enclosure:
        return Enclosure.of_interval(
            value_tape(self.split.outer).run(ANY_PIECE, self._inputs(box))[0], self.count
        )

    def partials_on(self, box: Enclosure) -> dict[Index, Enclosure]:
        """Up to order 2. Some are not finite on a row that may meet a kink, or the edge of a piece."""
        indices, tape = second_order(self.split.outer)
        found = (Enclosure.of_interval(value, self.count) for value in tape.run(ROWS, self._inputs(box)))
        return dict(zip(indices, found, strict=True))

    def expansion(self, box: Enclosure, order: int) -> Iterator[Enclosure]:
        """The value and the gradient of the weighted sum, and at order 2 its Hessian."""
        weights, partials, matrix = Enclosure.exactly(self.weights), self.partials_on(box), self._forms[0]
        zero = Enclosure.exactly(np.zeros(self.count))
        slopes = joined(weights * partials.get((j,), zero) for j in range(len(self.split.forms)))
        yield from (weighted_sum(weights, partials[()]), weighted_sum(slopes, matrix))
        if order < 2:
            return
        pairs = sorted({pair for index in partials if len(index) == 2 for pair in (index, index[::-1])})
        rows, columns = (np.array(pairs).reshape(-1, 2).T[:, :, None] * self.count) + np.arange(self.count)
        curvatures = joined(weights * partials[min(pair), max(pair)] for pair in pairs)
        inner = curvatures.scattered(rows.ravel(), columns.ravel(), (len(slopes.middle),) * 2)
        yield sandwich(matrix, inner)

    def written_out(self, graph: ProofGraph) -> Iterator[Linear]:
        """The value of each row."""
        split, arithmetic = self.split, graph.arithmetic
        tape = value_tape(split.outer)
        sums = {block: [Linear({}, ball(0)) for _ in range(self.count)] for block in split.blocks}
        for block, own in sums.items():
            for row, k, number in zip(*(part.tolist() for part in self._entries(block)), strict=True):
                own[row].weights[k] = ball(number) + own[row].weights.get(k, 0)
        columns = [np.broadcast_to(column, self.count).tolist() for column in self.columns]
        for row in range(self.count):
            constants = [Linear({}, ball(c[row]) if np.isfinite(c[row]) else ball.nan()) for c in columns]
            coefficients = (value.constant for value in split.coefficients.run(arithmetic, constants))
            forms = [
                combination(
                    [next(coefficients) for _ in range(len(form.scales) + 1)],
                    [ONE, *(sums[block][row] for block in form.scales)],
                )
                for form in split.forms
            ]
            yield tape.run(arithmetic, [*forms, *constants])[0]


class Rows:
    """Some rows of a formula. `weights` has a number for every row of the data."""

    def __init__(
        self, split: SplitTerm, values: Mapping[Array, Any], weights: Floats, size: int, chosen: Integers
    ) -> None:
        self.split, self.weights, self.size, self.chosen = split, weights, size, chosen
        self.values = {array: entries for array, entries in values.items() if array in split.arrays}
        self.entries = int(len(chosen) * (1 + sum(map(self._row_entries, split.blocks))))
        """About how many numbers their forms hold."""
        self._kept: list[Chunk] = []

    def _row_entries(self, block: Block) -> float:
        source: Any = self.values.get(block.source) if block.source else None
        return len(block.variables) * (source.nnz / np.prod(source.shape) if sparse.issparse(source) else 1)

    def where(self, mask: Any) -> "Rows":
        return (
            self if mask.all() else Rows(self.split, self.values, self.weights, self.size, self.chosen[mask])
        )

    def _chunk(self, rows: Integers) -> Chunk:
        index = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
        values = {
            array: (in_memory(entries[index]) if array.role == "data" else entries).astype(float)
            for array, entries in self.values.items()
        }
        return Chunk(self.split, values, self.weights[index], self.size)

    def chunks(self) -> Iterator[Chunk]:
        count = min(-(-self.entries // _CHUNK_ENTRIES), len(self.chosen))
        fresh = map(self._chunk, np.array_split(self.chosen, count) if count else ())
        if not self._kept and self.entries <= _KEPT_ENTRIES:
            self._kept = list(fresh)
        return iter(self._kept) if self._kept else fresh

    def values_on(self, box: Enclosure) -> Enclosure:
        return joined(chunk.values_on(box) for chunk in self.chunks())

    def are_smooth_on(self, box: Enclosure) -> Any:
        found = (sum(part.radius for part in chunk.partials_on(box).values()) for chunk in self.chunks())
        return np.isfinite(np.concatenate(list(found)))

    def total(self, box: Enclosure) -> Enclosure:
        return weighted_sum(Enclosure.exactly(self.weights[self.chosen]), self.values_on(box))

    def expansion(self, box: Enclosure, order: int) -> list[Enclosure]:
        parts = (list(chunk.expansion(box, order)) for chunk in self.chunks())
        return reduce(lambda first, second: list(map(Enclosure.__add__, first, second)), parts)

"""The whole problem in exact numbers: minimise `objective` where each constraint's value is ≤ 0, or = 0.

Few rows are written into the graph, where they have its precision. Of many, only those are that may be
active, or near a kink. The others stay arrays of doubles, and their sum is an input of the graph.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from shom_model.caching import cached_property
from shom_model.intervals.ball_graph import ball, combination
from shom_model.problem.constraints import Row
from shom_model.problem.instance import Instance
from shom_model.problem.sums import DataSum
from shom_model.problem.values import as_numbers, row_count
from shom_model.proof.exact.graph import ProofGraph
from shom_model.proof.exact.matrices import Enclosure
from shom_model.proof.exact.rows import Rows
from shom_model.proof.exact.typed import Typed
from shom_model.proof.failure import Stage, Unproven
from shom_model.symbolic.evaluation.graph import Linear
from shom_model.symbolic.evaluation.numeric import Floats

MOST_WRITTEN = 2_000_000
"""Numbers in the rows of one formula that are written out. Each costs microseconds and 300 bytes."""


@dataclass(frozen=True, eq=False)
class Constraint:
    value: Linear
    is_equality: bool
    name: object
    """What prints as the user wrote it."""


def side(row: Row) -> int:
    """The factor with which left − right must be ≤ 0."""
    return -1 if row.relation == ">=" else 1


class Model:
    """Formulas of up to `written` numbers are written out whole; of others, what is critical on `near`.

    Without `near`, no row of data is.
    """

    def __init__(self, instance: Instance, typed: Typed, near: Enclosure | None, written: int = 0) -> None:
        self.instance, self.size = instance, instance.size
        self._typed, self._near, self._written = typed, near, written
        names = [array.element(k) for array in instance.layout.variables for k in range(array.size)]
        self.graph = ProofGraph([*names, *(f.name for f in typed.formulas)], instance.lower, instance.upper)
        self.sums: dict[int, Rows] = {}
        """The rows whose weighted sum is each further input."""
        self.slack_rows: list[tuple[Row, Rows]] = []
        """The rows of each `each` that are not among the `constraints`."""
        self.whole = {typed.formulas[k].owner: self._sum(k) for k in instance.declaration.sums}
        """The value of each sum."""
        self.objective = self.objective_with(self.whole)
        self.constraints = [*(c for row in typed.rows for c in self._constraints(row)), *self._bounds()]

    def objective_with(self, sums: Mapping[Any, Linear]) -> Linear:
        parts = (self._read(part, sums) for part in (self._typed.objective, self._typed.penalty))
        return combination([self.instance.sign, 1], parts)

    def _read(self, expression: sp.Expr, sums: Mapping[Any, Linear]) -> Linear:
        return self.graph.read(expression, self.instance.layout, self.instance.parameters, sums.get)

    def _rows(self, index: int, weights: Floats) -> Rows:
        values = {**self.instance.rows[index].data, **self.instance.parameters}
        return Rows(self._typed.formulas[index].split, values, weights, self.size, np.flatnonzero(weights))

    def _written_out(self, index: int, rows: Rows) -> Iterator[tuple[int, Linear]]:
        if rows.entries > MOST_WRITTEN:
            raise Unproven(
                Stage.READING,
                f"{len(rows.chosen):,} rows of {self._typed.formulas[index].name} are active, near a kink or "
                f"undefined. They hold {rows.entries:,} numbers, and the limit is {MOST_WRITTEN:,}",
            )
        values = (value for chunk in rows.chunks() for value in chunk.written_out(self.graph))
        return zip(rows.chosen.tolist(), values, strict=True)

    def _sum(self, index: int) -> Linear:
        formula, given = self._typed.formulas[index], self.instance.rows[index]
        count = row_count(given.data) if formula.splits else len(formula.normal_terms)
        weights = np.ones(count) if given.weights is None else as_numbers(given.weights, "`weights`")
        weights = np.asarray(weights, dtype=float)
        if formula.splits:
            rows = self._rows(index, weights)
            is_plain = np.full(len(rows.chosen), rows.entries > self._written)
            if self._near is not None and is_plain.any():
                is_plain = rows.are_smooth_on(self._near)
            terms = [(weights[k], value) for k, value in self._written_out(index, rows.where(~is_plain))]
            if is_plain.any():
                self.sums[self.size + index] = rows.where(is_plain)
                terms.append((1, Linear({self.size + index: ball(1)})))
        else:
            terms = [(w, self._read(t, {})) for w, t in zip(weights, formula.normal_terms, strict=True) if w]
        divisor = ball(1)
        if isinstance(formula.owner, DataSum) and not formula.owner.is_total:
            divisor = ball(count) if given.weights is None else sum(map(ball, weights.tolist()))
        return combination([ball(float(w)) / divisor for w, _ in terms], [value for _, value in terms])

    def _constraints(self, row: Row) -> list[Constraint]:
        is_equality, sign = row.relation == "==", side(row)
        if row.formula is None:
            value = combination(
                [sign, -sign], (self._read(part, self.whole) for part in (row.left, row.right))
            )
            return [Constraint(value, is_equality, row)]
        rows = self._rows(row.formula, np.ones(row_count(self.instance.rows[row.formula].data)))
        is_slack = np.full(len(rows.chosen), rows.entries > self._written)
        if self._near is not None and is_slack.any():
            values = rows.values_on(self._near)
            is_slack = (sign * values.middle + values.radius < 0) & (not is_equality)
        if is_slack.any():
            self.slack_rows.append((row, rows.where(is_slack)))
        return [
            Constraint(combination([sign], [value]), is_equality, replace(row, row=k))
            for k, value in self._written_out(row.formula, rows.where(~is_slack))
        ]

    def _bounds(self) -> Iterator[Constraint]:
        for k, (low, high) in enumerate(
            zip(self.graph.lower.tolist(), self.graph.upper.tolist(), strict=True)
        ):
            for sign, end, relation in [(1, low, "=")] if low == high else [(-1, low, ">="), (1, high, "<=")]:
                if np.isfinite(end):
                    name = f"the bound {self.graph.names[k]} {relation} {end:g}"
                    yield Constraint(Linear({k: ball(sign)}, ball(-sign * end)), low == high, name)

    @cached_property
    def inner(self) -> set[int]:
        """The positions that a constraint or a node reads."""
        arguments = (value for node in self.graph.nodes for value in node.arguments)
        return {k for value in (*(c.value for c in self.constraints), *arguments) for k in value.weights}

    @cached_property
    def roots(self) -> list[Linear]:
        """What must be defined. That includes nodes which lost their place to a factor 0."""
        first = self.graph.input_count
        lost = {*self.sums, *range(first, first + len(self.graph.nodes))} - {
            *self.inner,
            *self.objective.weights,
        }
        return [self.objective, *(c.value for c in self.constraints), *(Linear({k: ball(1)}) for k in lost)]

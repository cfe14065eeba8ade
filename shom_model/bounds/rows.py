"""The supremum of an expression in φ's arguments and constants, for every row of the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from shom_model.intervals import elementary
from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.interval import Interval, between, choose, point
from shom_model.intervals.search import Budget, cost, supremum
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.evaluation.tape import Arithmetic, Tape
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.rewriting.rebuild import rebuilt, substitute

_GROUPS = (96, 2048)
"""How many groups of rows are searched: at first, and again for the rows that found no bound."""
_GAP_OF_MIXED = 0.02
"""A group whose rows differ in their data is searched over those data too, which makes a close gap costly."""
_ROW_OPERATIONS = 3_000_000
"""Up to this many operations, each row also gets one enclosure of its own."""


def _log_of_data(value: Interval) -> Interval:
    # d**t has the derivative d**t · log d, which is 0 for d = 0.
    return choose(value.magnitude == 0, between(-np.inf, -1e308), elementary.log(value))


_DATA: Arithmetic = {**INTERVALS, sp.log: _log_of_data}


@dataclass(frozen=True)
class Trouble:
    """Where no bound was found."""

    row: int
    sides: dict[int, tuple[float, float]]
    """A range for each argument involved."""


class RowRanges:
    """φ's inputs row by row: a range for each argument, and the values of whatever depends on data alone."""

    def __init__(self, outer: Outer, inputs: Sequence[Interval]) -> None:
        self.outer = outer
        self.values: dict[sp.Expr, Interval] = dict(
            zip(outer.arguments + outer.constants, inputs, strict=True)
        )

    @np.errstate(all="ignore")
    def value(self, node: sp.Expr) -> Interval:
        """A plain enclosure of a subexpression."""
        if node not in self.values:
            symbols = list(node.free_symbols)
            arithmetic = INTERVALS if self.outer.depends_on(node) else _DATA
            self.values[node] = Tape([node], symbols).run(arithmetic, [self.values[s] for s in symbols])[0]
        return self.values[node]

    def lifted(self, expression: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, Interval]]:
        """The expression with a symbol for each largest part that depends on data alone, and their values."""
        columns: dict[sp.Symbol, Interval] = {}
        done: dict[sp.Expr, sp.Expr] = {}

        def column(value: Interval) -> sp.Symbol:
            columns[symbol := sp.Symbol(f"c_{len(columns)}")] = value
            return symbol

        def lift(node: sp.Expr) -> sp.Expr:
            if node in done:
                return done[node]
            if not self.outer.depends_on(node):
                done[node] = column(self.value(node)) if node.free_symbols else node
            elif node.is_Add or node.is_Mul:
                fixed = node.func(*(part for part in node.args if not self.outer.depends_on(part)))
                done[node] = node.func(lift(fixed), *(lift(a) for a in node.args if self.outer.depends_on(a)))
            elif isinstance(node, Branch) and not self.outer.depends_on(node.args[0]):
                taken = column(Interval(np.sign(np.maximum(self.value(node.args[0]).ends, 0))))
                done[node] = Branch(taken, *map(lift, node.args[1:]))
            else:
                done[node] = rebuilt(node, list(map(lift, node.args))) if node.args else node
            return done[node]

        return lift(expression), columns

    def undefined(self, expression: sp.Expr, budget: Budget) -> Trouble | None:
        """A place where the expression could not be shown to have a value."""
        # The arctangent is bounded wherever its argument is defined.
        return self.supremum(sp.atan(expression, evaluate=False), np.inf, budget)[1]

    def signature(self, expression: sp.Expr) -> Hashable:
        """The same for expressions that differ only in the names of arguments with equal ranges."""
        symbols = [self.outer.arguments[j] for j in sorted(self.outer.depends_on(expression))]
        ranges = (self.values[s].ends.tobytes() if len(self.values[s]) == 1 else s for s in symbols)
        return substitute(expression, dict(zip(symbols, self.outer.arguments, strict=False))), *ranges

    @np.errstate(all="ignore")
    def supremum(self, expression: sp.Expr, gap: float, budget: Budget) -> tuple[Floats, Trouble | None]:
        """An upper bound on |expression| for each row, or one for all rows."""
        factors = sp.Mul.make_args(expression)
        size = self.value(sp.Mul(*(f for f in factors if not self.outer.depends_on(f)))).magnitude
        moving = sp.Mul(*(f for f in factors if self.outer.depends_on(f)))
        arguments = sorted(self.outer.depends_on(moving))
        upper, trouble = np.ones(1), np.zeros((2, 0, 1))
        if arguments:
            lifted, columns = self.lifted(moving)
            symbols = [self.outer.arguments[j] for j in arguments]
            inputs = [*(self.values[symbol] for symbol in symbols), *columns.values()]
            tape = Tape([lifted], [*symbols, *columns])
            upper, trouble = _search_rows(tape, inputs, len(arguments), gap, budget)
        upper = (point(upper) * point(size)).high
        if np.isfinite(upper).all():
            return upper, None
        row = int(np.argmax(~np.isfinite(upper)))
        corners = trouble[:, :, min(row, trouble.shape[2] - 1)]
        return upper, Trouble(row, {j: (corners[0, k], corners[1, k]) for k, j in enumerate(arguments)})


def _labels(columns: Floats, most: int) -> tuple[Integers, bool]:
    """A group for each row, by ever finer cuts of every column; and whether groups hold equal rows only."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    ranks = sorted((rank for rank in ranks if rank.any()), key=np.max)
    labels = np.zeros(columns.shape[1], dtype=np.intp)
    for depth in range(1, 1 + max((int(rank.max()).bit_length() for rank in ranks), default=0)):
        for rank in ranks:
            finer = 2 * labels + ((rank << depth) // (rank.max() + 1) & 1)
            used = np.bincount(finer) > 0
            if used.sum() > most:
                return labels, False
            labels = (np.cumsum(used) - 1)[finer]
    return labels, True


def _search_rows(
    tape: Tape, inputs: Sequence[Interval], argument_count: int, gap: float, budget: Budget
) -> tuple[Floats, Floats]:
    count = max(map(len, inputs))
    ends = np.stack([np.broadcast_to(value.ends, (2, count)) for value in inputs], axis=1)
    upper, trouble = np.full(count, np.inf), ends[:, :argument_count].copy()
    rows = np.arange(count)
    for most in _GROUPS:
        columns = ends[:, :, rows]
        varying = [k for k, value in enumerate(inputs) if len(value) > 1]
        labels, exact = _labels(columns[:, varying].reshape(-1, len(rows)), most)
        order = np.argsort(labels, kind="stable")
        starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
        low = np.minimum.reduceat(columns[0][:, order], starts, axis=1)
        high = np.maximum.reduceat(columns[1][:, order], starts, axis=1)
        urgency = np.nan_to_num((high - low) / (np.abs(low) + np.abs(high)))
        urgency[urgency < 1e-12] = 0
        urgency[:argument_count] = (high > low)[:argument_count]
        allowance = Budget(budget.left if exact else budget.left / 2)
        budget.left -= allowance.left
        is_mixed = urgency[argument_count:].any() and not exact
        found = supremum(tape, low, high, urgency, max(gap, _GAP_OF_MIXED) if is_mixed else gap, allowance)
        budget.left += allowance.left
        upper[rows], trouble[:, :, rows] = found.upper[labels], found.trouble[:, :argument_count, labels]
        if exact:
            break
        if np.isinf(found.upper).any() or (np.isfinite(gap) and len(rows) * cost(tape) <= _ROW_OPERATIONS):
            own = tape.run(INTERVALS, [value[rows] for value in inputs])[0]
            upper[rows] = np.minimum(upper[rows], own.magnitude)
        rows = np.flatnonzero(np.isinf(upper))
        if not len(rows):
            break
    return upper, trouble

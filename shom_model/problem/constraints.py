"""The user's relations as rows: each one's left side minus its right side, compared with zero."""

import copy
import itertools
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from shom_model.errors import ModelError
from shom_model.problem.sums import Each
from shom_model.problem.symbols import is_sequence
from shom_model.symbolic.atoms import Larger, Magnitude
from shom_model.symbolic.brief import brief
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.rewriting.matrices import MATRIX_VALUED, entry
from shom_model.symbolic.rewriting.normal import normalise

MAX_ROWS = 20_000
"""Rows of one relation between matrices."""
_MOST_PIECES = 16
"""Smooth constraints for one row of `each`. Beyond that, a variable for each kink makes fewer rows."""
_DECIDED = (bool, np.bool_, sp.logic.boolalg.BooleanAtom)
_SIDES = {"==": (0.0, 0.0), "<=": (-np.inf, 0.0), ">=": (0.0, np.inf)}


@dataclass(frozen=True)
class Row:
    """One scalar constraint. `left` and `right` are in normal form."""

    left: sp.Expr
    relation: str
    right: sp.Expr
    source: Relational
    """The relation as the user wrote it."""
    entry: tuple[int, ...] = ()
    """Its place in a relation between matrices."""
    each: Each | None = None
    formula: int | None = None
    """The position of its formula in the declaration, if it comes from `each`."""
    row: int | None = None
    """Its row of that formula's data."""

    def __str__(self) -> str:
        left, right = (brief(side, 50) for side in self.source.args)
        place = f" (entry {', '.join(map(str, self.entry))})" if self.entry else ""
        row = "" if self.row is None else f" (row {self.row})"
        return f"{left} {'=' if self.relation == '==' else self.relation} {right}{place}{row}"

    @property
    def sides(self) -> tuple[float, float]:
        return _SIDES[self.relation]


def without_root(graph: Graph, value: Linear) -> Linear:
    """c (‖v‖ − R) as c (v·v − R²)/2R: the same set and multiplier, and smooth at the origin."""
    if len(value.weights) != 1:
        return value
    ((position, factor),) = value.weights.items()
    node, radius = graph.node(position), -value.constant / factor
    if node is None or radius <= 0 or graph.norm_arguments(node) is None:
        return value
    return node.arguments[0].minus(Linear({}, radius**2)).times(factor / (2 * radius))


def _refuse_unless_relation(item: Any, label: str) -> None:
    if isinstance(item, _DECIDED):
        raise ModelError(
            f"{label} is already False, not a relation. Write an equality as `sympy.Eq(left, right)`, "
            "not with ==; compare a vector with a vector, as in `Eq(v, sympy.zeros(n, 1))`; and note that "
            "SymPy decides x <= 0 at once for a symbol made with positive=True (use `bounds`)."
        )
    if isinstance(item, sp.Or):
        raise ModelError(f"{label}, {brief(item)}, is a choice between sets. Solve once for each of them.")
    if isinstance(item, set | frozenset):
        raise ModelError(f"{label} needs an order, which is the order of the multipliers: give a list.")
    if not isinstance(item, Relational):
        raise ModelError(f"{label}, {brief(item)}, is not a relation. Write it with `sympy.Eq`, <= or >=.")
    if item.rel_op in ("<", ">"):
        raise ModelError(
            f"{label}, {brief(item)}, is strict, so an optimum on its edge would not exist. "
            f"Write {item.rel_op}=, with a small margin if the edge must be avoided."
        )
    if item.rel_op == "!=":
        raise ModelError(f"{label}, {brief(item)}, excludes points. Solve once with <= and once with >=.")


def _rows_of(relation: Relational) -> tuple[list[Row], tuple[int, ...]]:
    shapes = {side.shape for side in relation.args if isinstance(side, MATRIX_VALUED)} - {(1, 1)}
    if not shapes:
        return [Row(normalise(relation.lhs), relation.rel_op, normalise(relation.rhs), relation)], ()
    if len(shapes) > 1:
        raise ModelError(f"The sides of {brief(relation)} have different shapes, {sorted(shapes)}.")
    shape = tuple(map(int, shapes.pop()))
    if math.prod(shape) > MAX_ROWS:
        raise ModelError(f"{brief(relation)} has over {MAX_ROWS:,} rows, which is the limit.")
    rows = []
    for place in np.ndindex(shape):
        left, right = (
            normalise(entry(side, *map(sp.Integer, place)) if getattr(side, "shape", ()) == shape else side)
            for side in relation.args
        )
        rows.append(Row(left, relation.rel_op, right, relation, place[:1] if shape[1] == 1 else place))
    return rows, shape[:1] if shape[1] == 1 else shape


def _pieces(value: sp.Expr) -> list[sp.Expr]:
    """Expressions whose maximum is the value: |u| + v is the larger of u + v and −u + v."""
    factor, rest = value.as_coeff_Mul()
    if factor.is_positive and isinstance(rest, Magnitude | Larger):
        options = rest.args if isinstance(rest, Larger) else (rest.args[0], -rest.args[0])
        return [piece for option in options for piece in _pieces(factor * option)]
    choices = [_pieces(part) for part in value.args] if value.is_Add else []
    if not 1 < math.prod(map(len, choices)) <= _MOST_PIECES:
        return [value]
    return [sp.Add(*parts) for parts in itertools.product(*choices)]


def _smooth_rows(row: Row) -> list[Row]:
    """An inequality such as |r| ≤ t as one for each piece, which can then be evaluated as arrays."""
    side = {"<=": 1, ">=": -1}.get(row.relation)
    pieces = _pieces(side * (row.left - row.right)) if side else []
    return (
        [replace(row, left=side * piece, right=sp.S.Zero) for piece in pieces]
        if side and pieces[1:]
        else [row]
    )


class _EveryRow(Sequence[Row]):
    """The written rows, with one for each row of an `each`. Those are made only when a message needs them."""

    def __init__(self, written: list[Row], starts: Integers) -> None:
        self._written, self._starts = written, starts

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, position: Any) -> Any:
        number = range(len(self))[position]
        k = bisect_right(self._starts, number) - 1
        row = self._written[k]
        return row if row.formula is None else replace(row, row=int(number - self._starts[k]))


class Constraints:
    """The relations as written, their rows, and the nesting in which the user gave them."""

    def __init__(self, constraints: Any) -> None:
        self.written: list[Row] = []
        """Here one row stands for all those of an `each`."""
        self._nesting = self._collect(() if constraints is None else constraints, "constraints", None)
        self._starts = np.arange(len(self.written) + 1)
        """Where the rows of each written one begin."""

    def _collect(self, item: Any, path: str, each: Each | None) -> Any:
        if isinstance(item, Each):
            if each is not None:
                raise ModelError(
                    f"`{path}` has one `each` inside another. Give each pair of rows as one row."
                )
            return self._collect(item.relation, path, item)
        if is_sequence(item) or isinstance(item, sp.And):
            parts = item.args if isinstance(item, sp.And) else item
            return [self._collect(part, f"{path}[{k}]", each) for k, part in enumerate(parts)]
        if isinstance(item, _DECIDED) and item and each is None:
            return None  # it holds everywhere, so it needs no row
        if isinstance(item, _DECIDED) and item:
            item = sp.Le(0, 1, evaluate=False)  # its multipliers are still one a row
        _refuse_unless_relation(item, f"`{path}`")
        rows, shape = _rows_of(item)
        if each is not None:
            rows = [replace(row, each=each) for row in (rows if shape else _smooth_rows(rows[0]))]
        self.written += rows
        if len(rows) > math.prod(shape):
            return range(len(self.written) - len(rows), len(self.written))  # the pieces of one relation
        return np.arange(len(self.written) - len(rows), len(self.written)).reshape(shape)

    def number_formulas(self, first: int) -> None:
        """Those of `each` stand in the declaration in their order, from `first` on."""
        places = [k for k, row in enumerate(self.written) if row.each is not None]
        for formula, k in enumerate(places, start=first):
            self.written[k] = replace(self.written[k], formula=formula)

    def with_counts(self, counts: Sequence[int]) -> "Constraints":
        """With the rows of each `each`, given the number of rows of every formula."""
        expanded = copy.copy(self)
        expanded._starts = np.cumsum(
            [0, *(1 if r.formula is None else counts[r.formula] for r in self.written)]
        )
        return expanded

    @property
    def rows(self) -> Sequence[Row]:
        return _EveryRow(self.written, self._starts)

    @property
    def numbered(self) -> list[tuple[int, Row]]:
        """The written rows, each with its position among all rows."""
        return list(zip(self._starts.tolist(), self.written, strict=False))

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The lower and the upper limit of every row."""
        sides = np.reshape([row.sides for row in self.written], (-1, 2))
        return np.repeat(sides[:, 0], np.diff(self._starts)), np.repeat(sides[:, 1], np.diff(self._starts))

    def shaped(self, values: Sequence[float] | Floats) -> Any:
        """One number a row, nested as the constraints were: a float a relation, or else an array."""

        def fill(nesting: Any) -> Any:
            if nesting is None:
                return 0.0
            if isinstance(nesting, range):
                return sum(fill(np.array(piece)) for piece in nesting)
            if isinstance(nesting, list):
                return [fill(part) for part in nesting]
            places, first = self._starts[nesting], int(nesting.flat[0])
            if self.written[first].each is not None:  # the data's rows come first
                places = np.add.outer(np.arange(self._starts[first + 1] - self._starts[first]), places)
            return np.asarray(values)[places] if np.ndim(places) else float(values[int(places)])

        return fill(self._nesting)

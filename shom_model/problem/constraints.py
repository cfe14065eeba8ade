"""The user's relations as rows: each one's left side minus its right side, compared with zero."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from shom_model.errors import ModelError
from shom_model.problem.symbols import is_sequence
from shom_model.symbolic.atoms import LogNormalCdf
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array, Layout, brief, is_leaf
from shom_model.symbolic.rewriting.matrices import MATRIX_VALUED, entry
from shom_model.symbolic.rewriting.normal import normalise
from shom_model.symbolic.usage import usage

MAX_ROWS = 20_000
"""Rows of one relation between matrices."""
_NOT_IN_PYOMO = {
    sp.erf: "erf",
    sp.erfc: "erfc",
    LogNormalCdf: "erf or erfc",
    sp.loggamma: "loggamma or gamma",
}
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

    def __str__(self) -> str:
        left, right = (brief(side, 50) for side in self.source.args)
        place = f" (entry {', '.join(map(str, self.entry))})" if self.entry else ""
        return f"{left} {'=' if self.relation == '==' else self.relation} {right}{place}"

    @property
    def sides(self) -> tuple[float, float]:
        return _SIDES[self.relation]

    def read(self, graph: Graph, layout: Layout, parameters: Mapping[Array, Floats]) -> Linear:
        value = graph.read(self.left, layout, parameters).minus(graph.read(self.right, layout, parameters))
        return _without_root(graph, value)


def _without_root(graph: Graph, value: Linear) -> Linear:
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


class Constraints:
    """All rows, and the nesting in which the user gave them."""

    def __init__(self, constraints: Any) -> None:
        self.rows: list[Row] = []
        self._nesting = self._collect(() if constraints is None else constraints, "constraints")

    def refuse_what_pyomo_lacks(self, layout: Layout) -> None:
        """A function of parameters alone is a number by the time Pyomo sees it."""
        variables = {
            symbol.args[0] if symbol.args and array.base is None else symbol
            for array in layout.variables
            for symbol in array.symbols or (array.base,)
        }
        seen = set()
        for row in self.rows:
            waiting = [row.left, row.right]
            while waiting:
                node = waiting.pop()
                if node in seen or is_leaf(node):
                    continue
                seen.add(node)
                waiting.extend(node.args)
                if type(node) in _NOT_IN_PYOMO and usage([node]).symbols & variables:
                    raise ModelError(
                        f"The constraint {row} uses {_NOT_IN_PYOMO[type(node)]}, which Pyomo lacks. "
                        "Invert it by hand (erf(u) <= c is u <= erfinv(c), with the number from SciPy), "
                        "or move it to `penalty`."
                    )

    def _collect(self, item: Any, path: str) -> Any:
        if is_sequence(item) or isinstance(item, sp.And):
            parts = item.args if isinstance(item, sp.And) else item
            return [self._collect(part, f"{path}[{k}]") for k, part in enumerate(parts)]
        if isinstance(item, _DECIDED) and item:
            return None  # it holds everywhere, so it needs no row
        _refuse_unless_relation(item, f"`{path}`")
        rows, shape = _rows_of(item)
        self.rows += rows
        return np.arange(len(self.rows) - len(rows), len(self.rows)).reshape(shape)

    def shaped(self, values: Sequence[float] | Floats) -> Any:
        """One number a row, nested as the constraints were: a float a relation, an array for matrices."""

        def fill(nesting: Any) -> Any:
            if nesting is None:
                return 0.0
            if isinstance(nesting, list):
                return [fill(part) for part in nesting]
            return np.asarray(values)[nesting] if nesting.ndim else float(values[int(nesting)])

        return fill(self._nesting)

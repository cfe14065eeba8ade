"""A piecewise function of one form, cut into intervals that do not overlap."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.break_points import (
    UndecidedError,
    is_break,
    smooth_cases,
    subexpressions,
    switch,
)
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.rewriting.rebuild import rebuilt

_MOST_NODES, _MOST_POINTS = 150, 6


class Case(NamedTuple):
    """`value` holds from the end of the case before up to `end`."""

    value: sp.Expr
    end: sp.Expr
    is_closed: bool


class Cutter:
    """For expressions in φ's stand-ins. A cut must serve every row, whose constants are given."""

    def __init__(self, outer: Outer, constants: Sequence[Floats]) -> None:
        self.outer, self.constants = outer, constants

    @np.errstate(all="ignore")
    def numbers(self, expression: sp.Expr, t: Floats | float = 0.0) -> Floats:
        tape = Tape([expression], self.outer.arguments + self.outer.constants)
        return np.atleast_1d(tape.run(NUMPY, [np.atleast_1d(t), *self.constants])[0]).astype(float)

    def _points(self, switches: list[sp.Expr]) -> list[tuple[sp.Expr, Floats]]:
        """Where a switch is zero, from left to right."""
        (t,), points = self.outer.arguments, list[tuple[sp.Expr, Floats]]()
        for case in (case for each in switches for case in smooth_cases(self.outer, each) if case.has(t)):
            if not case.is_polynomial(t) or sp.degree(case, t) > 2:
                raise UndecidedError
            for root in sp.roots(case, t):
                if not root.has(sp.I) and not np.isnan(place := self.numbers(root)).all():
                    points += [(root, place)] * all((place != other).any() for _, other in points)
        points.sort(key=lambda point: point[1][0])
        if len(points) > _MOST_POINTS or not all((a[1] < b[1]).all() for a, b in pairwise(points)):
            raise UndecidedError
        return points

    def _piece_at(self, node: sp.Expr, t: Floats) -> sp.Expr:
        if not node.args or not self.outer.depends_on(node):
            return node
        if not (isinstance(node, Branch | Larger | Magnitude) and is_break(self.outer, node)):
            return rebuilt(node, [self._piece_at(part, t) for part in node.args])
        is_above = self.numbers(switch(node), t) > 0
        if is_above.any() != is_above.all():
            raise UndecidedError
        above, below = (node.args[0], -node.args[0]) if isinstance(node, Magnitude) else node.args[-2:]
        return self._piece_at(above if is_above[0] else below, t)

    def cases(self, expression: sp.Expr) -> list[Case] | None:
        """None if there are no pieces, or if they are not intervals of one form."""
        nodes = subexpressions(expression)
        breaks = [n for n in nodes if isinstance(n, Branch | Larger | Magnitude) and is_break(self.outer, n)]
        if len(self.outer.arguments) != 1 or not breaks or len(nodes) > _MOST_NODES:
            return None
        try:
            points = self._points(list(map(switch, breaks)))
            places = [place for _, place in points] or [np.zeros(1)]
            outside = places[0] - 1 - abs(places[0]), places[-1] + 1 + abs(places[-1])
            probes = [outside[0], *((a + b) / 2 for a, b in pairwise(places)), outside[1]]
            values = [self._piece_at(expression, probe) for probe in probes]
            at_points = [self._piece_at(expression, place) for _, place in points]
        except UndecidedError:
            return None
        cases = []
        for (point, _), own, (left, right) in zip(points, at_points, pairwise(values), strict=False):
            if own not in (left, right):
                return None
            cases += [Case(left, point, own == left)] * (left != right)
        return [*cases, Case(values[-1], sp.oo, False)]


def even_half(cases: list[Case], t: sp.Symbol) -> list[Case] | None:
    """The cases of an even function, in terms of |t|."""
    ends = [case.end for case in cases[:-1]]
    mirrored = zip(cases, cases[::-1], strict=True)
    if ends != [-end for end in ends[::-1]] or any(a.value.xreplace({t: -t}) != b.value for a, b in mirrored):
        return None
    return [case._replace(value=case.value.xreplace({t: Magnitude(t)})) for case in cases[len(cases) // 2 :]]

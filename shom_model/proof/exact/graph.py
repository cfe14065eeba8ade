"""A `BallGraph` that keeps the precision of its constants, and every condition for being defined."""

import math
from functools import cache
from typing import Any

import sympy as sp

from shom_model.intervals.ball_graph import BallGraph, ball, combination
from shom_model.proof.exact.functions import BALLS
from shom_model.symbolic.atoms import Branch, Magnitude, elementary
from shom_model.symbolic.evaluation.graph import SQUARE, SQUARE_ROOT, Linear, Node, Operation, outer_of
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.outer import Index, Outer
from shom_model.symbolic.rewriting.rebuild import LARGEST_ROOT

ONE = Linear({}, ball(1))
_LOG_ZERO = Linear({}, ball.nan())
"""The one undefined number that a factor 0 outweighs, as in y log(y/μ) at y = 0."""
_SHOWN_TERMS, _SHOWN_DEPTH = 4, 3


def _is_zero(value: Linear) -> bool:
    return not value.weights and value.constant == 0


@cache
def value_tape(outer: Outer) -> Tape:
    return Tape([outer.expression], outer.arguments + outer.constants)


@cache
def second_order(outer: Outer) -> tuple[list[Index], Tape]:
    """The nonzero partial derivatives up to order 2, with φ first, and their tape."""
    found = {index: value for order in range(3) for index, value in outer.derivatives(order).items()}
    return list(found), Tape(list(found.values()), outer.arguments + outer.constants)


class ProofGraph(BallGraph):
    """Its first inputs are the variables, within `lower` and `upper`."""

    def __init__(self, names: list[Any], lower: Floats, upper: Floats) -> None:
        super().__init__(len(names))
        self.names, self.lower, self.upper = names, lower, upper

    def apply(self, key: Any, *operands: Any) -> Linear:
        if key == "number":
            return Linear({}, BALLS[key](*operands))
        if key == "log1p":
            return self.apply(sp.log, combination([1, 1], [ONE, *operands]))
        if key is sp.log and _is_zero(operands[0]):
            return _LOG_ZERO
        if key is sp.Mul and any(map(_is_zero, operands)):
            operands = tuple(value for value in operands if value is not _LOG_ZERO)
        if key is sp.Pow and _is_zero(operands[0]) and operands[1].weights:
            return self.apply(Branch, operands[1], operands[0], Linear({}, ball.nan()))
        if key == "power" and operands[0].q > LARGEST_ROOT:  # its derivative would hold a float
            exponent, base = self.apply("number", operands[0]), operands[1]
            if base.weights:
                return self._add_node((sp.Pow, ()), [base, exponent])
        if key is Magnitude and operands[0].weights and (sign := self.sign(operands[0])):
            return combination([sign], operands)  # or its kink would coincide with a bound
        return super().apply(key, *operands)

    def _folded(self, operation: Operation, balls: list[Any]) -> Linear:
        return Linear({}, BALLS[operation[0]](*operation[1], *balls))

    def sign(self, value: Linear) -> int:
        """1 or −1 if the value is affine and never has the other sign within the bounds; else 0."""
        if any(k >= len(self.lower) or not (w > 0 or w < 0) for k, w in value.weights.items()):
            return 0
        for sign in (1, -1):
            ends = (
                w * float((self.lower if sign * w > 0 else self.upper)[k]) for k, w in value.weights.items()
            )
            least: Any = sign * sum(ends, ball(value.constant))
            if least.is_finite() and least >= 0:
                return sign
        return 0

    def norm_arguments(self, node: Node) -> list[Linear] | None:
        """The vector v if the node is ‖v‖. A positive constant under the root is its last entry."""
        if node.operation != SQUARE_ROOT:
            return None
        total = node.arguments[0]
        parts: list[tuple[Any, Any]] = [(self.node(k), weight) for k, weight in total.weights.items()]
        if not (total.constant >= 0 and all(n and n.operation == SQUARE and w > 0 for n, w in parts)):
            return None
        entries = [combination([weight.sqrt()], square.arguments) for square, weight in parts]
        return entries if total.constant == 0 else [*entries, Linear({}, ball(total.constant).sqrt())]

    def written(self, value: Linear, depth: int = _SHOWN_DEPTH) -> sp.Expr:
        """The start of a value in the user's symbols, for a message."""

        def number(weight: Any) -> sp.Expr:
            rounded = float(weight)
            if not math.isfinite(rounded):
                return sp.Symbol("undefined")
            return sp.Integer(int(rounded)) if rounded.is_integer() else sp.Float(rounded, 6)

        def part(position: int) -> sp.Expr:
            if (node := self.node(position)) is None or not depth:
                return sp.Symbol("…" if node else str(self.names[position]))
            outer = outer_of(node.operation, len(node.arguments))
            inner = (self.written(argument, depth - 1) for argument in node.arguments)
            return elementary(outer.expression, dict(zip(outer.arguments, inner, strict=True)))

        shown = list(value.weights.items())[:_SHOWN_TERMS]
        more = [sp.Symbol("…")] * (len(value.weights) > _SHOWN_TERMS)
        return sp.Add(*(number(w) * part(k) for k, w in shown), *more, number(value.constant))

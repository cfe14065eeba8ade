"""A graph whose weights and constants are python-flint's balls, which hold the exact numbers.

An ordinary `Graph` folds constants in floating point, where (10¹⁸ + 1) − 10¹⁸ is 0. No proof can rest on it.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, fmpq

from shom_model.intervals import elementary
from shom_model.intervals.interval import Interval
from shom_model.intervals.narrowing import image
from shom_model.symbolic.atoms import LogSumExp
from shom_model.symbolic.evaluation.graph import PRODUCT, SQUARE, Graph, Linear, Node, Operation, fold

BITS = 256
"""The precision at which to build such a graph. Sums and short products of like-sized floats stay exact."""
ball: Any = arb
"""Makes a number that stands in for a float of a `Linear`."""


def enclosures(balls: Iterable[Any]) -> Interval:
    """The floats around each ball."""
    return Interval(np.array(list(map(elementary.floats_around, balls))).reshape(-1, 2).T)


def combination(factors: Iterable[Any], parts: Iterable[Linear]) -> Linear:
    """Σ factor · part, with balls for all its numbers."""
    weights: dict[int, Any] = {}
    constant = ball(0)
    for factor, part in zip(map(ball, factors), parts, strict=True):
        constant += factor * part.constant
        for k, weight in part.weights.items():
            weights[k] = factor * weight + weights.get(k, 0)
    return Linear({k: weight for k, weight in weights.items() if not weight.is_zero()}, constant)


def _constant(value: Interval) -> Linear:
    low, high = value.ends[:, 0].tolist()
    return Linear({}, ball(low).union(ball(high)) if low != high else ball(low))


def _number(value: sp.Expr) -> Linear:
    if value.is_Rational or value.is_Float:
        return Linear({}, ball(fmpq(*elementary.as_fraction(value).as_integer_ratio())))
    return _constant(elementary.number(value))


class BallGraph(Graph):
    """Build it inside `precision(BITS)`, with NumPy's warnings silenced. Formulas are not rewritten."""

    def apply(self, key: Any, *operands: Any) -> Linear:
        if key == "number":
            return _number(*operands)
        if key is sp.Add:
            return combination([1] * len(operands), operands)
        arguments = [combination([1], [operand]) for operand in operands if isinstance(operand, Linear)]
        constants = operands[: len(operands) - len(arguments)]
        if key is sp.Mul:
            return self._product(arguments)
        if key is sp.Pow and not arguments[1].weights:
            low, high = elementary.floats_around(ball(arguments[1].constant))
            if low == high:
                return self.apply("power", sp.Rational(low), arguments[0])
        if key is LogSumExp and len(arguments) > 2:
            return fold(partial(self.apply, key), arguments)
        if arguments and not any(value.weights for value in arguments):
            return self._folded((key, constants), [value.constant for value in arguments])
        if key == "power" and elementary.as_fraction(constants[0]) in (1, 2):
            return self._product(arguments * int(constants[0]))
        return self._add_node((key, constants), arguments)

    def _folded(self, operation: Operation, balls: list[Any]) -> Linear:
        key, constants = operation
        if key == "power" and constants[0].is_Integer:
            return Linear({}, balls[0] ** int(constants[0]))
        return _constant(image(operation, [enclosures([value]) for value in balls]))

    def _product(self, factors: list[Linear]) -> Linear:
        scale = math.prod(factor.constant for factor in factors if not factor.weights)
        varying = [factor for factor in factors if factor.weights] or [Linear({}, 1.0)]
        return combination([scale], [fold(self._pair, varying)])

    def _pair(self, first: Linear, second: Linear) -> Linear:
        return (
            self._add_node(SQUARE, [first]) if first is second else self._add_node(PRODUCT, [first, second])
        )

    def _add_node(self, operation: Operation, arguments: Sequence[Linear]) -> Linear:
        """No node is shared: two balls that look alike may hold different numbers."""
        self.nodes.append(Node(operation, tuple(arguments)))
        return Linear({self.input_count + len(self.nodes) - 1: ball(1)}, ball(0))

"""Penalties, constraints and Pyomo models as a graph of single operations. Data enter only as a `Source`.

Each node applies one function to linear combinations of the inputs and of earlier nodes. A sum of 50,000
squares is then 50,000 nodes of one kind, which are differentiated once and evaluated as one array.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from shom_model.symbolic.atoms import Branch, Larger, LogCosh, LogSumExp, Magnitude, Softplus
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats
from shom_model.symbolic.evaluation.sources import Source
from shom_model.symbolic.evaluation.tape import Arithmetic, decode
from shom_model.symbolic.layout import MAX_OPERATIONS, Array, Indices, Layout, is_leaf, summands, too_large
from shom_model.symbolic.outer import Outer, argument, outer_function

Operation = tuple[Any, tuple[Any, ...]]
"""A key of an `Arithmetic`, with its constant arguments."""

SQUARE: Operation = ("power", (sp.Integer(2),))
SQUARE_ROOT: Operation = ("power", (sp.S.Half,))
PRODUCT: Operation = (sp.Mul, ())
MAGNITUDE: Operation = (Magnitude, ())
LARGER: Operation = (Larger, ())
FROM_SOURCE: Operation = (Source, ())


@dataclass(frozen=True, slots=True)
class Linear:
    """Σ weight · value[position] + constant, over a graph's inputs and then its nodes."""

    weights: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def times(self, factor: float) -> "Linear":
        weights = {k: factor * weight for k, weight in self.weights.items()} if factor else {}
        return Linear(weights, factor * self.constant)

    def minus(self, other: "Linear") -> "Linear":
        return linear_sum([self, other.times(-1.0)])


_ZERO, _LOG_ZERO = Linear(), Linear({}, -math.inf)
"""The second is the one infinity that a factor 0 outweighs."""


def _swamped(value: Linear) -> Linear:
    """x + ∞ is the constant ∞."""
    return Linear({}, value.constant) if value.weights and not math.isfinite(value.constant) else value


def linear_sum(parts: Iterable[Linear]) -> Linear:
    weights: dict[int, float] = {}
    constant = 0.0
    for part in parts:
        constant += part.constant
        for k, weight in part.weights.items():
            weights[k] = weights.get(k, 0.0) + weight
    return Linear({k: weight for k, weight in weights.items() if weight}, constant)


@dataclass(frozen=True, slots=True)
class Node:
    operation: Operation
    arguments: tuple[Linear, ...]


@cache
def outer_of(operation: Operation, arity: int) -> Outer:
    """The function of a node, to be differentiated like any other outer function."""
    key, constants = operation
    arguments = [argument(j) for j in range(arity)]
    expression = arguments[0] ** constants[0] if key == "power" else key(*constants, *arguments)
    return outer_function(expression, arity, 0)


class Graph:
    """Nodes over `input_count` inputs. It is itself an `Arithmetic` on `Linear` values, by `arithmetic`."""

    def __init__(self, input_count: int, bounds: tuple[Floats, Floats] | None = None) -> None:
        self.input_count, self.bounds = input_count, bounds
        self.nodes: list[Node] = []
        self.sources: dict[Source, range] = {}
        """The positions of the values of each source."""
        self._known: dict[tuple[Any, ...], int] = {}

    def node(self, position: int) -> Node | None:
        return self.nodes[position - self.input_count] if position >= self.input_count else None

    def add_source(self, source: Source) -> list[Linear]:
        if source not in self.sources:
            start = self.input_count + len(self.nodes)
            self.sources[source] = range(start, start + source.count)
            self.nodes += [Node(FROM_SOURCE, ())] * source.count
        return [Linear({position: 1.0}) for position in self.sources[source]]

    def apply(self, key: Any, *operands: Any) -> Linear:
        """The value of an operation of a tape, with its constant arguments first."""
        if key == "number":
            return Linear({}, float(NUMPY[key](*operands)))
        if key is sp.Add:
            return linear_sum(operands)
        arguments = [operand for operand in operands if isinstance(operand, Linear)]
        constants = operands[: len(operands) - len(arguments)]
        if not all(math.isfinite(value.constant) for value in arguments):
            arguments = [_swamped(value) for value in arguments]
            if key is not Branch and any(math.isnan(value.constant) for value in arguments):
                return Linear({}, math.nan)
        if key is sp.log and arguments == [_ZERO]:
            return _LOG_ZERO
        if key is sp.Mul and _ZERO in arguments:  # as in q log(q/x) at q = 0
            arguments = [value for value in arguments if value is not _LOG_ZERO]
        if not any(value.weights for value in arguments):
            with np.errstate(all="ignore"):
                return Linear({}, float(NUMPY[key](*constants, *(np.float64(v.constant) for v in arguments))))
        if key is sp.Mul:
            return self._product(arguments)
        if key is sp.Pow:
            return self._power(*arguments)
        if key == "log1p":
            return self.apply(sp.log, linear_sum([arguments[0], Linear({}, 1.0)]))
        if key is LogSumExp:
            return self._log_sum_exp(arguments)
        stable = self._stable_logarithm(arguments[0]) if key is sp.log else None
        return stable or self._add_node((key, constants), arguments)

    @property
    def arithmetic(self) -> Arithmetic:
        return {key: lambda *operands, key=key: self.apply(key, *operands) for key in NUMPY}

    def _add_node(self, operation: Operation, arguments: Sequence[Linear]) -> Linear:
        key = (operation, *((tuple(value.weights.items()), value.constant) for value in arguments))
        if key not in self._known:
            if len(self.nodes) >= MAX_OPERATIONS:
                raise too_large("The penalty or a constraint")
            self._known[key] = self.input_count + len(self.nodes)
            self.nodes.append(Node(operation, tuple(arguments)))
        return Linear({self._known[key]: 1.0})

    def _product(self, factors: list[Linear]) -> Linear:
        scale = math.prod(factor.constant for factor in factors if not factor.weights)
        varying = [factor for factor in factors if factor.weights]
        if math.isinf(scale):  # as in K/dose at dose 0
            return Linear({}, scale * math.prod(map(self._sign, varying)))
        product = fold(
            lambda a, b: self._add_node(*((SQUARE, [a]) if a == b else (PRODUCT, [a, b]))), varying
        )
        return product.times(scale)

    def _sign(self, value: Linear) -> int:
        """1 or −1 if the value has that sign inside the bounds, as far as its shape shows; else 0."""
        signs = {np.sign(weight) * self._sign_at(k) for k, weight in value.weights.items()}
        signs |= {np.sign(value.constant)} - {0}
        return int(signs.pop()) if len(signs) == 1 else 0

    def _sign_at(self, position: int) -> int:
        node = self.node(position)
        if node is None:
            return (
                int(self.bounds[0][position] >= 0) - int(self.bounds[1][position] <= 0) if self.bounds else 0
            )
        if node.operation == PRODUCT:
            return math.prod(map(self._sign, node.arguments))
        key = node.operation[0]
        return int(key is sp.exp or (key == "power" and self._sign(node.arguments[0]) > 0))

    def _power(self, base: Linear, exponent: Linear) -> Linear:
        if exponent.weights:
            return self.apply(sp.exp, self.apply(sp.Mul, exponent, self.apply(sp.log, base)))
        value = exponent.constant
        if value in (0, 1):
            return base if value else Linear({}, 1.0)
        return self.apply("power", sp.Rational(value) if (64 * value).is_integer() else sp.Float(value), base)

    def _log_sum_exp(self, exponents: list[Linear]) -> Linear:
        return fold(lambda a, b: linear_sum([a, self.apply(Softplus, 0, b.minus(a))]), exponents)

    def _stable_logarithm(self, total: Linear) -> Linear | None:
        """Pyomo has no atoms, so log Σ exp and log cosh are recognised again when a model is read."""
        parts = [(self.node(k), weight) for k, weight in total.weights.items()]
        nodes = [(node, math.log(weight)) for node, weight in parts if node and weight > 0]
        kinds = {node.operation[0] for node, _ in nodes}
        if len(nodes) < len(parts) or total.constant < 0:
            return None
        if kinds == {sp.cosh} and len(nodes) == 1 and not total.constant:
            return linear_sum([self.apply(LogCosh, 0, *nodes[0][0].arguments), Linear({}, nodes[0][1])])
        if kinds != {sp.exp}:
            return None
        exponents = [Linear({}, math.log(total.constant))] if total.constant else []
        return self._log_sum_exp(exponents + [linear_sum([n.arguments[0], Linear({}, c)]) for n, c in nodes])

    def norm_arguments(self, node: Node) -> list[Linear] | None:
        """The vector v if the node is ‖v‖, written as the root of a sum of squares."""
        if node.operation != SQUARE_ROOT or node.arguments[0].constant:
            return None
        parts = [(self.node(k), weight) for k, weight in node.arguments[0].weights.items()]
        entries = [n.arguments[0].times(w**0.5) for n, w in parts if n and n.operation == SQUARE and w > 0]
        return entries if len(entries) == len(parts) else None

    def needed(self, outputs: Iterable[Linear], given: Iterable[int] = ()) -> list[int]:
        """The positions of the nodes that the outputs depend on, in order, if those `given` are known."""
        wanted = {k for output in outputs for k in output.weights}
        skipped = set(given)
        found = []
        for position in range(max(wanted, default=0), self.input_count - 1, -1):
            if position in wanted and position not in skipped:
                found.append(position)
                for value in self.nodes[position - self.input_count].arguments:
                    wanted.update(value.weights)
        return found[::-1]

    def replay(
        self,
        outputs: Sequence[Linear],
        arithmetic: Arithmetic,
        combine: Callable[[Linear, Mapping[int, Any]], Any],
        given: Mapping[int, Any],
    ) -> list[Any]:
        """The outputs in another arithmetic. `given` holds the inputs, and any nodes that are replaced."""
        values = dict(given)
        for position in self.needed(outputs, given):
            node = self.nodes[position - self.input_count]
            key, constants = node.operation
            values[position] = arithmetic[key](*constants, *(combine(a, values) for a in node.arguments))
        return [combine(output, values) for output in outputs]

    def copy_from(
        self, other: "Graph", outputs: Sequence[Linear], given: Mapping[int, Linear]
    ) -> list[Linear]:
        """Outputs of another graph, rebuilt in this one."""

        def combine(value: Linear, values: Mapping[int, Linear]) -> Linear:
            return linear_sum(
                [*(values[k].times(w) for k, w in value.weights.items()), Linear({}, value.constant)]
            )

        kept = {
            k: v for part, ks in other.sources.items() for k, v in zip(ks, self.add_source(part), strict=True)
        }
        return other.replay(outputs, self.arithmetic, combine, kept | dict(given))

    def read(
        self,
        expression: sp.Expr,
        layout: Layout,
        parameters: Mapping[Array, Floats],
        known: Callable[[sp.Basic], Linear | None] = lambda _: None,
    ) -> Linear:
        """Add an expression in normal form. Parameters become numbers, and sums what `known` gives."""
        done: dict[sp.Expr, Linear] = {}

        def walk(node: sp.Expr, indices: Indices) -> Linear:
            if node in indices:
                return Linear({}, float(indices[node]))
            if is_leaf(node):
                if (given := known(node)) is not None:
                    return given
                array, position = layout.locate(node, indices)
                if array.role == "variable":
                    return Linear({array.start + int(position): 1.0})
                return Linear({}, float(parameters[array][position]))
            if isinstance(node, sp.Sum):
                return self.apply(sp.Add, *(walk(node.function, inner) for inner in summands(node, indices)))
            if indices or node not in done:
                key, constants, arguments = decode(node)
                value = self.apply(key, *constants, *(walk(part, indices) for part in arguments))
                if indices:
                    return value
                done[node] = value
            return done[node]

        return walk(expression, {})


def fold(combine: Callable[[Linear, Linear], Linear], values: list[Linear]) -> Linear:
    """Combine pairwise in a balanced tree, which keeps the graph shallow."""
    if len(values) == 1:
        return values[0]
    middle = len(values) // 2
    return combine(fold(combine, values[:middle]), fold(combine, values[middle:]))

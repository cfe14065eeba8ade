"""Pyomo expressions read into a graph, so that one engine differentiates everything."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
import sympy as sp
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from shom_model.errors import ModelError
from shom_model.symbolic.atoms import Branch, LogCosh, Magnitude
from shom_model.symbolic.evaluation.graph import Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.numeric import NUMPY


def variables_in(expressions: Sequence[Any]) -> list[Any]:
    """Each once, in order. Pyomo's `identify_variables` shares one visitor between all threads."""
    seen, found, waiting = {}, [], list(reversed(expressions))
    while waiting:
        node = waiting.pop()
        if id(node) in seen or not pyo.is_potentially_variable(node):
            continue
        seen[id(node)] = node  # holding the node keeps its id from being reused
        if node.is_variable_type():
            found.append(node)
        else:
            waiting.extend(reversed(node.args))
    return found


def _is_operation(node: Any) -> bool:
    return pyo.is_potentially_variable(node) and not node.is_variable_type()


def _operands(node: Any) -> Sequence[Any]:
    """Of an `Expr_if`: the branch that a fixed condition takes, or else the condition's sides and both."""
    if not isinstance(node, nodes.Expr_ifExpression):
        return node.args
    condition, then, otherwise = node.args
    if pyo.is_fixed(condition):
        return [then if pyo.value(condition) else otherwise]
    if not isinstance(condition, relations.InequalityExpression):
        raise ModelError(f"shom_ipopt reads Expr_if only with one inequality, not with {condition}.")
    return [*condition.args, then, otherwise]


class PyomoReader:
    """Reads expressions whose variables are the inputs of `graph`, at the positions keyed by their `id`."""

    def __init__(self, graph: Graph, positions: Mapping[int, int]) -> None:
        self.graph, self.positions = graph, positions
        self._done: dict[int, tuple[Any, Linear]] = {}

    def __call__(self, node: Any) -> Linear:
        if id(node) in self.positions:
            return Linear({self.positions[id(node)]: 1.0})
        if not _is_operation(node):
            return Linear({}, float(pyo.value(node)))
        waiting = [node]  # no recursion: an unrolled recurrence is nested thousands deep
        while id(node) not in self._done:
            last = waiting.pop()
            if missing := [p for p in _operands(last) if _is_operation(p) and id(p) not in self._done]:
                waiting += [last, *reversed(missing)]
            elif id(last) not in self._done:
                self._done[id(last)] = last, self._read(last)  # holding it keeps its id from being reused
        return self._done[id(node)][1]

    def _read(self, node: Any) -> Linear:
        apply = self.graph.apply
        arguments = [self(part) for part in _operands(node)]
        if node.is_named_expression_type():
            return arguments[0]
        if isinstance(node, nodes.Expr_ifExpression):
            return self._choose(node.args[0].strict, *arguments) if arguments[1:] else arguments[0]
        if isinstance(node, nodes.SumExpression):
            return linear_sum(arguments)
        if isinstance(node, nodes.NegationExpression):
            return arguments[0].times(-1.0)
        if isinstance(node, nodes.ProductExpression):
            return apply(sp.Mul, *arguments)
        if isinstance(node, nodes.DivisionExpression):
            return apply(sp.Mul, arguments[0], apply("power", sp.S.NegativeOne, arguments[1]))
        if isinstance(node, nodes.PowExpression):
            return apply(sp.Pow, *arguments)
        if not isinstance(node, nodes.UnaryFunctionExpression):
            raise ModelError(f"shom_ipopt cannot differentiate {node.getname()} ({type(node).__name__}).")
        return self._function(node.getname(), arguments)

    def _function(self, name: str, arguments: list[Linear]) -> Linear:
        apply = self.graph.apply
        if name == "log10":
            return apply(sp.log, *arguments).times(float(1 / sp.log(10)))
        key, *constants = {"sqrt": ("power", sp.S.Half), "tanh": (LogCosh, 1), "abs": (Magnitude,)}.get(
            name, (getattr(sp, name, None),)
        )
        if key not in NUMPY:
            raise ModelError(f"shom_ipopt cannot differentiate the Pyomo function {name}.")
        return apply(key, *constants, *arguments)

    def _choose(
        self, strict: bool, smaller: Linear, larger: Linear, then: Linear, otherwise: Linear
    ) -> Linear:
        if strict:
            return self.graph.apply(Branch, larger.minus(smaller), then, otherwise)
        return self.graph.apply(Branch, smaller.minus(larger), otherwise, then)

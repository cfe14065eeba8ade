"""The outer function φ(t; d) of a term, and its partial derivatives in t."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import ModelError
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.numeric import NUMPY, ZERO_WINS, Floats
from shom_model.symbolic.tape import Tape

Index = tuple[int, ...]
"""A partial derivative, as the sorted positions of its arguments: (0, 0, 1) is ∂³/∂t₀²∂t₁; () is φ."""

MAX_DERIVATIVES = 20_000
"""Nonzero partial derivatives of one order."""
MAX_DERIVATIVE_OPERATIONS = 100_000
"""Subexpressions differentiated for one order."""


@cache
def argument(position: int) -> sp.Symbol:
    """The stand-in t_j for a linear form."""
    return sp.Symbol(f"t_{position}")


@cache
def constant(position: int) -> sp.Symbol:
    """The stand-in d_k for a data entry or a parameter."""
    return sp.Symbol(f"d_{position}")


def taylor_weight(index: Index) -> float:
    """1/α! for the multi-index α of a partial derivative."""
    return 1 / math.prod(map(math.factorial, Counter(index).values()))


class Outer:
    """A function of `arguments` and `constants` whose derivatives are found when first asked for."""

    def __init__(self, expression: sp.Expr, argument_count: int, constant_count: int) -> None:
        self.expression = expression
        self.arguments = tuple(map(argument, range(argument_count)))
        self.constants = tuple(map(constant, range(constant_count)))
        self._orders: dict[int, dict[Index, sp.Expr]] = {0: {(): expression}}
        self._tapes: dict[int, tuple[list[Index], Tape]] = {}
        self._depends = {symbol: frozenset([j]) for j, symbol in enumerate(self.arguments)}
        self._derivatives: dict[tuple[sp.Expr, int], sp.Expr] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return outer_function, (self.expression, len(self.arguments), len(self.constants))

    def depends_on(self, node: sp.Expr) -> frozenset[int]:
        """The positions of the arguments that occur in a subexpression."""
        if node not in self._depends:
            self._depends[node] = frozenset().union(*map(self.depends_on, node.args))
        return self._depends[node]

    def derivatives(self, order: int) -> dict[Index, sp.Expr]:
        """The nonzero partial derivatives of exactly this order. A `Branch` is taken piece by piece."""
        if order not in self._orders:
            wanted = [
                (index, lower, j)
                for index, lower in self.derivatives(order - 1).items()
                for j in sorted(self.depends_on(lower))
                if not index or j >= index[-1]
            ]
            limit = len(self._derivatives) + MAX_DERIVATIVE_OPERATIONS
            found = {}
            for index, lower, j in wanted:
                if len(wanted) > MAX_DERIVATIVES or len(self._derivatives) > limit:
                    self._derivatives.clear()
                    raise ModelError(
                        f"The term has {len(self.arguments)} linear forms and {len(wanted):,} partial "
                        f"derivatives of order {order}; the limits are {MAX_DERIVATIVES:,} derivatives and "
                        f"{MAX_DERIVATIVE_OPERATIONS:,} operations. Lower the order, leave products "
                        "unexpanded, or move the parts without data to `penalty`."
                    )
                found[(*index, j)] = self._differentiate(lower, j)
            self._orders[order] = {index: value for index, value in found.items() if value != 0}
        return self._orders[order]

    def _differentiate(self, node: sp.Expr, j: int) -> sp.Expr:
        # `sympy.diff` walks a shared subexpression once for every use; this walks it once.
        if j not in self.depends_on(node):
            return sp.S.Zero
        if node.is_Symbol:
            return sp.S.One
        if (node, j) not in self._derivatives:
            self._derivatives[node, j] = self._chain_rule(node, j)
        return self._derivatives[node, j]

    def _chain_rule(self, node: sp.Expr, j: int) -> sp.Expr:
        if isinstance(node, Branch):
            condition, above, otherwise = node.args
            return Branch(condition, self._differentiate(above, j), self._differentiate(otherwise, j))
        moving = [k for k, part in enumerate(node.args) if j in self.depends_on(part)]
        return sp.Add(*(_partial(node, k) * self._differentiate(node.args[k], j) for k in moving))

    def evaluate(self, order: int, t: Sequence[Any], constants: Sequence[Any]) -> dict[Index, Floats]:
        """φ and its partial derivatives up to `order` on rows of numbers. An entry may be one scalar."""
        if order not in self._tapes:
            wanted = {i: value for k in range(order + 1) for i, value in self.derivatives(k).items()}
            self._tapes[order] = list(wanted), Tape(list(wanted.values()), self.arguments + self.constants)
        indices, tape = self._tapes[order]
        with np.errstate(all="ignore"):
            values = tape.run(NUMPY, [*t, *constants])
            if order and np.isnan(sum(values[1:])).any():
                values[1:] = tape.run(ZERO_WINS, [*t, *constants])[1:]
        return dict(zip(indices, values, strict=True))


def _partial(node: sp.Expr, position: int) -> sp.Expr:
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*node.args[:position], *node.args[position + 1 :])
    if node.is_Pow:
        return node.exp * node.base ** (node.exp - 1) if position == 0 else node * sp.log(node.base)
    return node.fdiff(position + 1)


@lru_cache(maxsize=512)
def outer_function(expression: sp.Expr, argument_count: int, constant_count: int) -> Outer:
    """The one `Outer` of an expression, so that problems with the same φ share its derivatives."""
    return Outer(expression, argument_count, constant_count)

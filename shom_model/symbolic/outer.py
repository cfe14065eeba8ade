"""The outer function φ(t; d) of a term, and its partial derivatives in t."""

import itertools
import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from shom_model.errors import ModelError
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.evaluation.limits import Limit, limit
from shom_model.symbolic.evaluation.numeric import ZERO_WINS, Floats, numpy_function
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.rewriting.rebuild import raised

Index = tuple[int, ...]
"""A partial derivative, as the sorted positions of its arguments: (0, 0, 1) is ∂³/∂t₀²∂t₁; () is φ."""

MAX_ORDER = 100
MAX_DERIVATIVES = 20_000
"""Nonzero partial derivatives of one order."""
MAX_DERIVATIVE_OPERATIONS = 150_000
"""Operands met in differentiating, over all orders."""
_FLAT_FROM = 7
"""From this order products are multiplied out: nested, like terms never merge and the size doubles."""
_DIFFERENTIATING = threading.RLock()
"""Problems with the same φ share its `Outer`, also across the threads of an executor or a Dask worker."""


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


class _TooMany(Exception):
    pass


class _Program(NamedTuple):
    """φ and its derivatives up to some order: which they are, their tape, and that tape in NumPy."""

    indices: list[Index]
    tape: Tape
    run: Callable[[Sequence[Any]], list[Any]]


class Outer:
    """A function of `arguments` and `constants` whose derivatives are found when first asked for."""

    def __init__(self, expression: sp.Expr, argument_count: int, constant_count: int) -> None:
        self.expression = expression
        self.arguments = tuple(map(argument, range(argument_count)))
        self.constants = tuple(map(constant, range(constant_count)))
        self._orders: dict[int, dict[Index, sp.Expr]] = {0: {(): expression}}
        self._programs: dict[int, _Program] = {}
        self._depends = {symbol: frozenset([j]) for j, symbol in enumerate(self.arguments)}
        self._derivatives: dict[tuple[sp.Expr, int], sp.Expr] = {}
        self._operands: dict[sp.Expr, dict[int, list[int]]] = {}
        self._operations_left = MAX_DERIVATIVE_OPERATIONS
        self._is_exhausted = False

    def __reduce__(self) -> tuple[Any, ...]:
        # SymPy would evaluate each node again on loading, which undoes what keeps erfc(−t) accurate.
        slots: dict[sp.Expr, int] = {}
        steps: list[Any] = []

        def record(node: sp.Expr) -> int:
            if node not in slots:
                steps.append((node.func, tuple(map(record, node.args))) if node.args else node)
                slots[node] = len(slots)
            return slots[node]

        record(self.expression)
        return _restored, (steps, len(self.arguments), len(self.constants))

    @property
    def has_pieces(self) -> bool:
        return bool(self.expression.has(Branch, Larger, Magnitude))

    def depends_on(self, node: sp.Expr) -> frozenset[int]:
        """The positions of the arguments that occur in a subexpression."""
        if node not in self._depends:
            self._depends[node] = frozenset().union(*map(self.depends_on, node.args))
        return self._depends[node]

    def derivatives(self, order: int) -> dict[Index, sp.Expr]:
        """The nonzero partial derivatives of exactly this order. A `Branch` is taken piece by piece."""
        with _DIFFERENTIATING:
            return self._derivatives_of(order)

    def _derivatives_of(self, order: int) -> dict[Index, sp.Expr]:
        while order not in self._orders:
            next_order = len(self._orders)
            if not self._orders[next_order - 1]:
                return {}
            if self._is_exhausted:
                raise ModelError(
                    f"The derivatives of order {next_order} are too large: the term has "
                    f"{len(self.arguments):,} linear forms, and the limits are {MAX_DERIVATIVES:,} partial "
                    f"derivatives an order and {MAX_DERIVATIVE_OPERATIONS:,} operations in all. Lower the "
                    "order, leave products unexpanded, or move the parts without data to `penalty`."
                )
            try:
                self._orders[next_order] = self._next_derivatives(self._orders[next_order - 1])
            except (_TooMany, RecursionError):
                self._is_exhausted = True
        return self._orders[order]

    def _next_derivatives(self, lower: dict[Index, sp.Expr]) -> dict[Index, sp.Expr]:
        wanted = []
        for index, value in lower.items():
            wanted += [(index, j) for j in sorted(self.depends_on(value)) if not index or j >= index[-1]]
            if len(wanted) > MAX_DERIVATIVES:
                raise _TooMany
        found = {(*index, j): self._differentiate(lower[index], j) for index, j in wanted}
        if len(self._orders) >= _FLAT_FROM:
            done: dict[sp.Expr, sp.Expr] = {}
            found = {index: self._multiplied_out(value, done) for index, value in found.items()}
        return {index: value for index, value in found.items() if value != 0}

    def _spend(self, operations: int) -> None:
        self._operations_left -= operations
        if self._operations_left < 0:
            raise _TooMany

    def _multiplied_out(self, node: sp.Expr, done: dict[sp.Expr, sp.Expr]) -> sp.Expr:
        if (node.is_Add or node.is_Mul) and node not in done:
            parts = [self._multiplied_out(part, done) for part in node.args]
            if node.is_Mul:
                sums = [sp.Add.make_args(part) for part in parts]
                self._spend(math.prod(map(len, sums)) * len(sums))
                parts = [sp.Mul(*factors) for factors in itertools.product(*sums)]
            done[node] = sp.Add(*parts)
        return done.get(node, node)

    def _moving(self, node: sp.Expr, j: int) -> list[int]:
        """The operands that depend on argument j. A sum of r squares would otherwise be scanned r times."""
        if node not in self._operands:
            operands: dict[int, list[int]] = {}
            for k, part in enumerate(node.args):
                for position in self.depends_on(part):
                    operands.setdefault(position, []).append(k)
            self._operands[node] = operands
        return self._operands[node][j]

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
        moving = self._moving(node, j)
        self._spend(len(moving) * (len(node.args) if node.is_Mul else 1))
        return sp.Add(*(_partial(node, k) * self._differentiate(node.args[k], j) for k in moving))

    def _program(self, order: int) -> _Program:
        if order not in self._programs:
            wanted = {i: value for k in range(order + 1) for i, value in self.derivatives(k).items()}
            tape = Tape(list(wanted.values()), self.arguments + self.constants)
            self._programs[order] = _Program(list(wanted), tape, tape.bound(numpy_function))
        return self._programs[order]

    def limit(self, t: Sequence[Any], constants: Sequence[Any], fixed: Sequence[Any]) -> Limit:
        """φ, also where floating point meets 0 · ∞."""
        return limit(self._program(0).tape, t, constants, fixed)

    def evaluate(
        self,
        order: int,
        t: Sequence[Any],
        constants: Sequence[Any],
        fixed: Callable[[], Sequence[Any]] | None = None,
    ) -> dict[Index, Floats]:
        """φ and its partial derivatives up to `order` on rows of numbers. An entry may be one scalar.

        `fixed()` marks, for each form, the rows on which it holds no variable, as D·t does at t = 0.
        """
        indices, _, run = self._program(order)
        with np.errstate(all="ignore"):
            values = run([*t, *constants])
            finite = np.isfinite(sum(values[1:], values[0]))
            if not finite.all():
                masks = fixed() if fixed else [np.False_] * len(t)
                finite = np.broadcast_arrays(finite, *t, *constants)[0]
                values = [np.array(np.broadcast_to(value, finite.shape)) for value in values]
                self._repair(order, values, ~finite, (t, constants, masks))
        return dict(zip(indices, values, strict=True))

    def _repair(self, order: int, values: list[Floats], rows: Any, inputs: Sequence[Sequence[Any]]) -> None:
        """Evaluate some rows again with care, in place."""
        t, constants, fixed = ([np.broadcast_to(v, rows.shape)[rows] for v in part] for part in inputs)
        if np.isnan(values[0]).any():
            values[0][rows] = self.limit(t, constants, fixed).value
        if order:
            indices, tape, _ = self._program(order)
            derivatives = tape.run(ZERO_WINS, [*t, *constants])
            for index, value, found in zip(indices[1:], values[1:], derivatives[1:], strict=True):
                is_idle = reduce(np.logical_or, [fixed[j] for j in index])
                value[rows] = np.where(is_idle, 0.0, found)


def _partial(node: sp.Expr, position: int) -> sp.Expr:
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*node.args[:position], *node.args[position + 1 :])
    if node.is_Pow:
        return node.exp * raised(node.base, node.exp - 1) if position == 0 else node * sp.log(node.base)
    return node.fdiff(position + 1)


def _restored(steps: list[Any], argument_count: int, constant_count: int) -> Outer:
    nodes: list[sp.Expr] = []
    for step in steps:
        if isinstance(step, tuple):
            step = step[0](*(nodes[k] for k in step[1]), evaluate=step[0] in (sp.Add, sp.Mul))
        nodes.append(step)
    return outer_function(nodes[-1], argument_count, constant_count)


@lru_cache(maxsize=512)
def outer_function(expression: sp.Expr, argument_count: int, constant_count: int) -> Outer:
    """The one `Outer` of an expression, so that problems with the same φ share its derivatives."""
    return Outer(expression, argument_count, constant_count)

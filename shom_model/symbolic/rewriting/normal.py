"""The normal form of a user's expression: real, scalar, overflow-free, and built from few functions.

Long linear sums are set aside while the shapes around them are rewritten, so each costs one visit.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.codegen import cfunctions, numpy_nodes
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError
from shom_model.symbolic.atoms import Branch, Larger, LogCosh, Magnitude, Sinc
from shom_model.symbolic.brief import brief
from shom_model.symbolic.evaluation.numeric import NUMPY
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import is_leaf, summands, too_large
from shom_model.symbolic.rewriting import stable
from shom_model.symbolic.rewriting.branches import choose, if_equal
from shom_model.symbolic.rewriting.matrices import MATRIX_SCALARS, MATRIX_VALUED, scalar
from shom_model.symbolic.rewriting.rebuild import exact
from shom_model.symbolic.usage import inside

MAX_WRITTEN_OUT = 5_000
"""Factors of all `Product`s, and summands of all sums that must be seen one by one, in a formula."""
_LONG = 12
"""The number of terms from which a linear sum is set aside."""

PRIMITIVES = (
    *(sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.atan2),
    *(sp.sinh, sp.cosh, sp.asinh, sp.acosh, sp.atanh),
    *(sp.erf, sp.erfc, sp.loggamma),
)
_CONDITIONS = (sp.And, sp.Or, sp.Not, sp.Xor, sp.ITE)


def _piecewise(*pieces: sp.Tuple) -> sp.Expr:
    return reduce(lambda rest, piece: choose(piece[1], piece[0], rest), reversed(pieces), sp.nan)


def _largest(parts: Sequence[sp.Expr]) -> sp.Expr:
    middle = len(parts) // 2
    return Larger(_largest(parts[:middle]), _largest(parts[middle:])) if middle else parts[0]


def _gammas(above: Sequence[sp.Expr], below: Sequence[sp.Expr] = ()) -> sp.Expr:
    """A quotient of products of Γ, at positive arguments."""
    first, second = (sp.Add(*(sp.loggamma(u, evaluate=False) for u in side)) for side in (above, below))
    return stable.exponential(first - second)


_SHORTHANDS = (
    *(cfunctions.log1p, cfunctions.expm1, cfunctions.log2, cfunctions.log10, cfunctions.exp2),
    *(cfunctions.hypot, cfunctions.Sqrt, cfunctions.Cbrt, numpy_nodes.logaddexp, numpy_nodes.logaddexp2),
)
_REWRITES: dict[Any, Callable[..., sp.Expr]] = {
    sp.exp: stable.exponential,
    sp.log: lambda u, *base: stable.logarithm(u) / (stable.logarithm(base[0]) if base else 1),
    sp.tanh: lambda u: LogCosh(1, u),
    sp.sinc: lambda u: Sinc(0, u),
    sp.cot: lambda u: sp.cos(u) / sp.sin(u),
    sp.sec: lambda u: 1 / sp.cos(u),
    sp.csc: lambda u: 1 / sp.sin(u),
    sp.coth: lambda u: 1 / LogCosh(1, u),
    sp.sech: lambda u: stable.exponential(-LogCosh(0, u)),
    sp.csch: lambda u: 1 / sp.sinh(u),
    sp.acot: lambda u: sp.atan(1 / u),
    sp.asec: lambda u: sp.acos(1 / u),
    sp.acsc: lambda u: sp.asin(1 / u),
    sp.acoth: lambda u: sp.atanh(1 / u),
    sp.asech: lambda u: sp.acosh(1 / u),
    sp.acsch: lambda u: sp.asinh(1 / u),
    sp.gamma: lambda u: _gammas([u]),
    sp.factorial: lambda u: _gammas([u + 1]),
    sp.binomial: lambda n, k: _gammas([n + 1], [k + 1, n - k + 1]),
    sp.beta: lambda u, *v: _gammas([u, *(v or [u])], [u + (v[0] if v else u)]),
    sp.Abs: Magnitude,
    sp.Max: lambda *parts: _largest(parts),
    sp.Min: lambda *parts: -_largest([-part for part in parts]),
    sp.sign: lambda u: Branch(u, 1, Branch(-u, -1, 0)),
    sp.Heaviside: lambda u, middle: Branch(u, 1, Branch(-u, 0, middle)),
    sp.KroneckerDelta: lambda left, right: if_equal(left, right, sp.S.One, sp.S.Zero),
    sp.Piecewise: _piecewise,
    sp.re: lambda u: u,
    sp.im: lambda u: sp.S.Zero,
    sp.conjugate: lambda u: u,
    sp.UnevaluatedExpr: lambda u: u,
}


def _is_plain(node: sp.Basic) -> bool:
    """Whether it is a symbol or an element, which normal form leaves as it is."""
    if isinstance(node, MatrixElement):
        return isinstance(node.parent, sp.MatrixSymbol)
    return is_leaf(node) and not isinstance(node, sp.MatrixSymbol)


def _checked_number(value: sp.Expr, written: sp.Basic) -> sp.Expr:
    with np.errstate(all="ignore"):
        number = float(value) if value.is_Number else Tape([value], ()).run(NUMPY, ())[0]
    if not math.isfinite(number):
        shown = f"{sp.Float(value, 3):.2e}" if value.is_Rational or value.is_Float else brief(written)
        raise ModelError(
            f"The formula contains {shown}, which is not a finite real number in floating point."
        )
    return value


def _coefficients(total: sp.Expr) -> dict[tuple[sp.Expr, ...], sp.Expr] | None:
    """The number before each product of symbols, if the sum holds nothing else."""
    found = {}
    for term in total.args:
        factors = term.args if term.is_Mul else (term,)
        number, factors = (factors[0], factors[1:]) if factors[0].is_Number else (sp.S.One, factors)
        if not all(map(_is_plain, factors)):
            return None
        found[factors] = number
    for number in set(found.values()):
        _checked_number(number, number)
    return found if len(found) == len(total.args) else None


class _Normaliser:
    def __init__(self) -> None:
        self.done: dict[sp.Basic, Any] = {}
        self.sums: dict[sp.Basic, sp.Expr] = {}
        self.long: dict[frozenset[Any], list[tuple[sp.Dummy, dict[Any, sp.Expr]]]] = {}
        self.final: dict[sp.Basic, sp.Expr] = {}
        self.written_count = 0

    def __call__(self, node: Any) -> Any:
        if _is_plain(node):
            return node
        if node not in self.done:
            self.done[node] = self.rewrite(node)
        return self.done[node]

    def rewrite(self, node: Any) -> Any:
        if isinstance(node, MATRIX_VALUED + MATRIX_SCALARS):
            return self.scalar(node)
        if node is sp.true or node is sp.false:
            return node
        if node.is_Atom:
            return _checked_number(node, node)
        if isinstance(node, sp.Sum):
            return self.sum(node)
        if isinstance(node, sp.Product):
            return stable.multiply(sp.Mul(*self.written_out(node)))
        if isinstance(node, ExprCondPair):
            return sp.Tuple(node.expr if node.expr is sp.nan else self(node.expr), self(node.cond))
        if isinstance(node, sp.Contains) and isinstance(node.args[1], sp.Interval | sp.FiniteSet):
            return self(node.args[1].as_relational(node.args[0]))
        if isinstance(node, _SHORTHANDS):
            return self(
                node.rewrite(sp.log, deep=False).rewrite(sp.exp, deep=False).rewrite(sp.Pow, deep=False)
            )
        if node.is_Add and len(node.args) >= _LONG and (coefficients := _coefficients(node)):
            return self.set_aside(node, coefficients)
        value = self.operation(node)
        is_constant = isinstance(value, sp.Expr) and not isinstance(value, Relational) and value.is_number
        return _checked_number(value, node) if is_constant and value is not sp.nan else value

    def operation(self, node: Any) -> Any:
        known = (sp.Add, sp.Mul, sp.Pow, Relational, *PRIMITIVES, *_CONDITIONS)
        if not isinstance(node, known) and node.func not in _REWRITES:
            advice = (
                "Work it out first, with `.doit()`."
                if isinstance(node, sp.Derivative | sp.Integral | sp.Subs | sp.Limit)
                else "Write it with elementary functions, erf, erfc, loggamma, Abs, Max, Min or Piecewise; "
                "or, if it depends on the data alone, compute it as a data column."
            )
            raise ModelError(f"{node.func.__name__} is not supported, in {brief(node)}. {advice}")
        args = tuple(map(self, node.args))
        same = args == node.args
        if node.is_Add:
            return stable.add(node if same else sp.Add(*args))
        if node.is_Mul:
            return stable.multiply(node if same else sp.Mul(*args))
        if node.is_Pow and node.exp == 2 and _is_plain(node.base):
            return node  # a ridge penalty has one for each variable, and SymPy is slow to build them
        if node.is_Pow:
            return stable.power(args[0], exact(args[1]))
        if node.func in _REWRITES:
            return _REWRITES[node.func](*args)
        return node if same else node.func(*args, evaluate=False)

    def set_aside(self, total: sp.Expr, coefficients: dict[Any, sp.Expr]) -> sp.Expr:
        """A name for a long sum, or a multiple of the name of an earlier one."""
        similar = self.long.setdefault(frozenset(coefficients), [])
        for name, earlier in similar:
            pairs = iter({(number, earlier[key]) for key, number in coefficients.items()})
            ratio = sp.Mul(*(exact(number) ** k for number, k in zip(next(pairs), (1, -1), strict=True)))
            if all(exact(number) == ratio * exact(other) for number, other in pairs):
                return ratio * name
        name = sp.Dummy("sum")
        similar.append((name, coefficients))
        self.final[name] = total
        return name

    def finish(self, node: sp.Expr) -> sp.Expr:
        """Bring the long sums back, with nothing evaluated, so that none is multiplied out."""
        if node not in self.final:
            done = stable.finished(node) if node.is_Mul else node
            args = done.args if _is_plain(done) else tuple(map(self.finish, done.args))
            keep = {} if isinstance(done, sp.Sum | sp.Tuple) else {"evaluate": False}
            self.final[node] = done if args == done.args else done.func(*args, **keep)
        return self.final[node]

    def scalar(self, node: Any) -> sp.Expr:
        value = scalar(node)
        if value != node:
            return self(value)
        if not isinstance(node.parent, sp.MatrixBase):
            raise ModelError(f"{brief(node)} is not supported. Write the matrix out with `.as_explicit()`.")
        # A label picks the entry of a matrix that is written out.
        axis = int(node.i.is_Integer)
        label, picked = self(node.args[1 + axis]), sp.nan
        for k in reversed(range(node.parent.shape[axis])):
            entry = node.parent[node.i, k] if axis else node.parent[k, node.j]
            picked = if_equal(label, sp.Integer(k), self(entry), picked)
        return picked

    def written_out(self, node: sp.Sum | sp.Product) -> list[sp.Expr]:
        self.written_count += inside(node.limits, {})[1]
        if self.written_count > MAX_WRITTEN_OUT:
            raise too_large(node, MAX_WRITTEN_OUT)
        return [
            self(node.function.xreplace({index: sp.Integer(k) for index, k in indices.items()}))
            for indices in summands(node, {})
        ]

    def sum(self, node: sp.Sum) -> sp.Expr:
        if node.function.has(sp.ImmutableMatrix, sp.Product):
            return stable.add(sp.Add(*self.written_out(node)))
        summand = self(node.function)
        spans, count = inside(node.limits, {})
        # A logarithm must see the exponentials of a sum one by one to keep them from overflowing.
        exponential = all(
            any(isinstance(factor, sp.exp) for factor in sp.Mul.make_args(term)) or term.is_number
            for term in sp.Add.make_args(summand)
        )
        if exponential and all(spans.values()) and self.written_count + count <= MAX_WRITTEN_OUT:
            return sp.Add(*self.written_out(node))
        # Equal sums become one object, whatever their indices are called and wherever a factor stands.
        factors = [self.finish(factor) for factor in sp.Mul.make_args(summand)]
        moving = [factor for factor in factors if factor.has(*spans)]
        total = sp.Sum(sp.Mul(*moving), *node.limits)
        fixed = [f for f, done in zip(sp.Mul.make_args(summand), factors, strict=True) if done not in moving]
        return sp.Mul(*fixed, self.sums.setdefault(total.as_dummy(), total))


def normalise(expression: sp.Basic) -> sp.Expr:
    """The expression in terms of Add, Mul, Pow, Sum, exp, log, `PRIMITIVES` and the atoms."""
    normaliser = _Normaliser()
    return normaliser.finish(normaliser(expression))

"""The normal form of a user's expression: real, scalar, overflow-free, and built from few functions.

Subexpressions that need no change are returned as they are, so a long dot product costs one visit.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError
from shom_model.symbolic import stable
from shom_model.symbolic.atoms import Branch, Larger, LogCosh, Magnitude
from shom_model.symbolic.layout import brief, sum_range
from shom_model.symbolic.matrices import MATRIX_SCALARS, MATRIX_VALUED, scalar

PRIMITIVES = (
    *(sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.atan2),
    *(sp.sinh, sp.cosh, sp.asinh, sp.acosh, sp.atanh),
    *(sp.erf, sp.erfc, sp.loggamma),
)


def exact(number: sp.Expr) -> sp.Expr:
    """A float as the decimal that was typed, so that 0.5 and 1/2 are one spelling."""
    return sp.Rational(Fraction(repr(float(number)))) if number.is_Float else number


def _exponent(number: sp.Expr) -> sp.Expr:
    # SymPy factorises integers to raise a rational to a rational power, which a long denominator makes endless.
    number = exact(number)
    return sp.Float(number, 40) if number.is_Rational and number.q > 100 else number


def _choose(condition: sp.Basic, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    if condition in (sp.true, sp.false):
        return then if condition else otherwise
    if isinstance(condition, sp.And):
        return reduce(lambda inner, part: _choose(part, inner, otherwise), condition.args, then)
    if isinstance(condition, sp.Or):
        return reduce(lambda inner, part: _choose(part, then, inner), condition.args, otherwise)
    if isinstance(condition, sp.Not):
        return _choose(condition.args[0], otherwise, then)
    if isinstance(condition, sp.ITE):
        test, yes, no = condition.args
        return _choose(test, _choose(yes, then, otherwise), _choose(no, then, otherwise))
    if not isinstance(condition, Relational):
        raise ModelError(f"The condition {brief(condition)} must be made of comparisons, & and |.")
    left, right = condition.args
    if condition.rel_op in ("==", "!="):
        pair = (otherwise, then) if condition.rel_op == "==" else (then, otherwise)
        return Branch(Magnitude(left - right), *pair)
    if condition.rel_op in (">", "<="):
        left, right = right, left
    return Branch(right - left, *((then, otherwise) if "=" not in condition.rel_op else (otherwise, then)))


def _piecewise(*pieces: sp.Tuple) -> sp.Expr:
    return reduce(lambda rest, piece: _choose(piece[1], piece[0], rest), reversed(pieces), sp.nan)


def _gamma(argument: sp.Expr) -> sp.Expr:
    return stable.exponential(sp.loggamma(argument, evaluate=False))


_REWRITES: dict[Any, Callable[..., sp.Expr]] = {
    sp.exp: stable.exponential,
    sp.log: lambda u, *base: stable.logarithm(u) / (stable.logarithm(base[0]) if base else 1),
    sp.tanh: lambda u: LogCosh(1, u),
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
    sp.gamma: _gamma,
    sp.factorial: lambda u: _gamma(u + 1),
    sp.Abs: Magnitude,
    sp.Max: lambda *parts: reduce(Larger, parts),
    sp.Min: lambda *parts: -reduce(Larger, [-part for part in parts]),
    sp.sign: lambda u: Branch(u, 1, Branch(-u, -1, 0)),
    sp.Heaviside: lambda u, middle: Branch(u, 1, Branch(-u, 0, middle)),
    sp.KroneckerDelta: lambda left, right: Branch(Magnitude(left - right), 0, 1),
    sp.Piecewise: _piecewise,
    sp.re: lambda u: u,
    sp.im: lambda u: sp.S.Zero,
    sp.conjugate: lambda u: u,
    sp.UnevaluatedExpr: lambda u: u,
}


class _Normaliser:
    def __init__(self) -> None:
        self.done: dict[sp.Basic, Any] = {}

    def __call__(self, node: Any) -> Any:
        if node.is_Symbol and not isinstance(node, sp.MatrixSymbol):
            return node
        if node not in self.done:
            self.done[node] = self.rewrite(node)
        return self.done[node]

    def rewrite(self, node: Any) -> Any:
        if isinstance(node, sp.Indexed | sp.Idx):
            return node
        if isinstance(node, MatrixElement) and isinstance(node.parent, sp.MatrixSymbol):
            return node
        if isinstance(node, MATRIX_VALUED + MATRIX_SCALARS):
            return self.scalar(node)
        if node in (sp.true, sp.false):
            return node
        if node.is_Atom:
            if not (node.is_real and node.is_finite):
                raise ModelError(f"The formula contains {node}, which is not a finite real number.")
            return node
        if isinstance(node, sp.Sum):
            return self.sum(node)
        if isinstance(node, sp.Product):
            return self(sp.Mul(*self.written_out(node)))
        if isinstance(node, sp.functions.elementary.piecewise.ExprCondPair):
            return sp.Tuple(self(node.expr), self(node.cond))
        return self.operation(node, tuple(map(self, node.args)))

    def operation(self, node: Any, args: tuple[Any, ...]) -> Any:
        same = args == node.args
        if node.is_Add:
            return stable.add(node if same else sp.Add(*args))
        if node.is_Mul:
            return stable.multiply(node if same else sp.Mul(*args))
        if node.is_Pow:
            return stable.power(args[0], _exponent(args[1]))
        if node.func in _REWRITES:
            return _REWRITES[node.func](*args)
        if isinstance(node, (*PRIMITIVES, Relational)):
            return node if same else node.func(*args, evaluate=False)
        if isinstance(node, sp.And | sp.Or | sp.Not | sp.ITE):
            return node if same else node.func(*args)
        raise ModelError(
            f"{node.func.__name__} is not supported, in {brief(node)}. Write it with elementary functions, "
            "erf, erfc, loggamma, Abs, Max, Min or Piecewise; or, if it depends on the data alone, "
            "compute it as a data column."
        )

    def scalar(self, node: Any) -> sp.Expr:
        value = scalar(node)
        if value == node:
            raise ModelError(f"{brief(node)} is not supported. Write the matrix out with `.as_explicit()`.")
        return self(value)

    def written_out(self, node: sp.Sum | sp.Product) -> list[sp.Expr]:
        *inner, limit = node.limits
        body = node.func(node.function, *inner) if inner else node.function
        return [body.xreplace({limit[0]: sp.Integer(value)}) for value in sum_range(limit, {})]

    def sum(self, node: sp.Sum) -> sp.Expr:
        summand = self(node.function)
        # A logarithm must see the exponentials of a sum one by one to keep them from overflowing.
        if isinstance(summand.as_coeff_Mul()[1], sp.exp) and all(
            low.is_Integer and high.is_Integer and high - low < 1000 for _, low, high in node.limits
        ):
            return self(sp.Add(*self.written_out(node)))
        return node if summand == node.function else sp.Sum(summand, *node.limits)


def normalise(expression: sp.Basic) -> sp.Expr:
    """The expression in terms of Add, Mul, Pow, Sum, exp, log, `PRIMITIVES` and the atoms."""
    return _Normaliser()(expression)

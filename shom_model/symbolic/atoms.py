"""Functions that are differentiated as a whole, because their textbook derivatives overflow or cancel.

They are inert: SymPy applies no rule of its own to them, so nothing assumes complex arguments.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import sympy as sp
from mpmath.libmp import prec_to_dps

from shom_model.symbolic.rewriting.rebuild import rebuilt


class Family(sp.Function):
    """`Family(k, t)` is the k-th derivative of one smooth function of t."""

    nargs = 2

    def fdiff(self, argindex: int = 2) -> sp.Expr:
        return self.func(self.args[0] + 1, self.args[1])


class Softplus(Family):
    """Derivatives of log(1 + eᵗ). The first is the sigmoid."""


class LogCosh(Family):
    """Derivatives of log cosh t. The first is tanh."""


class LogNormalCdf(Family):
    """Derivatives of log Φ(t), with Φ the standard normal distribution function."""


class Sinc(Family):
    """Derivatives of sin(t)/t, which is smooth at 0."""


class LogSumExp(sp.Function):
    """log Σ exp(t_k)."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Share(self.args[argindex - 1], self)


class Share(sp.Function):
    """`Share(t, total)` is exp(t − total), where `total` is a `LogSumExp` over t and others: in (0, 1)."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self if argindex == 1 else -self


class Branch(sp.Function):
    """`Branch(u, above, otherwise)` is `above` where u > 0. Every `Piecewise` becomes a nest of these."""

    nargs = 3

    @classmethod
    def eval(cls, condition: sp.Expr, above: sp.Expr, otherwise: sp.Expr) -> sp.Expr | None:
        if above == otherwise:
            return above
        if condition is sp.nan:
            return sp.nan
        if condition.is_Number:
            return above if condition > 0 else otherwise
        return None


class Magnitude(sp.Function):
    """|u| of a real u."""

    nargs = 1

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        return abs(argument) if argument.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Branch(self.args[0], 1, -1)

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        return self.args[0] ** exponent if exponent.is_Integer and exponent.is_even else None


class Larger(sp.Function):
    """The larger of two real arguments."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        first = int(argindex == 1)
        return Branch(self.args[0] - self.args[1], first, 1 - first)


@cache
def derivative_polynomial(family: type, order: int) -> sp.Poly:
    """A derivative of order ≥ 1 as a polynomial in two quantities that are cheap to get accurately.

    Softplus: (σ(t), σ(−t)). LogCosh: (tanh t, sech² t). LogNormalCdf: (λ, t + λ) with λ = Φ′/Φ.
    """
    u, v = sp.symbols("u v")
    if order == 1:
        return sp.Poly(u, u, v)
    table: dict[type, Any] = {
        Softplus: (u * v, -u * v),
        LogCosh: (v, -2 * u * v),
        LogNormalCdf: (-u * v, 1 - u * v),
    }
    rates = table[family]
    lower = derivative_polynomial(family, order - 1)
    return lower.diff(u) * sp.Poly(rates[0], u, v) + lower.diff(v) * sp.Poly(rates[1], u, v)


def _elementary_sinc(order: int, t: sp.Expr) -> sp.Expr:
    if order == 0:
        return sp.sinc(t)
    at_zero = sp.cos(order * sp.pi / 2) / (order + 1)
    if t.is_zero:
        return at_zero
    if t.is_Float:  # near 0 the terms below cancel, by this many digits
        t = sp.Float(t, prec_to_dps(t._prec) + (order + 2) * max(0, 2 - int(sp.log(abs(t), 10))))
    waves = (sp.sin(t), sp.cos(t), -sp.sin(t), -sp.cos(t))
    terms = (
        (-1) ** j * math.perm(order, j) * waves[(order - j) % 4] / t ** (j + 1) for j in range(order + 1)
    )
    return sp.Piecewise((sp.Add(*terms), sp.Ne(t, 0)), (at_zero, True))


def _elementary_family(family: type, order: int, t: sp.Expr) -> sp.Expr:
    if family is Sinc:
        return _elementary_sinc(order, t)
    if family is Softplus:
        value, pair = sp.log(1 + sp.exp(t)), (1 / (1 + sp.exp(-t)), 1 / (1 + sp.exp(t)))
    elif family is LogCosh:
        value, pair = sp.log(sp.cosh(t)), (sp.tanh(t), sp.cosh(t) ** -2)
    else:
        cdf = sp.erfc(-t / sp.sqrt(2), evaluate=t == 0) / 2
        ratio = sp.exp(-(t**2) / 2) / (sp.sqrt(2 * sp.pi) * cdf)
        value, pair = sp.log(cdf), (ratio, t + ratio)
    if t.is_Float:  # as numbers, the many terms of the polynomial add up at once
        digits = prec_to_dps(t._prec)
        pair = (pair[0].evalf(digits), pair[1].evalf(digits))
    return derivative_polynomial(family, order).as_expr(*pair) if order else value


def _piecewise(condition: sp.Expr, above: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    if condition.is_number and not condition.is_extended_real:
        return sp.nan
    return sp.Piecewise((above, condition > 0), (otherwise, True))


_ELEMENTARY: dict[type, Any] = {
    LogSumExp: lambda *terms: sp.log(sp.Add(*map(sp.exp, terms))),
    Share: lambda term, total: sp.exp(term) / sp.exp(total),
    Branch: _piecewise,
    Magnitude: sp.Abs,
    Larger: sp.Max,
}


def elementary(expression: sp.Expr, values: Mapping[sp.Expr, sp.Expr] | None = None) -> sp.Expr:
    """The same function in SymPy's own vocabulary, for people to read, with `values` for its symbols."""
    done = dict(values or {})

    def spell(node: sp.Expr) -> sp.Expr:
        if node not in done:
            arguments = tuple(map(spell, node.args))
            if isinstance(node, Family):
                done[node] = _elementary_family(type(node), int(arguments[0]), arguments[1])
            elif type(node) in _ELEMENTARY:
                done[node] = _ELEMENTARY[type(node)](*arguments)
            else:
                done[node] = node if arguments == node.args else rebuilt(node, arguments)
        return done[node]

    return spell(expression)

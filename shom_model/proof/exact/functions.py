"""The two arithmetics of a proof: python-flint's balls for single numbers, and intervals for many rows."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, fmpq

from shom_model.intervals import elementary, families
from shom_model.intervals.arithmetic import INTERVALS, ONE_PIECE
from shom_model.intervals.ball_graph import enclosures
from shom_model.intervals.interval import UNDEFINED, Interval, between, fraction, larger, point, total
from shom_model.intervals.precision import precision
from shom_model.proof.exact.typed import Sealed
from shom_model.symbolic import atoms
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.evaluation.tape import Arithmetic

_REACH, _STEPS = 700, 256
"""exp is tabulated at the integers up to ±_REACH, and at the multiples of 1/_STEPS in [0, 1]."""
_EXP_ERROR = 2.0**-49
"""16 roundings: 4 cover the two tables, 2 the products, 3 the series with its remainder, 1 the widening."""


@cache
def _tables() -> tuple[Floats, Floats]:
    with precision(80):
        whole = [float(arb(k).exp()) for k in range(-_REACH, _REACH + 1)]
        return np.array(whole), np.array([float((arb(k) / _STEPS).exp()) for k in range(_STEPS)])


def exp(u: Interval) -> Interval:
    """From tables and a short series, in + and × alone. python-flint takes 100 times as long a number."""
    ends = np.clip(np.nan_to_num(u.ends), -_REACH, _REACH)
    steps = np.rint(ends * _STEPS)
    rest = ends - steps / _STEPS  # exact, and at most 1/512
    series = 1 + rest * (1 + rest * (1 / 2 + rest * (1 / 6 + rest * (1 / 24 + rest / 120))))
    (whole, part), (i, j) = _tables(), np.divmod(steps.astype(np.intp), _STEPS)
    low, high = whole[i + _REACH] * part[j] * series
    low = np.where(u.low < -_REACH, 0.0, low * (1 - _EXP_ERROR))
    return between(low, np.where(u.high > _REACH, np.inf, high * (1 + _EXP_ERROR))).unless(u.undefined)


def log(u: Interval) -> Interval:
    """NumPy's log is only a guess y: log u = y + log q with q = u e⁻ʸ, and 1 − 1/q ≤ log q ≤ q − 1."""
    guess = np.log(u.ends)
    below, above = (point(end) * exp(point(-y)) for end, y in zip(u.ends, guess, strict=True))
    low, high = -(below.reciprocal() - 1.0) + point(guess[0]), above - 1.0 + point(guess[1])
    return between(low.low, high.high).unless(~(u.low > 0))


def _softplus(order: int, t: Interval) -> Interval:
    if order == 0:
        return larger(t, point(0.0)) + log(exp(-abs(t)) + 1.0)
    rising = (exp(-t) + 1.0).reciprocal()
    if order == 1:
        return rising
    falling = (exp(t) + 1.0).reciprocal()
    terms = families.monomials(atoms.Softplus, order)
    return total(rising**i * falling**j * fraction(c) for i, j, c in terms)


def _log_cosh(order: int, t: Interval) -> Interval:
    """log cosh t = softplus(2t) − t − log 2."""
    value = _softplus(order, t * 2.0) * 2.0**order
    return value - (t + log(point(2.0)), 1.0, 0.0)[min(order, 2)]


def _log_sum_exp(*terms: Interval) -> Interval:
    shift = point(reduce(np.maximum, (term.high for term in terms)))
    return shift + log(total(exp(term - shift) for term in terms))


ROWS: Arithmetic = {
    **ONE_PIECE,
    "number": lambda value: UNDEFINED if value.is_Float else elementary.number(value),  # it was rounded
    sp.exp: exp,
    sp.log: log,
    "log1p": lambda u: log(u + 1.0),
    atoms.Softplus: _softplus,
    atoms.LogCosh: _log_cosh,
    atoms.LogSumExp: _log_sum_exp,
    atoms.Share: lambda term, whole: exp(term - whole),
}
"""`ONE_PIECE`, with what is built from exp made fast."""
ANY_PIECE: Arithmetic = {**ROWS, atoms.Branch: INTERVALS[atoms.Branch]}
"""For values alone, where it need not be certain which piece applies."""


def _number(value: sp.Expr) -> arb:
    value = value.fraction if isinstance(value, Sealed) else value
    if value.is_Rational:
        return arb(fmpq(value.p, value.q))
    return {sp.pi: arb.pi, sp.E: arb.const_e, sp.EulerGamma: arb.const_euler}.get(value, arb.nan)()


def _power(exponent: sp.Expr, base: arb) -> arb:
    """python-flint's own power is NaN on a ball around 0."""
    if not exponent.is_Integer:
        return base ** _number(exponent) if base > 0 or base.is_zero() else arb.nan()
    if exponent < 0:
        return _power(-exponent, 1 / base)
    return base ** int(exponent) if base > 0 or base < 0 else math.prod([base] * int(exponent), start=arb(1))


def _branch(condition: arb, above: arb, otherwise: arb) -> arb:
    if condition > 0 or condition <= 0:
        return above if condition > 0 else otherwise
    return above.union(otherwise) if condition.is_finite() else condition


def _through_intervals(function: Callable[..., Interval], *operands: Any) -> arb:
    found = function(*(enclosures([value]) if isinstance(value, arb) else value for value in operands))
    return arb(float(found.low[0])).union(arb(float(found.high[0])))


def _ball_log_cosh(order: int, t: arb) -> arb:
    return families.softplus_at(order, 2 * t) * 2**order - (t + arb.const_log2(), 1, 0)[min(order, 2)]


BALLS: Arithmetic = {
    **{key: partial(_through_intervals, function) for key, function in ONE_PIECE.items()},
    **{key: shape.function for key, shape in elementary.SHAPES.items()},
    **{key: getattr(arb, key.__name__) for key in (sp.sin, sp.cos, sp.tan)},
    "number": _number,
    "power": _power,
    sp.Add: lambda *terms: sum(terms),
    sp.Mul: lambda *factors: math.prod(factors),
    sp.Pow: lambda base, exponent: (exponent * base.log()).exp(),
    atoms.Softplus: families.softplus_at,
    atoms.LogCosh: _ball_log_cosh,
    atoms.LogSumExp: lambda *terms: sum((term.exp() for term in terms), arb(0)).log(),
    atoms.Share: lambda term, whole: (term - whole).exp(),
    atoms.Branch: _branch,
    atoms.Magnitude: abs,
    atoms.Larger: arb.max,
}
"""A ball that is not finite means "perhaps undefined". Rare functions have the precision of doubles."""

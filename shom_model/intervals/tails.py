"""Enclosures on unbounded boxes, where plain intervals meet ∞ · 0 or ∞/∞.

Let σ ≥ 1 be the largest unbounded coordinate over its least value. Each subexpression is enclosed by
interval · σ^power · exp(rate (σ − 1)) for all σ at once, so that orders of growth cancel exactly.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from shom_model.intervals import elementary
from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.families import monomials
from shom_model.intervals.interval import Interval, between, fraction, hull, point, product, total
from shom_model.symbolic import atoms
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.evaluation.tape import Arithmetic, Tape


class Scale(NamedTuple):
    """σ^power · exp(rate (σ − 1)). Tuples compare as these functions do for large σ."""

    rate: Fraction = Fraction(0)
    power: Fraction = Fraction(0)

    def times(self, other: "Scale") -> "Scale":
        return Scale(self.rate + other.rate, self.power + other.power)

    def raised(self, exponent: Fraction | int) -> "Scale":
        return Scale(self.rate * exponent, self.power * exponent)


_CONSTANT, _LINEAR = Scale(), Scale(power=Fraction(1))
_UNIT = between(0, 1)


@lru_cache(maxsize=4096)
def _span(scale: Scale) -> Interval:
    """The values of a scale for σ ≥ 1."""
    if scale == _CONSTANT:
        return point(1.0)
    if scale > _CONSTANT:
        return between(point(_span(scale.raised(-1)).high).reciprocal().low, np.inf)
    if scale.power <= -scale.rate:
        return _UNIT
    top = fraction(scale.power / -scale.rate)
    peak = elementary.exp(fraction(scale.power) * elementary.log(top) - fraction(scale.power + scale.rate))
    return between(0, peak.high)


@dataclass(frozen=True)
class Growth:
    """A value that lies in `factor` times `scale`, and also in `plain`."""

    factor: Interval
    scale: Scale
    plain: Interval

    def over(self, scale: Scale) -> Interval:
        """Encloses the value divided by another scale."""
        if scale == _CONSTANT:
            return self.plain
        return self.factor * _span(self.scale.times(scale.raised(-1)))


def _bounded(plain: Interval) -> Growth:
    return Growth(plain, _CONSTANT, plain)


def _growth(factor: Interval, scale: Scale) -> Growth:
    return Growth(factor, scale, factor * _span(scale))


def _settled(found: Growth | None, plain: Interval) -> Growth:
    """Join what a rule found to the plain enclosure, and drop a scale that says less than that does."""
    if found is None:
        return _bounded(plain)
    plain = plain.meet(found.plain)
    useless = not np.isfinite(found.factor.ends).any() or not plain.ends.any()
    if useless or found.scale == _CONSTANT or (found.scale > _CONSTANT and np.isfinite(plain.ends).all()):
        return _bounded(plain)
    return Growth(found.factor, found.scale, plain)


def _dominant(values: Sequence[Growth]) -> Scale:
    return max((value.scale for value in values if value.plain.ends.any()), default=_CONSTANT)


def _add(*terms: Growth) -> Growth:
    scale = _dominant(terms)
    return _growth(total(term.over(scale) for term in terms), scale)


def _multiply(*factors: Growth) -> Growth:
    return _growth(product(f.factor for f in factors), reduce(Scale.times, (f.scale for f in factors)))


def _times(value: Growth, low: float, high: float | None = None) -> Growth:
    return TAILS[sp.Mul](value, _bounded(between(low, low if high is None else high)))


def _power(exponent: sp.Expr, base: Growth) -> Growth:
    exact = elementary.as_fraction(exponent)
    return _growth(elementary.power(exact, base.factor), base.scale.raised(exact))


def _at_most(factor: Interval, exponents: Interval, scale: Scale) -> Growth | None:
    """factor · scale^exponents, for a scale that is never below 1."""
    highest = exponents.high.max()
    if not math.isfinite(highest):
        return None
    exact = exponents.low.min() == highest
    return _growth(factor if exact else factor * _UNIT, scale.raised(Fraction(highest)))


def _general_power(base: Growth, exponent: Growth) -> Growth | None:
    if _span(base.scale).low[0] < 1 or not (base.factor.low > 0).all():
        return None
    return _at_most(elementary.general_power(base.factor, exponent.plain), exponent.plain, base.scale)


def _exp(u: Growth) -> Growth | None:
    if u.scale <= _CONSTANT:
        return None
    if u.scale.rate == 0 and u.scale.power < 1 and (u.factor.high < 0).all():
        count = math.ceil(16 / u.scale.power)  # exp(−z) ≤ count! / z^count
        size = abs(u.factor) ** -count * fraction(math.factorial(count))
        return _growth(size * _UNIT, u.scale.raised(-count))
    slopes = u.over(_LINEAR)
    return _at_most(elementary.exp(slopes), slopes, Scale(rate=Fraction(1)))


def _log(u: Growth) -> Growth | None:
    if u.scale == _CONSTANT:
        return None
    parts = [
        _bounded(elementary.log(u.factor) - fraction(u.scale.rate)),
        _growth(fraction(u.scale.rate), _LINEAR),
        _growth(fraction(u.scale.power) * between(0, 3), _LINEAR.raised(Fraction(1, 8))),  # log σ ≤ 3 σ^⅛
    ]
    return _add(*parts)


def _log1p(u: Growth) -> Growth | None:
    if u.scale < _CONSTANT:
        return _multiply(u, _bounded(hull(point(1.0), (u.plain + 1.0).reciprocal())))
    return _log(_add(u, _bounded(point(1.0))))


def _atan(u: Growth) -> Growth | None:
    if u.scale > _CONSTANT:
        return None
    return _multiply(u, _bounded(hull(point(1.0), (u.plain**2 + 1.0).reciprocal())))


def _atan2(y: Growth, x: Growth) -> Growth | None:
    if not (x.plain.low > 0).all():
        return None
    return TAILS[sp.atan](TAILS[sp.Mul](y, TAILS["power"](sp.S.NegativeOne, x)))


def _hyperbolic(sign: float, u: Growth) -> Growth:
    return _add(_times(TAILS[sp.exp](u), 0.5), _times(TAILS[sp.exp](_times(u, -1)), sign / 2))


def _decay(u: Growth) -> Growth:
    """exp(−|u|)."""
    return TAILS[sp.exp](_times(TAILS[atoms.Magnitude](u), -1))


def _gaussian(u: Growth, rate: float) -> Growth:
    """Between 0 and exp(−rate · u²)."""
    return _times(TAILS[sp.exp](_times(TAILS["power"](sp.Integer(2), u), -rate)), 0, 1)


def _softplus(order: int, u: Growth) -> Growth | None:
    if order == 0:
        share = (elementary.exp(-abs(u.plain)) + 1.0).reciprocal().low.min()
        return _add(TAILS[atoms.Larger](u, _bounded(point(0.0))), _times(_decay(u), share, 1))
    if order == 1:
        falling = _multiply(_decay(u), _bounded(INTERVALS[atoms.Softplus](1, -u.plain)))
        return falling if (u.plain.high <= 0).all() else None
    size = fraction(sum(abs(c) for _, _, c in monomials(atoms.Softplus, order))).high[0]
    return _times(_decay(u), -size, size)  # each monomial has the factor σ(u) σ(−u) ≤ exp(−|u|)


def _log_cosh(order: int, u: Growth) -> Growth | None:
    if order == 0:
        return _add(TAILS[atoms.Magnitude](u), _bounded(between(-0.7, 0)))
    return None if order == 1 else _times(TAILS[atoms.Softplus](order, _times(u, 2)), 2.0**order)


def _log_normal_cdf(order: int, u: Growth) -> Growth | None:
    if (u.plain.low >= 0).all():
        ratio = _gaussian(u, 0.5)
        if order == 0:
            return _times(ratio, -1)
        shifted = TAILS[sp.Add](u, ratio)
        terms = monomials(atoms.LogNormalCdf, order)
        return _add(*(_multiply(_bounded(fraction(c)), *[ratio] * i, *[shifted] * j) for i, j, c in terms))
    if order == 1 and (u.plain.high <= 0).all():
        return _add(_times(u, -1), _bounded(_UNIT))
    return None


def _branch(condition: Growth, above: Growth, otherwise: Growth) -> Growth:
    if (condition.plain.low > 0).all():
        return above
    if (condition.plain.high <= 0).all():
        return otherwise
    scale = _dominant([above, otherwise])
    return _growth(INTERVALS[atoms.Branch](condition.plain, above.over(scale), otherwise.over(scale)), scale)


_RULES: dict[Any, Callable[..., Growth | None]] = {
    "power": _power,
    "log1p": _log1p,
    sp.Add: _add,
    sp.Mul: _multiply,
    sp.Pow: _general_power,
    sp.exp: _exp,
    sp.log: _log,
    sp.atan: _atan,
    sp.atan2: _atan2,
    sp.sinh: partial(_hyperbolic, -1),
    sp.cosh: partial(_hyperbolic, 1),
    sp.erfc: lambda u: _gaussian(u, 1) if (u.plain.low >= 0).all() else None,
    atoms.Softplus: _softplus,
    atoms.LogCosh: _log_cosh,
    atoms.LogNormalCdf: _log_normal_cdf,
    atoms.Branch: _branch,
    atoms.Magnitude: lambda u: _growth(abs(u.factor), u.scale),
    atoms.Larger: lambda first, second: _branch(TAILS[sp.Add](first, _times(second, -1)), first, second),
}


def _operate(key: Any, *operands: Any) -> Growth:
    plain = INTERVALS[key](*(value.plain if isinstance(value, Growth) else value for value in operands))
    grows = any(isinstance(value, Growth) and value.scale != _CONSTANT for value in operands)
    return _settled(_RULES[key](*operands) if grows and key in _RULES else None, plain)


TAILS: Arithmetic = {key: partial(_operate, key) for key in INTERVALS}


def tail_magnitude(tape: Tape, low: Floats, high: Floats) -> Floats:
    """Bounds |output| on boxes, one a column, that share their unbounded sides and stay off the origin."""
    sides = [between(*ends) for ends in zip(low, high, strict=True)]
    unbounded = [k for k, side in enumerate(sides) if np.isinf(side.ends[:, 0]).any()]
    start = max(abs(sides[k]).low.min() for k in unbounded)
    if start == 0 or any(np.isinf(sides[k].ends[:, 0]).all() for k in unbounded):
        return np.full(low.shape[1], np.inf)
    found = np.zeros(low.shape[1])
    for leader in unbounded:
        inputs = [_bounded(side) for side in sides]
        for k in unbounded:
            sign = 1.0 if np.isinf(high[k, 0]) else -1.0
            reach = point(sign * start)
            if k != leader:  # between its finite end and the leader's size
                reach = hull(hull(reach, point(0.0)), point(low[k] if sign > 0 else high[k]))
            inputs[k] = Growth(reach, _LINEAR, sides[k])
        found = np.maximum(found, tape.run(TAILS, inputs)[0].plain.magnitude)
    return found

"""Ranges of the elementary functions: facts about their shape, and ends enclosed by python-flint."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, fmpq

from shom_model.intervals.interval import (
    OUTWARD,
    UNDEFINED,
    Interval,
    between,
    choose,
    fraction,
    hull,
    point,
)
from shom_model.intervals.precision import precision
from shom_model.symbolic.evaluation.numeric import Floats

_LARGEST = float(np.finfo(float).max)


def floats_around(ball: arb) -> tuple[float, float]:
    """Floats below and above a ball, which may be exact, tiny, or beyond the floats."""
    middle, radius = float(ball), float(ball.rad())
    if ball == middle:
        return middle, middle
    if not math.isfinite(middle + radius):
        return _LARGEST if ball > _LARGEST else -math.inf, -_LARGEST if ball < -_LARGEST else math.inf
    radius = 2 * (radius + math.ulp(middle))
    return middle - radius, middle + radius


def enclose(function: Callable[[arb], arb], points: Floats, bits: int = 80) -> Floats:
    """Floats below and above a function at each point, stacked. At a point that is not finite, ∓∞."""
    distinct, places = np.unique(points, return_inverse=True)
    with precision(bits):
        balls = [function(arb(value)) if math.isfinite(value) else arb.nan() for value in distinct.tolist()]
        middles = np.array(list(map(float, balls)))
        accuracy = np.array([ball.rel_accuracy_bits() for ball in balls])
        # A ball of 60 good bits lies within two floats of its middle.
        ends = np.nextafter(np.nextafter(middles, OUTWARD), OUTWARD)
        for k in np.flatnonzero((accuracy < 60) | (accuracy > 2**30) | ~np.isfinite(middles)):
            ends[:, k] = floats_around(balls[k])
    return ends[:, places.reshape(points.shape)]


def constant_ball(value: Callable[[], arb]) -> Interval:
    return Interval(enclose(lambda _: value(), np.zeros(1)))


@dataclass(frozen=True)
class Monotone:
    """A function that only rises or only falls on its domain."""

    function: Callable[[arb], arb]
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Its values at the two ends of the domain, rounded outward."""
    domain: tuple[float, float] = (-math.inf, math.inf)
    """An end belongs to it if the limit there is finite."""
    bits: int = 80

    def image(self, u: Interval) -> Interval:
        """Its range on a part of the domain, whose ends may be poles."""
        first, last = self.limits
        below, above = enclose(self.function, u.ends, self.bits)
        ends = between(below[0], above[1]) if first < last else between(below[1], above[0])
        return ends.clipped(min(first, last), max(first, last))

    def __call__(self, u: Interval) -> Interval:
        outside = ~((u.low >= self.domain[0]) & (u.high <= self.domain[1]))
        for end, limit in zip(self.domain, self.limits, strict=True):
            if math.isfinite(end) and math.isinf(limit):
                outside |= u.contains(end)
        return self.image(u).unless(outside)


@dataclass(frozen=True)
class Valley:
    """A function that falls to its least value and then rises."""

    function: Callable[[arb], arb]
    bottom: tuple[float, float]
    """Encloses the place of the least value."""
    least: float
    domain: tuple[float, float] = (-math.inf, math.inf)
    """A finite lower end is a pole."""

    def image(self, u: Interval) -> Interval:
        """Its range on a part of the domain, which may start at the pole."""
        below, above = enclose(self.function, u.ends)
        reached = (u.low <= self.bottom[1]) & (u.high >= self.bottom[0])
        nearest = np.where(u.low > self.bottom[1], below[0], below[1])
        low = np.where(reached, self.least, np.maximum(nearest, self.least))
        return between(low, above.max(axis=0))

    def __call__(self, u: Interval) -> Interval:
        start = self.domain[0]
        return self.image(u).unless(u.undefined | ((u.low <= start) & math.isfinite(start)))


PI = between(math.pi, math.nextafter(math.pi, 4))
_HALF_PI = math.nextafter(math.pi, 4) / 2

exp = Monotone(arb.exp, (0, math.inf))
log = Monotone(arb.log, domain=(0, math.inf))
log1p = Monotone(arb.log1p, domain=(-1, math.inf))
atan = Monotone(arb.atan, (-_HALF_PI, _HALF_PI))

SHAPES: dict[Any, Monotone | Valley] = {
    sp.exp: exp,
    sp.log: log,
    "log1p": log1p,
    sp.atan: atan,
    sp.asin: Monotone(arb.asin, (-_HALF_PI, _HALF_PI), (-1, 1)),
    sp.acos: Monotone(arb.acos, (2 * _HALF_PI, 0), (-1, 1)),
    sp.sinh: Monotone(arb.sinh),
    sp.asinh: Monotone(arb.asinh),
    sp.acosh: Monotone(arb.acosh, (0, math.inf), (1, math.inf)),
    sp.atanh: Monotone(arb.atanh, domain=(-1, 1)),
    sp.erf: Monotone(arb.erf, (-1, 1)),
    sp.erfc: Monotone(arb.erfc, (2, 0)),
    sp.cosh: Valley(arb.cosh, (0, 0), 1),
    sp.loggamma: Valley(arb.lgamma, (1.4616321449, 1.461632145), -0.121486290535850, (0, math.inf)),
}


def _reaches(u: Interval, phase: float, period: float) -> Any:
    """Whether u may hold one of the points π (phase + k · period)."""
    turns = (u / PI - phase) * (1 / period)
    return ~(np.floor(turns.high) < turns.low)


def wave(function: Callable[[arb], arb], crest: float, u: Interval) -> Interval:
    """The sine or the cosine, which is 1 at π · crest."""
    below, above = enclose(function, u.ends)
    low = np.where(_reaches(u, crest + 1, 2), -1, below.min(axis=0))
    high = np.where(_reaches(u, crest, 2), 1, above.max(axis=0))
    return between(low, high).clipped(-1, 1).unless(u.undefined)


def tan(u: Interval) -> Interval:
    return Monotone(arb.tan)(u).unless(_reaches(u, 0.5, 1))


def atan2(y: Interval, x: Interval) -> Interval:
    """Undefined on the negative axis, where it jumps although its derivatives do not."""
    upright = choose(y.low > 0, PI, -PI) * 0.5 - atan(x / y)
    return choose(x.low > 0, atan(y / x), upright)


def polygamma(order: int, u: Interval) -> Interval:
    if order == 0:
        return Monotone(arb.digamma, domain=(0, math.inf))(u)
    zeta = Monotone(lambda value: arb(order + 1).zeta(value), (math.inf, 0), (0, math.inf))
    return zeta(u) * fraction((-1) ** (order + 1) * math.factorial(order))


def as_fraction(value: sp.Expr) -> Fraction:
    rational = sp.Rational(value)
    return Fraction(rational.p, rational.q)


@cache
def number(value: sp.Expr) -> Interval:
    if value.is_Rational or value.is_Float:
        return fraction(as_fraction(value))
    if not value.is_real:
        return UNDEFINED
    return Interval(np.nextafter(point(float(value.evalf(30))).ends, OUTWARD))


def power(exponent: Fraction, base: Interval) -> Interval:
    if exponent.denominator <= 2:
        return (base if exponent.denominator == 1 else base.sqrt()) ** exponent.numerator
    exact = fmpq(exponent.numerator, exponent.denominator)
    limits = (0, math.inf) if exponent > 0 else (math.inf, 0)
    return Monotone(lambda value: value ** arb(exact) if value != 0 else value, limits, (0, math.inf))(base)


def general_power(base: Interval, exponent: Interval) -> Interval:
    """base ** exponent. The base may reach 0 if the exponent is positive, and pass it if that is whole."""
    tiny = np.finfo(float).smallest_subnormal
    result = exp(exponent * log(base.clipped(tiny, np.inf)))
    vanishing = choose(base.high == 0, point(0.0), hull(result, point(0.0)))
    result = choose(base.low > 0, result, vanishing.unless(~((base.low == 0) & (exponent.low > 0))))
    whole = (exponent.low == exponent.high) & (exponent.low == np.floor(exponent.low))
    for value in np.unique(exponent.low[whole & (np.abs(exponent.low) <= 32)]):
        result = choose(whole & (exponent.low == value), base ** int(value), result)
    return result.unless(base.undefined)

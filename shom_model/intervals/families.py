"""Ranges of the derivatives of softplus, log cosh and log Φ, also on half-lines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from flint import arb, fmpz_poly

from shom_model.intervals.elementary import Monotone, constant_ball, enclose
from shom_model.intervals.interval import Interval, between, choose, fraction, hull, point, total
from shom_model.intervals.precision import precision
from shom_model.symbolic.atoms import LogNormalCdf, Softplus, derivative_polynomial


@cache
def monomials(family: Any, order: int) -> list[tuple[int, int, int]]:
    """(i, j, c) for each c uⁱ vʲ of `derivative_polynomial`."""
    return [(i, j, int(c)) for (i, j), c in derivative_polynomial(family, order).terms()]


def _sigmoid(t: arb) -> arb:
    return 1 / (1 + (-t).exp()) if t > 0 else t.exp() / (1 + t.exp())


def softplus_at(order: int, t: arb) -> arb:
    if order == 0:
        return t + (-t).exp().log1p() if t > 0 else t.exp().log1p()
    u, v = _sigmoid(t), _sigmoid(-t)
    return sum((c * u**i * v**j for i, j, c in monomials(Softplus, order)), arb(0))


@dataclass(frozen=True)
class Extremum:
    place: Interval
    value: Interval


@cache
def softplus_extrema(order: int) -> list[Extremum]:
    """Every critical point of a derivative of order ≥ 2: the roots of a polynomial in the sigmoid."""
    u = fmpz_poly([0, 1])
    slope: Any = sum(c * u ** (i - 1) * (1 - u) ** (j - 1) for i, j, c in monomials(Softplus, order + 1))
    with precision(120 + 8 * order):
        roots = [root.real for root, _ in slope.complex_roots()]  # all are real, and in (0, 1)
        places = [(root / (1 - root)).log() for root in roots]
        values = [softplus_at(order, place) for place in places]
    return [
        Extremum(constant_ball(place.__pos__), constant_ball(value.__pos__))
        for place, value in zip(places, values, strict=True)
    ]


def softplus(order: int, t: Interval) -> Interval:
    function = partial(softplus_at, order)
    if order < 2:
        return Monotone(function, (0, 1 if order else math.inf))(t)
    below, above = np.where(np.isinf(t.ends), 0.0, enclose(function, t.ends, 80 + 4 * order))
    result = between(below.min(axis=0), above.max(axis=0))
    for extremum in softplus_extrema(order):
        reached = (t.low <= extremum.place.high) & (t.high >= extremum.place.low)
        result = choose(reached, hull(result, extremum.value), result)
    return result.clipped(0 if order == 2 else -np.inf, np.inf).unless(t.undefined)


def log_cosh(order: int, t: Interval) -> Interval:
    if order == 0:
        rising = Monotone(lambda u: u + ((-2 * u).expm1() / 2).log1p(), (0, math.inf), (0, math.inf), 160)
        return rising(abs(t))
    if order == 1:
        return Monotone(arb.tanh, (-1, 1))(t)
    return softplus(order, t * 2.0) * 2.0**order


_FAR = 1e3
"""Left of −_FAR, log Φ's derivatives come from bounds on moments rather than from erfc."""


def _normal_cdf(t: arb) -> arb:
    return (-t / arb(2).sqrt()).erfc() / 2


def _log_normal_cdf_at(t: arb) -> arb:
    return -t * t / 2 - ((2 * arb.pi()).sqrt() * _mills(t)).log() if t < -_FAR else _normal_cdf(t).log()


def _mills(t: arb) -> arb:
    if t < -_FAR:
        return _moment(1, t) - t
    return (-t * t / 2).exp() / ((2 * arb.pi()).sqrt() * _normal_cdf(t))


def _moment(order: int, t: arb) -> arb:
    """E Uᵏ for U ≥ 0 with density ∝ exp(tu − u²/2). It rises with t."""
    if t < -_FAR:
        # 1 − z ≤ exp(−z) ≤ 1 under both integrals
        share = (1 - (order + 1) * (order + 2) / (2 * t * t)).union(1 / (1 - 1 / (t * t)))
        return share * math.factorial(order) / (-t) ** order
    earlier, moment = arb(1), t + _mills(t)
    for k in range(1, order):
        earlier, moment = moment, t * moment + k * earlier
    return moment


def _cumulant(moments: Sequence[Interval]) -> Interval:
    """The last cumulant, from the moments of order 1, 2, …"""
    cumulants: list[Interval] = []
    for k, moment in enumerate(moments):
        lower = (cumulants[j] * moments[k - 1 - j] * fraction(-math.comb(k, j)) for j in range(k))
        cumulants.append(total([moment, *lower]))
    return cumulants[-1]


def log_normal_cdf(order: int, t: Interval) -> Interval:
    """Three enclosures meet: log Φ + t²/2 generates U's cumulants, which is sharp for t < 0."""
    if order == 0:
        return Monotone(_log_normal_cdf_at, (-math.inf, 0), bits=160)(t)
    ratio = Monotone(_mills, (math.inf, 0), bits=160)(t)
    if order == 1:
        return ratio
    bits = 120 + 24 * order
    moments = [Monotone(partial(_moment, k), (0, math.inf), bits=bits)(t) for k in range(1, order + 1)]
    terms = monomials(LogNormalCdf, order)
    result = total(ratio**i * moments[0] ** j * fraction(c) for i, j, c in terms)
    result = result.meet(_cumulant(moments) - float(order == 2))
    # Far right, ratio ≤ exp(−t²/2) and t + ratio ≤ t + 1, and each product of the two falls.
    start = point(np.clip(t.low, order, 40.0 + order))
    decay = Monotone(lambda u: (-u * u / 2).exp(), (1, 0))(start)
    size = total(decay**i * (start + 1.0) ** j * fraction(abs(c)) for i, j, c in terms)
    result = choose(t.low >= order, result.meet(hull(size, -size)), result)
    # A truncated normal variable has a variance between 0 and 1.
    return (result.clipped(-1, 0) if order == 2 else result).unless(t.undefined)

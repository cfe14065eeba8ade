"""Ranges of sinc and its derivatives f_k, of which |f_k| ≤ 1/(k + 1) everywhere."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
from flint import arb

from shom_model.intervals.elementary import enclose, wave
from shom_model.intervals.interval import Interval, between, fraction, point

_TERMS = 24
"""Of the power series, which is used for |t| < 1."""


def _sinc_at(order: int, t: arb) -> arb:
    if abs(t) < 1:
        powers = range(order % 2, _TERMS, 2)
        terms = ((-1) ** ((n + order) // 2) * t**n / (math.factorial(n) * (n + order + 1)) for n in powers)
        return sum(terms, arb(0, 1) * t**_TERMS / math.factorial(_TERMS))
    sine, cosine = t.sin_cos()
    value = sine / t
    for k in range(1, order + 1):
        value = ((sine, cosine, -sine, -cosine)[k % 4] - k * value) / t
    return value


def _either_sign(size: Interval) -> Interval:
    return between(-size.high, size.high)


def sinc(order: int, t: Interval) -> Interval:
    """Two enclosures meet: the chord with its error, and t f_k + k f_{k−1} = sin⁽ᵏ⁾ t away from 0."""
    below, above = enclose(partial(_sinc_at, order), t.ends, 80 + 8 * order)
    sag = (point(t.high) - point(t.low)) ** 2 * fraction(Fraction(1, 8 * (order + 3)))
    chord = between(below.min(axis=0), above.max(axis=0)) + _either_sign(sag)
    waves = wave(arb.sin, 0.5, t), wave(arb.cos, 0.0, t)
    quotient = waves[0] / t
    for k in range(1, order + 1):
        quotient = (waves[k % 2] * (1.0 if k % 4 < 2 else -1.0) - quotient * float(k)) / t
    largest = _either_sign(fraction(Fraction(1, order + 1)))
    return largest.meet(chord.unless(np.isinf(t.ends).any(axis=0))).meet(quotient).unless(t.undefined)

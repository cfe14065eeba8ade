"""Arrays of closed intervals whose arithmetic rounds outward.

An end may be infinite. NaN ends mean "perhaps undefined somewhere in here", and nothing absorbs them: a
product with zero stays NaN, so a pole cannot hide. IEEE 754 rounds +, ×, ÷ and √ correctly, so one step
to the next float encloses the exact result. Callers silence NumPy's warnings with `np.errstate`.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from shom_model.symbolic.evaluation.numeric import Floats

OUTWARD = np.array([[-np.inf], [np.inf]])


class Interval:
    """`ends[0] ≤ value ≤ ends[1]`, for each of several cases; one case broadcasts."""

    __slots__ = ("ends",)

    def __init__(self, ends: Floats) -> None:
        self.ends = ends

    @property
    def low(self) -> Floats:
        return self.ends[0]

    @property
    def high(self) -> Floats:
        return self.ends[1]

    @property
    def undefined(self) -> Any:
        return np.isnan(self.ends).any(axis=0)

    @property
    def magnitude(self) -> Floats:
        """The largest absolute value; infinite where undefined."""
        largest = np.abs(self.ends).max(axis=0)
        return np.where(np.isnan(largest), np.inf, largest)

    def contains(self, value: Any) -> Any:
        """Whether the value cannot be ruled out."""
        return ~((self.low > value) | (self.high < value))

    def overlaps(self, other: "Interval") -> Any:
        """Whether a common value cannot be ruled out."""
        return ~((self.low > other.high) | (self.high < other.low))

    def __len__(self) -> int:
        return self.ends.shape[1]

    def __getitem__(self, cases: Any) -> "Interval":
        return self if len(self) == 1 else Interval(self.ends[:, cases])

    def __neg__(self) -> "Interval":
        return Interval(-self.ends[::-1])

    def __abs__(self) -> "Interval":
        least = np.maximum(np.maximum(self.low, -self.high), 0.0)
        return between(least, np.abs(self.ends).max(axis=0))

    def __add__(self, other: "Interval | float") -> "Interval":
        first, second = self.ends, _interval(other).ends
        total = first + second
        share = total - first
        # Knuth's two-sum gives the rounding error itself, so an exact sum, such as 1 − 1, stays exact.
        error = (first - (total - share)) + (second - share)
        return Interval(np.where((error == 0) | (error * OUTWARD < 0), total, np.nextafter(total, OUTWARD)))

    def __sub__(self, other: "Interval | float") -> "Interval":
        return self + -_interval(other)

    def __mul__(self, other: "Interval | float") -> "Interval":
        other = _interval(other)
        first, second = self.ends[:, None], other.ends[None]
        zero = (first == 0) | (second == 0)
        products = np.where(zero, 0.0, first * second)
        exact = zero | (is_short(first) & is_short(second)) | (np.abs(first) == 1) | (np.abs(second) == 1)
        low = np.where(exact, products, np.nextafter(products, -np.inf))
        high = np.where(exact, products, np.nextafter(products, np.inf))
        # A product that underflows keeps its sign.
        negative = np.signbit(products)
        low, high = np.where(negative, low, np.maximum(low, 0)), np.where(negative, np.minimum(high, 0), high)
        ends = np.array([low.min(axis=(0, 1)), high.max(axis=(0, 1))])
        return Interval(np.where(self.undefined | other.undefined, np.nan, ends))

    def __truediv__(self, other: "Interval | float") -> "Interval":
        return self * _interval(other).reciprocal()

    def reciprocal(self) -> "Interval":
        flipped = self.ends[::-1]
        ends = 1 / flipped
        exact = np.isinf(flipped) | (np.abs(flipped) == 1)
        return Interval(np.where(exact, ends, np.nextafter(ends, OUTWARD))).unless(self.contains(0))

    def __pow__(self, exponent: int) -> "Interval":
        if exponent < 0:
            return self.reciprocal() ** -exponent
        if exponent <= 1:
            return self if exponent else point(1.0)
        if exponent % 2 == 0:
            half = abs(self) ** (exponent // 2)
            return half * half
        if not (self.low < 0).any():
            return self ** (exponent - 1) * self
        # An odd power rises, so each end is raised by itself.
        ends = point(self.ends.ravel())
        sizes = (abs(ends) ** exponent).ends
        low, high = np.where(ends.low < 0, -sizes[::-1], sizes).reshape(2, 2, -1)
        return between(low[0], high[1])

    def sqrt(self) -> "Interval":
        roots = np.sqrt(self.ends)
        exact = is_short(roots) & (roots * roots == self.ends)
        return Interval(np.where(exact, roots, np.nextafter(roots, OUTWARD))).unless(~(self.low >= 0))

    def unless(self, undefined: Any) -> "Interval":
        return Interval(np.where(undefined, np.nan, self.ends))

    def clipped(self, low: Any, high: Any) -> "Interval":
        """Narrowed by limits that the value is known to obey."""
        return Interval(np.minimum(np.maximum(self.ends, low), high))

    def meet(self, other: "Interval") -> "Interval":
        """The common part of two enclosures of one value. It is defined if either shows it to be."""
        return between(np.fmax(self.low, other.low), np.fmin(self.high, other.high))


def is_short(values: Floats) -> Any:
    """Whether 24 bits hold the number, so that the product of two such is exact."""
    return values.astype(np.float32) == values


def _interval(value: Interval | float) -> Interval:
    return value if isinstance(value, Interval) else point(value)


def between(low: Any, high: Any) -> Interval:
    if np.shape(low) != np.shape(high):
        low, high = np.broadcast_arrays(low, high)
    return Interval(np.array([low, high], dtype=float).reshape(2, -1))


def point(values: Any) -> Interval:
    return between(values, values)


def fraction(value: Fraction | int) -> Interval:
    """The floats on either side of an exact number."""
    largest = Fraction(np.finfo(float).max)
    nearest = float(min(max(value, -largest), largest))
    return between(
        nearest if nearest <= value else np.nextafter(nearest, -np.inf),
        nearest if nearest >= value else np.nextafter(nearest, np.inf),
    )


def choose(condition: Any, yes: Interval, no: Interval) -> Interval:
    return Interval(np.where(condition, yes.ends, no.ends))


def hull(first: Interval, second: Interval) -> Interval:
    return between(np.minimum(first.low, second.low), np.maximum(first.high, second.high))


def larger(first: Interval, second: Interval) -> Interval:
    return Interval(np.maximum(first.ends, second.ends))


def total(terms: Iterable[Interval]) -> Interval:
    return reduce(Interval.__add__, terms)


def product(factors: Iterable[Interval]) -> Interval:
    return reduce(Interval.__mul__, factors)


EVERYTHING = between(-np.inf, np.inf)
UNDEFINED = point(np.nan)

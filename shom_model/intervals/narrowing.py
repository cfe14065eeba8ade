"""One operation of a constraint: the values that it can take, and the arguments that can give a wanted one.

A feasible point is one where the constraint has a value, so here a range holds the values where the
operation is defined, and their limits. An operation that is not known can take any value.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shom_model.intervals import elementary
from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.interval import EVERYTHING, Interval, between, choose, point
from shom_model.symbolic.evaluation.graph import Operation
from shom_model.symbolic.evaluation.numeric import Floats

_FAR = 1e9
"""Up to here python-flint encloses every function; far beyond, it gives up on some, such as exp."""
_CUTS_AT_ONCE = 16
"""A call of the interval arithmetic costs about as much as this many more entries in it."""
_MANY = 500
_FINE, _COARSE = 1, 2**32
"""An end is found to within this many floats: the next one, or a millionth if more than `_MANY` move."""


def domain(operation: Operation) -> tuple[float, float]:
    """A closed interval outside which a function of one argument has no real value."""
    key, constants = operation
    if key == "power" and elementary.as_fraction(constants[0]).denominator > 1:
        return 0, math.inf
    shape = elementary.SHAPES.get(key)
    return shape.domain if shape else (-math.inf, math.inf)


def _reciprocal(u: Interval) -> Interval:
    """Where u only ends at zero, a half-line."""
    above = between(point(u.high).reciprocal().low, np.inf)
    below = between(-np.inf, point(u.low).reciprocal().high)
    return choose(u.low == 0, above, choose(u.high == 0, below, u.reciprocal()))


def image(operation: Operation, arguments: Sequence[Interval]) -> Interval:
    """Encloses the operation's values on the part of the arguments where it is defined."""
    key, constants = operation
    if key not in INTERVALS:
        return EVERYTHING
    arguments = [argument.clipped(*domain(operation)) for argument in arguments]
    if key in elementary.SHAPES:
        found = elementary.SHAPES[key].image(*arguments)
    elif key == "power" and constants[0] < 0:
        found = _reciprocal(INTERVALS[key](-constants[0], *arguments))
    else:
        found = INTERVALS[key](*constants, *arguments)
    found = choose(found.undefined, EVERYTHING, found)
    if len(arguments) == 1 and (abs(arguments[0]).low > _FAR).any():
        wider = between(np.minimum(arguments[0].low, _FAR), np.maximum(arguments[0].high, -_FAR))
        return found.meet(image(operation, [wider]))
    return found


def _ranks(values: Floats) -> Any:
    """The place of each float among all floats. Bisecting these finds any float in 64 steps."""
    ranks = np.abs(values).view(np.int64)
    return np.where(values < 0, -ranks, ranks)


def _floats(ranks: Any) -> Floats:
    return np.copysign(np.abs(ranks).view(np.float64), ranks)


def _raised_end(
    operation: Operation, arguments: Sequence[Floats], j: int, sign: int, wanted: Floats
) -> Floats:
    """The lower end of sign · argument j, raised past a stretch on which no value is wanted."""
    start, stop = sign * arguments[j][::sign]

    def excludes(cases: Any, cuts: Floats) -> Any:
        parts = [Interval(ends[:, cases]) for ends in arguments]
        parts[j] = Interval(sign * np.array([start[cases], cuts])[::sign])
        return ~image(operation, parts).overlaps(Interval(wanted[:, cases]))

    proven, beyond = _ranks(start), _ranks(stop)
    cases = np.flatnonzero(excludes(np.arange(len(start)), np.nextafter(start, np.inf)) & (start < stop))
    count, resolution = max(_CUTS_AT_ONCE // max(len(cases), 1), 1), _FINE if len(cases) <= _MANY else _COARSE
    while len(cases):
        step = np.maximum(beyond[cases] // (count + 1) - proven[cases] // (count + 1), 1)
        cuts = np.minimum(proven[cases] + step * np.arange(1, count + 1)[:, None], beyond[cases] - 1)
        excluded = excludes(np.tile(cases, count), _floats(cuts.ravel())).reshape(cuts.shape)
        proven[cases] = np.where(excluded, cuts, proven[cases]).max(axis=0)
        beyond[cases] = np.where(excluded, beyond[cases], cuts).min(axis=0)
        cases = cases[proven[cases] + resolution < beyond[cases]]
    return _floats(proven)


def narrowed(operation: Operation, arguments: Sequence[Interval], wanted: Interval) -> list[Interval]:
    """The arguments, less the stretches at their ends on which the operation has no value in `wanted`.

    Each cut is proven by `image`, so no function needs an inverse.
    """
    ends = [argument.clipped(*domain(operation)).ends for argument in arguments]
    for j in range(len(ends)):
        low, high = (sign * _raised_end(operation, ends, j, sign, wanted.ends) for sign in (1, -1))
        ends[j] = np.array([low, high])
    return list(map(Interval, ends))

"""A proven upper bound on |f| over boxes, by interval arithmetic and subdivision, for many boxes at once."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.interval import between
from shom_model.intervals.tails import tail_magnitude
from shom_model.symbolic.atoms import Branch, Larger, LogNormalCdf, Magnitude
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats, Integers
from shom_model.symbolic.evaluation.tape import Tape

_WITHOUT_FLINT = ("power", sp.Add, sp.Mul, Branch, Larger, Magnitude)
_OVERHEAD = 300
"""An operation on an array costs as much as this many of its entries."""
_MOST_SPLIT = 2048
"""Boxes that are split in one round."""
_LOOSE, _RESERVE = 2.0, 8
"""A search that would end with a wider relative gap may spend this many budgets more to reach it."""
_FARTHEST = 1e30
"""A tail that is not bounded from here on is given up."""


class Budget:
    """Interval operations left to spend. Counting them, not seconds, makes a bound the same everywhere."""

    def __init__(self, operations: float) -> None:
        self.left = operations

    def spend(self, tape: Tape, boxes: int, passes: int = 1) -> None:
        self.left -= passes * (cost(tape) * boxes + (len(tape.instructions) + 4) * _OVERHEAD)


def cost(tape: Tape) -> int:
    """The work for one more box, in products. A call of python-flint is worth twenty."""
    work = 4
    for operation, constants, arguments in tape.instructions:
        if operation is LogNormalCdf:
            work += 100 * (1 + constants[0])
        else:
            work += len(arguments) * (1 if operation in _WITHOUT_FLINT else 20)
    return work


@dataclass(frozen=True)
class Supremum:
    upper: Floats
    """For each box; infinite if no bound was found."""
    trouble: Floats
    """Where that happened: the low and the high corner of a part of each box."""


def middles(low: Floats, high: Floats) -> Floats:
    """Where to cut: at zero first, and geometrically across many orders of magnitude."""
    near, far = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    size = np.where((near > 0) & (far > 16 * near), np.sqrt(near) * np.sqrt(far), near / 2 + far / 2)
    size = np.where(np.isinf(far), np.maximum(4 * near, 1.0), size)
    return np.where((low < 0) & (high > 0), 0.0, np.where(high > 0, size, -size))


@dataclass(frozen=True)
class _Boxes:
    """One box a column."""

    low: Floats
    high: Floats
    urgency: Floats
    """For each side, how much cutting it promises; 0 if it cannot be cut."""
    origin: Integers
    upper: Floats

    def __getitem__(self, chosen: Integers) -> "_Boxes":
        return _Boxes(*(values[..., chosen] for values in vars(self).values()))

    def joined(self, other: "_Boxes") -> "_Boxes":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Boxes(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def halved(self) -> "_Boxes":
        count = len(self.origin)
        side, box = self.urgency.argmax(axis=0), np.arange(count)
        cut = np.clip(
            middles(self.low[side, box], self.high[side, box]), self.low[side, box], self.high[side, box]
        )
        halves = self.joined(self)
        halves.high[side, box] = halves.low[side, box + count] = cut
        place = np.tile(side, 2), np.arange(2 * count)
        low, high = halves.low[place], halves.high[place]
        near = np.minimum(np.abs(low), np.abs(high))
        spent = (high - low <= 1e-14 * near + 1e-60) | (np.isinf(high - low) & (near > _FARTHEST))
        halves.urgency[place] *= np.where(spent, 0.0, 0.5)
        return halves


def _samples(tape: Tape, boxes: _Boxes) -> Floats:
    """|f| at a point of each box. Samples only steer the search: no bound rests on them."""
    inner = np.where(np.isfinite(boxes.low), boxes.low, np.where(np.isfinite(boxes.high), boxes.high, 0.5))
    points = np.where(np.isfinite(boxes.high - boxes.low), 0.499 * boxes.low + 0.501 * boxes.high, inner)
    return np.broadcast_to(np.abs(tape.run(NUMPY, list(points))[0]), boxes.origin.shape)


def _tighten(tape: Tape, boxes: _Boxes, enough: Floats, budget: Budget) -> None:
    budget.spend(tape, len(boxes.origin))
    sides = [between(*ends) for ends in zip(boxes.low, boxes.high, strict=True)]
    np.minimum(boxes.upper, tape.run(INTERVALS, sides)[0].magnitude, out=boxes.upper)
    infinite = np.isinf(boxes.high - boxes.low)
    near = np.where(infinite, np.maximum(np.maximum(boxes.low, -boxes.high), 0), 0)
    tails = np.flatnonzero((near > 0).any(axis=0) & ~(boxes.upper <= enough))
    if len(tails):
        keys = np.vstack([np.isinf(boxes.low), np.isinf(boxes.high), near.max(axis=0)])[:, tails]
        kinds = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        for kind in range(kinds.max() + 1):
            if budget.left > 0:
                alike = tails[kinds == kind]
                budget.spend(tape, len(alike), 4 * infinite[:, alike[0]].sum())
                found = tail_magnitude(tape, boxes.low[:, alike], boxes.high[:, alike])
                boxes.upper[alike] = np.minimum(boxes.upper[alike], found)


@np.errstate(all="ignore")
def supremum(tape: Tape, low: Floats, high: Floats, urgency: Floats, gap: float, budget: Budget) -> Supremum:
    """Bound the tape's output on each box, one a column, to the relative `gap` or until the budget ends.

    The boxes always cover what was given, so the bound holds whenever the search stops.
    """
    count = low.shape[1]
    fresh = _Boxes(low, high, urgency, np.arange(count), np.full(count, np.inf))
    waiting = fresh[np.arange(0)]
    seen, upper, trouble = np.zeros(count), np.zeros(count), np.array([low, high])
    largest, reserve = np.finfo(float).max, _RESERVE * max(budget.left, 0)
    while True:
        samples = _samples(tape, fresh)
        np.maximum.at(seen, fresh.origin, np.where(np.isfinite(samples), samples, 0))
        enough = np.minimum(seen * (1 + gap) + 1e-300 if np.isfinite(gap) else seen + largest, largest)
        _tighten(tape, fresh, enough[fresh.origin], budget)
        fresh.urgency[:, ~np.isfinite(samples) & np.isinf(fresh.upper)] = 0
        boxes = waiting.joined(fresh)
        # A box that is negligible beside the others must not take their budget.
        excess = boxes.upper / (enough[boxes.origin] + enough.max() / 1000)
        if budget.left <= 0 < reserve and 1 + _LOOSE < excess.max() < np.inf:
            budget.left, reserve, gap = reserve, -1.0, _LOOSE
        final = (boxes.upper <= enough[boxes.origin]) | ~boxes.urgency.any(axis=0) | (budget.left <= 0)
        failed = boxes[np.flatnonzero(final & np.isinf(boxes.upper))]
        failed = failed[np.argsort(-failed.urgency.sum(axis=0))]  # the smallest is written last
        trouble[:, :, failed.origin] = failed.low, failed.high
        np.maximum.at(upper, boxes.origin[final], boxes.upper[final])
        live = np.flatnonzero(~final & (boxes.upper > upper[boxes.origin]))
        boxes = boxes[live]
        if not len(live):
            budget.left = budget.left if reserve >= 0 else 0
            return Supremum(upper, trouble)
        # The worst first; among the unbounded the smallest, which finds a pole without mapping all of it.
        order = np.lexsort((boxes.urgency.sum(axis=0), -excess[live]))
        most = _MOST_SPLIT if np.isfinite(boxes.upper).all() else max(_MOST_SPLIT // 16, 2 * count)
        most = min(most, 1 + int(budget.left / (2 * cost(tape))))
        fresh, waiting = boxes[order[:most]].halved(), boxes[order[most:]]
        for _ in range(2):
            if len(fresh.origin) <= _OVERHEAD // 2:
                fresh = fresh.halved()

"""What derivatives at one point cannot tell, settled by values further out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from shom_model.caching import cached_property
from shom_model.method.normals import Normals
from shom_model.method.starting.projector import Projector
from shom_model.method.stopping.optimality import Doubt, Optimality
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.evaluation.numeric import EPSILON, NUMPY, Floats
from shom_model.symbolic.evaluation.tape import Tape

Visit = tuple[Floats, float]
"""A feasible point, and the objective there."""

ROUNDING = 64 * EPSILON
"""The error to expect in the objective, relative to the size of its summands."""
NEGLIGIBLE_GAIN = 1e-11
"""A smaller relative gain may come from rounding or from a constraint's tolerance, and proves nothing."""
_JITTER, _JITTERS = 1e-12, 3
"""Relative moves that change every rounding error but leave no trace of curvature, and how many are made."""
_NOISE_MARGIN = 4.0
"""The largest of so few errors can be this far below the next one."""

# Lengths are in spans: a variable's size plus its natural step.
_FAR_LENGTHS = (0.3, 0.03)
"""Where curvature vanishes the gain is of third order or more, so it may take a long step to show."""
_NEAR_LENGTHS = (1e-3, 1e-4, 1e-5, 1e-6)
"""A small part of the objective has a long natural step. Within the last, its gain would be negligible."""
_AS_EXPECTED = 2.0
"""A rise up to this many times that of the curvature alone hides nothing of higher order."""
_DOWNHILL_LENGTHS = 0.2 ** np.arange(-3, 20)
"""Negative curvature promises a gain, but the scales need not say how near: from 125 spans to rounding."""
_FLAT_LENGTHS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 1e4, 1e6, 1e9, 1e12)
"""Closely spaced near the point, so as not to step over the range where the model responds."""
_FLAT_ALONE = 4
"""Idle variables that are also moved one by one, after all have moved together."""
_WAY_BACK = (0.5, 0.9, 0.99, 0.999, 0.9999)
"""Shares of the way back from a plateau, whose edge may be orders of magnitude nearer to zero."""
_RAY_LENGTHS = np.logspace(-2, 15, 18)
"""In the largest size that the variables have had. Beyond the last, x itself is lost in rounding."""
_FAR_ENOUGH = 1e3
"""From this length on, a ray that has become level is taken to stay so."""
_OFF_THE_RAY = 0.1
"""The relative move to a feasible point that shows the constraints to block a ray."""
_EXTENSIONS, _KEEPS_PACE = np.logspace(1, 15, 15), 0.9
"""Multiples of a good step, and the share of a proportional gain that each must bring."""
_CLEARANCE_FACTORS, _MOST_CLEARANCES = np.logspace(2, 300, 150), 16
"""Multiples of a variable's distance from a bound, over the range of doubles; and how many variables."""
_CORRECTIONS = 6
"""Newton steps back to the active constraints. From an error of 0.3 they reach rounding."""
_ON_ROW = 4 * EPSILON
"""Relative to a row's summands. Of thousands of rows, some always keep a rounding error or two."""


class Flat(NamedTuple):
    """What was found by moving the variables that have no effect."""

    lower: Floats | None = None
    is_saturated: bool = False
    """Whether the objective stays level without end one way, though it responds the other way."""


@dataclass(frozen=True, eq=False)
class Probe:
    """Looks around the feasible point x, where the objective is `value` and its summands add up to `size`."""

    objective: Callable[[Floats], float]
    projector: Projector
    x: Floats
    value: float
    size: float
    lengths: Floats

    @property
    def _spans(self) -> Floats:
        return np.abs(self.x) + self.lengths

    @property
    def least_gain(self) -> float:
        return NEGLIGIBLE_GAIN * self.size

    def margin(self, x: Floats, value: float) -> float:
        """The least change of the objective at x that means anything. Cancellation in a term raises it."""
        shifts = _JITTER * x * np.random.default_rng(0).uniform(-1, 1, (_JITTERS, len(x)))
        errors = np.abs(
            [self.objective(x + shift) + self.objective(x - shift) - 2 * value for shift in shifts]
        )
        return self.least_gain + _NOISE_MARGIN * errors.max(where=np.isfinite(errors), initial=0)

    def is_lower(self, x: Floats, value: float) -> bool:
        gain = self.value - value
        return gain > self.least_gain and gain > self.margin(x, value)

    @cached_property
    def _own_margin(self) -> float:
        return self.margin(self.x, self.value)

    def _is_higher(self, value: float) -> bool:
        rise = value - self.value
        return rise > self.least_gain and rise > self._own_margin

    def visit(self, x: Floats) -> Visit:
        """A feasible point near x and the objective there, which is inf if there is none."""
        trial = self.projector.nearest(x, self.lengths)
        value = np.inf if trial is None else self.objective(trial)
        return x if trial is None else trial, np.inf if np.isnan(value) else value

    def _lower(self, visits: Iterable[Visit]) -> Floats | None:
        return next((trial for trial, value in visits if self.is_lower(trial, value)), None)

    def off_saddle(self, found: Optimality) -> Floats | None:
        """A clearly better feasible point along a direction that has no positive curvature."""
        visits = chain(
            (visit for doubt in found.doubts for visit in self._across(doubt, found)),
            (self._stepped(way, length, found) for length in _DOWNHILL_LENGTHS for way in found.downhills),
        )
        lower = self._lower(visits)
        return None if lower is None else self._extended(lower)

    def _stepped(self, way: Floats, length: float, found: Optimality) -> Visit:
        if not way.any():
            return self.x, self.value
        return self.visit(self.onto_active_rows(self.x + length * way / self._in_spans(way), found))

    def _in_spans(self, way: Floats) -> float:
        return np.max(np.abs(way) / self._spans)

    def _across(self, doubt: Doubt, found: Optimality) -> Iterator[Visit]:
        """Points on both sides of x, the far ones first; but none if near ones confirm a slight curvature.

        A long chain bends that softly, and to bring a far point back onto its rows is costly.
        """
        # Where both ways lead down, most models want the positive one.
        ways = sorted([doubt.way, -doubt.way], key=lambda way: -np.sum(way / self._spans))
        near: list[Visit] = []
        for length in _NEAR_LENGTHS:
            near += [self._stepped(way, length, found) for way in ways]
            values = [value for _, value in near[-2:]]
            if not all(map(self._is_higher, values)):
                break
            expected = doubt.curvature / 2 * (length / self._in_spans(doubt.way)) ** 2
            if max(values) - self.value <= _AS_EXPECTED * expected:
                if found.is_curved:
                    return
                break
        yield from (self._stepped(way, length, found) for length in _FAR_LENGTHS for way in ways)
        yield from near

    def _extended(self, lower: Floats) -> Floats:
        """Further the same way, while the gain keeps pace: rounding hides a long valley from the steps."""
        step, gain = lower - self.x, self.value - self.objective(lower)
        for length in _EXTENSIONS:
            trial, value = self.visit(self.x + length * step)
            if not self.value - value >= _KEEPS_PACE * length * gain:
                break
            lower = trial
        return lower

    def onto_active_rows(self, x: Floats, found: Optimality) -> Floats:
        """x, corrected to lie on the active constraints: their curvature may be all the gain of a step."""
        rows = self.projector.instance.constraints
        held = np.zeros(0, dtype=bool) if found.held is None else found.held[: len(rows)]
        for _ in range(_CORRECTIONS if held.any() else 0):
            point = rows.at(x)
            if np.all(np.abs(point.values[held]) <= _ON_ROW * point.magnitudes[held]):
                break
            normals = Normals(point.jacobian[held], self.lengths * found.free)
            if not (normals.are_finite and np.isfinite(point.values[held]).all()):
                break
            x = x - normals.step_for(point.values[held])
        return x

    def off_bounds(self, found: Optimality) -> Floats | None:
        """A clearly better point with one variable orders of magnitude off a bound that repels it."""
        for k in np.flatnonzero(found.clearances)[:_MOST_CLEARANCES]:
            best, lowest = self.x, self.value
            for factor in _CLEARANCE_FACTORS:
                x = self.x + factor * found.clearances * (np.arange(len(self.x)) == k)
                trial, value = self.visit(self.onto_active_rows(x, found))
                if value > lowest + self.least_gain:
                    break
                best, lowest = (trial, value) if value < lowest else (best, lowest)
            if self.is_lower(best, lowest):
                return best
        return None

    def is_level_along_step(self, found: Optimality) -> bool:
        """Whether the objective is the same at both ends of Newton's step, forwards and backwards."""
        if found.step is None:
            return False
        visits = (self.visit(self.onto_active_rows(self.x + way, found)) for way in (found.step, -found.step))
        return all(abs(value - self.value) <= ROUNDING * self.size for _, value in visits)

    def off_plateau(self, drifting: np.ndarray, start: Floats) -> Floats | None:
        """A clearly better point on the drifting variables' way back, to zero or to the start."""
        ways = [np.where(drifting, way, 0.0) for way in (-self.x, start - self.x)]
        return self._lower(
            self.visit(self.x + share * way) for way in ways if way.any() for share in _WAY_BACK
        )

    def across_flat(self, idle: np.ndarray) -> Flat:
        """Move the idle variables up, down and towards zero, by many orders of magnitude."""
        alone = np.flatnonzero(idle)[: _FLAT_ALONE if idle.sum() > 1 else 0]
        is_saturated = False
        for group in [idle, *(np.arange(len(idle)) == k for k in alone)]:
            up = group * (np.abs(self.x) + np.minimum(self.lengths, 1))  # a flat makes the lengths huge
            visits = [
                self.visit(self.x + step)
                for length in _FLAT_LENGTHS
                for step in (length * up, -length * up, group * self.x * (1 / (1 + length) - 1))
            ]
            lowest = min(visits, key=lambda visit: visit[1])
            if self.is_lower(*lowest):
                return Flat(lowest[0])
            changes = np.abs([value - self.value for _, value in visits]).reshape(len(_FLAT_LENGTHS), -1)
            responds = np.count_nonzero(np.isfinite(changes) & (changes > self.least_gain), axis=0) > 0
            if group is idle and not responds.any():
                break
            is_saturated |= responds[0] != responds[1] and not self._is_bounded(group, upwards=responds[1])
        return Flat(None, bool(is_saturated))

    def _is_bounded(self, group: np.ndarray, upwards: bool) -> bool:
        instance = self.projector.instance
        return bool(np.isfinite((instance.upper if upwards else instance.lower)[group]).all())

    def is_held_by_penalty(self, step: Floats) -> bool:
        """However weak it is, a penalty that grows along a ray wins in the end."""
        penalty = self.projector.instance.penalty
        far = penalty.at(self.x + _RAY_LENGTHS[-1] * step).values[0]
        return bool(far > penalty.at(self.x).values[0] + self.size)

    def along(self, direction: Floats, reach: Floats) -> tuple[bool, Floats | None]:
        """Whether a feasible ray from x never rises, far beyond all points seen; else a better point."""
        if not direction.any():
            return False, None
        unit = direction / np.max(np.abs(direction) / np.maximum(reach, np.minimum(self.lengths, 1)))
        if self.objective(self.x - unit) <= self.value + self.least_gain:
            return False, None  # flat both ways
        best, lowest, rounding = self.x, self.value, ROUNDING * self.size
        for length in _RAY_LENGTHS:
            trial = self.x + length * unit
            nearest, value = self.visit(trial)
            is_blocked = np.max(np.abs(nearest - trial) / (np.abs(trial) + self.lengths)) > _OFF_THE_RAY
            if is_blocked or value > lowest + rounding:
                return False, best if self.is_lower(best, lowest) else None
            if length >= _FAR_ENOUGH and value >= lowest - rounding:
                break
            best, lowest = nearest, value
        return not self.is_held_by_penalty(unit), None


def _occurrences(batch: Batch) -> Floats:
    return batch.diagonal([1.0] * len(batch.designs))


def occurs(instance: Instance) -> np.ndarray:
    """Which variables some term of the objective holds. A column of zeros holds none."""
    parts = (part for terms in instance.objective_terms for part in terms.everything.map(_occurrences))
    return sum(parts, np.zeros(instance.size)) > 0


def _leaves_range(tape: Tape, x: Floats, batch: Batch) -> bool:
    try:
        with np.errstate(all="raise", invalid="ignore"):
            tape.run(NUMPY, [*batch.arguments(x), *batch.constants])
    except FloatingPointError:
        return True
    return False


def leaves_range(terms: Terms, x: Floats) -> bool:
    """Whether a part of a term rounds to 0 or to ∞ at x, so that a vanishing derivative proves nothing."""
    outer = terms.outer
    tape = Tape([outer.expression], outer.arguments + outer.constants)
    return any(terms.everything.map(partial(_leaves_range, tape, x)))

"""Variables that run off along a curved valley, to infinity or to a point where the objective is undefined.

Steps crawl along such a valley. To see where it leads, one variable is moved by a large factor and held, and
Newton's method brings the others back to the floor, as for a profile likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shom_model.method.stopping.optimality import Optimality
from shom_model.method.stopping.probes import Probe
from shom_model.symbolic.evaluation.numeric import Floats, finite_or_zero

_FIRST_LOOK = 64
"""Epochs. Most runs end sooner. Later looks come at each doubling, so they cost a small share of a run."""
_EARLY_LOOKS = {16: 8.0, 32: 4.0}
"""Epochs, and the growth in the last doubling that earns a look by then. Few ordinary fits grow so fast."""
_STEADY = 1.25
"""The factor by which a variable must have moved in each of the last two doublings: as k^(1/3) does."""
_FAR_FROM_START = 1e3
"""The factor by which it must have moved since the start, if it has come to a halt."""
_STRIDE, _MOST_STRIDES = 4.0, 32
"""The factor of one move, short enough to predict the other variables; and enough moves for 1e19."""
_LEVEL_STRIDES = 3
"""Moves in a row that must leave the objective level. One alone may straddle a minimum."""
_WORTH_A_JUMP = 2
"""Moves downhill, after which the run goes on from there. Its own steps cover less in good time."""
_NEWTON_STEPS, _STEP_SHARES = 12, (1.0, 0.25, 0.05)
"""The effort to reach the floor. If that is not enough, nothing is concluded."""
_SEARCH_STEPS = 12
"""Of Brent's method for the bottom of a valley, which then has about six digits."""
_ASTRAY = 0.1
"""The relative miss of the held variable's target that shows the constraints to block it."""
_DEEP = 1e-100
"""The share of its distance from the limit at which a variable's slope is looked at one last time."""


class Lead(NamedTuple):
    """The variable that is moved. Each move multiplies its distance from `origin` by `factor`."""

    variable: int
    origin: float
    factor: float
    earlier: Floats
    """A point that the run has passed."""
    has_halted: bool = False


class Drift:
    """The run's start, and its points when the number of epochs was last a power of two."""

    saved = ("start", "marks", "epochs")

    def __init__(self, start: Floats, lower: Floats, upper: Floats) -> None:
        self.start, self.lower, self.upper = start, lower, upper
        self.marks: Floats = np.tile(start, (3, 1))
        """The last three, which span two doublings."""
        self.epochs = 0

    def note_epoch(self, x: Floats) -> list[Lead]:
        """The variables that are on a steady course, if it is time to look."""
        self.epochs += 1
        if self.epochs.bit_count() > 1:
            return []
        self.marks = np.vstack([self.marks[1:], x])
        if self.epochs >= _FIRST_LOOK:  # rounding may have halted a variable near its limit
            halted = [lead for lead in self.leads_at_halt(x) if lead.factor < 1]
            return self._leads(self.marks, _STEADY) or halted
        if self.epochs in _EARLY_LOOKS:
            leads = self._leads(self.marks[1:], _EARLY_LOOKS[self.epochs])
            return [lead for lead in leads if lead.factor > 1]
        return []

    def leads_at_halt(self, x: Floats) -> list[Lead]:
        # From a start of 0, any size would be infinitely far.
        path = np.array([np.where(self.start == 0, 1.0, self.start), x])
        return [lead._replace(has_halted=True) for lead in self._leads(path, _FAR_FROM_START)]

    def _leads(self, path: Floats, least: float) -> list[Lead]:
        """The variable that grew fastest along the path, and the one that neared a bound or 0 fastest."""
        x, leads = path[-1], []
        bounds = np.where(x - self.lower < self.upper - x, self.lower, self.upper)
        limits = np.where(np.abs(x - bounds) <= np.abs(x), bounds, 0.0)
        for origins, sign in ((0 * x, 1), (limits, -1)):
            rates = np.min(sign * np.diff(np.log(np.abs(path - origins)), axis=0), axis=0)
            k = int(np.argmax(finite_or_zero(rates)))
            if np.log(least) <= rates[k] < np.inf:
                leads.append(Lead(k, origins[k], _STRIDE**sign, path[-2]))
        return leads


class Floor(NamedTuple):
    """The best point for one value of the lead."""

    x: Floats
    value: float
    margin: float
    """The least change of the value that means anything."""


class Course(NamedTuple):
    """Where a valley leads. Unless it is endless, `last` is a far better point."""

    lead: Lead
    last: Floor
    is_endless: bool
    growing: np.ndarray


@dataclass(eq=False)
class Valley:
    probe: Probe
    examine: Callable[[Floats, int | None], Optimality]
    """At a point, with one variable held."""
    is_over: Callable[[], bool]
    """Whether the run has reached one of its limits."""
    lead: Lead

    def course(self) -> Course | None:
        """A run that still moves towards a finite limit is only helped along: its optimum may be tiny."""
        if self.lead.factor < 1 and np.isfinite(self.probe.objective(self._nearer(self.probe.x, 0.0))):
            return None  # the steps can reach that limit
        first = self._settled(self.probe.x, self.probe.value)
        if first is None:
            return None
        last, lowest, falls, level = first, first, 0, 0
        for floor in self._floors(first, self.lead.factor):
            if floor.value > lowest.value + floor.margin + lowest.margin:
                break
            if floor.value < lowest.value - floor.margin:
                lowest, falls, level = floor, falls + 1, 0
            else:
                level += 1
            last = floor
            if level == _LEVEL_STRIDES:
                break
        growing = (np.abs(last.x) > _STRIDE * np.abs(first.x)) & (last.x * first.x > 0)
        if level == _LEVEL_STRIDES and (falls or self._rises_behind(first)):
            if self.lead.factor > 1:
                is_endless = not self.probe.is_held_by_penalty(growing * first.x)
            else:
                is_endless = self.lead.has_halted and not self._turns_before_limit(lowest)
            if is_endless:
                return Course(self.lead, lowest, True, growing)
        is_far = falls >= _WORTH_A_JUMP and self.probe.is_lower(lowest.x, lowest.value)
        return Course(self.lead, self._bottom(lowest), False, growing) if is_far else None

    def _bottom(self, lowest: Floor) -> Floor:
        """The least floor within a stride. So far out, the valley may be too flat for the run's own steps."""
        from scipy import optimize

        floors = [lowest]

        def value(strides: float) -> float:
            floor = next(self._floors(lowest, _STRIDE**strides), None)
            floors.append(floor or lowest)
            return floor.value if floor else self.probe.value

        optimize.minimize_scalar(value, bounds=(-1, 1), options={"maxiter": _SEARCH_STEPS, "xatol": 0})
        return min(floors, key=lambda floor: floor.value)

    def _floors(self, floor: Floor, factor: float) -> Iterator[Floor]:
        """Ever further ones, until none is found."""
        k, origin, _, earlier, _ = self.lead
        for _ in range(_MOST_STRIDES):
            x, target = floor.x, origin + factor * (floor.x[k] - origin)
            strides = np.log(factor) / np.log(abs((x[k] - origin) / (earlier[k] - origin)))
            guesses = np.array(
                [
                    x,
                    x + (x - earlier) * (target - x[k]) / (x[k] - earlier[k]),
                    x * np.where(x * earlier > 0, x / earlier, 1.0) ** strides,
                ]
            )
            guesses[:, k] = target
            visits = [self.probe.visit(guess) for guess in guesses if np.isfinite(guess).all()]
            found = self._settled(*min(visits, key=lambda visit: visit[1]))
            if found is None or not abs(found.x[k] - target) <= _ASTRAY * abs(target - origin):
                return
            earlier, floor = x, found
            yield floor

    def _settled(self, x: Floats, value: float) -> Floor | None:
        """The floor below x, by Newton's method with the lead held."""
        for _ in range(_NEWTON_STEPS):
            if not np.isfinite(value) or self.is_over():
                return None
            found, margin = self.examine(x, self.lead.variable), self.probe.margin(x, value)
            if found.step is None:
                return None
            if found.decrement <= margin:
                return Floor(x, value, margin)
            trials = (self.probe.onto_active_rows(x + share * found.step, found) for share in _STEP_SHARES)
            visits = (visit for visit in map(self.probe.visit, trials) if visit[1] < value)
            x, value = next(visits, (x, np.inf))
        return None

    def _rises_behind(self, first: Floor) -> bool:
        """Whether the valley slopes at all. If not, the lead merely has no effect."""
        floors = self._floors(first, 1 / self.lead.factor)
        return any(floor.value > first.value + first.margin + floor.margin for floor in floors)

    def _nearer(self, x: Floats, share: float) -> Floats:
        k, origin, *_ = self.lead
        return np.where(np.arange(len(x)) == k, origin + share * (x - origin), x)

    def _turns_before_limit(self, floor: Floor) -> bool:
        """As x log x does, where the gain is too small for values to show."""
        k, near = self.lead.variable, self._nearer(floor.x, _DEEP)
        if not abs(self.probe.objective(near) - floor.value) <= _STRIDE * floor.margin:
            return False
        step = self.examine(near, None).step
        return step is not None and step[k] * (floor.x[k] - near[k]) > 0

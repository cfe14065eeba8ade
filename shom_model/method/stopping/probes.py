"""What derivatives at one point cannot tell, settled by values further out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from shom_model.method.starting.projector import Projector
from shom_model.method.stopping.optimality import Optimality
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.evaluation.graph_derivatives import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, NUMPY, Floats
from shom_model.symbolic.evaluation.tape import Tape

ROUNDING = 64 * EPSILON
"""The error to expect in the objective, relative to the size of its summands."""
NEGLIGIBLE_GAIN = 1e-11
"""A smaller relative gain may come from rounding or from a constraint's tolerance, and proves nothing."""


@dataclass(frozen=True, eq=False)
class Probe:
    """Looks around the feasible point x, where the objective is `value` and its summands add up to `size`."""

    objective: Callable[[Floats], float]
    projector: Projector
    x: Floats
    value: float
    size: float
    lengths: Floats

    def _lower(self, steps: Iterable[Floats]) -> Floats | None:
        for step in steps:
            trial = self.projector.nearest(self.x + step, self.lengths)
            if trial is not None and self.objective(trial) < self.value - NEGLIGIBLE_GAIN * self.size:
                return trial
        return None

    def off_saddle(self, found: Optimality) -> Floats | None:
        """A clearly better feasible point along a direction that has no positive curvature."""
        spans = np.abs(self.x) + self.lengths
        # Far out in a valley, x itself points along it more exactly than any eigenvector.
        lines = [*found.doubts, *[self.x] * bool(found.doubts)]
        # Where both ways lead down, most models want the positive one.
        pairs = [sorted([way, -way], key=lambda way: -np.sum(way / spans)) for way in lines]
        tries = [(way, length) for pair in pairs for length in (0.3, 0.03, 1e-3) for way in pair]
        # Negative curvature promises a gain, but the scales need not say how near.
        tries += [(way, length) for length in 0.2 ** np.arange(-3, 20) for way in found.downhills]
        steps = (length * way / np.max(np.abs(way) / spans) for way, length in tries if way.any())
        lower = self._lower(self._bent(step, found) for step in steps)
        return None if lower is None else self._extended(lower)

    def _extended(self, lower: Floats) -> Floats:
        """Further the same way, while the gain keeps pace: rounding hides a long valley from the steps."""
        step, gain = lower - self.x, self.value - self.objective(lower)
        for length in np.logspace(1, 15, 15):
            trial = self.projector.nearest(self.x + length * step, self.lengths)
            if trial is None or not self.value - self.objective(trial) >= 0.9 * length * gain:
                break
            lower = trial
        return lower

    def _bent(self, step: Floats, found: Optimality) -> Floats:
        """The step, corrected to stay on the active constraints: their curvature may be all the gain."""
        rows = self.projector.instance.constraints
        held, units = found.held[: len(rows)], self.lengths * found.free
        for _ in range(6 * bool(held.any())):
            point = rows.at(self.x + step)
            normals = dense(point.jacobian)[held] * units
            sizes = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
            if not np.isfinite(sizes + point.values[held]).all():
                break
            step = step - units * np.linalg.lstsq(normals / sizes[:, None], point.values[held] / sizes)[0]
        return step

    def off_plateau(self, drifting: np.ndarray, start: Floats) -> Floats | None:
        """A clearly better point on the drifting variables' way back, to zero or to the start."""
        ways = [np.where(drifting, way, 0.0) for way in (-self.x, start - self.x)]
        return self._lower(
            share * way for way in ways if way.any() for share in (0.5, 0.9, 0.99, 0.999, 0.9999)
        )

    def along(self, direction: Floats, reach: Floats) -> tuple[bool, Floats | None]:
        """Whether a feasible ray from x never rises, far beyond all points seen; else a better point."""
        if not direction.any():
            return False, None
        unit = direction / np.max(np.abs(direction) / np.maximum(reach, 1e-300))
        if self.objective(self.x - unit) <= self.value + NEGLIGIBLE_GAIN * self.size:
            return False, None  # flat both ways
        penalty = self.projector.instance.penalty
        # However weak it is, a penalty that grows wins in the end.
        is_held = penalty.at(self.x + 1e15 * unit).values[0] > penalty.at(self.x).values[0] + self.size
        best, lowest = None, self.value
        for length in np.logspace(-2, 15, 18):
            trial = self.x + length * unit
            nearest = self.projector.nearest(trial, self.lengths)
            if nearest is None or np.max(np.abs(nearest - trial) / (np.abs(trial) + self.lengths)) > 0.1:
                return False, best
            value, rounding = self.objective(nearest), ROUNDING * self.size
            if not value <= lowest + rounding:
                return False, best
            if length >= 1e3 and value >= lowest - rounding:
                break
            best, lowest = nearest if value < self.value - NEGLIGIBLE_GAIN * self.size else None, value
        return not is_held, None


def _underflows(tape: Tape, x: Floats, batch: Batch) -> bool:
    try:
        with np.errstate(all="ignore", under="raise", divide="raise"):
            tape.run(NUMPY, [*batch.arguments(x), *batch.constants])
    except FloatingPointError:
        return True
    return False


def underflows(terms: Terms, x: Floats) -> bool:
    """Whether a part of some term rounds to zero at x, so that a vanishing derivative proves nothing."""
    outer = terms.outer
    tape = Tape([outer.expression], outer.arguments + outer.constants)
    return any(terms.everything.map(partial(_underflows, tape, x)))

"""What derivatives at one point cannot tell, settled by values further out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shom_model.method.start import Projector
from shom_model.problem.terms import Terms
from shom_model.symbolic.numeric import EPSILON, NUMPY, Floats
from shom_model.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class Probe:
    """Looks around the feasible point x, where the objective is `value` and its summands add up to `size`."""

    objective: Callable[[Floats], float]
    projector: Projector
    x: Floats
    value: float
    size: float
    lengths: Floats

    def lower_point(self, directions: list[Floats]) -> Floats | None:
        """A clearly better feasible point along a direction without positive curvature: x is no minimum."""
        spans = np.abs(self.x) + self.lengths
        for direction in (d / np.max(np.abs(d) / spans) for d in directions if d.any()):
            for length in (0.3, -0.3, 0.03, -0.03, 1e-3, -1e-3):
                trial = self.projector.nearest(self.x + length * direction, self.lengths)
                if trial is not None and self.objective(trial) < self.value - 1e-11 * self.size:
                    return trial
        return None

    def never_rises(self, direction: Floats, reach: Floats) -> bool:
        """Whether the ray from x stays feasible and no higher than x, to far beyond anything visited."""
        if not direction.any():
            return False
        far = 1e3 / np.max(np.abs(direction) / np.maximum(reach, 1e-300))
        for length in far * np.logspace(-5, 0, 6):
            trial = self.x + length * direction
            nearest = self.projector.nearest(trial, self.lengths)
            if nearest is None or np.max(np.abs(nearest - trial) / (np.abs(trial) + self.lengths)) > 0.1:
                return False
            if not self.objective(nearest) <= self.value + 64 * EPSILON * self.size:
                return False
        return True


def underflows(terms: Terms, x: Floats) -> bool:
    """Whether a part of some term rounds to zero at x, so that a vanishing derivative proves nothing."""
    outer = terms.outer
    tape = Tape([outer.expression], outer.arguments + outer.constants)
    try:
        for batch in terms.everything.batches():
            with np.errstate(all="ignore", under="raise"):
                tape.run(NUMPY, [*batch.arguments(x), *batch.constants])
    except FloatingPointError:
        return True
    return False

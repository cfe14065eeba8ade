"""Feasible points near a given one."""

import time
from typing import Any

import numpy as np

from shom_model.caching import cached_property
from shom_model.method.starting.restoration import restored
from shom_model.problem.instance import Instance
from shom_model.subproblem import face
from shom_model.subproblem.sphere import sphere_of
from shom_model.surrogates.anchors import NormPower
from shom_model.surrogates.exact import ROW_ROUNDING, ExactPart, exact_part
from shom_model.surrogates.metric import Metric
from shom_model.surrogates.polynomial import zero_quadratic
from shom_model.surrogates.scales import Scales
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats

_BARRIER = 1e-2
"""Against half the squared distance, this weight keeps a point a tenth of a length from each limit."""
_MAY_BE_EMPTY = {"expect_infeasible_problem": "yes"}
"""Otherwise IPOPT can crawl for hundreds of iterations before it finds that no point is feasible."""


class Projector:
    """Measures distance in the `lengths` that it is given. Past the `deadline`, IPOPT gives up at once."""

    def __init__(self, instance: Instance, exact: ExactPart | None = None, deadline: float = np.inf) -> None:
        self.instance, self.deadline = instance, deadline
        self.exact = exact or exact_part(instance, with_penalty=False)
        self.sphere = sphere_of(self.exact)
        count = len(instance.constraints)
        self.limits = self.exact.row_lower[:count], self.exact.row_upper[:count]
        self.closest: Floats | None = None
        """Where IPOPT last failed: as a rule, a point that breaks the constraints as little as it can."""

    @property
    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    @cached_property
    def _solver(self) -> Any:
        from shom_model.subproblem.interior import IpoptSolver

        return IpoptSolver(self.exact, _MAY_BE_EMPTY, self.deadline)

    def violated(self, x: Floats) -> np.ndarray:
        rows, (lower, upper) = self.instance.constraints.at(x), self.limits
        margin = ROW_ROUNDING * rows.magnitudes
        with np.errstate(invalid="ignore"):
            return ~((rows.values >= lower - margin) & (rows.values <= upper + margin) & np.isfinite(margin))

    def nearest(self, x: Floats, lengths: Floats) -> Floats | None:
        """Near, though not exactly nearest if Gauss-Newton steps reach the set before IPOPT is asked."""
        x = np.clip(x, self.instance.lower, self.instance.upper)
        if not self.violated(x).any():
            return x
        if self.sphere is not None:
            return self.sphere.nearest(x) if (x != self.sphere.centre).any() else None
        found = restored(self.instance, self.violated, self.limits, x, lengths, is_patient=False)
        if found is not None:
            return found
        self._solver.sides = face.UNKNOWN
        solution = self._solver.solve(self._distance(x, lengths), x, False)
        self.closest = self._solver.last_point[: len(x)] if solution.failure else self.closest
        return None if solution.failure else solution.x

    def far_off(self, x: Floats, lengths: Floats) -> Floats | None:
        """A feasible point that may be many orders of magnitude away, beyond the reach of any one scale."""
        x = np.clip(x, self.instance.lower, self.instance.upper)
        return restored(self.instance, self.violated, self.limits, x, lengths, is_patient=True)

    def inside(self, x: Floats, lengths: Floats) -> Floats | None:
        """A point near the feasible x that stands off all bounds and inequalities, if there is room."""
        found = self._solver.interior_point(self._distance(x, lengths), x, _BARRIER)
        return None if found is None else self.nearest(found, lengths)

    def _distance(self, x: Floats, lengths: Floats) -> Surrogate:
        curvatures = lengths**-2.0
        distance = NormPower(x[None], np.ones(1), 2, Metric(curvatures))
        return Surrogate(
            zero_quadratic(x), (distance,), self.exact, Scales(1.0, np.zeros(0), 0 * x, curvatures)
        )

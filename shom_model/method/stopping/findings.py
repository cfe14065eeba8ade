"""What one check finds out about the latest iterate. The costly parts are computed when first asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shom_model.method.planning.plan import Plan
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.divergence import Divergence
from shom_model.method.stopping.optimality import Optimality, examine
from shom_model.method.stopping.probes import NEGLIGIBLE_GAIN, Probe
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import TINY, Floats

_MOVING = 1e-4
"""Newton's step, relative to a variable, from which that variable counts as still on its way."""


def optimality_at(plan: Plan, state: State, scales: Scales) -> Optimality:
    terms = plan.instance.terms if plan.differentiates_terms else None
    state.evaluations += terms.count if terms else 0
    return examine(terms, plan.exact, state.x, state.multipliers, scales, state.reach, plan.options.tol)


@dataclass(eq=False)
class Findings:
    plan: Plan
    state: State
    scales: Scales
    projector: Projector
    divergence: Divergence
    failure: str
    """Why the last subproblem failed, if it did."""
    may_restart: bool
    is_stuck: bool = False
    """Whether the conditions do not hold, and no further step can be expected to help."""

    @property
    def tol(self) -> float:
        return self.plan.options.tol

    @cached_property
    def optimality(self) -> Optimality:
        return optimality_at(self.plan, self.state, self.scales)

    @cached_property
    def drop(self) -> float:
        """What the objective has gained since the last start."""
        return max(self.state.first_value - self.state.value, 0.0)

    @cached_property
    def error(self) -> float:
        """A small residual is not enough on a plateau or in a narrow valley, where Newton's step is long."""
        found = self.optimality
        promised = max(found.decrement, 0.0) / max(found.size + self.tol * self.drop, TINY)
        return max(found.residual, float(np.max(found.step_sizes)), promised)

    @property
    def is_accurate(self) -> bool:
        return not self.error > self.tol

    @property
    def is_roughly_accurate(self) -> bool:
        """As good as rounding allows at a flat minimum, which values locate only to the root of `tol`."""
        return not (self.optimality.residual > self.tol or self.error > np.sqrt(self.tol))

    @cached_property
    def _probe(self) -> Probe:
        state, size = self.state, self.optimality.size
        return Probe(state.objective, self.projector, state.x, state.value, size, self.scales.lengths)

    @cached_property
    def _moving(self) -> np.ndarray:
        return np.broadcast_to(self.optimality.step_sizes > _MOVING, len(self.state.x))

    @cached_property
    def far_out(self) -> tuple[Floats | None, Floats | None]:
        """When Newton's step stays long on a flat objective: a ray without a minimum, or a better point."""
        found, state = self.optimality, self.state
        is_spent = self.is_stuck or found.decrement <= NEGLIGIBLE_GAIN * (self.drop + found.size)
        if self.is_accurate or not is_spent:
            return None, None
        rays = [np.where(self._moving, found.step, 0.0)] if found.step is not None else []
        rays += [state.x] if found.step is None or self._moving.any() else []
        lower = None
        for ray in rays:
            is_endless, point = self._probe.along(ray, state.reach)
            if is_endless:
                return ray, None
            lower = point if lower is None else lower
        return None, lower

    @cached_property
    def better_point(self) -> Floats | None:
        """A clearly better feasible point: far out, back off a plateau, or off a saddle."""
        ray, lower = self.far_out
        if lower is None and not self.is_accurate:
            lower = self._probe.off_plateau(self._moving, self.state.first)
        return self._probe.off_saddle(self.optimality) if lower is None and ray is None else lower

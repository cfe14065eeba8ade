"""What one check finds out about the latest iterate. The costly parts are computed when first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from shom_model.caching import cached_property
from shom_model.method.planning.plan import Plan
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.divergence import Divergence
from shom_model.method.stopping.ending import limit_reached
from shom_model.method.stopping.optimality import Examination, Optimality
from shom_model.method.stopping.probes import NEGLIGIBLE_GAIN, Flat, Probe, occurs
from shom_model.method.stopping.valley import Course, Lead, Valley
from shom_model.problem.rows.hessians import KeptHessian
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import TINY, Floats

_MOVING = 1e-4
"""Newton's step, relative to a variable, from which that variable counts as still on its way."""
_REFINEMENTS = 5
"""Newton steps on a point that is nearly optimal. One or two may go into finding the active set."""
_WORTH_OF_VIOLATION = 2.5
"""Times its multiplier. Where two limits touch, x is off by the root of the violation, which is worth 2."""


def examination(
    plan: Plan,
    state: State,
    scales: Scales,
    x: Floats,
    is_last_resort: bool = False,
    kept: Sequence[KeptHessian] = (),
) -> Examination:
    sums = plan.instance.objective_terms if plan.differentiates_terms else []
    state.evaluations += sum(terms.count for terms in sums)
    return Examination(
        sums,
        plan.exact,
        x,
        state.multipliers,
        scales,
        state.reach,
        state.first,
        plan.options.tol,
        is_last_resort,
        kept,
    )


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
    leads: list[Lead] = field(default_factory=list)
    """The variables that may be running off."""
    is_last_resort: bool = False
    """Whether the iterate was put there by this check, and has no multipliers from a subproblem."""

    @property
    def tol(self) -> float:
        return self.plan.options.tol

    @cached_property
    def optimality(self) -> Optimality:
        examine = partial(examination, self.plan, self.state, self.scales, self.state.x, self.is_last_resort)
        sums = (part for part in self.plan.sums if len(part.instance.terms.outer.arguments) == 1)
        kept = [each for part in sums if part.instance.use.row is None for each in part.kept_hessians]
        found = examine(kept).result()
        # A lower bound on the Hessian settles the matter only if it is clearly positive.
        return examine().result() if kept and found.doubts else found

    @cached_property
    def drop(self) -> float:
        """What the objective has gained since the last start."""
        return max(self.state.first_value - self.state.value, 0.0)

    @cached_property
    def error(self) -> float:
        """A small residual is not enough on a plateau or in a narrow valley, where Newton's step is long."""
        found = self.optimality
        if not np.isfinite(self.state.value):
            return np.inf
        promised = max(found.decrement, 0.0) / max(found.size + self.tol * self.drop, TINY)
        return max(found.residual, float(np.max(found.step_sizes)), promised)

    @property
    def is_accurate(self) -> bool:
        return self.error <= self.tol

    @property
    def is_roughly_accurate(self) -> bool:
        """As good as rounding allows at a flat minimum, which values locate only to the root of `tol`."""
        return self.optimality.residual <= self.tol and self.error <= np.sqrt(self.tol)

    @cached_property
    def _probe(self) -> Probe:
        state, size = self.state, self.optimality.size
        return Probe(state.objective, self.projector, state.x, state.value, size, self.scales.lengths)

    def _gain_by_violation(self, x: Floats) -> float:
        """What x may gain by breaking the constraints within their tolerance."""
        exact = self.plan.exact
        return _WORTH_OF_VIOLATION * float(
            np.abs(self.optimality.multipliers) @ exact.violations(exact.lift(x))
        )

    @property
    def has_lost_ground(self) -> bool:
        """Whether the run has seen a clearly better point."""
        state = self.state
        if not np.isfinite(state.value):
            return True
        best = state.best_value + NEGLIGIBLE_GAIN * self.drop + self._gain_by_violation(state.best)
        return state.value - best > self._probe.least_gain and (
            state.value - best > self._probe.margin(state.best, state.best_value)
        )

    def moved_to(self, x: Floats, value: float) -> "Findings":
        """Make x the iterate. What has not been asked of these findings yet is then void."""
        self.state.x, self.state.value = x, value
        return replace(self, is_last_resort=True)

    def refined(self) -> "Findings":
        """At a point that meets the conditions, if a few Newton steps on them reach one; else these findings.

        A subproblem is solved to an accuracy that its largest numbers set, which a coordinate near zero or a
        small multiplier may not have.
        """
        state, probe = self.state, self._probe
        if not self.optimality.decrement <= np.sqrt(self.tol) * (probe.size + self.drop):
            return self
        ceiling = probe.value + probe.least_gain + self._gain_by_violation(probe.x)
        # The last step may have ended on a bound with an infinite slope, just beyond the point before it.
        x, value = probe.visit(state.centre) if self.optimality.is_steep else (probe.x, probe.value)
        latest = self.moved_to(x, value)
        for _ in range(_REFINEMENTS):
            found = latest.optimality
            if latest.is_roughly_accurate or found.step is None:
                break
            x, value = probe.visit(probe.onto_active_rows(state.x + found.step, found))
            if value > ceiling:
                break
            latest = self.moved_to(x, value)
        if state.value <= ceiling and latest.is_roughly_accurate:
            return latest
        state.x, state.value = probe.x, probe.value
        return self

    @cached_property
    def is_settled(self) -> bool:
        """Roughly accurate; or stationary, with a long Newton step only among points that are as good."""
        found = self.optimality
        is_stationary = found.residual <= self.tol and np.isfinite(self.state.value)
        return self.is_roughly_accurate or (is_stationary and self._probe.is_level_along_step(found))

    @cached_property
    def moving(self) -> np.ndarray:
        return np.broadcast_to(self.optimality.step_sizes > _MOVING, len(self.state.x))

    @cached_property
    def far_out(self) -> tuple[Floats | None, Floats | None]:
        """When Newton's step stays long on a flat objective: a ray without a minimum, or a better point."""
        found, state = self.optimality, self.state
        is_spent = self.is_stuck or found.decrement <= NEGLIGIBLE_GAIN * (self.drop + found.size)
        if self.is_accurate or not is_spent:
            return None, None
        rays = [np.where(self.moving, found.step, 0.0)] if found.step is not None else []
        rays += [state.x] if found.step is None or self.moving.any() else []
        lower = None
        for ray in rays:
            is_endless, point = self._probe.along(ray, state.reach)
            if is_endless:
                return ray, None
            lower = point if lower is None else lower
        return None, lower

    @cached_property
    def course(self) -> Course | None:
        """Where a curved valley leads, if the run is in one."""
        plan, state = self.plan, self.state
        if not self.leads or self.is_roughly_accurate or self.far_out[0] is not None:
            return None

        def examine(x: Floats, pinned: int | None) -> Optimality:
            return examination(plan, state, self.scales, x, is_last_resort=True).result(pinned)

        def is_over() -> bool:
            return limit_reached(plan.options, state) is not None

        courses = (Valley(self._probe, examine, is_over, lead).course() for lead in self.leads)
        return next(filter(None, courses), None)

    @cached_property
    def idle(self) -> np.ndarray:
        """The variables of the terms that have no effect here, though the objective is not 0."""
        found, instance = self.optimality, self.plan.instance
        idle = found.idle & (instance.lower < instance.upper) & (found.size > 0)
        return idle & occurs(instance) if idle.any() else idle

    @cached_property
    def flat(self) -> Flat:
        return self._probe.across_flat(self.idle) if self.idle.any() else Flat()

    @cached_property
    def better_point(self) -> Floats | None:
        """A clearly better feasible point: far out, off a plateau, a saddle or a bound, or across a flat."""
        ray, lower = self.far_out
        if lower is None and not self.is_accurate:
            lower = self._probe.off_plateau(self.moving, self.state.first)
        if lower is None and ray is None:
            lower = self._probe.off_saddle(self.optimality)
        if lower is None:
            lower = self._probe.off_bounds(self.optimality)
        return self.flat.lower if lower is None else lower

"""The surrogate as a run keeps it: each term's polynomial and anchor, the constants and the metric."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shom_model.method.planning.plan import Plan
from shom_model.method.regulariser.constants import Evidence
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.schedule import Epoch, Report
from shom_model.subproblem.solution import Solution
from shom_model.surrogates.anchors import Anchors
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.scales import Scales, survey
from shom_model.surrogates.surrogate import Surrogate

_BACK_OFF = 1e-3
"""The share of a step that is given up where it ends on an infinite slope: little, but far above rounding."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A batch of terms, expanded at an iterate that has not been judged yet."""

    draw: Draw
    expansion: Expansion


class Model:
    saved = ("draws",)

    def __init__(self, plan: Plan, state: State, projector: Projector) -> None:
        self.plan, self.state, self.projector = plan, state, projector
        self.sweep = plan.sampler.sweep
        self.draws = 0
        self._has_drawn = False
        """Whether the last accepted trial counted as a draw."""
        # A start that the user chose is worth more than the head start of stepping after one block.
        self._may_grow = plan.may_start_with_one_block and not state.x.any()

    def begin(self) -> None:
        state, plan = self.state, self.plan
        scales, surveyed = survey(plan.instance, state.x)
        state.evaluations += surveyed * plan.differentiates_terms
        self.metric = plan.metric_rule(scales)
        self.constants = plan.constants_rule(scales, self.metric.norm)
        self.anchors = Anchors(plan.unit_weights(self.metric.norm), plan.instance.size)
        state.is_trusted = bool(self.draws or not self._may_grow)

    @property
    def scales(self) -> Scales:
        return self.metric.scales

    @property
    def parts(self) -> dict[str, Any]:
        parts = {"anchors": self.anchors, "constants": self.constants, "metric": self.metric}
        return {"model": self, "family": self.plan.family, **parts}

    def draw(self) -> Draw:
        sampler = self.plan.sampler
        return sampler.everything if self.state.is_trusted else sampler.draw(self.draws)

    def expand(self, draw: Draw) -> Trial:
        """At the latest iterate; or just short of it, if only the slope is infinite there, as for √x at 0."""
        state = self.state
        for may_back_off in (self.constants.adapts and not state.is_trusted, False):
            expansion = self.plan.family.expand(draw, state.x, self.metric.follows_iterates)
            state.evaluations += sum(map(len, draw.selections))
            if expansion.is_finite or not (may_back_off and np.isfinite(expansion.size)):
                break
            short = self.projector.nearest(
                state.x + _BACK_OFF * (state.centre - state.x), self.scales.lengths
            )
            state.step_back(state.x if short is None else short)
        return Trial(draw, expansion)

    def accepts(self, trial: Trial) -> bool:
        state, draw = self.state, trial.draw
        if state.is_trusted:
            return trial.expansion.is_finite
        regulariser = None
        if self.anchors.are_placed(draw.units):
            regulariser = self.anchors.regulariser(1.0, self.plan.power, self.metric.norm, draw.units)
        share = sum(selection.share for selection in draw.selections)
        return self.constants.accepts(Evidence(trial.expansion, share, regulariser, state.x, state.reach))

    def move_anchors(self, trial: Trial) -> None:
        state = self.state
        self.plan.family.accept(trial.draw, trial.expansion)
        self.anchors.move(trial.draw.units, state.x)
        self._has_drawn = not state.is_trusted or self.sweep == 1
        self.draws += self._has_drawn
        state.accept()
        self.metric.follow(trial.expansion, state.reach)

    def surrogate(self) -> Surrogate:
        plan = self.plan
        regulariser = self.anchors.regulariser(self.constants.value, plan.power, self.metric.norm)
        regularisers = (regulariser,) * plan.has_regulariser
        return Surrogate(plan.family.polynomial(self.state.centre), regularisers, plan.exact, self.scales)

    def review(self, was_accepted: bool, surrogate: Surrogate, solution: Solution) -> Report:
        """Tell the constants how the subproblem went and, after an epoch, how the objective did."""
        state = self.state
        decrease = surrogate.value(state.centre) - state.surrogate_value
        can_go_on = self.constants.note_subproblem(decrease, bool(solution.failure))
        failure = solution.failure
        if not was_accepted and (state.is_trusted or not self.constants.adapts):
            can_go_on, failure = False, "the term is not finite at its solution"
        step = state.x, state.centre
        ends_epoch = self.sweep == 1 or (was_accepted and self._has_drawn and self.draws % self.sweep == 0)
        epoch = self._end_epoch() if ends_epoch else None
        is_complete = not state.is_trusted and (
            self.draws >= self.sweep or self.anchors.are_placed(self.plan.sampler.everything.units)
        )
        return Report(*step, epoch, is_complete, can_go_on, failure)

    def _end_epoch(self) -> Epoch:
        """Go back to the best point if the constants find that this epoch lost ground."""
        state = self.state
        best, best_value = state.best, state.best_value
        state.record()
        gain, size = (
            best_value - state.value,
            abs(state.first_value - state.best_value) + abs(state.best_value),
        )
        stands = self.constants.accepts_epoch(gain, size)
        if not stands:
            state.restart_at(best, best_value)
        return Epoch(gain, size, stands)

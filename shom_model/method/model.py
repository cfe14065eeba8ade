"""The surrogate as a run keeps it: a majorant for each sum added to the objective or an inequality."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shom_model.method.majorant import Majorant
from shom_model.method.planning.plan import Plan
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.schedule import Epoch, Report
from shom_model.subproblem.solution import Solution
from shom_model.surrogates.exact import ROW_ROUNDING
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.scales import Scales, joint_scales, survey
from shom_model.surrogates.surrogate import ModelSource, Surrogate, joint_model
from shom_model.symbolic.evaluation.numeric import Floats

_BACK_OFF = 1e-3
"""The share of a step that is given up where it ends on an infinite slope: little, but far above rounding."""
_WARM_UP = 1 / 3
"""The epochs spent on the first automatic block, so that the others are not expanded far from the end."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A batch of each sum's terms, expanded at an iterate that has not been judged yet."""

    draws: list[Draw]
    expansions: list[Expansion]


class Model:
    saved = ("draws", "is_refused")

    def __init__(self, plan: Plan, state: State, projector: Projector) -> None:
        self.plan, self.state, self.projector = plan, state, projector
        self.sweep = max(part.sampler.sweep for part in plan.sums)
        """The number of draws in an epoch."""
        self.draws = 0
        self.is_refused = False
        """Whether the last subproblem's solution broke a constraint, so that it needs no expanding."""
        self._has_drawn = False
        """Whether the last accepted trial counted as a draw."""
        # A start that the user chose is worth more than the head start of stepping after one block.
        self._starts_with_one_block = plan.may_start_with_one_block and not state.x.any()
        self._warm_up = int(_WARM_UP * self.sweep) * (
            self._starts_with_one_block and plan.options.batch_size is None
        )
        """The first steps, which all renew the first block."""

    def begin(self) -> None:
        state, sums = self.state, self.plan.sums
        scales, surveyed = survey([part.instance for part in sums], state.x)
        state.evaluations += surveyed * self.plan.differentiates_terms
        self.majorants = [Majorant(*pair, self.sweep) for pair in zip(sums, scales, strict=True)]
        self._in_objective = [majorant for majorant in self.majorants if majorant.use.row is None]
        self._in_constraints = self.majorants[len(self._in_objective) :]
        self._adapts = any(majorant.constants.adapts for majorant in self.majorants)
        state.is_trusted, self.is_refused = bool(self.draws or not self._starts_with_one_block), False

    @property
    def scales(self) -> Scales:
        return joint_scales([majorant.metric.scales for majorant in self._in_objective])

    @property
    def parts(self) -> dict[str, Any]:
        numbered = enumerate(majorant.parts for majorant in self.majorants)
        return {"model": self} | {
            f"{name}{k or ''}": part for k, own in numbered for name, part in own.items()
        }

    def draw(self) -> list[Draw]:
        samplers = [] if self.is_refused else [part.sampler for part in self.plan.sums]
        return [each.everything if self.state.is_trusted else each.draw(self.draws) for each in samplers]

    def expand(self, draws: list[Draw]) -> Trial:
        """At the latest iterate; or just short of it, if only the slope is infinite there, as for √x at 0."""
        state = self.state
        for may_back_off in (self._adapts and not state.is_trusted, False):
            found = [m.expand(draw, state) for m, draw in zip(self.majorants, draws, strict=False)]
            has_values = all(np.isfinite(expansion.size) for expansion in found)
            if all(expansion.is_finite for expansion in found) or not (may_back_off and has_values):
                break
            wanted = state.x + _BACK_OFF * (state.centre - state.x)
            short = self.projector.nearest(wanted, self.scales.lengths)
            state.step_back(state.x if short is None else short)
        return Trial(draws, found)

    def _by_sum(self, trial: Trial) -> Iterator[tuple[Majorant, Draw, Expansion]]:
        return zip(self.majorants, trial.draws, trial.expansions, strict=True)

    def accepts(self, trial: Trial) -> bool:
        if self.is_refused or self.state.is_trusted:
            return not self.is_refused and all(expansion.is_finite for expansion in trial.expansions)
        # Each sum learns from its own terms, also where another rejects the step.
        verdicts = [m.accepts(draw, expansion, self.state) for m, draw, expansion in self._by_sum(trial)]
        return all(verdicts)

    def move_anchors(self, trial: Trial) -> None:
        is_warming_up = self.state.iterations < self._warm_up
        self._has_drawn = not (self.state.is_trusted or is_warming_up) or self.sweep == 1
        self.draws += self._has_drawn
        self.state.accept()
        for majorant, draw, expansion in self._by_sum(trial):
            majorant.move_anchors(draw, expansion, self.state)

    def _surrogate(self) -> Surrogate:
        centre, exact = self.state.centre, self.plan.exact
        if self._in_constraints:
            models = {
                m.use.source: ModelSource(m.model(centre), m.use.source)
                for m in self._in_constraints
                if m.use.source
            }
            exact = replace(exact, rows=exact.rows.with_sources(models))
        model = joint_model([majorant.model(centre) for majorant in self._in_objective])
        return Surrogate(model.polynomial, model.regularisers, exact, self.scales, self.plan.coupling)

    def surrogate(self) -> Surrogate:
        """Its constraints hold at the centre: a sum whose old anchors prevent that is renewed whole."""
        surrogate, state = self._surrogate(), self.state
        sampled = [majorant for majorant in self._in_constraints if majorant.plan.sampler.sweep > 1]
        stale = self._violated_more(sampled, surrogate, state.centre, in_surrogate=True)
        for majorant in stale:
            everything = majorant.plan.sampler.everything
            majorant.move_anchors(everything, majorant.expand(everything, state), state)
        return self._surrogate() if stale else surrogate

    def _violated_more(
        self, majorants: list[Majorant], surrogate: Surrogate, x: Floats, in_surrogate: bool
    ) -> list[Majorant]:
        """Those whose constraint is violated more in the surrogate than in truth; or else the reverse."""
        if not majorants:
            return []
        z = surrogate.exact.lift(x)
        excess = (surrogate.exact.violations(z) - self.plan.exact.violations(z)) * (1 if in_surrogate else -1)
        is_within = excess <= ROW_ROUNDING * surrogate.exact.rows.at(z).magnitudes
        return [majorant for majorant in majorants if not is_within[majorant.use.row]]

    def review(self, was_accepted: bool, surrogate: Surrogate, solution: Solution) -> Report:
        """Tell the constants how the subproblem went and, after an epoch, how the objective did."""
        state, failure = self.state, solution.failure
        decrease = (surrogate.value(state.centre) - state.surrogate_value) / len(self._in_objective)
        may_go_on = [
            majorant.constants.note_subproblem(decrease, bool(failure)) for majorant in self.majorants
        ]
        if not was_accepted and (state.is_trusted or not self._adapts):
            may_go_on, failure = [False], "the term is not finite at its solution"
        step = state.x, state.centre
        broken = self._violated_more(self._in_constraints, surrogate, state.x, in_surrogate=False)
        self.is_refused = bool(broken)
        if broken:
            may_go_on += [majorant.note_violation(state.x) for majorant in broken]
            row = self.plan.instance.declaration.constraints.rows[broken[0].use.row or 0]
            state.step_back()
            return Report(*step, None, False, all(may_go_on), f"its solution breaks {row}, so M is too small")
        ends_epoch = self.sweep == 1 or (was_accepted and self._has_drawn and self.draws % self.sweep == 0)
        epoch = self._end_epoch() if ends_epoch else None
        is_complete = self.draws >= self.sweep or all(majorant.is_complete for majorant in self.majorants)
        return Report(*step, epoch, is_complete and not state.is_trusted, all(may_go_on), failure)

    def _end_epoch(self) -> Epoch:
        """Go back to the best point if the constants find that this epoch lost ground."""
        state = self.state
        best, best_value = state.best, state.best_value
        state.record()
        gain = best_value - state.value
        size = abs(state.first_value - state.best_value) + abs(state.best_value)
        verdicts = [majorant.constants.accepts_epoch(gain, size) for majorant in self._in_objective]
        if not all(verdicts):
            state.restart_at(best, best_value)
        return Epoch(gain, size, all(verdicts))

"""The surrogate of one sum as a run keeps it: its polynomials and anchors, its constants and its metric."""

from typing import Any

from shom_model.method.planning.sum_plan import SumPlan
from shom_model.method.regulariser.constants import Evidence
from shom_model.method.state import State
from shom_model.surrogates.anchors import Anchors
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.scales import Scales
from shom_model.surrogates.surrogate import SumModel
from shom_model.symbolic.evaluation.numeric import Floats


class Majorant:
    def __init__(self, plan: SumPlan, scales: Scales, sweep: int) -> None:
        """`sweep` is the number of steps in an epoch of the run."""
        self.plan, self.use = plan, plan.instance.use
        self.metric = plan.metric_rule(scales, sweep)
        self.constants = plan.constants_rule(scales, self.metric.norm, sweep)
        self.anchors = Anchors(plan.unit_weights(self.metric.norm), plan.instance.size, plan.sampler.members)

    @property
    def parts(self) -> dict[str, Any]:
        rules = {"constants": self.constants, "metric": self.metric}
        return {"family": self.plan.family, "anchors": self.anchors, **rules}

    @property
    def is_complete(self) -> bool:
        return self.anchors.are_placed(self.plan.sampler.everything.units)

    def expand(self, draw: Draw, state: State) -> Expansion:
        state.evaluations += sum(map(len, draw.selections))
        return self.plan.family.expand(draw, state.x, self.metric.follows_iterates)

    def accepts(self, draw: Draw, expansion: Expansion, state: State) -> bool:
        regulariser = None
        if self.anchors.are_placed(draw.units):
            regulariser = self.anchors.regulariser(1.0, self.plan.power, self.metric.norm, draw.units)
        share = sum(selection.share for selection in draw.selections)
        return self.constants.accepts(Evidence(expansion, share, regulariser, state.x, state.reach))

    def move_anchors(self, draw: Draw, expansion: Expansion, state: State) -> None:
        self.plan.family.accept(draw, expansion)
        self.anchors.move(draw.units, state.x)
        self.metric.follow(expansion, state.reach)

    def model(self, centre: Floats) -> SumModel:
        regulariser = self.anchors.regulariser(self.constants.value, self.plan.power, self.metric.norm)
        return SumModel(self.plan.family.polynomial(centre), (regulariser,) * self.plan.has_regulariser)

    def note_violation(self, x: Floats) -> bool:
        """The sum is above its surrogate at x, and breaks its constraint. Says whether to try again."""
        assert self.use.source is not None
        remainder = self.use.source.at(x).values[0] - self.plan.family.polynomial(x).value(x)
        spread = self.anchors.regulariser(1.0, self.plan.power, self.metric.norm).value(x)
        return self.constants.note_violation(remainder, spread)

"""The stopping test as the loop sees it: after each step, go on, restart from a point, or end."""

from typing import Any

import numpy as np

from shom_model.method.planning.plan import Plan
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.divergence import Divergence
from shom_model.method.stopping.ending import GoOn, Verdict
from shom_model.method.stopping.findings import Findings
from shom_model.method.stopping.probes import ROUNDING
from shom_model.method.stopping.schedule import CheckSchedule, Report, relative_move
from shom_model.method.stopping.verdict import verdict
from shom_model.surrogates.scales import Scales

_MOST_STARTS = 12
"""After this many, new scales alone are no reason for another: the run would restart for ever."""


class Stopping:
    saved = ("checked_value", "starts")

    def __init__(self, plan: Plan, state: State, projector: Projector) -> None:
        self.plan, self.state, self.projector = plan, state, projector
        self.checked_value = np.inf
        """The objective at the last check."""
        self.starts = 0

    def begin(self, scales: Scales, sweep: int) -> None:
        self.starts += 1
        self.schedule = CheckSchedule(sweep, self.plan.options.order, self.plan.options.tol)
        if not self.state.iterations:
            self.divergence = Divergence(self.state, scales)

    @property
    def parts(self) -> dict[str, Any]:
        return {"stopping": self, "schedule": self.schedule, "divergence": self.divergence}

    def verdict(self, report: Report, scales: Scales) -> Verdict:
        if report.epoch is not None and (found := self.divergence.verdict(self.state, scales)):
            return found
        move = relative_move(report, scales, self.state.reach)
        if not report.can_go_on or (report.is_complete and self.schedule.is_due(move, report.epoch)):
            return self._check(report, scales)
        return GoOn()

    def _check(self, report: Report, scales: Scales) -> Verdict:
        value, may_restart = self.state.current_value(), self.starts < _MOST_STARTS
        findings = Findings(
            self.plan, self.state, scales, self.projector, self.divergence, report.failure, may_restart
        )
        is_flat = not value < self.checked_value - ROUNDING * findings.optimality.size
        self.checked_value = value
        if not findings.is_accurate:
            findings.is_stuck = self.schedule.is_hopeless(findings.error, is_flat) or not report.can_go_on
        return verdict(findings)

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
from shom_model.method.stopping.valley import Drift, Lead
from shom_model.method.stopping.verdict import verdict
from shom_model.surrogates.scales import Scales

_MOST_STARTS = 12
"""After this many, new scales alone are no reason for another: the run would restart for ever."""


class Stopping:
    saved = ("checked_value", "starts")

    def __init__(self, plan: Plan, state: State, projector: Projector) -> None:
        self.plan, self.state, self.projector = plan, state, projector
        self.checked_value = np.inf
        """The least objective at a check since the last start."""
        self.starts = 0

    def begin(self, scales: Scales, sweep: int) -> None:
        self.starts += 1
        self.checked_value = np.inf
        self.schedule = CheckSchedule(sweep, self.plan.options.order, self.plan.options.tol)
        if not self.state.iterations:
            self.divergence = Divergence(self.state, scales)
            self.drift = Drift(self.state.x, self.plan.instance.lower, self.plan.instance.upper)

    @property
    def parts(self) -> dict[str, Any]:
        return {
            "stopping": self,
            "schedule": self.schedule,
            "divergence": self.divergence,
            "drift": self.drift,
        }

    def verdict(self, report: Report, scales: Scales) -> Verdict:
        if report.epoch is not None and (found := self.divergence.verdict(self.state, scales)):
            return found
        may_look = report.epoch is not None and self.plan.may_follow_valleys
        leads = self.drift.note_epoch(self.state.x) if may_look else []
        move = relative_move(report, scales, self.state.reach)
        is_due = not report.can_go_on or (report.is_complete and self.schedule.is_due(move, report.epoch))
        if not (is_due or leads) or self.projector.is_late:
            return GoOn()
        answer = self._check(report, scales, leads)
        # Past the deadline IPOPT gives up at once, so a search that found nothing has shown nothing.
        return GoOn() if self.projector.is_late else answer

    def _check(self, report: Report, scales: Scales, leads: list[Lead]) -> Verdict:
        state, may_restart = self.state, self.starts < _MOST_STARTS
        value = state.current_value()
        findings = Findings(
            self.plan,
            state,
            scales,
            self.projector,
            self.divergence,
            report.failure,
            may_restart,
            leads=leads,
        )
        is_flat = not value < self.checked_value - ROUNDING * findings.optimality.size
        self.checked_value = min(value, self.checked_value)
        if not findings.is_accurate:
            findings.is_stuck = self.schedule.is_hopeless(findings.error, is_flat) or not report.can_go_on
        if (findings.is_accurate or findings.is_stuck) and findings.has_lost_ground:
            findings = findings.moved_to(state.best, state.best_value)
            findings.is_stuck, findings.may_restart = True, may_restart and findings.is_stuck
        if findings.is_stuck and not findings.is_roughly_accurate:
            findings = findings.refined()
            findings.leads = self.drift.leads_at_halt(state.x)
        return verdict(findings)

"""The outer loop: renew some anchors, minimise the surrogate, and watch the true objective."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from shom_model.errors import ModelError
from shom_model.method.checkpoint.store import Checkpoint
from shom_model.method.planning.plan import Plan
from shom_model.method.regulariser.adaptive import AdaptiveConstant
from shom_model.method.result import Status
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.step import Step
from shom_model.method.stopping.schedule import CheckSchedule
from shom_model.method.stopping.verdict import (
    BEGIN_AGAIN,
    STOPPED,
    Ending,
    check,
    conclude,
    limit_reached,
    runaway,
)
from shom_model.surrogates.anchors import Anchors
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.scales import survey
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats


class Run:
    def __init__(self, plan: Plan, x0: Floats) -> None:
        self.plan, self.options, self.sampler, self.x0 = plan, plan.options, plan.sampler, x0
        self.instance = instance = plan.instance
        self.state = State(instance, x0, x0, np.zeros(len(plan.exact.rows)), np.abs(x0), x0, x0)
        self.projector = Projector(instance, deadline=self.state.began + (self.options.max_time or np.inf))
        self.checkpoint = Checkpoint(plan, x0) if self.options.checkpoint is not None else None
        stored = self.checkpoint.starts if self.checkpoint else []
        self.starts = chain(stored, self.projector.candidates(x0, self.options.seed))
        self.surrogate: Surrogate | None = None
        self.draw: Draw | None = None
        self.adapts = self.options.constants_rule == "adaptive"
        self.is_proximal = self.options.surrogate == "proximal"
        self.refreshes = self.adapts and self.sampler.sweep == 1 and not self.is_proximal
        """Whether the metric follows the iterates, which it can only when there is one anchor."""

    def _begin(self) -> bool:
        """Move to the next feasible start where the objective is finite. Says whether any is feasible."""
        state, was_feasible = self.state, False
        for x in self.starts:
            was_feasible = True
            state.restart_at(x)
            state.best_value = np.inf
            if np.isfinite(state.current_value()):
                self._prepare()
                return True
        if state.beginnings or (was_feasible and not limit_reached(self.plan, state)):
            raise ModelError(
                "The objective or its gradient is not finite at the start, nor at any point tried near it. "
                "Give an `x0` inside the domain of the formula, or `bounds` that keep the variables there."
            )
        return False

    def _prepare(self) -> None:
        """Set all that depends on the start."""
        state, plan = self.state, self.plan
        scales, surveyed = survey(self.instance, state.x)
        state.evaluations += 0 if self.is_proximal else surveyed
        state.first, state.first_value, state.reach = state.x, state.current_value(), np.abs(state.x)
        state.failures, state.is_fresh, state.beginnings = 0, True, state.beginnings + 1
        if state.iterations == 0:
            state.horizon, state.abyss = (
                1e20 * (state.reach + scales.lengths),
                state.value - 1e100 * scales.objective,
            )
        self.schedule = CheckSchedule(self.sampler.sweep, self.options.order, self.options.tol)
        state.curvatures = scales.curvatures
        self.scales = scales
        self.first_metric = self.metric = plan.metric(scales)
        self.anchors = Anchors(plan.unit_weights(self.metric), self.instance.size)
        self.constant = AdaptiveConstant(self.options.order, scales, self.is_proximal)
        if plan.fixed_metric is not None:  # the constant starts in the units of the automatic metric
            ratio = np.mean(scales.curvatures / self.metric.diagonal)
            self.constant.value *= ratio ** (self.constant.power / 2)
        # A start that the user chose is worth more than the head start of stepping after one block.
        grows = self.adapts and self.sampler.blocks and not (self.is_proximal or self.x0.any() or state.draws)
        state.renews_all = not (grows and self.instance.terms.is_in_memory)
        state.record()

    def _stored_parts(self) -> dict[str, Any]:
        parts = {
            "state": self.state,
            "anchors": self.anchors,
            "constant": self.constant,
            "schedule": self.schedule,
        }
        return parts | {"family": self.plan.family, "solver": self.plan.solver}

    def _follow_state(self) -> None:
        """Bring the scales and the metric up to date."""
        self.scales = replace(self.scales, curvatures=self.state.curvatures)
        if self.refreshes and self.plan.fixed_metric is None:
            self.metric = self.first_metric.with_diagonal(self.state.metric_diagonal)

    def _move_size(self) -> float:
        state = self.state
        size = state.curvatures @ (np.abs(state.x) + 1e-7 * state.reach) ** 2
        return float(np.sqrt(state.curvatures @ (state.x - state.centre) ** 2 / size)) if size > 0 else 0.0

    def _is_acceptable(self, draw: Draw, expansion: Expansion) -> bool:
        state, share = self.state, sum(selection.share for selection in draw.selections)
        if not self.adapts or state.renews_all:
            return expansion.is_finite
        if self.is_proximal or not self.anchors.are_placed(draw.units):
            self.constant.relax(share) if expansion.is_finite else self.constant.retreat()
            return expansion.is_finite
        regulariser = self.anchors.regulariser(1.0, self.constant.power, self.metric, draw.units)
        is_tiny = bool(
            np.all(np.abs(state.x - regulariser.points) <= 1e-7 * np.abs(state.x) + EPSILON * state.reach)
        )
        decrease = state.decrease if self.sampler.sweep == 1 else None
        return self.constant.accepts(expansion, share, regulariser.value(state.x), decrease, is_tiny)

    def _expand(self, draw: Draw) -> Expansion:
        """At the latest iterate; or just short of it, if only the slope is infinite there, as for √x at 0."""
        state = self.state
        for may_back_off in (self.adapts and not state.renews_all, False):
            expansion = self.plan.family.expand(draw, state.x, self.refreshes)
            state.evaluations += sum(map(len, draw.selections))
            if expansion.is_finite or not (may_back_off and np.isfinite(expansion.size)):
                break
            short = self.projector.nearest(state.x + 1e-3 * (state.centre - state.x), self.scales.lengths)
            state.x, state.value = state.x if short is None else short, np.nan
        return expansion

    def _renew(self) -> bool:
        """Expand the next batch at the latest iterate, or reject it. Says whether the run can go on."""
        state, family = self.state, self.plan.family
        draw = self.sampler.everything if state.renews_all else self.sampler.draw(state.draws)
        expansion = self._expand(draw)
        self.draw = draw if self._is_acceptable(draw, expansion) else None
        if self.draw is None and state.iterations == 0:
            self._begin()
            return self._renew()
        if self.draw is None:
            state.x, state.value = state.centre, np.nan
            return self.adapts and not state.renews_all
        family.accept(draw, expansion)
        self.anchors.move(draw.units, state.x)
        state.draws += not state.renews_all or self.sampler.sweep == 1
        state.centre, state.renews_all = state.x, False
        state.reach = np.maximum(state.reach, np.abs(state.x))
        if self.refreshes:
            seen = self.scales.refreshed(expansion.local_sizes, state.reach, forget=state.is_fresh)
            state.curvatures, state.metric_diagonal = seen
            self._follow_state()
        state.is_fresh = False
        return True

    def _minimise(self) -> bool:
        """Solve the subproblem from the centre. Says whether that worked, or a larger M may help."""
        state = self.state
        factor = self.constant.value if self.adapts else 1.0
        regulariser = self.anchors.regulariser(factor, self.constant.power, self.metric)
        regularisers = () if self.options.surrogate == "bounded" else (regulariser,)
        self.surrogate = Surrogate(
            self.plan.family.polynomial(state.centre), regularisers, self.plan.exact, self.scales
        )
        before = self.surrogate.value(state.centre)
        solution = self.plan.solver.solve(self.surrogate, state.centre)
        state.x, state.multipliers, state.value = solution.x, solution.multipliers, np.nan
        state.surrogate_value = self.surrogate.value(solution.x)
        state.decrease = before - state.surrogate_value
        state.iterations += 1
        state.failure, state.failures = solution.failure, state.failures + 1 if solution.failure else 0
        if solution.failure and self.adapts:
            self.constant.retreat()
        return state.failures < (6 if self.adapts else self.sampler.sweep)

    def _guard(self) -> bool:
        """After an epoch: go back to the best point if this one is worse. Says whether f is flat."""
        state = self.state
        best, best_value = state.best, state.best_value
        state.record()
        size = abs(state.first_value - state.best_value) + abs(state.best_value)
        if (
            self.adapts
            and self.sampler.sweep > 1
            and not self.is_proximal
            and state.value > best_value + 1e-13 * size
        ):
            self.constant.retreat()
            state.restart_at(best, best_value)
            return False
        return abs(best_value - state.value) <= 1e-11 * size

    def _advance(self) -> tuple[Step, Ending | None]:
        state, sweep = self.state, self.sampler.sweep
        drawn = state.draws
        is_renewed = self._renew()
        is_last = not (self._minimise() and is_renewed)
        if not is_renewed:
            state.failure = "the term is not finite at its solution"
        x, move = state.x, self._move_size()
        ends_epoch = sweep == 1 or (state.draws > drawn and state.draws % sweep == 0)
        is_quiet = self._guard() if ends_epoch else None
        ending = runaway(state, self.scales) if ends_epoch else None
        is_complete = not state.renews_all and (
            state.draws >= sweep or self.anchors.are_placed(self.sampler.everything.units)
        )
        if ending is None and (is_last or (is_complete and self.schedule.is_due(move, is_quiet))):
            ending = check(self.plan, state, self.scales, self.schedule, self.projector, is_last)
        if ending is BEGIN_AGAIN:
            ending = None
            self._prepare()
        ending = ending or limit_reached(self.plan, state)
        return self._step(x, ending), ending

    def _step(self, x: Floats, ending: Ending | None) -> Step:
        state, sign = self.state, self.instance.sign
        scales = self.scales if state.beginnings else None
        result = partial(conclude, self.plan, replace(state), scales, ending or STOPPED)
        k = max(state.iterations - 1, 0)
        return Step(
            k, x.copy(), state.epochs, sign * state.surrogate_value, self.draw, self.surrogate, sign, result
        )

    def _infeasible(self) -> Step:
        if late := limit_reached(self.plan, self.state):
            return self._step(self.x0, replace(late, message=f"No feasible point was found. {late.message}"))
        conflict = self.projector.conflict(self.x0, self.options.seed)
        message = (
            f"No point was found that satisfies {conflict}. Relax or remove one of them; if they are "
            "nonconvex, a feasible point may still exist, so give it as `x0`."
        )
        return self._step(self.x0, Ending(Status.INFEASIBLE, message))

    def __iter__(self) -> Iterator[Step]:
        # Overflow is an answer here: every value is tested before it is used.
        quiet = partial(np.errstate, all="ignore")
        with quiet():
            verdict = None if self._begin() else self._infeasible()
        if verdict is not None:
            yield verdict
            return
        if self.checkpoint is not None and self.checkpoint.restore(self._stored_parts()):
            self._follow_state()
        callback, ending = self.options.callback, None
        while ending is None:
            with quiet():
                step, ending = self._advance()
            if callback is not None and callback(step) and ending is None:
                ending = STOPPED
            if self.checkpoint is not None and (ending is None or ending.optimality is None):
                self.checkpoint.save(self._stored_parts(), now=ending is not None)
            yield step

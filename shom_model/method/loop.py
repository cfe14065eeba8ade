"""The outer loop of SHOM. A step renews the surrogates of some terms, and minimises the sum of them all."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from shom_model.method.checkpoint.store import Checkpoint, Parts
from shom_model.method.model import Model
from shom_model.method.planning.plan import Plan
from shom_model.method.starting.starter import Starter
from shom_model.method.state import State
from shom_model.method.step import Step
from shom_model.method.stopping.conclusion import conclude
from shom_model.method.stopping.ending import STOPPED, Ending, Restart, limit_reached
from shom_model.method.stopping.stopping import Stopping
from shom_model.surrogates.family import Draw
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats


class Run:
    def __init__(self, plan: Plan, x0: Floats) -> None:
        self.plan = plan
        self.state = State.at(plan.instance, x0, len(plan.exact.rows))
        self.checkpoint = Checkpoint(plan, x0) if plan.options.checkpoint is not None else None
        self.starter = Starter(plan, self.state, self.checkpoint.starts if self.checkpoint else [])
        plan.solver.deadline = self.starter.projector.deadline
        self.model = Model(plan, self.state, self.starter.projector)
        self.stopping = Stopping(plan, self.state, self.starter.projector)

    def _advance(self) -> tuple[Step, Ending | None]:
        """One iteration of the paper's algorithm."""
        state, model = self.state, self.model

        # Draw a batch of terms, and expand them at the latest iterate.
        trial = model.expand(model.draw())

        # Judge that iterate. If it stands, move the batch's anchors there; else go back to the one before.
        is_accepted = model.accepts(trial)
        if is_accepted:
            model.move_anchors(trial)
        elif state.iterations:
            state.step_back()
        else:
            self._start()
            return self._advance()

        # Minimise the sum of all the terms' surrogates.
        surrogate = model.surrogate()
        solution = self.plan.solver.solve(surrogate, state.centre)
        state.step_to(solution.x, solution.multipliers, surrogate.value(solution.x))
        report = model.review(is_accepted, surrogate, solution)

        # Go on, restart from a better point, or end.
        verdict = self.stopping.verdict(report, model.scales)
        if isinstance(verdict, Restart):
            state.restart_at(verdict.x, verdict.value)
            self._begin_here()
        ending = verdict if isinstance(verdict, Ending) else limit_reached(self.plan.options, state)
        return self._step(solution.x, trial.draws[0] if is_accepted else None, surrogate, ending), ending

    def _start(self) -> Ending | None:
        """Begin at the next start, or say why there is none."""
        ending = self.starter.move_to_next()
        if ending is None:
            self._begin_here()
        return ending

    def _begin_here(self) -> None:
        """Set all that depends on the start: the scales, the metric and the first constants."""
        self.state.mark_first()
        self.model.begin()
        self.stopping.begin(self.model.scales, self.model.sweep)
        self.state.record()

    def _step(self, x: Floats, draw: Draw | None, surrogate: Surrogate | None, ending: Ending | None) -> Step:
        state, sign = self.state, self.plan.instance.sign
        scales = self.model.scales if surrogate else None
        result = partial(conclude, self.plan, replace(state), scales, ending or STOPPED)
        number, value = max(state.iterations - 1, 0), sign * state.surrogate_value
        return Step(number, x.copy(), state.epochs, value, draw, surrogate, sign, result)

    def _parts(self) -> Parts:
        """Those that a checkpoint stores. Each names its own attributes."""
        return {"state": self.state, "solver": self.plan.solver, **self.model.parts, **self.stopping.parts}

    def __iter__(self) -> Iterator[Step]:
        with self.state.working():
            ending = self._start()
        if ending is not None:
            yield self._step(self.starter.x0, None, None, ending)
            return
        if self.checkpoint is not None:
            self.checkpoint.restore(self._parts())
        callback = self.plan.options.callback
        while ending is None:
            with self.state.working():
                step, ending = self._advance()
            if callback is not None and callback(step) and ending is None:
                ending = STOPPED
            if self.checkpoint is not None and (ending is None or ending.can_be_resumed):
                self.checkpoint.save(self._parts(), now=ending is not None)
            yield step

"""The points at which a run may begin, and its ending if there is none."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from shom_model.errors import ModelError
from shom_model.method.model import Model
from shom_model.method.planning.plan import Plan
from shom_model.method.result import Result, Status
from shom_model.method.starting.candidates import candidates
from shom_model.method.starting.conflict import conflict
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.ending import Ending, limit_reached
from shom_model.problem.instance import Instance
from shom_model.problem.points import as_point, strict_signs
from shom_model.symbolic.evaluation.numeric import Floats


def start_point(instance: Instance, x0: Any, what: str = "x0") -> Floats:
    """What is left out is 0. A symbol made positive or negative starts at ±1, since 0 is often its pole."""
    signs = strict_signs(instance.layout)
    rest = signs * np.minimum(1, np.where(signs > 0, instance.upper, -instance.lower).clip(0) / 2)
    return as_point(
        instance.layout, x0.x if isinstance(x0, Result) else {} if x0 is None else x0, what, rest + 0.0
    )


class Starter:
    """Tries the points `first`, and then feasible points ever further from the state's x."""

    def __init__(self, plan: Plan, state: State, first: Iterable[Floats]) -> None:
        self.options, self.state, self.x0 = plan.options, state, state.x
        self.projector = Projector(plan.instance, deadline=state.began + (self.options.max_time or np.inf))
        self._candidates = chain(
            first, self._by_subproblem(plan), candidates(self.projector, self.x0, self.options.seed)
        )
        self._has_begun = False

    def _by_subproblem(self, plan: Plan) -> Iterator[Floats]:
        """Where the plan allows it, the solution of a subproblem that starts at an infeasible x0."""
        state, x = self.state, np.clip(self.x0, plan.instance.lower, plan.instance.upper)
        if not (plan.may_start_infeasible and self.projector.violated(x).any()):
            return
        state.restart_at(x)
        model = Model(plan, state, self.projector)
        model.begin()
        trial = model.expand(model.draw())
        if model.accepts(trial):
            model.move_anchors(trial)
            solution = plan.solver.solve(model.surrogate(), x, must_descend=False)
            yield from [] if solution.failure else [solution.x]

    def move_to_next(self) -> Ending | None:
        """Put the state at the next feasible point where the objective is finite."""
        state, was_feasible = self.state, False
        for x in self._candidates:
            was_feasible = True
            best = state.best, state.best_value
            state.restart_at(x)
            if np.isfinite(state.current_value()):
                self._has_begun = True
                return None
            state.best, state.best_value = best
        late = limit_reached(self.options, state)
        if self._has_begun or (was_feasible and not late):
            raise ModelError(
                "The objective or its gradient is not finite at the start, nor at any point tried near it. "
                "Give an `x0` inside the domain of the formula, or `bounds` that keep the variables there."
            )
        if late:
            return replace(late, message=f"No feasible point was found. {late.message}")
        culprits = conflict(self.projector, self.x0, self.options.seed)
        return Ending(
            Status.INFEASIBLE,
            f"No point was found that satisfies {culprits}. Relax or remove one of them; if they are "
            "nonconvex, a feasible point may still exist, so give it as `x0`.",
        )

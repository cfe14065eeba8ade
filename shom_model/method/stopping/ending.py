"""The answers of the stopping test: go on, restart from a point, or end."""

from dataclasses import dataclass

import numpy as np

from shom_model.method.planning.options import Options
from shom_model.method.result import Status
from shom_model.method.state import State
from shom_model.method.stopping.optimality import Optimality
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(frozen=True)
class GoOn:
    pass


@dataclass(frozen=True, eq=False)
class Restart:
    """Go on from x, with the scales of that point in place of the start's."""

    x: Floats
    value: float = np.nan
    """The objective there, if it is known."""


@dataclass(frozen=True, eq=False)
class Ending:
    status: Status
    message: str
    optimality: Optimality | None = None
    """That of the state's x, which is then the result. Without it the result is the best point."""

    @property
    def can_be_resumed(self) -> bool:
        return self.optimality is None


Verdict = GoOn | Restart | Ending

STOPPED = Ending(Status.STOPPED, "The run was stopped before its end. Pass this result as `x0` to go on.")


def limit_reached(options: Options, state: State) -> Ending | None:
    if state.epochs >= options.max_epochs:
        faster = " Order 2 and adaptive constants need far fewer." * (
            options.order == 1 or options.constants_rule != "adaptive"
        )
        return Ending(
            Status.MAX_EPOCHS,
            f"The limit of {options.max_epochs:g} epochs was reached. "
            f"Raise `max_epochs`, or pass this result as `x0`.{faster}",
        )
    if options.max_time is not None and state.seconds >= options.max_time:
        return Ending(
            Status.MAX_TIME,
            f"The limit of {options.max_time:g} seconds was reached. "
            "Raise `max_time`, or pass this result as `x0`.",
        )
    return None

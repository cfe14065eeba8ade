"""What every subproblem solver returns."""

from dataclasses import dataclass
from typing import Protocol

from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats

ACCURACY = 1e-9
"""Of a subproblem's solution, relative to its step."""
VALUE_ERROR = 32 * EPSILON
"""The rise of a surrogate, relative to its summands, that is rounding and so still counts as descent."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible point where the surrogate is no higher than at the start."""

    x: Floats
    multipliers: Floats
    """For each row of the exact part, the change of the minimum per unit of its bound."""
    failure: str = ""
    """Why no such point was found, if x is only the start."""


class Solver(Protocol):
    deadline: float
    """The value of `time.perf_counter` at which a solve that can take long gives up."""

    @property
    def saved(self) -> tuple[str, ...]:
        """The attributes that a checkpoint stores."""

    def solve(self, surrogate: Surrogate, start: Floats, must_descend: bool = True) -> Solution:
        """Without `must_descend` the start may be infeasible, if the solver takes constraints at all."""

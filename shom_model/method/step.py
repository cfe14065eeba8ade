"""One step of a run, as `steps` yields it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from shom_model.caching import cached_property
from shom_model.errors import ModelError
from shom_model.method.result import Result
from shom_model.method.sampling import drawn_rows
from shom_model.surrogates.family import Draw
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats, Integers


@dataclass(frozen=True, eq=False)
class Step:
    """One step: anchors moved to the last iterate, and the surrogate was minimised. It never changes."""

    k: int
    """The number of this step, from 0."""
    x: Floats
    """The new iterate."""
    epochs: float
    """The work so far, in passes over the data."""
    surrogate_value: float
    """The surrogate at `x`, in the user's sense: a lower bound when maximising."""
    _draw: Draw | None = field(repr=False)
    _surrogate: Surrogate | None = field(repr=False)
    _sign: float = field(repr=False)
    _conclude: Callable[[], Result] = field(repr=False)

    @cached_property
    def batch(self) -> Integers:
        """The terms of the first sum whose anchors moved: none if the last iterate was rejected."""
        return drawn_rows(self._draw)

    @cached_property
    def _result(self) -> Result:
        return self._conclude()

    def result(self) -> Result:
        """The result if the run ended here. Before the last step its status is `stopped`."""
        return self._result

    def subproblem(self) -> Any:
        """This step's subproblem as a fully algebraic Pyomo model with the variable `y`, set to `x`."""
        from shom_model.subproblem.algebraic import subproblem_model

        return subproblem_model(surrogate_of(self), self.x, self._sign)


def surrogate_of(step: Step) -> Surrogate:
    """The function that a step minimised, for the rest of the package."""
    if step._surrogate is None:
        raise ModelError(f"This run solved no subproblem. {step.result().message}")
    return step._surrogate

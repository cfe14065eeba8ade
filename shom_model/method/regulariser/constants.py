"""What a run needs from a rule for the constants M, and the rule that keeps them as they are."""

from dataclasses import dataclass
from typing import Protocol

from shom_model.surrogates.anchors import Regulariser
from shom_model.surrogates.family import Expansion
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a batch of terms shows about the step that led to x."""

    expansion: Expansion
    share: float
    """The batch's share of the mean."""
    regulariser: Regulariser | None
    """The batch's own, for M = 1. None on its first visit."""
    x: Floats
    reach: Floats
    """The largest size that each variable has had."""


class Constants(Protocol):
    adapts: bool
    """Whether a step that failed would be a different one when tried again."""
    value: float
    """The factor on every term's weight in the regulariser."""

    @property
    def saved(self) -> tuple[str, ...]:
        """The attributes that a checkpoint stores."""

    def accepts(self, evidence: Evidence) -> bool:
        """Judge the last step."""

    def note_subproblem(self, decrease: float, has_failed: bool) -> bool:
        """Learn what a subproblem gained on its start. Says whether another is worth trying."""

    def note_violation(self, remainder: float, spread: float) -> bool:
        """Learn that a step broke the constraint of this sum. Says whether another step is worth trying.

        There, the sum exceeded its polynomial by `remainder`, and the regulariser for M = 1 was `spread`.
        """

    def accepts_epoch(self, gain: float, size: float) -> bool:
        """Judge an epoch by its gain on the best objective before it, where objectives are about `size`."""


class FixedConstants:
    """Proven or given constants. They are in the anchors' weights, so the factor is 1."""

    saved = ("failures",)
    adapts = False
    value = 1.0

    def __init__(self, sweep: int) -> None:
        self.sweep = sweep
        self.failures = 0
        """Subproblems in a row that failed. After an epoch of them, all anchors are at one point."""

    def accepts(self, evidence: Evidence) -> bool:
        return evidence.expansion.is_finite

    def note_subproblem(self, decrease: float, has_failed: bool) -> bool:
        self.failures = self.failures + 1 if has_failed else 0
        return self.failures < self.sweep

    def note_violation(self, remainder: float, spread: float) -> bool:
        return False

    def accepts_epoch(self, gain: float, size: float) -> bool:
        return True

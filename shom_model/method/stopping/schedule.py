"""When to check the optimality conditions. A check costs an epoch, so it waits until it may well pass."""

from typing import NamedTuple

import numpy as np

from shom_model.method.stopping.probes import NEGLIGIBLE_GAIN
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import Floats

_WINDOWS_AN_EPOCH = 4
"""Steps are compared in windows of a quarter epoch, since single blocks pull in different directions."""
_FIRST_THRESHOLD = 1 / 4
"""The share of `tol` that the estimated distance must reach, so that the first check usually passes."""
_SLOWEST_RATE = 0.8
"""The ratio of successive moves that is assumed when they do not shrink, which keeps the estimate finite."""
_QUIET_MOVE = 1e-6
"""A relative move below which an epoch counts as quiet, whatever the objective does."""
_FIRST_QUIET_CHECK, _QUIET_CHECK_EVERY = 4, 64
"""Quiet epochs are checked after 4, 8, 16, 32 and then every 64, so a long run spends little on checks."""
_TIGHTENING = (1e-3, 0.5)
"""The range of the factor on the threshold after a failed check: one wild error must not end all checks."""
_REAL_PROGRESS = 0.99
"""A check must lower the error by this factor to count as progress."""
_MOST_FRUITLESS = 3
"""Checks in a row without progress. One or two also occur on the way to a solution."""
_ZERO_SIZE = 1e-7
"""A variable near zero has its move measured against this share of the largest size that it has had."""


class Epoch(NamedTuple):
    gain: float
    """On the best objective before it."""
    size: float
    """That of the objective, and of all its gain since the start."""
    stands: bool
    """False if the run went back to its best point."""


class Report(NamedTuple):
    """How one step went."""

    x: Floats
    centre: Floats
    epoch: Epoch | None
    """None unless the step ends one."""
    is_complete: bool
    """Whether every term has a surrogate."""
    can_go_on: bool
    """False once the rules for M have given up."""
    failure: str
    """Why the step failed, if it did."""


def relative_move(report: Report, scales: Scales, reach: Floats) -> float:
    size = scales.curvatures @ (np.abs(report.x) + _ZERO_SIZE * reach) ** 2
    return float(np.sqrt(scales.curvatures @ (report.x - report.centre) ** 2 / size)) if size > 0 else 0.0


class CheckSchedule:
    saved = ("moves", "estimate", "threshold", "wait", "quiet_epochs", "least_error", "fruitless")

    def __init__(self, sweep: int, order: int, tol: float) -> None:
        self.sweep, self.tol = sweep, tol
        self.rate = min(order, 2) if sweep == 1 else 1
        """With one block the steps shrink superlinearly."""
        self.window = -(-sweep // _WINDOWS_AN_EPOCH)
        self.moves: Floats = np.full(2 * self.window, np.inf)
        """The relative lengths of the last steps."""
        self.estimate = np.inf
        """How far the iterate still has to go."""
        self.threshold = _FIRST_THRESHOLD * tol
        self.wait = 0
        self.quiet_epochs = 0
        """Epochs in a row in which the objective or the iterate hardly changed."""
        self.least_error = np.inf
        self.fruitless = 0

    def is_due(self, move: float, epoch: Epoch | None) -> bool:
        """After each step."""
        self.moves = np.append(self.moves[1:], move)
        earlier, latest = self.moves[: self.window].sum(), self.moves[self.window :].sum()
        ratio = min(latest / earlier, _SLOWEST_RATE) if 0 < earlier < np.inf else _SLOWEST_RATE
        self.estimate = latest * ratio**self.rate / (1 - ratio)
        self.wait -= 1
        if epoch is not None:
            is_flat = epoch.stands and abs(epoch.gain) <= NEGLIGIBLE_GAIN * epoch.size
            count = self.quiet_epochs = self.quiet_epochs + 1 if is_flat or latest < _QUIET_MOVE else 0
            # The iterates may be running away, or wandering in rounding noise.
            if count >= _FIRST_QUIET_CHECK and (count % _QUIET_CHECK_EVERY == 0 or count.bit_count() == 1):
                return True
        return self.wait <= 0 and self.estimate <= self.threshold

    def is_hopeless(self, error: float, is_flat: bool) -> bool:
        """Note a failed check. Several in a row that gain nothing, at a constant objective, end the run."""
        if self.estimate <= self.threshold:
            self.threshold = self.estimate * float(np.clip(self.tol / error, *_TIGHTENING))
        self.wait = self.window
        is_fruitless = is_flat and not error < _REAL_PROGRESS * self.least_error
        self.fruitless = self.fruitless + 1 if is_fruitless else 0
        self.least_error = min(self.least_error, error) if is_flat else error
        return self.fruitless >= _MOST_FRUITLESS

"""When to check the optimality conditions. A check costs an epoch, so it waits until it may well pass."""

import numpy as np

from shom_model.symbolic.evaluation.numeric import Floats


class CheckSchedule:
    saved = ("moves", "estimate", "threshold", "wait", "quiet_sweeps", "least_error", "fruitless")

    def __init__(self, sweep: int, order: int, tol: float) -> None:
        self.sweep, self.tol = sweep, tol
        self.rate = min(order, 2) if sweep == 1 else 1
        """With one block the steps shrink superlinearly."""
        self.window = -(-sweep // 4)
        self.moves: Floats = np.full(2 * self.window, np.inf)
        """The relative lengths of the last steps."""
        self.estimate = np.inf
        """How far the iterate still has to go."""
        self.threshold = tol / 4
        self.wait = 0
        self.quiet_sweeps = 0
        """Epochs in a row in which the objective or the iterate hardly changed."""
        self.least_error = np.inf
        self.fruitless = 0

    def is_due(self, move: float, is_quiet: bool | None) -> bool:
        """After each step. `is_quiet` is None unless the step ends an epoch."""
        self.moves = np.append(self.moves[1:], move)
        earlier, latest = self.moves[: self.window].sum(), self.moves[self.window :].sum()
        ratio = min(latest / earlier, 0.8) if 0 < earlier < np.inf else 0.8
        self.estimate = latest * ratio**self.rate / (1 - ratio)
        self.wait -= 1
        if is_quiet is not None:
            self.quiet_sweeps = self.quiet_sweeps + 1 if is_quiet or latest < 1e-6 else 0
            # The iterates may be running away, or wandering in rounding noise.
            if self.quiet_sweeps >= 4 and (self.quiet_sweeps % 64 == 0 or self.quiet_sweeps.bit_count() == 1):
                return True
        return self.wait <= 0 and self.estimate <= self.threshold

    def is_hopeless(self, error: float, is_flat: bool) -> bool:
        """Note a failed check. Three in a row that gain nothing, at a constant objective, end the run."""
        if self.estimate <= self.threshold:
            self.threshold = self.estimate * min(max(self.tol / error, 1e-3), 0.5)
        self.wait = self.window
        self.fruitless = self.fruitless + 1 if is_flat and not error < 0.99 * self.least_error else 0
        self.least_error = min(self.least_error, error) if is_flat else error
        return self.fruitless >= 3

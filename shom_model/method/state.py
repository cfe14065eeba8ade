"""Where a run stands: its points, its counts and its history."""

import time
from dataclasses import dataclass, field

import numpy as np

from shom_model.problem.instance import Instance
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(eq=False)
class State:
    """Arrays here are replaced, never changed in place, so a shallow copy is a snapshot."""

    saved = (
        *("x", "centre", "multipliers", "value", "surrogate_value", "decrease", "reach", "first_value"),
        *("best", "best_value", "checked_value", "renews_all", "draws", "iterations", "evaluations"),
        *(
            "value_passes",
            "failures",
            "history",
            "curvatures",
            "metric_diagonal",
            "horizon",
            "abyss",
            "beginnings",
            "is_fresh",
        ),
    )

    instance: Instance
    x: Floats
    """The latest iterate."""
    centre: Floats
    """The point that its subproblem started from."""
    multipliers: Floats
    reach: Floats
    """The largest size that each variable has had."""
    first: Floats
    best: Floats
    curvatures: Floats = field(default_factory=lambda: np.zeros(0))
    metric_diagonal: Floats = field(default_factory=lambda: np.zeros(0))
    value: float = np.nan
    """The objective at x, to be minimised; NaN until it is computed."""
    surrogate_value: float = np.nan
    decrease: float = 0.0
    """What the last subproblem gained on its start."""
    first_value: float = np.nan
    best_value: float = np.inf
    checked_value: float = np.inf
    """The objective at the last check."""
    renews_all: bool = True
    """Whether the next step moves every anchor, to a point that needs no judging."""
    horizon: Floats = field(default_factory=lambda: np.zeros(0))
    """Past this size of a variable, or below the objective `abyss`, the problem counts as unbounded."""
    abyss: float = -np.inf
    beginnings: int = 0
    """How often the scales were surveyed."""
    is_fresh: bool = True
    """Whether nothing has been expanded since the scales were surveyed."""
    draws: int = 0
    iterations: int = 0
    evaluations: int = 0
    value_passes: int = 0
    failures: int = 0
    """Subproblems in a row that failed."""
    failure: str = ""
    """Why the last one did."""
    history: Floats = field(default_factory=lambda: np.zeros((0, 5)))
    began: float = field(default_factory=time.perf_counter)
    earlier_seconds: float = 0.0
    """What the run took before it was resumed. The history counts it, `max_time` does not."""

    @property
    def epochs(self) -> float:
        return self.evaluations / self.instance.terms.count

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def objective(self, x: Floats) -> float:
        self.value_passes += 1
        return self.instance.value(x)

    def current_value(self) -> float:
        if np.isnan(self.value):
            self.value = float(
                np.nan_to_num(self.objective(self.x), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            )
            if self.value <= self.best_value:
                self.best, self.best_value = self.x, self.value
        return self.value

    def restart_at(self, x: Floats, value: float = np.nan) -> None:
        self.x, self.centre, self.value, self.renews_all = x, x, value, True

    def record(self) -> None:
        sign = self.instance.sign
        row = [
            self.iterations,
            self.epochs,
            self.earlier_seconds + self.seconds,
            sign * self.current_value(),
            sign * self.surrogate_value,
        ]
        self.history = np.vstack([self.history[self.history[:, 0] < self.iterations], row])

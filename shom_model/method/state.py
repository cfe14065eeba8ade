"""Where a run stands: its iterates, its counts and its history."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from shom_model.method.result import Record
from shom_model.problem.instance import Instance
from shom_model.problem.rows.sources import COUNT_EVALUATIONS
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(eq=False)
class State:
    """Arrays here are replaced, never changed in place, so a shallow copy is a snapshot."""

    saved = (
        *("x", "centre", "multipliers", "value", "surrogate_value", "is_trusted", "reach"),
        *("first_value", "best_value"),
    )

    instance: Instance
    x: Floats
    """The latest iterate."""
    centre: Floats
    """The point that its subproblem started from."""
    first: Floats
    """Where the run began or last restarted. The scales were measured there."""
    best: Floats
    multipliers: Floats
    reach: Floats
    """The largest size that each variable has had."""
    value: float = np.nan
    """The objective at x, to be minimised; NaN until it is computed."""
    surrogate_value: float = np.nan
    first_value: float = np.nan
    best_value: float = np.inf
    is_trusted: bool = True
    """Whether x comes from a restart, not from a subproblem: it needs no judging, and every anchor moves."""
    iterations: int = 0
    evaluations: int = 0
    value_passes: float = 0
    history: Floats = field(default_factory=lambda: np.zeros((0, len(Record._fields))))
    """A row for each `Record`."""
    began: float = field(default_factory=time.perf_counter)
    earlier_seconds: float = 0.0
    """What the run took before it was resumed. The history counts it, `max_time` does not."""

    @classmethod
    def at(cls, instance: Instance, x: Floats, row_count: int) -> "State":
        return cls(instance, x, x, x, x, np.zeros(row_count), np.abs(x))

    @property
    def epochs(self) -> float:
        return self.evaluations / self.instance.term_count

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def _count(self, terms: int, are_differentiated: bool) -> None:
        if are_differentiated:
            self.evaluations += terms
        else:
            self.value_passes += terms / self.instance.term_count

    @contextmanager
    def working(self) -> Iterator[None]:
        """Count the passes over sums that stay exact. Overflow is no error: each value is tested."""
        token = COUNT_EVALUATIONS.set(self._count)
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            COUNT_EVALUATIONS.reset(token)

    def objective(self, x: Floats) -> float:
        self.value_passes += 1
        return self.instance.value(x)

    def current_value(self) -> float:
        if np.isnan(self.value):
            value = self.objective(self.x)
            self.value = np.inf if np.isnan(value) else float(value)
            if self.value <= self.best_value:
                self.best, self.best_value = self.x, self.value
        return self.value

    def step_to(self, x: Floats, multipliers: Floats, surrogate_value: float) -> None:
        self.x, self.multipliers, self.surrogate_value, self.value = x, multipliers, surrogate_value, np.nan
        self.iterations += 1

    def accept(self) -> None:
        """The next subproblem starts from x."""
        self.centre, self.is_trusted = self.x, False
        self.reach = np.maximum(self.reach, np.abs(self.x))

    def step_back(self, to: Floats | None = None) -> None:
        """Give up x, by default for the centre."""
        self.x, self.value = self.centre if to is None else to, np.nan

    def restart_at(self, x: Floats, value: float = np.nan) -> None:
        self.x, self.centre, self.value, self.is_trusted = x, x, value, True

    def mark_first(self) -> None:
        self.first, self.first_value, self.reach = self.x, self.current_value(), np.abs(self.x)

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

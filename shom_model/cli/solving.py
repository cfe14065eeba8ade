"""Solving a model at one order, however many solves that takes, and stopping well on Ctrl-C."""

import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from shom_model.cli.inputs import UsedRows
from shom_model.cli.models import Model
from shom_model.errors import ConvergenceWarning, DataError, ModelError, OptionError
from shom_model.method.result import Result
from shom_model.method.solve import solve
from shom_model.method.step import Step
from shom_model.problem.problem import Problem
from shom_model.table import Table


@dataclass(frozen=True)
class Outcome:
    order: int
    results: list[Result]
    """One, unless the model's `run` gives more."""
    variables: list[str]
    report: dict[str, Any]
    seconds: float
    names: list[str]
    """What the user calls the variables: at first as the formula does, and then as the model's `names`."""

    @property
    def verdict(self) -> Result:
        """The first result that did not converge, or else the first."""
        return min(self.results, key=lambda result: result.success)


@contextmanager
def gentle_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that the step ends and is saved. The second interrupts."""
    asked = threading.Event()

    def handle(*_: Any) -> None:
        asked.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        print("\nStopping after this step. Press Ctrl-C again to stop at once.", file=sys.stderr)

    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield asked
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Solver:
    """`solve` with the command's options. Its solves share the time limit; each has its own checkpoint."""

    def __init__(
        self, defaults: Mapping[str, Any], options: Mapping[str, Any], stop: threading.Event
    ) -> None:
        self.defaults, self.options, self.stop = defaults, dict(options), stop
        self.solved: list[tuple[Result, Problem]] = []
        self.began, self.solved_before = time.perf_counter(), 0

    def begin(self, order: int) -> None:
        self.options["order"], self.began, self.solved_before = order, time.perf_counter(), len(self.solved)

    def __call__(self, problem: Problem, x0: Any = None, **own: Any) -> Result:
        options = {**self.defaults, **own, **self.options}
        callback, checkpoint, limit = map(options.get, ("callback", "checkpoint", "max_time"))

        def is_over(step: Step) -> bool:
            return bool(callback and callback(step)) or self.stop.is_set()

        if checkpoint is not None and self.solved:
            options["checkpoint"] = f"{checkpoint}.{len(self.solved) + 1}"
        if limit is not None and len(self.solved) > self.solved_before:
            options["max_time"] = max(round(limit - (time.perf_counter() - self.began), 3), 0.001)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solve(problem, x0, **options | {"callback": is_over})  # type: ignore[arg-type]
        self.solved.append((result, problem))
        return result


def weighted_problem(model: Model, table: Table | None, weights: str | None) -> Problem:
    values = None if table is None or weights is None else table.numbers(weights)
    return model.problem(table).replace(weights=values)


@dataclass(frozen=True)
class Job:
    """A model with its data. `problem` and `start` are None for a model that defines `run`."""

    model: Model
    table: Table | None
    problem: Problem | None
    start: Any
    weights: str | None = None
    """The name of their column."""
    rows: UsedRows | None = None

    @classmethod
    def prepare(cls, model: Model, table: Table | None, weights: str | None, start: Any) -> "Job":
        if model.has("run"):
            if weights is not None or start is not None:
                raise OptionError(
                    f"{model.name} makes its own solves, so it takes no --weights or --x0. "
                    "To go on with a run, give it a --checkpoint."
                )
            if table is not None and table.gaps():
                model.problem(table)  # shows which of the gaps matter
            return cls(model, table, None, None)
        problem = weighted_problem(model, table, weights)
        if start is None and model.has("start"):
            start = model.call("start", table)
        return cls(model, table, problem, start, weights)

    @property
    def target(self) -> str | None:
        """The column that is predicted, if the model or the command line speaks of one."""
        if self.table is None:
            return None
        if "target" in self.model.known_settings:
            with suppress(DataError):
                return self.table.target_name(self.model.settings_in_force(self.table)["target"])
        return self.table.target

    @property
    def settings(self) -> dict[str, Any]:
        settings = self.model.settings_in_force(self.table)
        return settings | ({"target": self.target} if "target" in settings else {})

    def outcome(self, solver: Solver, order: int) -> Outcome:
        model = self.model
        solver.begin(order)
        if self.problem is None:
            report = model.call("run", self.table, solver)
            report = {"results": [report]} if isinstance(report, Result) else report
            results = report.get("results") if isinstance(report, Mapping) else None
            if not (isinstance(results, list) and results and all(isinstance(r, Result) for r in results)):
                raise ModelError(
                    f'run in {model.name} must return a Result, or a dict with a list of them as "results".'
                )
            report = {name: value for name, value in report.items() if name != "results"}
        else:
            results, report = [solver(self.problem, self.start)], {}
        seconds = time.perf_counter() - solver.began
        problem = next((problem for result, problem in solver.solved if result is results[0]), None)
        names = problem.variables if problem else [f"x[{k}]" for k in range(len(results[0].x))]
        variables = list(map(str, names))
        return Outcome(order, results, variables, report, seconds, list(variables))

    def add_report(self, outcome: Outcome) -> None:
        if self.model.has("report"):
            more = self.model.call("report", self.table, outcome.results[0])
            if not isinstance(more, Mapping):
                raise ModelError(f"report in {self.model.name} must return a dict, not {more!r}.")
            outcome.report.update(more)
        if self.model.has("names"):
            names = self.model.call("names", self.table)
            if not isinstance(names, list | tuple) or len(names) != len(outcome.variables):
                raise ModelError(
                    f"names in {self.model.name} must return a list with a name for each of the "
                    f"{len(outcome.variables)} variables."
                )
            outcome.names[:] = map(str, names)

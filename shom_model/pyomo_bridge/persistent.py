"""IPOPT on one compiled model, again and again: arrays in and arrays out."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cyipopt
import numpy as np
from pyomo.opt import TerminationCondition

from shom_model.errors import OptionError
from shom_model.pyomo_bridge import builds
from shom_model.pyomo_bridge.compiled import CompiledModel, Numbers
from shom_model.pyomo_bridge.nlp import Callbacks
from shom_model.symbolic.evaluation.numeric import Floats

if _conflict := builds.conflict():
    warnings.warn(_conflict, stacklevel=1)

_ENDINGS = {
    0: (TerminationCondition.optimal, "solved"),
    1: (TerminationCondition.feasible, "solved to an acceptable level"),
    2: (TerminationCondition.infeasible, "it reached a point of local infeasibility"),
    3: (TerminationCondition.minStepLength, "its steps became too small"),
    4: (TerminationCondition.unbounded, "its iterates diverged"),
    5: (TerminationCondition.userInterrupt, "it was stopped"),
    6: (TerminationCondition.feasible, "it found a feasible point"),
    -1: (TerminationCondition.maxIterations, "it reached its iteration limit"),
    -2: (TerminationCondition.solverFailure, "its restoration phase failed"),
    -3: (TerminationCondition.solverFailure, "it could not compute a step"),
    -4: (TerminationCondition.maxTimeLimit, "it reached its limit of processor time"),
    -5: (TerminationCondition.maxTimeLimit, "it reached its limit of wall time"),
    -10: (TerminationCondition.invalidProblem, "there are too few degrees of freedom"),
    -11: (TerminationCondition.invalidProblem, "the problem is ill defined"),
    -12: (TerminationCondition.error, "an option is invalid"),
    -13: (TerminationCondition.solverFailure, "a function or derivative was NaN or infinite"),
    -100: (TerminationCondition.internalSolverError, "it met an unrecoverable exception"),
    -101: (TerminationCondition.internalSolverError, "it met a foreign exception"),
    -102: (TerminationCondition.resourceInterrupt, "it ran out of memory"),
    -199: (TerminationCondition.internalSolverError, "it met an internal error"),
}
"""IPOPT's `ApplicationReturnStatus`."""

_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change a run
    "bound_relax_factor": 0.0,  # a function may be undefined just outside its bounds
    "check_derivatives_for_naninf": "yes",  # MUMPS can crash on them
    "mumps_pivot_order": 0,  # some orderings are random, and the same seed must give the same iterates
}
_WITHOUT_HESSIANS = {"hessian_approximation": "limited-memory"}
_STOPPED, _OUT_OF_TIME = 5, -5
_PROBLEMS_KEPT = 4
"""A step alternates between a few shapes of problem: from inside, and on one face or another."""


@dataclass(frozen=True, eq=False)
class Outcome:
    x: Floats
    multipliers: Floats
    """The change of the minimum per unit of each row's limit."""
    code: int
    """IPOPT's `ApplicationReturnStatus`."""
    iterations: int

    @property
    def condition(self) -> TerminationCondition:
        return _ENDINGS.get(self.code, _ENDINGS[-199])[0]

    @property
    def message(self) -> str:
        return _ENDINGS.get(self.code, _ENDINGS[-199])[1]


class _GuardedCallbacks(Callbacks):
    """cyipopt swallows an exception in its Hessian callback, Ctrl-C too, and IPOPT goes on with garbage."""

    error: BaseException | None = None
    each_iteration: Callable[[], None] | None = None
    deadline, iterations = np.inf, 0

    def _noting_errors(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except BaseException as error:
            self.error = error
            return None

    def hessian(self, w: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        entries = self._noting_errors(super().hessian, w, multipliers, objective_factor)
        return np.zeros(len(self.hessianstructure()[0])) if entries is None else entries

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        self.iterations = iteration
        if self.each_iteration:
            self.each_iteration()
        return self.error is None and time.perf_counter() < self.deadline

    def guard(self, solve: Callable[[], Any], deadline: float) -> Any:
        """Call `solve`, which an error, Ctrl-C or the deadline then stops at the end of IPOPT's iteration."""
        self.error, self.deadline, self.iterations = None, deadline, 0
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, partial(self._noting_errors, handler))
            try:
                answer = solve()
            finally:
                signal.signal(signal.SIGINT, handler)
        else:
            answer = solve()
        if self.error is not None:
            raise self.error
        return answer


def _readings(value: Any) -> list[Any]:
    """cyipopt picks IPOPT's setter by the Python type, but 10, 10.0 and "10" all mean ten."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return [*_readings(kind(value)), value]
    if type(value) is float and value.is_integer():
        return [value, int(value)]
    return [value, float(value)] if type(value) is int else [value]


def _set_option(problem: cyipopt.Problem, name: str, value: Any) -> None:
    for attempt in _readings(value):
        try:
            problem.add_option(name, attempt)
        except (TypeError, OverflowError):
            continue
        return
    raise OptionError(
        f"IPOPT has no option {name!r} that takes the value {value!r}. See its list of options."
    )


class PersistentIpopt:
    """Solves a model for any `Numbers`, with no Python work for each variable or row.

    Making a `cyipopt.Problem` costs as much as a small solve, so recent ones are kept. One holds only its
    sizes, limits and options: IPOPT builds its algorithm anew in each solve, so none depends on the last.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self.callbacks = _GuardedCallbacks(compiled.parts)
        self._defaults = _DEFAULTS | ({} if compiled.has_hessians else _WITHOUT_HESSIANS)
        self._problems: dict[Any, tuple[cyipopt.Problem, dict[str, Any]]] = {}

    def close(self) -> None:
        while self._problems:
            self._problems.popitem()[1][0].close()

    def solve(
        self,
        numbers: Numbers,
        options: Mapping[str, Any],
        deadline: float = np.inf,
        each_iteration: Callable[[], None] | None = None,
    ) -> Outcome:
        """`deadline` is a value of `time.perf_counter`. Afterwards `callbacks` stands at the last iterate."""
        callbacks, options = self.callbacks, {**self._defaults, **options}
        callbacks.each_iteration = each_iteration
        with np.errstate(all="ignore"):
            callbacks.pose(numbers)
            view, limits = callbacks.view, callbacks.limits()
            counts = len(view.jacobian_structure[0]), len(view.hessian_structure[0])
            key = counts, *(limit.tobytes() for limit in limits), *options
            if key not in self._problems:
                self._problems[key] = cyipopt.Problem(view.size, view.row_count, callbacks, *limits), {}
            # It is put back only after a clean solve: cyipopt would raise a callback's error again.
            problem, in_force = self._problems.pop(key)
            for name, value in options.items():
                if name not in in_force or in_force[name] != value:
                    _set_option(problem, name, value)
            solve = partial(problem.solve, np.zeros(view.size), *callbacks.first_multipliers())
            w, report = callbacks.guard(solve, deadline)
            callbacks.move(w)
            multipliers = callbacks.model_multipliers(report["mult_g"])
        self._problems[key] = problem, options
        if len(self._problems) > _PROBLEMS_KEPT:
            del self._problems[next(iter(self._problems))]
        code = _OUT_OF_TIME if report["status"] == _STOPPED else report["status"]
        return Outcome(callbacks.x.copy(), multipliers, code, callbacks.iterations)

"""`SolverFactory("shom_ipopt")`: IPOPT for any continuous Pyomo model, with no program or ASL to install."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import cyipopt
import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults, TerminationCondition

from shom_model.errors import OptionError
from shom_model.pyomo_bridge.nlp import Callbacks, CompiledModel
from shom_model.symbolic.evaluation.numeric import Floats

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


class _GuardedCallbacks(Callbacks):
    """cyipopt swallows an exception in its Hessian callback, Ctrl-C too, and IPOPT goes on with garbage."""

    error: BaseException | None = None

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
        return super().intermediate(_mode, iteration) and self.error is None

    @contextmanager
    def raising_errors(self) -> Iterator[None]:
        """Around a solve, which an error or Ctrl-C then stops at the end of IPOPT's iteration."""
        handler = signal.getsignal(signal.SIGINT)
        with ExitStack() as stack:
            if callable(handler) and threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGINT, handler)
                signal.signal(signal.SIGINT, partial(self._noting_errors, handler))
            yield
        if self.error is not None:
            raise self.error


def _set_option(problem: cyipopt.Problem, name: str, value: Any) -> None:
    # cyipopt picks IPOPT's setter by the Python type, and max_cpu_time=10 means 10.0.
    value = value.item() if isinstance(value, np.generic) else value
    for attempt in (value, float(value)) if isinstance(value, int) else (value,):
        try:
            problem.add_option(name, attempt)
        except TypeError:
            continue
        return
    raise OptionError(
        f"IPOPT has no option {name!r} that takes the value {value!r}. See its list of options."
    )


class ShomIpopt:
    """Honours the suffixes `scaling_factor`, `dual`, `ipopt_zL_out` and `ipopt_zU_out`.

    After `set_instance(model)`, solving that model again reads only its values, bounds, suffixes and active
    flags, not its expressions.
    """

    name = "shom_ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = dict(options or {})
        self._compiled: CompiledModel | None = None

    def __enter__(self) -> "ShomIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        self._compiled = None

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(cyipopt.IPOPT_VERSION)

    def set_instance(self, model: pyo.Block) -> None:
        self._compiled = CompiledModel(model, with_inactive=True)

    def solve(
        self,
        model: pyo.Block,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
    ) -> SolverResults:
        """Solve from the variables' current values, and store the last iterate in them."""
        known = self._compiled
        compiled = known if known and known.model is model else CompiledModel(model, with_inactive=False)
        with np.errstate(all="ignore"):
            callbacks = _GuardedCallbacks(compiled)
            settings = _DEFAULTS | ({"print_level": 5} if tee else {})
            settings |= {"nlp_scaling_method": "none"} if callbacks.is_scaled else {}
            code, multipliers = _run(callbacks, {**settings, **self.options, **(options or {})})
            if load_solutions:
                _load(callbacks, multipliers)
            value = compiled.sign * callbacks.value()
        results = SolverResults()
        condition, results.solver.message = _ENDINGS.get(code, _ENDINGS[-199])
        results.solver.name, results.solver.return_code = self.name, code
        results.solver.termination_condition = condition
        results.solver.status = TerminationCondition.to_solver_status(condition)
        results.solver.iterations = callbacks.iterations
        setattr(results.problem, "upper_bound" if compiled.sign > 0 else "lower_bound", value)
        return results


def _run(callbacks: _GuardedCallbacks, options: Mapping[str, Any]) -> tuple[int, Floats]:
    """IPOPT's code, and the change of the minimum per unit of each row's bound."""
    compiled, kept = callbacks.compiled, callbacks.kept
    problem = cyipopt.Problem(callbacks.size, int(kept.sum()), callbacks, *callbacks.limits())
    for name, value in options.items():
        _set_option(problem, name, value)
    units = -callbacks.row_factors[kept] / callbacks.factor  # IPOPT's Lagrangian is f + λᵀg
    duals = compiled.suffix("dual", compiled.constraints, 0.0)
    guess = [] if duals is None else compiled.sign * duals[kept] / units
    with closing(problem), callbacks.raising_errors():
        w, outcome = problem.solve(np.zeros(callbacks.size), lagrange=guess)
    callbacks.objective(w)
    multipliers = np.zeros(len(kept))
    multipliers[kept] = outcome["mult_g"] * units
    return outcome["status"], multipliers


def _load(callbacks: Callbacks, multipliers: Floats) -> None:
    compiled = callbacks.compiled
    for variable, value in zip(compiled.variables, callbacks.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    suffixes = {name: compiled.model.component(name) for name in ("dual", "ipopt_zL_out", "ipopt_zU_out")}
    for name, suffix in suffixes.items():
        if not isinstance(suffix, pyo.Suffix) or not suffix.import_enabled():
            continue
        components, values = compiled.constraints, multipliers
        if name != "dual":
            left = callbacks.slope() - compiled.rows.at(callbacks.x).gradient(multipliers)
            components, values = (
                compiled.variables,
                np.maximum(left, 0) if "L" in name else np.minimum(left, 0),
            )
        for component, value in zip(components, (compiled.sign * values).tolist(), strict=True):
            suffix[component] = value

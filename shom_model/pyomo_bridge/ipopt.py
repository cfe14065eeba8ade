"""`SolverFactory("shom_ipopt")`: IPOPT for any continuous Pyomo model, with no program or ASL to install."""

import shlex
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cyipopt
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults, TerminationCondition

from shom_model.errors import OptionError
from shom_model.pyomo_bridge.compiled import CompiledModel, Numbers
from shom_model.pyomo_bridge.persistent import Outcome, PersistentIpopt
from shom_model.pyomo_bridge.results import NAME, load, results_at, results_of

_WITHOUT_EFFECT = {
    *("keepfiles", "symbolic_solver_labels", "file_determinism", "io_options", "skip_trivial_constraints"),
    *("export_nonlinear_variables", "export_defined_variables", "row_order", "column_order"),
    *("use_signal_handling", "linear_presolve", "suffixes", "warmstart"),
}
"""Pyomo's keywords for the files and the process that are not made here, or for what is done anyway."""
_AMPL_OPTIONS = {"maxit": "max_iter", "outlev": "print_level", "halt_on_ampl_error": "", "wantsol": ""}
"""What the `ipopt` program takes beside the library's options, and the library's name for it, if any."""


def _parsed(text: str) -> dict[str, str]:
    pairs = [token.partition("=") for token in shlex.split(text)]
    if not all(sign for _, sign, _ in pairs):
        raise OptionError(f"Options in a string have the form name=value, which {text!r} does not.")
    return {name: value for name, _, value in pairs}


def _for_library(options: Mapping[str, Any]) -> dict[str, Any]:
    """Pyomo sends the options that start with OF_ to the program through a file."""
    names = {name: _AMPL_OPTIONS.get(name, name.removeprefix("OF_")) for name in options}
    return {names[name]: value for name, value in options.items() if names[name]}


class ShomIpopt:
    """Used as Pyomo's own `ipopt` is. What it cannot honour, it refuses by name."""

    name = NAME

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> "ShomIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(cyipopt.IPOPT_VERSION)

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(_parsed(options) if isinstance(options, str) else dict(options))

    def persistent(self, model: pyo.Block) -> PersistentIpopt:
        """Read the model once, to solve it for many starts, limits and scalings given as arrays."""
        return PersistentIpopt(CompiledModel(model))

    def solve(
        self,
        model: pyo.Block,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | Path | None = None,
        report_timing: bool = False,
        **others: Any,
    ) -> SolverResults:
        """Solve from the variables' current values, and store the last iterate in them."""
        if unknown := sorted(others.keys() - _WITHOUT_EFFECT):
            raise OptionError(
                f"{NAME} has no keyword {', '.join(unknown)}. Give IPOPT's own settings in `options`."
            )
        began = time.perf_counter()
        with closing(self.persistent(model)) as ipopt:
            compiled, numbers = ipopt.compiled, ipopt.compiled.numbers()
            settings = {"nlp_scaling_method": "none"} if compiled.exported("scaling_factor") else {}
            for given in (self.options, options or {}, _parsed(options_string)):
                settings |= _for_library(given)
            read = time.perf_counter()
            if contradiction := compiled.contradiction(numbers):
                results = results_of(compiled, TerminationCondition.infeasible, contradiction)
            else:
                deadline = np.inf if timelimit is None else began + timelimit
                outcome = _solve_with_log(ipopt, numbers, settings, deadline, tee, logfile)
                results = results_at(compiled, ipopt.callbacks, outcome)
        results.solver.time = time.perf_counter() - read
        if report_timing:
            print(f"{read - began:12.2f} seconds required to read the model")
            print(f"{results.solver.time:12.2f} seconds required for solver")
        if load_solutions:
            load(model, results)
        return results


def _solve_with_log(
    ipopt: PersistentIpopt,
    numbers: Numbers,
    options: dict[str, Any],
    deadline: float,
    tee: bool,
    logfile: str | Path | None,
) -> Outcome:
    """IPOPT would print past `sys.stdout`, unseen in a notebook. So it writes a file, which is passed on."""
    level, options = options.get("print_level", 5), options | {"print_level": 0}
    if not tee and logfile is None:
        return ipopt.solve(numbers, options, deadline)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        options = {"output_file": str(folder / "ipopt.log"), "file_print_level": level} | options
        written = stack.enter_context(open(options["output_file"], "w+", errors="replace"))
        readers = [sys.stdout] if tee else []
        if logfile is not None:
            readers.append(stack.enter_context(open(logfile, "w")))

        def pass_on() -> None:
            text = written.read()
            for reader in readers:
                print(text, end="", file=reader, flush=True)

        stack.callback(pass_on)
        stack.callback(ipopt.close)  # which closes IPOPT's end of the file
        return ipopt.solve(numbers, options, deadline, each_iteration=pass_on)

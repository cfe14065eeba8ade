"""`SolverFactory("shom_ipopt")`: IPOPT for any continuous Pyomo model, with no program or ASL to install."""

from collections.abc import Mapping
from typing import Any

import cyipopt
import numpy as np
import pyomo.environ as pyo
from pyomo.opt import SolverResults, TerminationCondition

from shom_model.pyomo_bridge.compiled import CompiledModel
from shom_model.pyomo_bridge.persistent import Outcome, PersistentIpopt


class ShomIpopt:
    """Honours the suffixes `scaling_factor`, `dual`, `ipopt_zL_out` and `ipopt_zU_out`."""

    name = "shom_ipopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = dict(options or {})

    def __enter__(self) -> "ShomIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(cyipopt.IPOPT_VERSION)

    def persistent(self, model: pyo.Block) -> PersistentIpopt:
        """Read the model once, to solve it for many starts, limits and scalings given as arrays."""
        return PersistentIpopt(CompiledModel(model))

    def solve(
        self,
        model: pyo.Block,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
    ) -> SolverResults:
        """Solve from the variables' current values, and store the last iterate in them."""
        ipopt = self.persistent(model)
        compiled = ipopt.compiled
        settings: dict[str, Any] = {"print_level": 5} if tee else {}
        settings |= {"nlp_scaling_method": "none"} if compiled.exported("scaling_factor") else {}
        outcome = ipopt.solve(compiled.numbers(), {**settings, **self.options, **(options or {})})
        with np.errstate(all="ignore"):
            if load_solutions:
                _load(ipopt, outcome)
            value = compiled.sign * ipopt.callbacks.value()
        results = SolverResults()
        results.solver.name, results.solver.return_code = self.name, outcome.code
        results.solver.termination_condition, results.solver.message = outcome.condition, outcome.message
        results.solver.status = TerminationCondition.to_solver_status(outcome.condition)
        results.solver.iterations = outcome.iterations
        setattr(results.problem, "upper_bound" if compiled.sign > 0 else "lower_bound", value)
        return results


def _load(ipopt: PersistentIpopt, outcome: Outcome) -> None:
    compiled, callbacks = ipopt.compiled, ipopt.callbacks
    for variable, value in zip(compiled.variables, outcome.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    suffixes = {name: compiled.model.component(name) for name in ("dual", "ipopt_zL_out", "ipopt_zU_out")}
    for name, suffix in suffixes.items():
        if not isinstance(suffix, pyo.Suffix) or not suffix.import_enabled():
            continue
        components, values = compiled.constraints, outcome.multipliers
        if name != "dual":
            left = callbacks.slope() - callbacks.row_slope(outcome.multipliers)
            components, values = (
                compiled.variables,
                np.maximum(left, 0) if "L" in name else np.minimum(left, 0),
            )
        for component, value in zip(components, (compiled.sign * values).tolist(), strict=False):
            suffix[component] = value

"""The result of a run, from a snapshot of its state."""

import math
from dataclasses import replace

import numpy as np

from shom_model.method.planning.plan import Plan
from shom_model.method.result import Record, Result
from shom_model.method.state import State
from shom_model.method.stopping.ending import Ending
from shom_model.method.stopping.findings import examination
from shom_model.surrogates.scales import Scales


def conclude(plan: Plan, state: State, scales: Scales | None, ending: Ending) -> Result:
    """The result of a snapshot. `scales` is None if no feasible point was found."""
    instance, state, found = plan.instance, replace(state), ending.optimality
    count, sign = len(instance.constraints), instance.sign
    state.record()
    if found is None and scales is not None:
        state.x, state.value = state.best, state.best_value
        with np.errstate(all="ignore"):
            found = examination(plan, state, scales, state.x).result()
    multipliers = sign * found.multipliers[:count] + 0.0 if found else np.full(count, np.nan)
    return Result(
        x=state.x.copy(),
        objective=sign * state.value,
        status=ending.status,
        message=ending.message,
        multipliers=instance.declaration.constraints.shaped(multipliers),
        bound_multipliers=sign * found.bound_multipliers + 0.0 if found else np.full(instance.size, np.nan),
        kkt_residual=found.residual if found else np.inf,
        epochs=state.epochs,
        value_passes=math.ceil(state.value_passes),
        iterations=state.iterations,
        history=tuple(Record(int(k), *rest) for k, *rest in state.history.tolist()),
        certified=plan.is_certified,
        _declaration=instance.declaration,
        _parameters=instance.parameters,
        _active={k: multipliers[k] for k in range(count) if found and found.tight[k]},
    )

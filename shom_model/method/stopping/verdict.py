"""Whether a run is over, why, and its result."""

from dataclasses import dataclass, replace

import numpy as np

from shom_model.method.planning.plan import Plan
from shom_model.method.result import Record, Result, Status
from shom_model.method.starting.projector import Projector
from shom_model.method.state import State
from shom_model.method.stopping.optimality import Optimality, examine
from shom_model.method.stopping.probes import Probe, underflows
from shom_model.method.stopping.schedule import CheckSchedule
from shom_model.problem.symbols import listing
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats


@dataclass(frozen=True, eq=False)
class Ending:
    status: Status
    message: str
    optimality: Optimality | None = None
    """That of the state's x, which is then the result. Without it the result is the best point."""


STOPPED = Ending(Status.STOPPED, "The run was stopped before its end. Pass this result as `x0` to go on.")
BEGIN_AGAIN = replace(STOPPED)
"""No end: the run goes on from the state's x, with the scales of that point in place of the start's."""
_MOST_BEGINNINGS = 12


def _examine(plan: Plan, state: State, scales: Scales) -> Optimality:
    terms = None if plan.options.surrogate == "proximal" else plan.instance.terms
    state.evaluations += terms.count if terms else 0
    return examine(terms, plan.exact, state.x, state.multipliers, scales, state.reach, plan.options.tol)


def _names(state: State, chosen: np.ndarray) -> str:
    return listing(map(state.instance.layout.variable, np.flatnonzero(chosen).tolist()))


def runaway(state: State, scales: Scales) -> Ending | None:
    """An objective or a variable that has outgrown the `scales`, or any that a solution could have."""
    value = state.current_value()
    if value > state.best_value:
        return None
    if np.any(np.abs(state.x) >= state.horizon) or value <= state.abyss:
        return _unbounded(state)
    if value > state.first_value - 1e8 * scales.objective:
        return None
    state.restart_at(state.x, value)
    return BEGIN_AGAIN


def _unbounded(state: State) -> Ending:
    grown = np.abs(state.x) / state.horizon
    at_pole = np.abs(state.x - state.first) >= 0.5 * np.maximum(np.abs(state.first), 1e-300)
    culprits = at_pole if grown.max() < 1e-6 and at_pole.any() else grown >= 1e-6 * grown.max()
    change = "rises" if state.instance.sign < 0 else "falls"
    return Ending(
        Status.UNBOUNDED,
        f"The objective {change} without end along {_names(state, culprits)}. "
        "Add bounds, a constraint or a penalty, or check the sign of the objective.",
    )


def limit_reached(plan: Plan, state: State) -> Ending | None:
    options = plan.options
    if state.epochs >= options.max_epochs:
        faster = " Order 2 and adaptive constants need far fewer." * (
            options.order == 1 or options.constants_rule != "adaptive"
        )
        return Ending(
            Status.MAX_EPOCHS,
            f"The limit of {options.max_epochs:g} epochs was reached. "
            f"Raise `max_epochs`, or pass this result as `x0`.{faster}",
        )
    if options.max_time is not None and state.seconds >= options.max_time:
        return Ending(
            Status.MAX_TIME,
            f"The limit of {options.max_time:g} seconds was reached. "
            "Raise `max_time`, or pass this result as `x0`.",
        )
    return None


def check(
    plan: Plan, state: State, scales: Scales, schedule: CheckSchedule, projector: Projector, is_last: bool
) -> Ending | None:
    """Examine the latest iterate. On a saddle or a plateau, move the state to a better point.

    `is_last` says that no further step can be expected from it.
    """
    value, tol = state.current_value(), plan.options.tol
    found = _examine(plan, state, scales)
    drop, rounding = max(state.first_value - value, 0.0), 64 * EPSILON * found.size
    probe = Probe(state.objective, projector, state.x, value, found.size, scales.lengths)
    # A small residual is not enough on a plateau or in a narrow valley, where Newton's step is still long.
    promised = found.decrement / max(found.size + tol * drop, 1e-300) if found.decrement > 0 else 0.0
    error = max(found.residual, float(np.max(found.step_sizes)), promised)
    is_flat, state.checked_value = not value < state.checked_value - rounding, value
    is_stuck = error > tol and (schedule.is_hopeless(error, is_flat) or is_last)
    is_spent = error > tol and (is_stuck or found.decrement <= 1e-11 * (drop + found.size))
    moving = np.broadcast_to(found.step_sizes > 1e-4, len(state.x))
    ray, lower = _endless_ray(state, found, moving, probe) if is_spent else (None, None)
    if error > tol and not is_stuck and ray is None and lower is None:
        return None
    if error > tol and lower is None:
        lower = probe.off_plateau(moving, state.first)
    if lower is None and ray is None:
        lower = probe.off_saddle(found)
    # With x 1e14 and f 1e10 times their first scales, rounding ends the progress short of the horizon.
    is_far = np.max(np.abs(state.x) / state.horizon) > 1e-6 and value < 1e-90 * state.abyss
    if is_far and (lower is not None or error > np.sqrt(tol)):
        return _unbounded(state)
    if lower is not None:
        state.restart_at(lower)
        return BEGIN_AGAIN
    if ray is not None:
        return Ending(
            Status.UNBOUNDED,
            f"There is no finite optimum this way: the objective only approaches a limit with growing "
            f"{_names(state, ray != 0)}, as it does for perfectly separable data. "
            "Add a small ridge penalty, or bounds; for a nonconvex problem, try another `x0`.",
            found,
        )
    if found.residual > tol or error > np.sqrt(tol):
        if drop > 1e-6 * found.size and state.beginnings < _MOST_BEGINNINGS:
            state.restart_at(state.x, value)
            return BEGIN_AGAIN
        cause = (
            f"the subproblem solver failed ({state.failure})"
            if state.failure
            else "the steps stopped making progress"
        )
        return Ending(
            Status.STALLED,
            f"The optimality conditions hold only to {error:.1e}, and {cause}. Try another `x0`, a looser "
            "`tol`, or bounds that keep the variables where the formulas are smooth.",
            found,
        )
    if found.idle.any() and found.size > 0 and underflows(plan.instance.terms, state.x):
        return Ending(
            Status.STALLED,
            f"A part of the term rounds to zero here, so it does not respond to {_names(state, found.idle)}. "
            "Start nearer the data with `x0`, or try `shom.multistart`.",
            found,
        )
    return Ending(Status.CONVERGED, f"The optimality conditions hold to {tol:g}.{plan.note}", found)


def _endless_ray(
    state: State, found: Optimality, moving: np.ndarray, probe: Probe
) -> tuple[Floats | None, Floats | None]:
    """When Newton's step stays long on a flat objective: a direction without a minimum, or a better point."""
    rays = [np.where(moving, found.step, 0.0)] if found.step is not None else []
    rays += [state.x] if found.step is None or moving.any() else []
    lower = None
    for ray in rays:
        is_endless, point = probe.along(ray, state.reach)
        if is_endless:
            return ray, None
        lower = point if lower is None else lower
    return None, lower


def conclude(plan: Plan, state: State, scales: Scales | None, ending: Ending) -> Result:
    """The result of a snapshot. `scales` is None if no feasible point was found."""
    instance, state, found = plan.instance, replace(state), ending.optimality
    count, sign = len(instance.constraints), instance.sign
    state.record()
    if found is None and scales is not None:
        state.x, state.value = state.best, state.best_value
        with np.errstate(all="ignore"):
            found = _examine(plan, state, scales)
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
        value_passes=state.value_passes,
        iterations=state.iterations,
        history=tuple(Record(int(k), *rest) for k, *rest in state.history.tolist()),
        certified=plan.is_certified,
        _declaration=instance.declaration,
        _active={k: multipliers[k] for k in range(count) if found and found.tight[k]},
    )

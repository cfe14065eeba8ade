"""A feasible point by Gauss-Newton steps on the broken constraints: quick where it works, but not sure to."""

from collections.abc import Callable

import numpy as np

from shom_model.method.normals import Normals
from shom_model.problem.instance import Instance
from shom_model.symbolic.evaluation.numeric import Floats

_OVERSHOOT = 0.1
"""A step aims this share of a violation into the set. Aimed at a convex set's edge, it would never arrive."""
_QUICK_STEPS, _PATIENT_STEPS = 10, 60
"""Newton's method needs under 10 from nearby. From afar it may only double a variable in each step."""
_BOUND_ROUNDS = 5
"""How often a step is computed again, with the variables held that it would take past their bounds."""
_CONTRACTION = 0.5
"""Steps that shrink more slowly than this are not Newton's near a solution, so IPOPT does better."""


def restored(
    instance: Instance,
    violated: Callable[[Floats], np.ndarray],
    limits: tuple[Floats, Floats],
    x: Floats,
    lengths: Floats,
    is_patient: bool,
) -> Floats | None:
    """Each step must halve the distance to go, unless `is_patient`: then the lengths grow with the point."""
    held, distance, start = limits[0] == limits[1], np.inf, x
    is_equality = held
    for _ in range(_PATIENT_STEPS if is_patient else _QUICK_STEPS):
        broken = violated(x)
        if not broken.any():
            return x
        rows, held = instance.constraints.at(x), held | broken
        changes = (np.clip(rows.values, *limits) - rows.values) * np.where(is_equality, 1, 1 + _OVERSHOOT)
        units = lengths + is_patient * np.abs(x - start)
        moved = _stepped(instance, x, held, changes, units)
        if moved is None:
            return None
        earlier, distance = distance, float(np.linalg.norm((moved - x) / units))
        if not (distance > 0 and (is_patient or distance <= _CONTRACTION * earlier)):
            return None
        x = moved
    return None


def _stepped(
    instance: Instance, x: Floats, held: np.ndarray, changes: Floats, units: Floats
) -> Floats | None:
    """The nearest point within the bounds at which the held rows, linearised, have changed as wanted."""
    jacobian, free = instance.constraints.at(x).jacobian[held], instance.lower < instance.upper
    moved = x
    for _ in range(_BOUND_ROUNDS):
        base, normals = np.where(free, x, moved), Normals(jacobian, units * free)
        wanted = changes[held] - jacobian @ (base - x)
        if not (normals.are_finite and np.isfinite(wanted).all()):
            return None
        unbounded = base + normals.step_for(wanted)
        moved = np.clip(unbounded, instance.lower, instance.upper)
        if np.array_equal(moved, unbounded):
            break
        free = free & (moved == unbounded)
    return moved

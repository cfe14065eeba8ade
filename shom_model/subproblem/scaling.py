"""Units for one subproblem, in which its step, its decrease and its rows are all about 1."""

import math
from dataclasses import dataclass

import numpy as np

from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, STEEP_FROM, Floats

_FLAT_ROW = 1e-4
"""The share of its distance from 0 that is a row's unit where it is flat, as x·x = 1 is at 0."""
_LEAST_REACH = 1e-3
"""In natural lengths. Under constraints, the slope at the start may say nothing of the step."""


@dataclass(frozen=True, eq=False)
class Scaling:
    variables: Floats
    rows: Floats
    objective: float
    noise: float
    """The rounding error of the optimality conditions in these units."""


def lifted_lengths(exact: ExactPart, z: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Given a step in each x: the steps in all of z, and the change that they cause in each row."""
    if not len(exact.rows):
        return lengths, np.zeros(0)
    jacobian = exact.rows.at(z).jacobian
    squares = jacobian * jacobian
    lengths = np.concatenate([lengths, np.zeros(len(z) - exact.size)])
    owners = np.array(exact.owners, dtype=np.intp)
    while not lengths.all():  # a kink inside a kink takes a second round
        found = np.zeros(len(z))
        np.maximum.at(found, owners, np.sqrt(squares @ lengths**2)[len(exact.rows) - len(owners) :])
        if not found[lengths == 0].any():
            found[:] = np.abs(z) + (z == 0)
        lengths = np.where(lengths > 0, lengths, found)
    changes = np.sqrt(squares @ lengths**2)
    sizes = np.nan_to_num(exact.rows.at(z).magnitudes, nan=0.0, posinf=0.0)
    changes = np.maximum(
        np.where(changes < STEEP_FROM, changes, 0),
        _FLAT_ROW * np.minimum(sizes, np.abs(exact.rows.at(z).values)),
    )
    return lengths, np.where(changes > 0, changes, np.where(sizes > 0, sizes, 1.0))


def step_scaling(surrogate: Surrogate, z: Floats) -> Scaling:
    exact, natural = surrogate.exact, surrogate.scales.curvatures
    size, x, one = exact.size, z[: exact.size], np.ones(1)
    exact_slope = exact.objective.at(z).gradient(one)
    exact_slope = np.where(np.abs(exact_slope) < STEEP_FROM, exact_slope, 0)
    slope = surrogate.model_gradient(x)
    is_free = exact.is_free
    gradient = np.abs(slope + exact_slope[:size]) * (exact.lower < exact.upper)[:size]
    hessian = surrogate.model_hessian(x)
    exact_curvature = np.abs(exact.objective.at(z).hessian(one).diagonal()[:size])
    curvature = np.abs(hessian if hessian.ndim == 1 else hessian.diagonal())
    curvature = curvature + np.where(exact_curvature < STEEP_FROM, exact_curvature, 0)
    for part in surrogate.regularisers:  # its curvature at the far end of the step that it alone would allow
        order, weight = part.power - 1, part.weights.sum() / math.factorial(part.power - 1)
        pull = np.max(gradient / np.sqrt(part.metric.diagonal))
        curvature = curvature + part.metric.diagonal * weight ** (1 / order) * pull ** (1 - 1 / order)
    # Constraints, not curvature, may be what ends the step.
    curvature = np.where((curvature > 0) & is_free, curvature, curvature + natural)
    lengths, rows = lifted_lengths(exact, z, 1 / np.sqrt(curvature))
    reach = float(
        np.max(gradient * lengths[:size], initial=float(np.abs(exact_slope[size:]) @ lengths[size:]))
    )
    if not is_free or not reach > 0:
        reach = max(
            reach,
            _LEAST_REACH
            * math.sqrt(min(surrogate.scales.objective, abs(surrogate.lifted_value(z)) or math.inf)),
        )
    if len(rows):  # from outside the set, the step is at least as long as the way back
        reach = max(reach, float(np.nan_to_num(exact.violations(z) / rows, posinf=0.0).max()))
    widths = np.where(exact.lower < exact.upper, exact.upper - exact.lower, np.inf)[:size]
    lengths, rows = lifted_lengths(exact, z, np.minimum(reach * lengths[:size], widths))
    rounding = (np.abs(slope) + np.abs(exact_slope[:size])) * lengths[:size] / reach**2
    bends = np.abs(hessian * x) if hessian.ndim == 1 else abs(hessian) @ np.abs(x)
    noise = max(np.max(rounding + bends * lengths[:size] / reach**2), np.max(np.abs(z) / lengths))
    return Scaling(lengths, rows, reach**2, 4 * EPSILON * noise)

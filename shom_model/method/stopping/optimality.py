"""The optimality conditions of the original problem at a point, in ratios that no change of units alters."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.subproblem.scaling import lifted_lengths
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.metric import FULL_UP_TO
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.graph_derivatives import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats
from shom_model.symbolic.outer import Index

_ZERO = 1e-4
"""A variable or a multiplier near zero is measured against this share of its natural size instead."""


@dataclass(frozen=True, eq=False)
class Optimality:
    residual: float
    """The KKT residual: what is left of each sum that should vanish, relative to its summands."""
    multipliers: Floats
    bound_multipliers: Floats
    tight: np.ndarray
    """Which rows hold with equality."""
    size: float
    """Σ |f_i| + |penalty|."""
    idle: np.ndarray
    """The variables with neither slope nor curvature."""
    step: Floats | None = None
    """Newton's step along the active constraints, where the problem is small enough to compute it."""
    step_sizes: Any = 0.0
    """That step relative to each variable."""
    decrement: float = 0.0
    """Twice the decrease that it promises."""
    doubts: list[Floats] = field(default_factory=list)
    """Directions along the active constraints in which the curvature is negative or vanishes."""
    downhills: list[Floats] = field(default_factory=list)
    """Directions in which it is negative beyond rounding."""
    held: Any = None
    """Which rows those directions follow."""
    free: Any = None
    """Which variables they may move."""


def _sums(x: Floats, sizes: Floats, with_hessian: bool, batch: Batch) -> list[Any]:
    """Σ |f_i|, the gradient, the size of its summands, and the Hessian or else |Hessian| · sizes."""
    partials = batch.partials(x, 2)
    # An infinite slope, as of √t at 0, still has a sign, and may rightly hold a variable on its bound.
    partials = {
        i: np.where(np.isfinite(v), v, 0.0) if len(i) == 2 else np.clip(v, -1e100, 1e100)
        for i, v in partials.items()
    }
    absolute = [design.absolute() for design in batch.designs]
    summands = np.abs(batch.gradient({i: np.abs(v) for i, v in partials.items()}, absolute))
    if with_hessian:
        second = batch.hessian(partials)
    else:
        reaches = [design.times(sizes) for design in absolute]
        bends: dict[Index, Any] = {}
        for j, k in {pair for i in partials if len(i) == 2 for pair in (i, i[::-1])}:
            bends[(j,)] = bends.get((j,), 0.0) + np.abs(partials[min(j, k), max(j, k)]) * reaches[k]
        second = np.abs(batch.gradient(bends, absolute))
    return [abs(batch.total(np.abs(partials[()]))), batch.gradient(partials), summands, second]


def _admissible(
    exact: ExactPart, z: Floats, multipliers: Floats, margins: Floats, gradient: Floats
) -> tuple[Floats, np.ndarray]:
    """The solver's multipliers with those of slack rows, wrong signs and overlong subgradients cut off."""
    rows = exact.rows.at(z)
    at_lower, at_upper = rows.values - exact.row_lower <= margins, exact.row_upper - rows.values <= margins
    kept = np.where(np.where(multipliers > 0, at_lower, at_upper), multipliers, 0.0)
    tight = at_lower | at_upper
    left = gradient - rows.gradient(kept) if exact.cones else gradient
    for cone in exact.cones:
        pull = multipliers[cone.apex]
        if pull.any() and (np.abs(rows.values[cone.apex]) <= margins[cone.apex]).all():
            kept[cone.apex] = pull * min(1.0, max(left[cone.variable], 0.0) / float(np.linalg.norm(pull)))
            tight[cone.apex] = True
    return kept, tight


def _shortest(multipliers: Floats, equalities: np.ndarray, jacobian: Any, lengths: Floats) -> Floats:
    """Without the part that redundant equalities cancel, which can be huge and would loosen the test."""
    if equalities.sum() < 2:
        return multipliers
    normals, shortest = dense(jacobian)[equalities] * lengths, multipliers.copy()
    sizes = np.linalg.norm(normals, axis=1)
    if np.all(np.isfinite(sizes) & (sizes > 0)):
        idle = linalg.null_space((normals / sizes[:, None]).T, 1e-12)
        shortest[equalities] -= idle @ (idle.T @ (sizes * multipliers[equalities])) / sizes
    return shortest


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.where(top == 0, 0.0, np.inf), where=bottom > 0)


def examine(
    terms: Terms | None,
    exact: ExactPart,
    x: Floats,
    multipliers: Floats,
    scales: Scales,
    reach: Floats,
    tol: float,
) -> Optimality:
    """Check x, with the subproblem's multipliers as the witness. `terms` is None if `exact` holds them too.

    `reach` is the largest size that each variable has had: its rounding error is all that is left of a zero.
    """
    n, z, one = len(x), exact.lift(x), np.ones(1)
    lengths, row_changes = lifted_lengths(exact, z, scales.lengths)
    floors = lifted_lengths(exact, z, np.minimum(reach + 1, scales.lengths))[0]
    sizes = np.abs(z) + _ZERO * floors
    objective, rows, with_hessian = exact.objective.at(z), exact.rows.at(z), len(z) <= FULL_UP_TO
    size, gradient = float(objective.magnitudes[0]), objective.gradient(one).copy()
    summands, second = np.abs(gradient), None
    if terms is not None:
        total = [0.0] * 4
        for part in terms.everything.map(partial(_sums, x, sizes[:n], with_hessian)):
            total = [a + b for a, b in zip(total, part, strict=True)]
        size, second = size + total[0], total[3]
        gradient[:n] += total[1]
        summands[:n] += total[2]
    row_sizes = rows.magnitudes + abs(rows.jacobian) @ np.abs(z)
    multipliers, tight = _admissible(exact, z, multipliers, tol * (row_sizes + 0.1 * row_changes), gradient)
    if with_hessian:
        multipliers = _shortest(multipliers, exact.row_lower == exact.row_upper, rows.jacobian, lengths)
    left = gradient - rows.gradient(multipliers)
    summands += np.abs(multipliers) @ abs(rows.jacobian)
    slack = np.where(left > 0, z - exact.lower, exact.upper - z)
    bound_multipliers = np.where(
        slack <= tol * (np.abs(z) + np.minimum(0.1 * lengths, 1e6 * sizes)), left, 0.0
    )
    left = left - bound_multipliers
    hessian = (
        objective.hessian(one) - rows.hessian(multipliers) if len(exact.rows) else objective.hessian(one)
    )
    if with_hessian:
        hessian = dense(hessian).copy()
        hessian[:n, :n] += 0.0 if second is None else second
        hessian[np.abs(hessian) > 1e90] = 0.0  # the tip of an unlifted norm
        sizes = np.abs(z) + _ZERO * np.minimum(floors, np.sqrt(scales.objective / np.abs(hessian.diagonal())))
    bends = abs(hessian) @ sizes
    bends[:n] += 0.0 if with_hessian or second is None else second
    least_pulls = (
        _ZERO * tight * min(scales.objective, np.max(sizes * (summands + bends))) / row_changes
    ) @ abs(rows.jacobian)
    errors = np.concatenate(
        [
            _ratio(np.abs(left), summands + bends + least_pulls),
            _ratio(exact.violations(z), row_sizes + 1e-3 * row_changes),
        ]
    )
    residual = float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))
    first_order = (residual, multipliers, bound_multipliers[:n], tight, size, (summands + bends == 0)[:n])
    if not with_hessian or not np.isfinite(residual):
        return Optimality(*first_order)
    pulls = _ratio(
        np.abs(multipliers) * row_changes,
        abs(rows.jacobian) @ (lengths * summands * lengths) / np.maximum(row_changes, 1e-300),
    )
    held = (exact.row_lower == exact.row_upper) | (pulls > 1e-12)
    held[[row for cone in exact.cones for row in cone.apex if tight[row]]] = True
    free = (exact.lower < exact.upper) & (np.abs(bound_multipliers) <= 1e-12 * summands)
    natural = scales.objective / lengths**2
    step, doubts, downhills = _second_order(
        hessian, dense(rows.jacobian)[held], left, summands, sizes, natural, free
    )
    if downhills:
        walls = (z >= exact.upper - tol * sizes) * 1.0 - (z <= exact.lower + tol * sizes)
        downhills += _inwards(hessian, free, walls, natural)
    spans = sizes + np.nan_to_num(_ratio(summands, np.abs(hessian.diagonal()) + natural), posinf=0.0)
    return Optimality(
        *first_order,
        step[:n],
        _ratio(np.abs(step), spans)[:n],
        -float(left @ step),
        [d[:n] for d in doubts],
        [d[:n] for d in downhills],
        held,
        free[:n],
    )


def _inwards(hessian: Floats, free: np.ndarray, walls: Floats, natural: Floats) -> list[Floats]:
    """A direction of negative curvature that crosses no bound, if a projected power iteration finds one."""
    units = free / np.sqrt(np.abs(hessian.diagonal()) + natural)
    scaled = hessian * units * units[:, None]
    ways, shift = -np.diag(walls)[np.flatnonzero(free * walls)[:32]], np.linalg.norm(scaled)
    for _ in range(100):
        ways = shift * ways - ways @ scaled
        ways = np.where(ways * walls > 0, 0.0, ways)
        ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
    curvatures = np.sum(ways * (ways @ scaled), axis=1)
    return [units * ways[np.argmin(curvatures)]] if np.any(curvatures < 0) else []


def _second_order(
    hessian: Floats,
    normals: Floats,
    left: Floats,
    summands: Floats,
    sizes: Floats,
    natural: Floats,
    free: np.ndarray,
) -> tuple[Floats, list[Floats], list[Floats]]:
    """Newton's step, `doubts` and `downhills`, from the Lagrangian's Hessian along the active limits."""
    diagonal = np.abs(hessian.diagonal())
    units = (
        1 / np.sqrt(np.where((diagonal > 1e-280) & (not len(normals)), diagonal, diagonal + natural))[free]
    )
    reduced = hessian[np.ix_(free, free)] * units * units[:, None]
    tangents = None
    if len(normals) and free.any():
        normals = normals[:, free] * units
        tangents = linalg.null_space(
            normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None], 1e-10
        )
        reduced = tangents.T @ reduced @ tangents
    if not reduced.size:
        return np.zeros(len(left)), [], []
    curvatures, vectors = np.linalg.eigh(reduced)
    directions = np.zeros((len(left), len(curvatures)))
    directions[free] = units[:, None] * (vectors if tangents is None else tangents @ vectors)
    slopes = left @ directions
    floor, bends = 4 * EPSILON * max(np.abs(curvatures).max(), 1.0), np.abs(hessian) @ sizes
    # Rounding inside a term tilts a direction in proportion to the root of its curvature, unless it has none.
    tilts = np.where(
        np.abs(curvatures) > 100 * floor,
        np.sqrt(np.abs(curvatures) * (sizes @ bends)),
        bends @ np.abs(directions),
    )
    slopes[np.abs(slopes) <= 8 * EPSILON * (summands @ np.abs(directions) + tilts)] = 0.0
    step = -directions @ (slopes / np.maximum(np.abs(curvatures), floor))
    # On the way to an inflection, the curvature is still positive, by about as much as the tolerance.
    doubtful = curvatures <= np.maximum(1e-6 * natural @ directions**2, 1e-10)
    if not doubtful.any():
        return step, [], []
    flat = directions[:, doubtful] / np.sqrt(natural @ directions[:, doubtful] ** 2)
    downhills = [flat[:, 0], -flat[:, 0]] if curvatures[0] < -100 * floor else []
    shares = np.random.default_rng(0).normal(size=(flat.shape[1], 2 * (flat.shape[1] > 1)))
    mixtures = flat @ np.hstack([shares, np.vstack([-shares[:1], shares[1:]])])  # a product wants either sign
    # A mixture comes first: it breaks every symmetry of the point at once, as a network's zero weights need.
    return (
        step,
        [*mixtures.T[:1], flat[:, 0], *mixtures.T[1:]],
        downhills,
    )

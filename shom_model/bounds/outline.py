"""From the constraints to a box, ellipsoids and simplices that provably hold every feasible point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.bounds.shapes import Ellipsoid, Simplex, rounding
from shom_model.intervals.ball_graph import BITS, BallGraph, ball, combination, enclosures
from shom_model.intervals.interval import EVERYTHING, Interval, between, point
from shom_model.intervals.precision import precision
from shom_model.intervals.tightening import tightened
from shom_model.problem.instance import Instance
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.graph import PRODUCT, SQUARE, SQUARE_ROOT, Linear
from shom_model.symbolic.evaluation.numeric import Floats, Integers

_MOST_SHAPES = 16
_MOST_DENSE = 2000
"""Variables of an ellipsoid that is not along the axes."""
_EXTREME, _NEGLIGIBLE = 1e60, 1e-120
"""A quadratic's numbers must lie within a factor _EXTREME of 1, so that underflow is _NEGLIGIBLE."""
_MOST_DISTORTION = 1e-3
"""An ellipsoid that floating point resolves less well than this is left to the box."""
_UNIT = Linear({}, ball(1))


def _without_root(graph: BallGraph, value: Linear) -> Linear:
    """w √s + c ≤ 0 with w > 0 implies w² s − c² ≤ 0."""
    (position, weight), *others = value.weights.items()
    node = graph.node(position)
    if others or node is None or node.operation != SQUARE_ROOT or not weight > 0:
        return value
    return combination([weight * weight, -value.constant * value.constant], [node.arguments[0], _UNIT])


def _factors(graph: BallGraph, value: Linear) -> list[tuple[Linear, Linear]] | None:
    """A quadratic as a sum of products of two linear functions of the variables."""
    pairs = [(Linear({}, value.constant), _UNIT)]
    for position, weight in value.weights.items():
        node = graph.node(position)
        if node is None:
            pairs.append((Linear({position: weight}, ball(0)), _UNIT))
        elif node.operation in (SQUARE, PRODUCT):
            pairs.append((combination([weight], node.arguments[:1]), node.arguments[-1]))
        else:
            return None
    return None if any(graph.node(k) for pair in pairs for side in pair for k in side.weights) else pairs


def _stacked(sides: Sequence[Linear], variables: Integers) -> tuple[Any, Any]:
    """The matrix that maps (x, 1) to these linear functions, and a bound on the error of each entry."""
    starts = np.cumsum([0, *(len(side.weights) + 1 for side in sides)])
    columns = np.searchsorted(variables, [k for side in sides for k in (*side.weights, variables[-1] + 1)])
    entries = enclosures(w for side in sides for w in (*side.weights.values(), side.constant))
    sizes = entries.magnitude
    errors = np.where(
        (sizes == 0) | (np.abs(np.log(sizes)) < np.log(_EXTREME)), entries.high - entries.low, np.inf
    )
    shape = (len(sides), len(variables) + 1)
    return sparse.csr_array((entries.low, columns, starts), shape), sparse.csr_array(
        (errors, columns, starts), shape
    )


def _quadratic_form(pairs: list[tuple[Linear, Linear]], variables: Integers) -> tuple[Any, Any]:
    """The symmetric H for which the quadratic is (x, 1)ᵀ H (x, 1), and a bound on the error of each entry."""
    (left, left_error), (right, right_error) = (
        _stacked(sides, variables) for sides in zip(*pairs, strict=True)
    )
    form = left.T @ right
    error = (abs(left) + left_error).T @ (right_error + rounding(len(pairs)) * abs(right))
    error = error + left_error.T @ abs(right)
    return sparse.csr_array(form + form.T) / 2, sparse.csr_array(error + error.T) / 2


def _guess_axes(square: Any) -> Floats | None:
    """A with Aᵀ · square · A close to the identity; a vector if it is diagonal."""
    if not (square.diagonal() > 0).all():
        return None
    units = square.diagonal() ** -0.5
    if square.count_nonzero() == len(units):
        return units
    if len(units) > _MOST_DENSE:
        return None
    values, vectors = np.linalg.eigh(dense(square) * units * units[:, None])
    return units[:, None] * vectors / np.sqrt(values) if values[0] > 0 else None


def _radius(form: Any, error: Any, change: Any) -> float:
    """A bound on ‖u‖ where the quadratic is ≤ 0 at (x, 1) = change @ (u, 1), or NaN.

    In u the quadratic is at least (1 − distortion) ‖u‖² − 2 tilt ‖u‖ − depth. That a distortion below 1
    bounds it also proves that `change` is invertible.
    """
    size, slack = change.shape[0], 2 * rounding(change.shape[0])
    found = change.T @ (form @ change) - sparse.diags_array(np.append(np.ones(size - 1), 0.0))
    doubt = (1 + slack) * (abs(change).T @ ((error + slack * abs(form)) @ abs(change)))
    last = np.append(np.zeros(size - 1), 1.0)
    departure = abs(found) + doubt
    distortion = (departure @ (1 - last))[:-1].max() * (1 + slack) + slack
    tilt = (departure @ last)[:-1].sum() * (1 + slack) + _NEGLIGIBLE
    depth = (doubt @ last)[-1] - (found @ last)[-1] + _NEGLIGIBLE
    if not (distortion < _MOST_DISTORTION and depth > 0):
        return np.nan
    return float((tilt + np.sqrt(tilt**2 + depth)) / (1 - distortion) * (1 + slack))


def _ellipsoid(graph: BallGraph, value: Linear) -> Ellipsoid | None:
    """An ellipsoid around the set value ≤ 0. Floating point guesses its axes, and `_radius` proves it."""
    pairs = _factors(graph, _without_root(graph, value)) or []
    variables = np.array(sorted({k for pair in pairs for side in pair for k in side.weights}), dtype=np.intp)
    if not len(variables):
        return None
    form, error = _quadratic_form(pairs, variables)
    axes = _guess_axes(form[:-1, :-1]) if np.isfinite(error.data).all() else None
    if axes is None:
        return None
    matrix = sparse.diags_array(axes) if axes.ndim == 1 else axes
    centre = -(matrix @ (matrix.T @ dense(form[:-1, -1:]).ravel()))
    change = sparse.block_array(
        [[sparse.csr_array(matrix), centre[:, None]], [None, np.ones((1, 1))]], format="csr"
    )
    radius = _radius(form, error, change if axes.ndim == 1 else dense(change))
    return Ellipsoid(variables, centre, axes, radius) if np.isfinite(radius) else None


def _simplex(value: Linear, is_equality: bool, box: Interval) -> Simplex | None:
    """The set value ≤ 0 (or = 0) of a linear value, if the box closes it into a simplex."""
    variables = np.array(sorted(value.weights))
    weights = [value.weights[k] for k in variables.tolist()]
    slopes = enclosures(weights)
    corner = np.where(slopes.low > 0, box.low[variables], box.high[variables])
    if slopes.contains(0).any() or not np.isfinite(corner).all():
        return None
    room = enclosures(
        [-sum((w * end for w, end in zip(weights, corner.tolist(), strict=True)), value.constant)]
    )
    lengths = room / abs(slopes)
    if not (room.low[0] > 0 and np.isfinite(lengths.ends).all()):
        return None
    least = (point(lengths.low) / point(lengths.high)).low.min() if is_equality else 0.0
    return Simplex(variables, corner, np.sign(slopes.low) * lengths.high, float(least))


@np.errstate(all="ignore")
@precision(BITS)
def outline(instance: Instance) -> tuple[Interval, list[Ellipsoid | Simplex], bool]:
    """A box and shapes that each hold the feasible set, and whether the box does more than wrap them."""
    graph, rows = BallGraph(instance.size), instance.declaration.plain_rows
    values = [
        combination(
            [1, -1],
            [graph.read(side, instance.layout, instance.parameters) for side in (row.left, row.right)],
        )
        for row in rows
    ]
    limits = Interval(np.array([row.sides for row in rows]).T)

    def within(chosen: list[int], box: Interval) -> Interval:
        return tightened(graph, [values[k] for k in chosen], Interval(limits.ends[:, chosen]), box)

    linear = {k for k, value in enumerate(values) if max(value.weights, default=0) < instance.size}
    general = [k for k, value in enumerate(values) if k not in linear or len(value.weights) > 1]
    box = within([k for k in linear if len(values[k].weights) == 1], between(instance.lower, instance.upper))
    own_ends = np.isfinite(box.ends).sum(axis=0)
    shapes: list[Ellipsoid | Simplex] = []
    for k in general:
        is_zero = limits.ends[:, k] == 0
        for sign in np.array([-1, 1])[is_zero].tolist() if len(shapes) < _MOST_SHAPES else ():
            value = combination([sign], [values[k]])  # it is ≤ 0
            shape = _simplex(value, is_zero.all(), box) if k in linear else _ellipsoid(graph, value)
            shapes += [shape] if shape else []
    for shape in shapes:
        own_ends[shape.variables] -= isinstance(shape, Simplex)  # its corner
        around = shape.extent(sparse.eye_array(len(shape.variables), format="csr"))
        box.ends[:, shape.variables] = around.meet(EVERYTHING).clipped(*box.ends[:, shape.variables]).ends
    is_described = len(general) == len(shapes) == 1  # propagation would add little to the box around it
    return box if is_described else within(general, box), shapes, bool((own_ends > 0).any())

"""A convex set around the feasible set, and the range of each linear form on it."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import ShomError
from shom_model.intervals.interval import EVERYTHING, Interval, between, is_short, point, total
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch, Design
from shom_model.symbolic.atoms import Branch, Larger
from shom_model.symbolic.evaluation.graph import PRODUCT, SQUARE, Graph, Linear
from shom_model.symbolic.evaluation.graph_derivatives import dense, scale_rows
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers

_MARGIN = 1e-9
"""Covers the rounding in what is read from constraints, Pyomo's bound tightening included."""
_MOST_SHAPES = 16
_MOST_TIGHTENED = 50_000
"""Entries of the constraints, beyond which Pyomo's bound tightening is too slow to ask."""
_MOST_DENSE = 2000
"""Variables of an ellipsoid that is not along the axes."""


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """x[variables] = centre + axes @ u with ‖u‖ ≤ 1. `axes` is a vector if it is diagonal."""

    variables: Integers
    centre: Floats
    axes: Floats

    def __str__(self) -> str:
        if self.axes.ndim == 1 and np.ptp(self.axes) <= _MARGIN * self.axes[0]:
            return f"a ball of radius {self.axes[0]:.6g}"
        return "an ellipsoid"

    def extent(self, rows: Any) -> Interval:
        mapped = rows @ (sparse.diags_array(self.axes) if self.axes.ndim == 1 else self.axes)
        reach, middle = row_norms(mapped), rows @ self.centre
        reach += _MARGIN * (reach + abs(rows) @ np.abs(self.centre))
        return between(middle - reach, middle + reach)


@dataclass(frozen=True, eq=False)
class Simplex:
    """x[variables] = corner + edges · u with u ≥ 0 and Σ u ≤ 1, or Σ u = 1 if `flat`."""

    variables: Integers
    corner: Floats
    edges: Floats
    flat: bool

    def __str__(self) -> str:
        return "a simplex"

    def extent(self, rows: Any) -> Interval:
        steps = rows @ sparse.diags_array(self.edges)
        ends = np.array([_flat(steps.min(axis=1)), _flat(steps.max(axis=1))])
        if not self.flat:
            ends = np.array([np.minimum(ends[0], 0), np.maximum(ends[1], 0)])
        slack = _MARGIN * (np.abs(ends) + abs(rows) @ np.abs(self.corner))
        return Interval(ends + rows @ self.corner + slack * [[-1], [1]])


def _flat(values: Any) -> Floats:
    return dense(values).ravel()


def row_norms(rows: Any) -> Floats:
    """Euclidean norms that neither overflow nor underflow."""
    if not rows.shape[1]:
        return np.zeros(rows.shape[0])
    with np.errstate(all="ignore"):
        squares = (rows * rows).sum(axis=1) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)
    norms = np.sqrt(squares)
    risky = np.flatnonzero((norms < 1e-140) | (norms > 1e140))
    if len(risky):
        part = abs(rows[risky])
        sizes = np.maximum(_flat(part.max(axis=1)), 1e-300)
        norms[risky] = sizes * np.sqrt((scale_rows(part, 1 / sizes) ** 2).sum(axis=1))
    return norms


def _coefficient(values: Any) -> Interval:
    """A number that was computed from the data. One with all its digits in use may have been rounded."""
    slack = np.where(is_short(np.asarray(values, dtype=float)), 0, 8 * EPSILON * np.abs(values))
    return between(values - slack, values + slack)


def _box_extent(rows: Any, lower: Floats, upper: Floats) -> Interval:
    width = rows.shape[1]
    if width <= 2:  # exact where it can be, so that x − 1 on x ≥ 1 starts at 0
        columns = dense(rows).T
        return total(
            [point(0.0), *(_coefficient(columns[k]) * between(lower[k], upper[k]) for k in range(width))]
        )
    size = abs(rows)
    positive, negative = (size / 2 + rows / 2), (size / 2 - rows / 2)

    def highest(top: Floats, bottom: Floats) -> Floats:
        endless = positive @ np.isinf(top).astype(float) + negative @ np.isinf(bottom).astype(float) > 0
        top, bottom = np.where(np.isinf(top), 0, top), np.where(np.isinf(bottom), 0, bottom)
        rounding = (width + 16) * EPSILON * (positive @ np.abs(top) + negative @ np.abs(bottom))
        found = positive @ top - negative @ bottom + rounding
        return np.where(endless | np.isnan(found), np.inf, found)

    return between(-highest(-lower, -upper), highest(upper, lower))


@dataclass(frozen=True, eq=False)
class Region:
    """The points of a box that lie in all of `shapes`. It contains the feasible set's convex hull."""

    lower: Floats
    upper: Floats
    shapes: tuple[Ellipsoid | Simplex, ...] = ()
    has_own_box: bool = True
    """False if the box only wraps the shapes."""

    @property
    def is_everything(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def __str__(self) -> str:
        if self.is_everything:
            return "all of space"
        names = list(dict.fromkeys(map(str, self.shapes)))
        if self.has_own_box or not names:
            names.append("a box" if np.isfinite(self.upper - self.lower).all() else "a box with open sides")
        return names[0] if len(names) == 1 else "the intersection of " + " and ".join(names)

    def __repr__(self) -> str:
        return f"<Region: {self}>"

    @np.errstate(all="ignore")
    def extent(self, design: Design) -> Interval:
        """The values that a form takes, row by row."""
        support, rows = np.arange(len(self.lower))[design.support], design.matrix
        found = _box_extent(rows, self.lower[support], self.upper[support])
        for shape in self.shapes:
            _, inside, places = np.intersect1d(support, shape.variables, return_indices=True)
            if len(inside):
                spread = (np.ones(len(inside)), (inside, places))
                source = rows if len(inside) == len(shape.variables) else sparse.csr_array(rows)
                picked = source @ sparse.csr_array(spread, shape=(len(support), len(shape.variables)))
                rest = np.setdiff1d(np.arange(len(support)), inside)
                others = _box_extent(rows[:, rest], self.lower[support[rest]], self.upper[support[rest]])
                found = found.meet(shape.extent(picked) + others)
        found = found * _coefficient(design.scale) + _coefficient(design.offset)
        return Interval(np.broadcast_to(found.ends, (2, rows.shape[0])))


def _quadratic(graph: Graph, value: Linear) -> tuple[Integers, Any, Floats, float] | None:
    """The variables of a quadratic, and Q, g and c of xᵀQx + gᵀx + c in them."""
    pairs = []
    for position, weight in value.weights.items():
        node = graph.node(position)
        if node is None:
            pairs.append((Linear({position: weight}), Linear({}, 1.0)))
        elif node.operation in (SQUARE, PRODUCT):
            pairs.append((node.arguments[0].times(weight), node.arguments[-1]))
        else:
            return None
    variables = np.array(sorted({k for pair in pairs for side in pair for k in side.weights}), dtype=np.intp)
    if not len(variables) or variables[-1] >= graph.input_count:
        return None

    def stacked(sides: tuple[Linear, ...]) -> tuple[Any, Floats]:
        rows = np.repeat(np.arange(len(sides)), [len(side.weights) for side in sides])
        columns = np.searchsorted(variables, [k for side in sides for k in side.weights])
        entries = [weight for side in sides for weight in side.weights.values()]
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(len(sides), len(variables)))
        return matrix, np.array([side.constant for side in sides])

    (left, left_offsets), (right, right_offsets) = map(stacked, zip(*pairs, strict=True))
    square = left.T @ right
    slope = left.T @ right_offsets + right.T @ left_offsets
    return variables, (square + square.T) / 2, slope, value.constant + float(left_offsets @ right_offsets)


def _ellipsoid(graph: Graph, value: Linear) -> Ellipsoid | None:
    """The set value ≤ 0, if it is an ellipsoid that floating point can resolve."""
    quadratic = _quadratic(graph, value)
    if quadratic is None or not (quadratic[1].diagonal() > 0).all():
        return None
    variables, square, slope, constant = quadratic
    units = square.diagonal() ** -0.5
    if square.count_nonzero() == len(variables):
        axes, centre, error = units, -slope * units**2 / 2, len(variables) * EPSILON
    elif len(variables) <= _MOST_DENSE:
        values, vectors = np.linalg.eigh(dense(square) * units * units[:, None])
        error = 16 * len(variables) * EPSILON * values[-1] / values[0]
        if not 0 < error < 1e-4:
            return None
        axes = units[:, None] * vectors / np.sqrt(values)
        centre = -axes @ (slope @ axes) / 2
    else:
        return None
    depth = -slope @ centre / 2
    squared = depth - constant + (8 * error + 64 * EPSILON) * (abs(depth) + abs(constant))
    return Ellipsoid(variables, centre, axes * np.sqrt(squared)) if squared > 0 else None


def _simplex(value: Linear, flat: bool, lower: Floats, upper: Floats) -> Simplex | None:
    """The set value ≤ 0 (or = 0) of a linear value, if the bounds close it into a simplex."""
    variables = np.array(sorted(value.weights))
    slopes = np.array([value.weights[k] for k in variables])
    corner = np.where(slopes > 0, lower[variables], upper[variables])
    room = -value.constant - slopes @ corner
    size = abs(value.constant) + np.abs(slopes) @ np.abs(corner)
    resolved = np.isfinite(room) and room * _MARGIN > (len(variables) + 4) * EPSILON * size
    return Simplex(variables, corner, room / slopes, flat) if resolved else None


def _tightened(instance: Instance, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    from pyomo.common.errors import PyomoException
    from pyomo.common.log import LoggingIntercept
    from pyomo.contrib.fbbt.fbbt import FBBTException, fbbt

    from shom_model.pyomo_bridge.to_pyomo import feasible_set_model

    rows = instance.constraints
    if any(layer.outer.expression.has(Branch, Larger) for layer in rows.layers):
        return lower, upper  # Pyomo would impose a piece's limits where another piece applies
    sizes = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
    loose = 1e-13 * (np.abs(rows.offset) + abs(rows.matrix[:, : rows.size]) @ sizes)
    try:
        model = feasible_set_model(
            rows, instance.row_lower - loose, instance.row_upper + loose, lower, upper, "x"
        )
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            fbbt(model, max_iter=3)
    except (PyomoException, FBBTException, ShomError, ArithmeticError, ValueError, TypeError):
        return lower, upper  # an empty set, or a function without a rule: the wider box is still right
    ends = np.array([variable.bounds for variable in model.x.values()], dtype=float).T
    slack = _MARGIN * np.nan_to_num(np.abs(ends), posinf=0).max(axis=0)
    return np.fmax(lower, ends[0] - slack), np.fmin(upper, ends[1] + slack)


@np.errstate(all="ignore")
def _find_region(instance: Instance) -> Region:
    lower, upper = instance.lower.copy(), instance.upper.copy()
    rows = zip(instance.constraints.outputs, instance.row_lower, instance.row_upper, strict=True)
    sides = [  # each says value ≤ 0
        (value.times(sign), low == high)
        for value, low, high in rows
        for sign, end in ((1.0, high), (-1.0, low))
        if end == 0 and value.weights
    ]
    general = []
    for value, equal in sides:
        (position, slope), *others = value.weights.items()
        if others or position >= instance.size:
            general.append((value, equal))
        elif slope > 0:
            upper[position] = min(upper[position], (point(-value.constant) / slope).high[0])
        else:
            lower[position] = max(lower[position], (point(-value.constant) / slope).low[0])
    if (lower > upper).any():
        return Region(instance.lower, instance.upper)
    own_ends = np.isfinite([lower, upper]).sum(axis=0)
    shapes: list[Ellipsoid | Simplex] = []
    for value, equal in general:
        is_linear = max(value.weights) < instance.size
        if len(shapes) < _MOST_SHAPES:
            shape = _simplex(value, equal, lower, upper) if is_linear else _ellipsoid(instance.graph, value)
            shapes += [shape] if shape else []
    for shape in shapes:
        own_ends[shape.variables] -= isinstance(shape, Simplex)  # its corner
        box = shape.extent(sparse.eye_array(len(shape.variables), format="csr"))
        box = box.clipped(lower[shape.variables], upper[shape.variables])
        lower[shape.variables], upper[shape.variables] = box.ends
    described = len(shapes) == 1 and len(general) == 1 + general[0][1]
    if general and not described and sum(len(value.weights) for value, _ in general) <= _MOST_TIGHTENED:
        lower, upper = _tightened(instance, lower, upper)
    return Region(lower, upper, tuple(shapes), bool((own_ends > 0).any()))


def region_of(instance: Instance) -> Region:
    if "region" not in instance.memo:
        instance.memo["region"] = _find_region(instance)
    return instance.memo["region"]


def _read(region: Region | None, batch: Batch) -> tuple[list[Floats], list[Any]]:
    return [region.extent(design).ends for design in batch.designs] if region else [], batch.constants


def _shared(values: Interval) -> Interval:
    return Interval(values.ends[:, :1]) if (values.ends == values.ends[:, :1]).all() else values


def row_inputs(instance: Instance, on_region: bool = True) -> list[Interval]:
    """The range of each argument of φ, then each constant: one interval a row, or one for all rows.

    Unless `on_region`, the ranges are those on all of space.
    """
    region = region_of(instance) if on_region and not region_of(instance).is_everything else None
    key = ("row inputs", region)
    if key not in instance.memo:
        outer = instance.terms.outer
        forms, constants = [EVERYTHING] * len(outer.arguments), []
        if outer.constants or region:
            ranges, columns = zip(*instance.terms.everything.map(partial(_read, region)), strict=True)
            forms = [Interval(np.hstack(parts)) for parts in zip(*ranges, strict=True)] or forms
            constants = [
                point(np.concatenate(parts) if np.ndim(parts[0]) else parts[0])
                for parts in zip(*columns, strict=True)
            ]
        instance.memo[key] = [_shared(values) for values in (*forms, *constants)]
    return instance.memo[key]

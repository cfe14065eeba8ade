"""A convex set around the feasible set, and the range of each linear form on it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.bounds.shapes import UNDERFLOW, Ellipsoid, Simplex, rounding
from shom_model.intervals.interval import EVERYTHING, Interval, between, is_short, point, total
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch, Design
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats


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
    positive, negative = (size + rows) / 2, (size - rows) / 2

    def highest(top: Floats, bottom: Floats) -> Floats:
        endless = positive @ np.isinf(top).astype(float) + negative @ np.isinf(bottom).astype(float) > 0
        top, bottom = np.where(np.isinf(top), 0, top), np.where(np.isinf(bottom), 0, bottom)
        slack = rounding(width) * (positive @ np.abs(top) + negative @ np.abs(bottom))
        slack += UNDERFLOW * (positive @ np.sign(np.abs(top)) + negative @ np.sign(np.abs(bottom)) > 0)
        found = positive @ top - negative @ bottom + slack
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


def _find_region(instance: Instance) -> Region:
    if not instance.declaration.plain_rows:
        return Region(instance.lower, instance.upper)
    from shom_model.bounds.outline import outline  # loads python-flint

    box, shapes, has_own_box = outline(instance)
    return Region(box.low, box.high, tuple(shapes), has_own_box)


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

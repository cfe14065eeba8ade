"""Ellipsoids and simplices, and the range of linear forms on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.intervals.interval import Interval, between
from shom_model.symbolic.evaluation.either_storage import dense, scale_rows
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers

UNDERFLOW = float(np.finfo(float).tiny)
"""More than a sum of products can lose to underflow."""
_ROUND = 1e-9
"""An ellipsoid whose axes agree this closely is called a ball."""


def rounding(count: int) -> float:
    """Bounds the error of a sum of `count` products and a few more operations, relative to Σ |product|."""
    return (count + 16) * EPSILON


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """x[variables] = centre + axes @ u with ‖u‖ ≤ radius. `axes` is a vector if it is diagonal."""

    variables: Integers
    centre: Floats
    axes: Floats
    radius: float

    def __str__(self) -> str:
        if self.axes.ndim == 1 and np.ptp(self.axes) <= _ROUND * self.axes[0]:
            return f"a ball of radius {self.radius * self.axes[0]:.6g}"
        return "an ellipsoid"

    def extent(self, rows: Any) -> Interval:
        axes = sparse.diags_array(self.axes, format="csr") if self.axes.ndim == 1 else self.axes
        reach, middle = self.radius * (row_norms(rows @ axes) + UNDERFLOW), rows @ self.centre
        sizes = abs(rows) @ (self.radius * row_norms(axes) + np.abs(self.centre))
        reach += 2 * rounding(len(self.variables)) * sizes + UNDERFLOW
        return between(middle - reach, middle + reach)


@dataclass(frozen=True, eq=False)
class Simplex:
    """x[variables] = corner + edges · u with u ≥ 0 and least ≤ Σ u ≤ 1."""

    variables: Integers
    corner: Floats
    edges: Floats
    least: float
    """0 for an inequality, and just below 1 for an equality."""

    def __str__(self) -> str:
        return "a simplex"

    def extent(self, rows: Any) -> Interval:
        steps = rows @ sparse.diags_array(self.edges)
        ends = (between(_flat(steps.min(axis=1)), _flat(steps.max(axis=1))) * between(self.least, 1)).ends
        slack = rounding(len(self.variables)) * (np.abs(ends) + abs(rows) @ np.abs(self.corner)) + UNDERFLOW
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

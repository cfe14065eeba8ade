"""Vectors and matrices of doubles with a radius for each entry, which covers all rounding.

A sum of k products, added in any order, errs by less than `rounding(k)` Σ |product|, plus underflow (Higham,
Accuracy and Stability of Numerical Algorithms, section 3.1). Nothing else is assumed of BLAS and SciPy.
Overflow gives ∞ or NaN, with which every test of the proof fails.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.bounds.shapes import rounding
from shom_model.intervals.interval import OUTWARD, Interval
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers

MOST_ROWS = 3000
"""Of a dense square matrix. A proof holds about twenty of them."""
_TINY = 1e-140
"""Added to each radius. It covers underflow, and its square is no zero that a sparse product would drop."""
_DENSE_FROM = 0.04
"""The share of nonzeros from which BLAS on a dense copy beats a sparse product."""
_GROUP = 16
"""Rows added at once. The error of a long sum then grows with the logarithm of its length."""


def upward(values: Any, operations: int = 1) -> Any:
    """Above the exact result, for nonnegative numbers that took this many additions and products."""
    values = values * (1 + rounding(operations))
    if sparse.issparse(values):
        values.data += _TINY
        return values
    return values + _TINY


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Every array within `radius` of `middle`, entry by entry. Both are dense, or both sparse."""

    middle: Any
    radius: Any

    @staticmethod
    def exactly(values: Any) -> "Enclosure":
        return Enclosure(values, upward(abs(values) * 0.0))

    @staticmethod
    def of_interval(values: Interval, count: int) -> "Enclosure":
        low, high = np.broadcast_to(values.ends, (2, count))
        middle = low / 2 + high / 2
        return Enclosure(middle, upward(np.maximum(high - middle, middle - low)))

    @staticmethod
    def of_balls(balls: Iterable[Any]) -> "Enclosure":
        middle, radius = np.array([(float(ball), float(ball.rad())) for ball in balls]).reshape(-1, 2).T
        return Enclosure(middle, upward(radius + EPSILON * np.abs(middle)))

    @property
    def interval(self) -> Interval:
        return Interval(np.nextafter([self.middle - self.radius, self.middle + self.radius], OUTWARD))

    @property
    def magnitude(self) -> Any:
        return upward(abs(self.middle) + self.radius)

    @property
    def T(self) -> "Enclosure":
        return Enclosure(self.middle.T, self.radius.T)

    @property
    def full(self) -> "Enclosure":
        return Enclosure(dense(self.middle), dense(self.radius))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(abs(self.middle).sum() + self.radius.sum()))

    def __getitem__(self, index: Any) -> "Enclosure":
        return Enclosure(self.middle[index], self.radius[index])

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.middle, self.radius)

    def __add__(self, other: "Enclosure") -> "Enclosure":
        middle = self.middle + other.middle
        return Enclosure(middle, upward(self.radius + other.radius + EPSILON * abs(middle)))

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        """Entry by entry, of dense arrays."""
        middle = self.middle * other.middle
        spread = abs(self.middle) * other.radius + self.radius * (abs(other.middle) + other.radius)
        return Enclosure(middle, upward(spread + EPSILON * abs(middle)))

    def __matmul__(self, other: "Enclosure") -> "Enclosure":
        count = self.middle.shape[-1]
        if getattr(self.radius, "format", None) == "csr":
            count = int(np.diff(self.radius.indptr).max(initial=0))
        size = abs(other.middle)
        spread = abs(self.middle) @ (other.radius + rounding(count) * size)
        spread = spread + self.radius @ (size + other.radius)
        return Enclosure(self.middle @ other.middle, upward(spread, count))

    def scattered(self, rows: Any, columns: Any, shape: tuple[int, int], repeats: int = 1) -> "Enclosure":
        """The sparse matrix with these entries, of which at most `repeats` add up in one place."""
        radius = self.radius + rounding(repeats) * np.abs(self.middle) if repeats > 1 else self.radius
        places = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
        parts = (self.middle, upward(radius, repeats))
        return Enclosure(*(sparse.csr_array((entries, places), shape) for entries in parts))


def joined(parts: Iterable[Enclosure]) -> Enclosure:
    """Vectors, end to end."""
    pairs = [(np.zeros(0), np.zeros(0)), *((part.middle, part.radius) for part in parts)]
    return Enclosure(*map(np.concatenate, zip(*pairs, strict=True)))


def sparse_matrix(rows: Sequence[Mapping[int, Any]], width: int) -> Enclosure:
    """From the ball in each column of each row."""
    entries = Enclosure.of_balls(entry for row in rows for entry in row.values())
    numbers = np.repeat(np.arange(len(rows)), np.array(list(map(len, rows)), dtype=np.intp))
    return entries.scattered(numbers, [k for row in rows for k in row], (len(rows), width))


def weighted_sum(weights: Enclosure, matrix: Enclosure) -> Enclosure:
    """Σ_i weights[i] · matrix[i], over the rows of a matrix or the entries of a vector."""
    while True:
        rows: Integers = np.arange(len(weights.middle))
        count = max(1, -(-len(rows) // _GROUP))
        matrix = weights.scattered(rows // _GROUP, rows, (count, len(rows))) @ matrix
        if count == 1:
            return matrix.full[0]
        weights = Enclosure.exactly(np.ones(count))


def sandwich(outer: Enclosure, inner: Enclosure) -> Enclosure:
    """outerᵀ · inner · outer, for a sparse `inner`, as a dense matrix."""
    if sparse.issparse(outer.radius) and outer.radius.nnz > _DENSE_FROM * np.prod(outer.radius.shape):
        outer = outer.full
    return (outer.T @ (inner @ outer)).full


def above_fixed_point(offset: Floats, matrix: Floats) -> Floats | None:
    """A vector d > offset + matrix · d, for nonnegative arguments, or None if none is found.

    It proves that the spectral radius is below 1, and that every e ≤ offset + matrix · e is below d.
    """
    bound = offset
    for _ in range(20):
        image = upward(offset + matrix @ bound, len(bound))
        if (image < bound).all():
            return bound
        bound = 1.25 * image
    return None


def equilibrating_scales(matrix: Floats) -> Floats:
    """Powers of two d for which each row of d · matrix · d has its largest entry near 1 (Ruiz's method)."""
    scales, sizes = np.ones(len(matrix)), np.abs(matrix)
    for _ in range(30):
        largest = (sizes * scales).max(axis=1) * scales
        largest[largest == 0] = 1
        if np.abs(np.log2(largest)).max() < 1:
            break
        scales /= np.sqrt(largest)
    return np.exp2(np.round(np.log2(scales)))


def eigenvalue_signs(matrix: Enclosure) -> Floats | None:
    """The signs of the eigenvalues of every symmetric matrix K in the enclosure, or None if not shown.

    For any V, if Vᵀ K V is strictly diagonally dominant, its diagonal has them (Sylvester and Gershgorin).
    """
    if not matrix.is_finite:
        return None
    scales = equilibrating_scales(matrix.middle)
    values, vectors = np.linalg.eigh(matrix.middle * scales * scales[:, None])
    basis = Enclosure.exactly(scales[:, None] * vectors / np.sqrt(np.abs(values)))
    congruent = basis.T @ (matrix @ basis)
    diagonal = congruent.middle.diagonal()
    others = np.abs(congruent.middle - np.diag(diagonal)) + congruent.radius
    return np.sign(diagonal) if (upward(others.sum(axis=1), len(others)) < np.abs(diagonal)).all() else None

"""The sum of the terms' Taylor polynomials, as a function of the next iterate y."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from shom_model.problem.rows.batch import Batch, Partials
from shom_model.symbolic.evaluation.either_storage import have_one_pattern, with_entries
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index, taylor_weight


class Polynomial(Protocol):
    @property
    def centre(self) -> Floats: ...

    def value(self, y: Floats) -> float: ...

    def gradient(self, y: Floats) -> Floats: ...

    def hessian(self, y: Floats) -> Any:
        """A dense or a sparse matrix, or a diagonal."""


def add_matrices(first: Any, second: Any) -> Any:
    """The sum of two matrices, of which either may be sparse, or given by its diagonal."""
    if have_one_pattern(first, second):  # SciPy's sum is slower, and drops zeros, which changes the pattern
        return with_entries(first, first.data + second.data)
    if first.ndim == second.ndim:
        return first + second
    matrix, diagonal = (first, second) if first.ndim == 2 else (second, first)
    if sparse.issparse(matrix):
        return matrix + sparse.diags_array(diagonal) if diagonal.any() else matrix
    total = matrix.copy()
    total[np.diag_indices(len(total))] += diagonal
    return total


@dataclass(frozen=True, eq=False)
class Quadratic:
    """constant + slope·h + hᵀ curvature h / 2 with h = y − centre. The curvature may be just a diagonal."""

    centre: Floats
    constant: float
    slope: Floats
    curvature: Any

    def _bend(self, step: Floats) -> Floats:
        return self.curvature * step if self.curvature.ndim == 1 else self.curvature @ step

    def value(self, y: Floats) -> float:
        step = y - self.centre
        return self.constant + float(step @ (self.slope + self._bend(step) / 2))

    def gradient(self, y: Floats) -> Floats:
        return self.slope + self._bend(y - self.centre)

    def hessian(self, y: Floats) -> Floats:
        return self.curvature

    def plus(self, other: "Quadratic") -> "Quadratic":
        """The sum, about the other's centre."""
        centre = other.centre
        return Quadratic(
            centre,
            self.value(centre) + other.constant,
            self.gradient(centre) + other.slope,
            add_matrices(self.curvature, other.curvature),
        )


def zero_quadratic(centre: Floats, is_curved: bool = False) -> Quadratic:
    size = len(centre)
    return Quadratic(centre, 0.0, np.zeros(size), np.zeros((size, size) if is_curved else size))


def summed(batch: Batch, partials: Partials, centre: Floats, is_curved: bool) -> Quadratic:
    """The chain rule: the rows' partial derivatives up to order 2 as one quadratic in x."""
    curvature = batch.hessian(partials) if is_curved else np.zeros(len(centre))
    return Quadratic(centre, batch.total(partials.get((), 0.0)), batch.gradient(partials), curvature)


def _removals(index: Index, most: int) -> Iterator[tuple[Index, Index]]:
    """Each way to take up to `most` entries out of an index: those taken, and the rest."""
    yield (), index
    for first in sorted(set(index)) if most else ():
        rest = list(index)
        rest.remove(first)
        for taken, left in _removals(tuple(rest), most - 1):
            if not taken or taken[0] >= first:
                yield (first, *taken), left


def shifted(partials: Partials, steps: Sequence[Floats], order: int) -> dict[Index, Any]:
    """The derivatives up to `order` of the polynomial with these partials, `steps` away from its anchor."""
    result: dict[Index, Any] = {}
    for index, coefficient in partials.items():
        for taken, left in _removals(index, order):
            term = coefficient * taylor_weight(left)
            for j in left:
                term = term * steps[j]
            result[taken] = result[taken] + term if taken in result else term
    return result


@dataclass(frozen=True, eq=False)
class RowPolynomial:
    """Polynomials of any degree, each in its own row's forms. An evaluation reads all the rows."""

    centre: Floats
    parts: Sequence[tuple[Batch, Any, list[Floats]]]
    """Rows, their partial derivatives at their anchors, and the forms' change from there to the centre."""
    _last: dict[bytes, list[dict[Index, Any]]] = field(default_factory=dict)

    def _shifted(self, partials: Any, steps: Sequence[Floats]) -> dict[Index, Any]:
        return shifted(partials, steps, 2)

    def _partials(self, y: Floats) -> Iterator[tuple[Batch, Partials]]:
        if y.tobytes() not in self._last:
            self._last.clear()
            self._last[y.tobytes()] = [
                self._shifted(
                    partials, [a + b for a, b in zip(steps, batch.changes(y - self.centre), strict=True)]
                )
                for batch, partials, steps in self.parts
            ]
        return zip((batch for batch, _, _ in self.parts), self._last[y.tobytes()], strict=True)

    def value(self, y: Floats) -> float:
        return sum(batch.total(partials[()]) for batch, partials in self._partials(y))

    def gradient(self, y: Floats) -> Floats:
        return np.sum([batch.gradient(partials) for batch, partials in self._partials(y)], axis=0)

    def hessian(self, y: Floats) -> Any:
        return reduce(add_matrices, (batch.hessian(partials) for batch, partials in self._partials(y)))


@dataclass(frozen=True, eq=False)
class PolynomialSum:
    parts: Sequence[Polynomial]

    @property
    def centre(self) -> Floats:
        return self.parts[0].centre

    def value(self, y: Floats) -> float:
        return sum(part.value(y) for part in self.parts)

    def gradient(self, y: Floats) -> Floats:
        return reduce(np.add, (part.gradient(y) for part in self.parts))

    def hessian(self, y: Floats) -> Any:
        return reduce(add_matrices, (part.hessian(y) for part in self.parts))

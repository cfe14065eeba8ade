"""The regulariser of a sparse sum: each term has a norm in its own linear forms, so the Hessian stays sparse.

One norm ‖h‖³ over all the variables would couple every variable with every other.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.problem.rows.stack import FormStack
from shom_model.problem.rows.terms import Terms, as_index
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers


@dataclass(frozen=True, eq=False)
class FormMetric:
    """‖h‖_i² = Σ_j c_ij (a_ij·h)² for term i.

    The c_ij are the squares of the `proven` weights. Without those, they share out the `diagonal`: each form
    gets the part of it that belongs to its variables, which follows any change of their units.
    """

    terms: Terms
    diagonal: Floats
    proven: Floats | None = None

    def with_diagonal(self, diagonal: Floats) -> "FormMetric":
        return replace(self, diagonal=diagonal)

    @cached_property
    def chunks(self) -> list[tuple[Any, FormStack, Floats]]:
        """For each chunk: its rows, its forms, and their c."""
        everything = self.terms.everything
        found = [(as_index(r), b.stack) for r, b in zip(everything.chunks, everything.batches(), strict=True)]
        if self.proven is not None:
            return [(rows, stack, self.proven[rows] ** 2) for rows, stack in found]
        uses = sum(stack.uses(self.terms.shares[rows]) for rows, stack in found)
        lengths = [stack.by_form(stack.squares @ (uses / self.diagonal)) for _, stack in found]
        inverses = [np.divide(1, length, out=np.zeros_like(length), where=length > 0) for length in lengths]
        return [(*chunk, c) for chunk, c in zip(found, inverses, strict=True)]


def form_metric(terms: Terms, scales: Scales, proven: Floats | None) -> FormMetric:
    metric = FormMetric(terms, scales.curvatures, proven)
    if proven is None:
        return metric
    parts = (stack.squares.T @ (terms.shares[rows, None] * c).ravel() for rows, stack, c in metric.chunks)
    # Only the solver's scaling reads this diagonal.
    return metric.with_diagonal(sum(parts) + EPSILON * scales.curvatures)


@dataclass(frozen=True, eq=False)
class FormPower:
    """Σ_i weights_i ‖y − points[owners_i]‖_i^power / power!, over the terms i."""

    points: Floats
    owners: Integers
    weights: Floats
    power: int
    metric: FormMetric

    @cached_property
    def offsets(self) -> list[Any]:
        """For each chunk, the forms of the first point less each row's own anchor."""
        if len(self.points) == 1:
            return [0.0] * len(self.metric.chunks)
        gaps = self.points[0] - self.points
        return [stack.times_own(gaps, self.owners[rows]) for rows, stack, _ in self.metric.chunks]

    def _parts(self, y: Floats) -> Iterator[tuple[FormStack, Floats, Floats, Floats, Floats]]:
        """The forms, c, c · Δt, the squared norms, and the terms' coefficients."""
        for (rows, stack, c), offset in zip(self.metric.chunks, self.offsets, strict=True):
            changes = stack.by_form(stack.matrix @ (y - self.points[0])) + offset
            pulled = c * changes
            squares = np.einsum("ij,ij->i", pulled, changes)
            yield stack, c, pulled, squares, self.weights[rows] / math.factorial(self.power)

    def value(self, y: Floats) -> float:
        return sum(float(w @ squares ** (self.power / 2)) for *_, squares, w in self._parts(y))

    def gradient(self, y: Floats) -> Floats:
        total = np.zeros(len(y))
        for stack, _, pulled, squares, coefficients in self._parts(y):
            factors = self.power * coefficients * squares ** (self.power / 2 - 1)
            total += stack.transposed @ (factors[:, None] * pulled).ravel()
        return total

    def hessian(self, y: Floats) -> sparse.csr_array:
        return reduce(operator.add, (self._hessian(*part) for part in self._parts(y)))

    def _hessian(
        self, stack: FormStack, c: Floats, pulled: Floats, squares: Floats, coefficients: Floats
    ) -> sparse.csr_array:
        factors = self.power * coefficients * squares ** (self.power / 2 - 1)
        forms = range(stack.form_count)
        bends: dict[tuple[int, ...], Any] = {(j, j): factors * c[:, j] for j in forms if factors.any()}
        if self.power > 2 and bends:
            # On an anchor the textbook formula is 0/0; its limit is 0.
            radial = (self.power - 2) * np.divide(factors, squares, out=0 * factors, where=squares > 0)
            for j, k in combinations_with_replacement(forms, 2):
                bends[j, k] = bends.get((j, k), 0.0) + radial * pulled[:, j] * pulled[:, k]
        return stack.sandwich(bends)

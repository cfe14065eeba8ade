"""Taylor surrogates of any order under any sampling: each term is remembered by a few numbers."""

from typing import Any

import numpy as np

from shom_model.problem.rows.terms import Rows, Terms, as_index
from shom_model.surrogates.family import Draw, Expansion, expand_batch
from shom_model.surrogates.polynomial import Quadratic, RowPolynomial, shifted, summed, zero_quadratic
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index


class RowwiseTaylor:
    """Keeps each row's forms at its anchor, and φ's partial derivatives there.

    Up to degree 2 their sum is a quadratic, which a step corrects by its own rows alone. A sparse one is
    summed afresh, which costs no more than an iteration of the solver.
    `fixed` adds coefficients of degree order + 1 that no anchor changes.
    """

    saved = ("forms", "table", "centre", "constant", "slope", "curvature", "corrected")

    def __init__(self, terms: Terms, order: int, fixed: dict[Index, Floats] | None = None) -> None:
        self.terms, self.order, self.fixed = terms, order, fixed or {}
        self.degree = order + bool(fixed)
        self.is_running = self.degree <= 2 and not terms.is_sparse
        """Whether the sum is kept and corrected."""
        self.indices = [index for k in range(order + 1) for index in terms.outer.derivatives(k)]
        self.forms = np.zeros((len(terms.outer.arguments), terms.count))
        self.table = np.zeros((len(self.indices), terms.count))
        self.corrected = 0
        """Rows renewed since the quadratic was last summed afresh."""
        self._store(zero_quadratic(np.zeros(terms.variable_count), self.is_running and self.degree == 2))

    def _store(self, total: Quadratic) -> None:
        self.centre, self.constant, self.slope, self.curvature = (
            total.centre,
            total.constant,
            total.slope,
            total.curvature,
        )

    def _partials(self, rows: Rows) -> dict[Index, Any]:
        index = as_index(rows)
        stored = dict(zip(self.indices, self.table[:, index].copy(), strict=True))
        return stored | {key: values[index] for key, values in self.fixed.items()}

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        expansion, correction = Expansion(), zero_quadratic(x)
        for selection in draw.selections:
            for rows, batch in zip(selection.chunks, selection.batches(), strict=True):
                summary, t, new = expand_batch(batch, x, self.order, with_sizes)
                expansion.absorb(summary)
                old = self._partials(rows)
                steps = list(np.reshape(t, (-1, batch.count)) - self.forms[:, as_index(rows)])
                predicted = shifted(old, steps, 2 if self.is_running else 1)
                new |= {key: old[key] for key in self.fixed}
                change = {key: new.get(key, 0.0) - value for key, value in predicted.items()}
                linear = old[()] + sum(old.get((j,), 0.0) * step for j, step in enumerate(steps))
                expansion.remainder += batch.total(change[()])
                expansion.remainder_slope += sum(
                    batch.total(change.get((j,), 0.0) * s) for j, s in enumerate(steps)
                )
                expansion.bend += abs(batch.total(predicted[()] - linear))
                if self.is_running:
                    correction = correction.plus(summed(batch, change, x, self.degree == 2))
                expansion.parts.append((rows, t, new))
        expansion.parts.append(correction)
        return expansion

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        *parts, correction = expansion.parts
        for rows, t, partials in parts:
            self.forms[:, as_index(rows)] = np.reshape(t, (-1, len(rows)))
            for place, index in enumerate(self.indices):
                self.table[place, as_index(rows)] = partials[index]
            self.corrected += len(rows)
        self._store(Quadratic(self.centre, self.constant, self.slope, self.curvature).plus(correction))

    def polynomial(self, centre: Floats) -> Quadratic | RowPolynomial:
        if self.degree > 2:
            return self._by_rows(centre)
        if not self.is_running:
            return self._summed(centre)
        if self.corrected >= self.terms.count:  # once an epoch, so that rounding errors do not pile up
            self._store(self._summed(centre))
            self.corrected = 0
        return Quadratic(self.centre, self.constant, self.slope, self.curvature)

    def _summed(self, centre: Floats) -> Quadratic:
        total = zero_quadratic(centre)
        for batch, partials, steps in self._by_rows(centre).parts:
            total = total.plus(summed(batch, shifted(partials, steps, 2), centre, self.degree == 2))
        return total

    def _by_rows(self, centre: Floats) -> RowPolynomial:
        everything, parts = self.terms.everything, []
        for rows, batch in zip(everything.chunks, everything.batches(), strict=True):
            steps = np.reshape(batch.arguments(centre), (-1, batch.count)) - self.forms[:, as_index(rows)]
            parts.append((batch, self._partials(rows), list(steps)))
        return RowPolynomial(centre, parts)

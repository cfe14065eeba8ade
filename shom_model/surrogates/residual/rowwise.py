"""Residual surrogates for any number of variables and any sampling: each row keeps its own polynomials."""

import numpy as np

from shom_model.problem.rows.batch import Partials
from shom_model.problem.rows.terms import Rows, Terms, as_index
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.polynomial import shifted
from shom_model.surrogates.residual.compressed import CompressedSquares, added, compressed
from shom_model.surrogates.residual.monomials import monomials
from shom_model.surrogates.residual.rows import RowSquares, expand_squares, squared
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.squares import Squares


class RowwiseResidual:
    """Keeps each row's forms at its anchor, and there the partial derivatives of its rest and residuals.

    If it `compresses`, a step reads all the rows once. Otherwise each iteration of the solver does.
    """

    saved = ("forms", "partials")

    def __init__(self, squares: Squares, terms: Terms, order: int, compresses: bool) -> None:
        self.squares, self.terms, self.order, self.compresses = squares, terms, order, compresses
        self.indices = [[i for k in range(order + 1) for i in f.derivatives(k)] for f in squares.functions]
        self.forms = np.zeros((len(terms.outer.arguments), terms.count))
        self.partials = np.zeros((sum(map(len, self.indices)), terms.count))

    def _polynomials(self, rows: Rows) -> list[Partials]:
        stored = iter(self.partials[:, as_index(rows)].copy())
        return [{index: next(stored) for index in indices} for indices in self.indices]

    def _steps(self, rows: Rows, t: list[Floats]) -> list[Floats]:
        return list(np.reshape(t, (-1, len(rows))) - self.forms[:, as_index(rows)])

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        expansion, sign = Expansion(), self.squares.sign
        for selection in draw.selections:
            for rows, batch in zip(selection.chunks, selection.batches(), strict=True):
                summary, t, polynomials = expand_squares(self.squares, batch, x, self.order, with_sizes)
                expansion.absorb(summary)
                expansion.parts.append((rows, t, polynomials))
                stored, steps = self._polynomials(rows), self._steps(rows, t)
                new, old = (squared(part, sign, 1) for part in (polynomials, stored))
                predicted = squared((shifted(part, steps, 1) for part in stored), sign, 1)
                new_slope, old_slope, predicted_slope = (
                    sum(batch.total(part.get((j,), 0.0) * step) for j, step in enumerate(steps))
                    for part in (new, old, predicted)
                )
                expansion.remainder += batch.total(new[()] - predicted[()])
                expansion.remainder_slope += new_slope - predicted_slope
                expansion.bend += abs(predicted_slope - old_slope) / 2
        return expansion

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        for rows, t, polynomials in expansion.parts:
            self.forms[:, as_index(rows)] = np.reshape(t, (-1, len(rows)))
            values = (
                part[i] for part, indices in zip(polynomials, self.indices, strict=True) for i in indices
            )
            for stored, value in zip(self.partials, values, strict=True):
                stored[as_index(rows)] = value

    def polynomial(self, centre: Floats) -> CompressedSquares | RowSquares:
        everything = self.terms.everything
        parts = (
            (batch, self._polynomials(rows), self._steps(rows, batch.arguments(centre)))
            for rows, batch in zip(everything.chunks, everything.batches(), strict=True)
        )
        if not self.compresses:
            return RowSquares(centre, list(parts), sign=self.squares.sign)
        basis = monomials(len(centre), self.order)
        pieces = [
            compressed(basis, centre, batch, [shifted(part, steps, self.order) for part in polynomials])
            for batch, polynomials, steps in parts
        ]
        return added(pieces, centre)

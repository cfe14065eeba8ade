"""Residual surrogates on fixed blocks, for few variables: a block is one triangular factor."""

from functools import partial

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.residual.compressed import CompressedSquares, added, compressed
from shom_model.surrogates.residual.monomials import monomials
from shom_model.surrogates.residual.rows import expand_squares
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.squares import Squares


@np.errstate(all="ignore")
def _expand(
    squares: Squares, x: Floats, order: int, with_sizes: bool, batch: Batch
) -> tuple[Expansion, CompressedSquares]:
    summary, _, polynomials = expand_squares(squares, batch, x, order, with_sizes)
    return summary, compressed(monomials(len(x), order), x, batch, polynomials)


class BlockwiseResidual:
    saved = ("centres", "factors", "heights", "rests")

    def __init__(self, squares: Squares, block_count: int, size: int, order: int) -> None:
        self.squares, self.basis = squares, monomials(size, order)
        self.centres = np.zeros((block_count, size))
        self.factors = np.zeros((block_count, self.basis.count, self.basis.count))
        self.heights = np.zeros(block_count, dtype=np.intp)
        """The rows of each factor that are in use."""
        self.rests = np.zeros((block_count, self.basis.count))

    def _block(self, k: int) -> CompressedSquares:
        factor = self.factors[k, : self.heights[k]].copy()
        return CompressedSquares(self.centres[k].copy(), self.basis, factor, self.rests[k].copy())

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        expansion = Expansion()
        expand = partial(_expand, self.squares, x, self.basis.degree, with_sizes)
        for k, selection in zip(draw.units, draw.selections, strict=True):
            parts: list[CompressedSquares] = []
            for summary, part in selection.map(expand):
                expansion.absorb(summary)
                parts = [added([*parts, part], x)]
            old, new = self._block(k), parts[0]
            expansion.is_finite &= bool(np.isfinite(new.factor).all() and np.isfinite(new.rest).all())
            expansion.parts.append(new)
            step, predicted_slope = x - old.centre, old.gradient(x)
            expansion.remainder += new.value(x) - old.value(x)
            expansion.remainder_slope += float((new.gradient(x) - predicted_slope) @ step)
            expansion.bend += abs(float((predicted_slope - old.gradient(old.centre)) @ step)) / 2
        return expansion

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        for k, new in zip(draw.units, expansion.parts, strict=True):
            self.centres[k], self.heights[k], self.rests[k] = new.centre, len(new.factor), new.rest
            self.factors[k, : len(new.factor)] = new.factor

    def polynomial(self, centre: Floats) -> CompressedSquares:
        return added([self._block(k) for k in range(len(self.centres))], centre)

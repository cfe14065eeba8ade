"""Taylor surrogates of order 1 or 2 on fixed blocks: a block is one value, one gradient and one Hessian."""

from dataclasses import replace
from functools import partial

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.hessians import Correction, Hessian, sampled_hessian
from shom_model.problem.rows.terms import Selection
from shom_model.surrogates.family import Draw, Expansion, expand_batch
from shom_model.surrogates.polynomial import Quadratic, summed, zero_quadratic
from shom_model.symbolic.evaluation.numeric import Floats

_SAMPLE_A_VARIABLE = 50
"""Rows in the sample for a Hessian, which is then off by about a fifth."""
_FAR = 0.3
"""While many rows' curvatures change by this share between visits, a whole Hessian is no better than that."""
_TOLERANCE = 3e-3
"""The relative change of a row's curvature that a step may ignore. It still gains about three digits."""


def _expand(
    x: Floats, with_sizes: bool, hessian: Hessian | None, batch: Batch
) -> tuple[Expansion, Quadratic]:
    with np.errstate(all="ignore"):
        summary, _, partials = expand_batch(batch, x, 2 if hessian else 1, with_sizes)
        linear = summed(batch, partials, x, is_curved=False)
        return summary, replace(linear, curvature=hessian(batch, partials)) if hessian else linear


def _expand_block(
    block: Selection, x: Floats, with_sizes: bool, hessian: Hessian | None
) -> tuple[Expansion, Quadratic]:
    expansion, total = Expansion(), zero_quadratic(x, hessian is not None)
    for summary, part in block.map(partial(_expand, x, with_sizes, hessian)):
        expansion.absorb(summary)
        total = total.plus(part)
    return expansion, total


class BlockwiseTaylor:
    saved: tuple[str, ...] = ("centres", "constants", "slopes", "curvatures")

    def __init__(self, block_count: int, size: int, order: int) -> None:
        self.order = order
        self.centres, self.slopes = np.zeros((2, block_count, size))
        self.constants = np.zeros(block_count)
        self.curvatures = np.zeros((block_count, *[size] * order))

    def _renewed(self, k: int, block: Selection, x: Floats, with_sizes: bool) -> tuple[Expansion, Quadratic]:
        return _expand_block(block, x, with_sizes, Batch.hessian if self.order == 2 else None)

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        expansion = Expansion()
        for k, selection in zip(draw.units, draw.selections, strict=True):
            summary, new = self._renewed(k, selection, x, with_sizes)
            expansion.absorb(summary)
            expansion.is_finite &= bool(np.isfinite(new.curvature).all())
            expansion.parts.append(new)
            old = Quadratic(self.centres[k], self.constants[k], self.slopes[k], self.curvatures[k])
            step, predicted_slope = x - old.centre, old.gradient(x)
            expansion.remainder += new.constant - old.value(x)
            expansion.remainder_slope += float((new.slope - predicted_slope) @ step)
            expansion.bend += abs(float((predicted_slope - old.slope) @ step)) / 2
        return expansion

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        for k, new in zip(draw.units, expansion.parts, strict=True):
            self.centres[k], self.constants[k] = new.centre, new.constant
            self.slopes[k], self.curvatures[k] = new.slope, new.curvature

    def polynomial(self, centre: Floats) -> Quadratic:
        # Summed afresh, since a running sum would keep the rounding errors of a far start for ever.
        steps = centre - self.centres
        bends = np.matmul(self.curvatures, steps[:, :, None])[:, :, 0] if self.order == 2 else 0.0
        constant = self.constants.sum() + np.sum(steps * (self.slopes + bends / 2))
        return Quadratic(
            centre, float(constant), np.sum(self.slopes + bends, axis=0), self.curvatures.sum(axis=0)
        )


class ThriftyTaylor(BlockwiseTaylor):
    """Order 2 on blocks whose Hessians are costly. Values and gradients are exact, and Hessians nearly so.

    Far from the end, a single block takes its Hessian from a sample. Near it, each block keeps its last whole
    Hessian, and corrects it for the few rows that have changed since. No proven constant covers either.
    """

    saved = (*BlockwiseTaylor.saved, "kept_points", "kept_hessians")

    def __init__(self, block_count: int, size: int, is_quadratic: bool) -> None:
        super().__init__(block_count, size, 2)
        self.is_quadratic = is_quadratic
        self.kept_points = np.full((block_count, size), np.nan)
        """Where each block's last whole Hessian was computed."""
        self.kept_hessians = np.zeros_like(self.curvatures)

    def _may_sample(self, block: Selection, x: Floats) -> bool:
        if len(self.centres) > 1:  # there a sample's error would last an epoch, and mislead the checks
            return False
        if not self.curvatures.any():  # a start that the user chose may be near the end already
            return not x.any() and not self.is_quadratic
        return not Correction(self.centres[0], _FAR).is_small(block, x)

    def _renewed(self, k: int, block: Selection, x: Floats, with_sizes: bool) -> tuple[Expansion, Quadratic]:
        share = _SAMPLE_A_VARIABLE * len(x) / len(block)
        if share < 1 and self._may_sample(block, x):
            return _expand_block(block, x, with_sizes, partial(sampled_hessian, share))
        correction = Correction(self.kept_points[k], _TOLERANCE)
        if correction.is_small(block, x):
            summary, new = _expand_block(block, x, with_sizes, correction)
            if (hessian := correction.applied(self.kept_hessians[k], new.curvature)) is not None:
                return summary, replace(new, curvature=hessian)
        summary, new = super()._renewed(k, block, x, with_sizes)
        if summary.is_finite and np.isfinite(new.curvature).all():
            self.kept_points[k], self.kept_hessians[k] = x, new.curvature
        return summary, new

"""Taylor surrogates of order 1 or 2 on fixed blocks: a block is one value, one gradient and one Hessian."""

from functools import partial

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.surrogates.family import Draw, Expansion, expand_batch
from shom_model.surrogates.polynomial import Quadratic, summed, zero_quadratic
from shom_model.symbolic.evaluation.numeric import Floats


def _expand(x: Floats, order: int, with_sizes: bool, batch: Batch) -> tuple[Expansion, Quadratic]:
    with np.errstate(all="ignore"):
        summary, _, partials = expand_batch(batch, x, order, with_sizes)
        return summary, summed(batch, partials, x, order == 2)


class BlockwiseTaylor:
    saved = ("centres", "constants", "slopes", "curvatures")

    def __init__(self, block_count: int, size: int, order: int) -> None:
        self.order = order
        self.centres, self.slopes = np.zeros((2, block_count, size))
        self.constants = np.zeros(block_count)
        self.curvatures = np.zeros((block_count, *[size] * order))

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        expansion = Expansion(x, [])
        for k, selection in zip(draw.units, draw.selections, strict=True):
            new = zero_quadratic(x, self.order == 2)
            for summary, part in selection.map(partial(_expand, x, self.order, with_sizes)):
                expansion.absorb(summary)
                new = new.plus(part)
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

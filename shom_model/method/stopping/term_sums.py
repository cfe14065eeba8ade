"""The pass over the data that a check makes: the terms' derivatives, and the sizes of their summands."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.hessians import Correction, Hessian, KeptHessian
from shom_model.problem.rows.terms import Selection, Terms
from shom_model.symbolic.evaluation.numeric import STEEP, Floats, finite_or_zero
from shom_model.symbolic.outer import Index

_KEPT_WITHIN = 0.05
"""The change of a row's curvature that a kept Hessian may ignore. Newton's step gets up to 10% longer."""


class TermSums(NamedTuple):
    size: float
    """Σ |f_i|."""
    gradient: Floats
    summands: Floats
    """The size of the summands of each entry of the gradient."""
    hessian: Any
    bends: Any
    """|Hessian| · sizes, in place of a Hessian that is too large. The other of the two is 0."""


def _of_batch(x: Floats, sizes: Floats, hessian: Hessian | None, batch: Batch) -> TermSums:
    # An infinite slope, as of √t at 0, still has a sign, and may rightly hold a variable on its bound.
    partials = {
        i: finite_or_zero(v) if len(i) == 2 else np.clip(v, -STEEP, STEEP)
        for i, v in batch.partials(x, 2).items()
    }
    absolute = [design.absolute() for design in batch.designs]
    summands = np.abs(batch.gradient({i: np.abs(v) for i, v in partials.items()}, absolute))
    first = abs(batch.total(np.abs(partials[()]))), batch.gradient(partials), summands
    if hessian:
        return TermSums(*first, hessian(batch, partials), 0)
    reaches = [design.times(sizes) for design in absolute]
    bends: dict[Index, Any] = {}
    for j, k in {pair for i in partials if len(i) == 2 for pair in (i, i[::-1])}:
        bends[(j,)] = bends.get((j,), 0.0) + np.abs(partials[min(j, k), max(j, k)]) * reaches[k]
    return TermSums(*first, 0, np.abs(batch.gradient(bends, absolute)))


def _added(parts: Iterable[TermSums]) -> TermSums:
    total: Any = (0.0, 0.0, 0.0, 0, 0)
    for part in parts:
        total = [a + b for a, b in zip(total, part, strict=True)]
    return TermSums(*total)


def term_sums(
    sums: Sequence[Terms], x: Floats, sizes: Floats, with_hessian: bool, kept: Sequence[KeptHessian]
) -> TermSums:
    """`sizes` are those of the variables. A sum with `kept` Hessians adds a lower bound on its own."""

    def over(rows: Selection, hessian: Hessian | None) -> TermSums:
        return _added(rows.map(partial(_of_batch, x, sizes, hessian)))

    def from_kept(old: KeptHessian) -> TermSums:
        correction = Correction(old.point, _KEPT_WITHIN, from_below=True)
        if correction.is_small(old.block, x):
            found = over(old.block, correction)
            if (hessian := correction.applied(old.matrix, found.hessian)) is not None:
                return found._replace(hessian=hessian)
        return over(old.block, Batch.hessian)

    def of_sum(terms: Terms) -> TermSums:
        own = [old for old in kept if old.block.terms is terms]
        if own and with_hessian:
            return _added(map(from_kept, own))
        return over(terms.everything, Batch.hessian if with_hessian else None)

    return _added(map(of_sum, sums))

"""Cheaper ways to a Hessian of many rows: from a sample, or from an earlier one and the rows that changed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shom_model.problem.rows.batch import Batch, Partials
from shom_model.problem.rows.terms import Selection, Terms
from shom_model.symbolic.evaluation.numeric import TINY, Floats, finite_or_zero

Hessian = Callable[[Batch, Partials], Any]
"""What a batch adds to a Hessian, such as `Batch.hessian`."""

_LEAST_ROWS, _LEAST_VARIABLES = 8192, 20
"""With fewer, a Hessian costs no more than finding the rows that changed."""
_LEAST_PRODUCTS = 1e8
"""Rows times variables squared. A smaller Hessian costs less than the step that saving it may add."""
_TESTED_ROWS = 256
"""These tell to within 3% what share of all the rows has changed."""
_FEW_CHANGED = 0.3
"""Correcting a larger share of the rows costs about as much as a new Hessian."""
_MOST_CANCELLED = 1e-3
"""A diagonal entry that a correction cuts to less than this share has lost three digits."""


def is_costly(terms: Terms, rows: int) -> bool:
    """Whether the Hessian of this many rows is worth saving. With Dask, the round trips cost more."""
    size = terms.variable_count
    is_large = rows >= _LEAST_ROWS and size >= _LEAST_VARIABLES and rows * size**2 >= _LEAST_PRODUCTS
    return is_large and not terms.distributed


def _importance(batch: Batch, partials: Partials) -> Floats:
    """Each row's shares of the Hessian's diagonal entries, added up: large for a rare or huge feature."""
    bends: list[Any] = [0.0] * len(batch.designs)
    for index, values in partials.items():
        for j in set(index) if len(index) == 2 else ():
            bends[j] = bends[j] + np.abs(values)
    inverse = 1 / np.maximum(batch.diagonal(bends), TINY)
    pairs = zip(batch.designs, bends, strict=True)
    return np.abs(batch.weights) * sum(
        bend * d.scale**2 * (inverse[d.support] @ d.squares) for d, bend in pairs
    )


def sampled_hessian(share: float, batch: Batch, partials: Partials) -> Any:
    """An estimate without bias from about this share of the rows, drawn by their importance."""
    importance = _importance(batch, partials)
    chances = np.fmin(share * importance / max(importance.mean(), TINY), 1.0)
    is_drawn = np.random.default_rng(0).random(batch.count) < chances
    factors = np.divide(1, chances, out=np.zeros(batch.count), where=is_drawn)
    return batch.hessian({index: factors * values for index, values in partials.items() if len(index) == 2})


def _bends(batch: Batch, x: Floats) -> Partials:
    return {i: finite_or_zero(v) for i, v in batch.partials(x, 2).items() if len(i) == 2}


@dataclass(frozen=True, eq=False)
class Correction:
    """From the Hessian at `point` to that at another point, but for rows that changed by under `tolerance`.

    `from_below` is for terms of one form. The rows that are left then count with 1 − `tolerance` times their
    old curvature, which is at most their new one. So the true Hessian less the result is semidefinite.
    """

    point: Floats
    tolerance: float
    from_below: bool = False

    @property
    def factor(self) -> float:
        """That on the old Hessian."""
        return 1 - self.tolerance * self.from_below

    def _has_changed(self, batch: Batch, old: Partials, new: Partials) -> np.ndarray:
        changed = np.zeros(batch.count, dtype=bool)
        for index, values in old.items():
            size = np.sign(batch.weights) * values if self.from_below else np.abs(values)
            changed |= np.abs(new[index] - values) > self.tolerance * size
        return changed

    def _count_changed(self, x: Floats, batch: Batch) -> int:
        return int(self._has_changed(batch, _bends(batch, self.point), _bends(batch, x)).sum())

    def is_small(self, block: Selection, x: Floats) -> bool:
        """Whether few rows have changed at x, by a sample of them. False if `point` is NaN."""
        if np.isnan(self.point).any():
            return False
        sample = Selection(block.terms, block.rows[:: max(len(block) // _TESTED_ROWS, 1)])
        return sum(sample.map(partial(self._count_changed, x))) <= _FEW_CHANGED * len(sample)

    def __call__(self, batch: Batch, partials: Partials) -> Any:
        """What these rows add to `factor` times the old Hessian."""
        old = _bends(batch, self.point)
        changed = self._has_changed(batch, old, partials)
        return batch.hessian({i: changed * (partials[i] - self.factor * v) for i, v in old.items()})

    def applied(self, old: Floats, change: Floats) -> Floats | None:
        """The new Hessian, from the sum of the rows' changes. None if rounding may have spoilt it."""
        new = self.factor * old + change
        return new if np.all(np.abs(new.diagonal()) >= _MOST_CANCELLED * np.abs(old.diagonal())) else None


class KeptHessian(NamedTuple):
    """The last whole Hessian of a block. Before the first, `point` is NaN."""

    block: Selection
    point: Floats
    matrix: Floats

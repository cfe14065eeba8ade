"""The natural sizes of the objective and of each variable, so that no later choice depends on units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch, Partials
from shom_model.problem.rows.terms import Selection, Terms
from shom_model.symbolic.evaluation.either_storage import scale_rows
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import STEEP_FROM, Floats, finite_or_zero

_SURVEYED_ROWS, _DIAGONAL_ROWS = 64, 8192
"""Few rows show the size of φ's derivatives. The features need more, and cost no derivative."""
_LEAST_OBJECTIVE = 1e-3
"""Of the slopes times the forms, for an objective that merely passes through 0 at the start."""
_REMNANT = 1e-6
"""A variable or a slope below this share of what the constraints suggest is what a solver left of a zero."""
_ROUNDING_OF_A_SUM = 1e-13
"""A slope that changes its row by less over the variable's size is a sum that has cancelled."""
_CANCELLED = 1e-24
"""A curvature below this share of the expected one is the square of a slope that cancelled to rounding."""


@dataclass(frozen=True, eq=False)
class Scales:
    objective: float
    form_curvatures: Floats
    """A typical |∂²φ/∂t_j²| for each form j."""
    penalty_curvatures: Floats
    curvatures: Floats
    """Positive, for each variable: the objective changes by about curvature · step²."""
    weight: float = 1.0
    """The factor on the mean of the terms."""

    @property
    def lengths(self) -> Floats:
        """The step in each variable that changes the objective by about its own size."""
        return np.sqrt(self.objective / self.curvatures)

    def refreshed(self, sizes: Floats, reach: Floats, forget: bool) -> tuple[Floats, Floats]:
        """New curvatures, and the metric's diagonal, from the sum of `local_sizes` over all terms.

        Curvatures only rise, as in Moré's scaling of Levenberg-Marquardt. A variable on a plateau has almost
        none and could leap anywhere, so the metric holds its step to about its own size, `reach`.
        """
        bends, slopes = sizes[0], self.weight * sizes[1]
        seen = bends + slopes / (2 * self.objective) + self.penalty_curvatures
        seen = np.where(np.isfinite(seen) & (seen > _CANCELLED * self.curvatures), seen, self.curvatures)
        curvatures = seen if forget else np.maximum(seen, self.curvatures)
        restraint = np.max(slopes / seen) / (np.sqrt(slopes) / bends + reach) ** 2
        return curvatures, np.maximum(curvatures, _finite_size(restraint))


def spread_rows(terms: Terms, count: int) -> Selection:
    """About `count` rows from all over the data."""
    if terms.count <= 1.5 * count:
        return terms.everything
    return Selection(terms, np.sort(np.random.default_rng(0).choice(terms.count, count, replace=False)))


def _finite_size(values: Any) -> Any:
    return np.abs(finite_or_zero(values))


def local_sizes(batch: Batch, partials: Partials) -> Floats:
    """For each variable, the terms' absolute curvature and their squared slope."""
    forms = range(len(batch.designs))
    return np.array(
        [
            batch.diagonal([_finite_size(partials.get((j, j), 0.0)) for j in forms]),
            batch.diagonal([partials.get((j,), 0.0) ** 2 for j in forms]),
        ]
    )


def _diagonal_sizes(functions: Functions, x: Floats, multipliers: Floats) -> Floats:
    sizes = _finite_size(functions.at(x).hessian(multipliers).diagonal())
    return np.where(sizes < STEEP_FROM, sizes, 0)  # the infinite curvature of a kink says nothing about scale


def _typical_entries(matrix: sparse.coo_array) -> Floats:
    """The median size of each column's nonzero entries, so that one row of tiny numbers sets no scale."""
    kept = _finite_size(matrix.data) > 0
    sizes, columns = np.abs(matrix.data[kept]), matrix.col[kept]
    counts = np.bincount(columns, minlength=matrix.shape[1])
    ordered = np.append(sizes[np.lexsort((sizes, columns))], 0.0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + (counts - 1) // 2], 0.0)


def known_lengths(instance: Instance, x: Floats) -> Floats:
    """The size of each variable as far as x, the constraints and the bounds tell it; else NaN."""
    rows = instance.constraints.at(x)
    with np.errstate(all="ignore"):
        shares = _finite_size(1 / rows.magnitudes)
        entries = sparse.coo_array(scale_rows(rows.jacobian, shares))
        slopes, sure = _typical_entries(entries), np.zeros(len(x))
        # The median slope can be a remnant, but a row with a constant is never made of remnants alone.
        has_constant = instance.constraints.offset[entries.row] != 0
        np.maximum.at(sure, entries.col, _finite_size(entries.data) * has_constant)
        slopes = np.where(slopes < _REMNANT * sure, sure, slopes)
        slopes = np.where(slopes < STEEP_FROM, slopes, 0)
        by_rows = 1 / (slopes + np.sqrt(_diagonal_sizes(instance.constraints, x, shares)))
        by_rows[by_rows * _ROUNDING_OF_A_SUM > np.abs(x) + 1] = np.inf
        by_bounds = np.maximum(_finite_size(instance.lower), _finite_size(instance.upper))
    lengths = np.full(len(x), np.nan)
    is_noise = np.abs(x) < _REMNANT * _finite_size(by_rows)
    for guess in (np.where(is_noise, 0.0, np.abs(x)), by_rows, by_bounds):
        lengths = np.where(np.isnan(lengths) & np.isfinite(guess) & (guess > 0), guess, lengths)
    return lengths


def _form_sizes(x: Floats, batch: Batch) -> Floats:
    """Weighted sums over the rows: a column for each form, and a last one for φ itself."""
    t = batch.arguments(x)
    partials = batch.evaluate(2, t)
    columns = [
        (partials.get((j, j), 0.0), partials.get((j,), 0.0) ** 2, partials.get((j,), 0.0) * t[j])
        for j in range(len(t))
    ]
    return np.abs(
        [[batch.total(_finite_size(v)) for v in column] for column in [*columns, (partials[()], 0, 0)]]
    ).T


def _diagonal(curvatures: Floats, batch: Batch) -> Floats:
    return batch.diagonal(list(curvatures))


def _mean_diagonal(terms: Terms, curvatures: Floats) -> Floats:
    for sample in (spread_rows(terms, _DIAGONAL_ROWS), terms.everything):  # the second for rare features
        diagonal = sum(sample.map(partial(_diagonal, curvatures)), np.zeros(terms.variable_count))
        if diagonal.all() or sample is terms.everything:
            break
    return diagonal / (sample.share or 1)


def data_lengths(instance: Instance) -> Floats:
    """The step in each variable that changes the linear forms of a typical row by about 1."""
    sums = [part.terms for part in instance.parts]
    squares = sum(_mean_diagonal(t, np.ones(len(t.outer.arguments))) / t.weight for t in sums)
    return 1 / np.sqrt(np.where(np.isfinite(squares) & (squares > 0), squares, 1.0))


def _own_scales(instance: Instance, x: Floats, lengths: Floats, with_penalty: bool) -> tuple[Scales, int]:
    """Those of the sum in focus. A variable that it does not hold has no curvature here."""
    terms, one = instance.terms, np.ones(1)
    sample = spread_rows(terms, _SURVEYED_ROWS)
    sums = np.sum(list(sample.map(partial(_form_sizes, x))), 0)
    bends, slopes, leverage = sums / (sample.share or 1) / terms.weight
    penalty = instance.penalty.at(x)
    penalty_bends = _diagonal_sizes(instance.penalty, x, one) if with_penalty else np.zeros(len(x))
    size = terms.weight * bends[-1] + with_penalty * float(_finite_size(penalty.magnitudes[0]))
    objective = max(size, _LEAST_OBJECTIVE * terms.weight * leverage.sum())
    if not objective > 0:
        gradient = np.sqrt(_mean_diagonal(terms, terms.weight * slopes[:-1]))
        gradient += _finite_size(penalty.gradient(one)) if with_penalty else 0.0
        hessian = _mean_diagonal(terms, bends[:-1]) + penalty_bends
        objective = float(np.minimum(gradient, STEEP_FROM) @ lengths + hessian @ lengths**2) or 1.0
    # A form without curvature here, such as a linear one, gets that of a parabola with its slope.
    form_curvatures = np.maximum(bends[:-1], terms.weight * slopes[:-1] / (2 * objective))
    curvatures = _finite_size(_mean_diagonal(terms, form_curvatures) + penalty_bends)
    return Scales(objective, form_curvatures, penalty_bends, curvatures, terms.weight), len(sample)


def joint_scales(parts: Sequence[Scales]) -> Scales:
    """Those of several sums that are added."""
    if len(parts) == 1:
        return parts[0]
    curvatures = np.sum([part.curvatures for part in parts], axis=0)
    return replace(parts[0], objective=sum(part.objective for part in parts), curvatures=curvatures)


@np.errstate(all="ignore")
def survey(parts: Sequence[Instance], x: Floats) -> tuple[list[Scales], int]:
    """The scales of each sum at x, and the number of terms that were differentiated to find them.

    The first sum takes the penalty with it.
    """
    lengths = np.nan_to_num(known_lengths(parts[0], x), nan=1.0)
    own, counts = zip(*(_own_scales(part, x, lengths, not k) for k, part in enumerate(parts)), strict=True)
    joint = joint_scales([scales for scales, part in zip(own, parts, strict=True) if part.use.row is None])
    expected = joint.objective / lengths**2
    # In a constraint, a huge length would make the row's unit so large that any violation passed.
    is_in_rows = np.ones(len(parts[0].constraints)) @ abs(parts[0].constraints.at(x).jacobian) > 0
    is_known = joint.curvatures > _CANCELLED * expected * (is_in_rows & (lengths == np.abs(x)))
    common = np.where(is_known, joint.curvatures, expected)
    filled = (
        np.where(is_known & (s.curvatures > 0), s.curvatures, s.objective / joint.objective * common)
        for s in own
    )
    return [replace(scales, curvatures=c) for scales, c in zip(own, filled, strict=True)], sum(counts)

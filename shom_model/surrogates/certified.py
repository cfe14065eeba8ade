"""Proven constants M in a metric, for single terms and for fixed blocks of terms."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from shom_model.errors import OptionError
from shom_model.intervals.eigenvalues import largest_eigenvalue, sum_error
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Selection, Terms, as_index
from shom_model.surrogates.metric import FULL_UP_TO, Metric, squared_lengths
from shom_model.symbolic.evaluation.either_storage import dense, scale_rows
from shom_model.symbolic.evaluation.numeric import Floats

_ROUNDING = 1 + 1e-9
"""The factor on each constant, for the few operations on single numbers that `_margin` does not count."""
_MOST_FORMS = 32
"""With more, a row's largest eigenvalue costs too much, and its trace serves as a bound."""
_MOST_DISTORTION = 0.25
"""Up to here, `Metric.distortion` also bounds the error of whitening."""


def _batch_norms(metric: Metric, batch: Batch, weights: Floats) -> Floats:
    if not 1 < weights.shape[1] <= _MOST_FORMS:
        return squared_lengths(metric, batch, weights)
    parts = metric.whitened(batch, weights)
    grams = np.array([[(left * right).sum(axis=1) for left in parts] for right in parts])
    return largest_eigenvalue(grams.T)


def _row_norms(metric: Metric, selection: Selection, weights: Floats) -> Floats:
    """‖Z_i‖², where the rows of Z_i are term i's weighted forms in the metric's coordinates."""
    return np.concatenate(list(selection.map(partial(_batch_norms, metric), weights)))


def _whitened_gram(metric: Metric, batch: Batch, weights: Floats, factors: Floats) -> Floats:
    grams = (dense(part.T @ scale_rows(part, factors)) for part in metric.whitened(batch, weights))
    return sum(grams, np.zeros((batch.variable_count,) * 2))


def _margin(metric: Metric, weights: Floats, power: int, rows: int) -> float:
    """The factor on a constant of `rows` terms, for the rounding in the whitened forms and in their sums.

    A Gram matrix errs by `sum_error` times its trace, which is at most its size times its largest eigenvalue.
    """
    if not metric.distortion < _MOST_DISTORTION:
        raise OptionError(
            "`metric` is too close to singular for the constants to be proven. Add a small multiple of its "
            "diagonal, or leave `metric` out."
        )
    size, forms = len(metric.entries), weights.shape[1]
    summing = forms * sum_error(size + forms) + min(size, FULL_UP_TO) * sum_error(rows + forms)
    whitening = (1 + metric.distortion) ** 2 / (1 - metric.distortion)
    return _ROUNDING * ((1 + summing) * whitening) ** (power / 2)


def term_constants(terms: Terms, metric: Metric, weights: Floats, power: int) -> Floats:
    """share_i · L_i, given |D^q f_i[h]^q| ≤ ‖Z_i h‖^q with q = `power`."""
    margin = _margin(metric, weights, power, rows=1)
    return margin * terms.shares * _row_norms(metric, terms.everything, weights) ** (power / 2)


def block_constants(blocks: Sequence[Selection], metric: Metric, weights: Floats, power: int) -> Floats:
    """Σ share_i ‖Z_i h‖^q ≤ λ_max(Σ share_i ‖Z_i‖^(q−2) Z_iᵀZ_i) ‖h‖^q, far below the terms' own sum."""
    terms, margin = blocks[0].terms, _margin(metric, weights, power, max(map(len, blocks)))
    size, norms = terms.variable_count, _row_norms(metric, terms.everything, weights)
    factors = terms.shares * norms ** (power / 2 - 1)
    constants = []
    for block in blocks:
        constant = float(factors[as_index(block.rows)] @ norms[as_index(block.rows)])
        if len(block) > 1 and size <= FULL_UP_TO:
            matrix = sum(block.map(partial(_whitened_gram, metric), weights, factors), np.zeros((size, size)))
            constant = min(constant, float(largest_eigenvalue(matrix)))
        constants.append(constant)
    return margin * np.array(constants)

"""Proven constants M in a metric, for single terms and for fixed blocks of terms."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Selection, Terms, as_index
from shom_model.surrogates.metric import FULL_UP_TO, Metric, squared_lengths
from shom_model.symbolic.evaluation.either_storage import dense, scale_rows
from shom_model.symbolic.evaluation.numeric import Floats

_ROUNDING = 1 + 1e-9
"""The factor on each constant, for the rounding in the norms and eigenvalues that it comes from."""
_MOST_FORMS = 32
"""With more, a row's largest eigenvalue costs too much, and its trace serves as a bound."""


def _batch_norms(metric: Metric, batch: Batch, weights: Floats) -> Floats:
    if not 1 < weights.shape[1] <= _MOST_FORMS:
        return squared_lengths(metric, batch, weights)
    parts = metric.whitened(batch, weights)
    grams = np.array([[(left * right).sum(axis=1) for left in parts] for right in parts])
    return np.maximum(np.linalg.eigvalsh(grams.T)[:, -1], 0)


def _row_norms(metric: Metric, selection: Selection, weights: Floats) -> Floats:
    """‖Z_i‖², where the rows of Z_i are term i's weighted forms in the metric's coordinates."""
    return np.concatenate(list(selection.map(partial(_batch_norms, metric), weights)))


def _whitened_gram(metric: Metric, batch: Batch, weights: Floats, factors: Floats) -> Floats:
    grams = (dense(part.T @ scale_rows(part, factors)) for part in metric.whitened(batch, weights))
    return sum(grams, np.zeros((batch.variable_count,) * 2))


def term_constants(terms: Terms, metric: Metric, weights: Floats, power: int) -> Floats:
    """share_i · L_i, given |D^q f_i[h]^q| ≤ ‖Z_i h‖^q with q = `power`."""
    return _ROUNDING * terms.shares * _row_norms(metric, terms.everything, weights) ** (power / 2)


def block_constants(blocks: Sequence[Selection], metric: Metric, weights: Floats, power: int) -> Floats:
    """Σ share_i ‖Z_i h‖^q ≤ λ_max(Σ share_i ‖Z_i‖^(q−2) Z_iᵀZ_i) ‖h‖^q, far below the terms' own sum."""
    terms = blocks[0].terms
    size, norms = terms.variable_count, _row_norms(metric, terms.everything, weights)
    factors = terms.shares * norms ** (power / 2 - 1)
    constants = []
    for block in blocks:
        constant = float(factors[as_index(block.rows)] @ norms[as_index(block.rows)])
        if len(block) > 1 and size <= FULL_UP_TO:
            matrix = sum(block.map(partial(_whitened_gram, metric), weights, factors), np.zeros((size, size)))
            constant = min(constant, float(np.linalg.eigvalsh(matrix)[-1]))
        constants.append(constant)
    return _ROUNDING * np.array(constants)

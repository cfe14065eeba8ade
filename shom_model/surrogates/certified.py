"""Proven constants M in a metric, for single terms and for fixed blocks of terms."""

from collections.abc import Sequence

import numpy as np

from shom_model.problem.terms import Selection, Terms
from shom_model.surrogates.metric import FULL_UP_TO, Metric, squared_lengths
from shom_model.symbolic.functions import dense, scale_rows
from shom_model.symbolic.numeric import Floats

_ROUNDING = 1 + 1e-9


def _row_norms(metric: Metric, selection: Selection, weights: Floats) -> Floats:
    """‖Z_i‖², where the rows of Z_i are term i's weighted forms in the metric's coordinates."""
    count = weights.shape[1]
    if not 1 < count <= 32:
        return squared_lengths(metric, selection, weights)
    norms = []
    for rows, batch in zip(selection.chunks, selection.batches(), strict=True):
        parts = metric.whitened(batch, weights[rows])
        grams = np.array([[(left * right).sum(axis=1) for left in parts] for right in parts])
        norms.append(np.maximum(np.linalg.eigvalsh(grams.T)[:, -1], 0))
    return np.concatenate(norms)


def term_constants(terms: Terms, metric: Metric, weights: Floats, power: int) -> Floats:
    """share_i · L_i, given |D^q f_i[h]^q| ≤ ‖Z_i h‖^q with q = `power`."""
    return _ROUNDING * terms.shares * _row_norms(metric, terms.everything, weights) ** (power / 2)


def block_constants(blocks: Sequence[Selection], metric: Metric, weights: Floats, power: int) -> Floats:
    """Σ share_i ‖Z_i h‖^q ≤ λ_max(Σ share_i ‖Z_i‖^(q−2) Z_iᵀZ_i) ‖h‖^q, far below the sum of the terms' own."""
    terms = blocks[0].terms
    size, norms = terms.variable_count, _row_norms(metric, terms.everything, weights)
    factors = terms.shares * norms ** (power / 2 - 1)
    constants = []
    for block in blocks:
        constant = float(factors[block.rows] @ norms[block.rows])
        if len(block) > 1 and size <= FULL_UP_TO:
            matrix = np.zeros((size, size))
            for rows, batch in zip(block.chunks, block.batches(), strict=True):
                for part in metric.whitened(batch, weights[rows]):
                    matrix += dense(part.T @ scale_rows(part, factors[rows]))
            constant = min(constant, float(np.linalg.eigvalsh(matrix)[-1]))
        constants.append(constant)
    return _ROUNDING * np.array(constants)

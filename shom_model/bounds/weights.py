"""From bounds on partial derivatives to one weight a form: |D^q φ[s]^q| ≤ ‖w ∘ s‖^q."""

import math
from collections.abc import Mapping

import numpy as np

from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index, taylor_weight

ROUNDING = 1 + 1e-11
"""Covers the rounding in sums, products and roots of nonnegative numbers."""


def _slices(suprema: Mapping[Index, Floats], units: Floats) -> tuple[Floats, Floats]:
    """For the tensor of suprema over units: the sum of each slice, and the Frobenius norm."""
    sums, frobenius = np.zeros(units.shape), np.zeros(len(units))
    for index, values in suprema.items():
        copies, entry = math.factorial(len(index)) * taylor_weight(index), values
        for j in index:
            entry = entry / units[:, j]
        frobenius = np.hypot(frobenius, math.sqrt(copies) * entry)
        for j in index:
            sums[:, j] += copies / len(index) * entry
    return sums, frobenius


@np.errstate(all="ignore")
def tensor_weights(suprema: Mapping[Index, Floats], degree: int, units: Floats, rounds: int) -> Floats:
    """Weights, one row a term, in the proportions of `units` after `rounds` of balancing.

    Any positive units give a true bound. With u = units ∘ s the derivative is at most the Frobenius norm
    times ‖u‖^q (Cauchy–Schwarz), and at most Σ_j slice_j |u_j|^q (the arithmetic and geometric means).
    """
    count = max(len(units), *map(len, suprema.values()))
    units = np.broadcast_to(units, (count, units.shape[1]))
    involved = np.zeros(units.shape, dtype=bool)
    for index, values in suprema.items():
        involved[:, index] |= (values > 0)[:, None]
    sums, frobenius = _slices(suprema, units)
    for _ in range(rounds):
        units = units * np.where(sums > 0, sums, 1.0) ** (1 / degree)
        sums, frobenius = _slices(suprema, units)
    by_means = sums.max(axis=1) <= frobenius
    sizes = np.maximum(np.where(by_means[:, None], sums, frobenius[:, None]), np.finfo(float).tiny)
    return np.where(involved, units * sizes ** (1 / degree) * ROUNDING, 0.0)


@np.errstate(all="ignore")
def natural_units(suprema: Mapping[Index, Floats], degree: int, widths: Floats) -> Floats:
    """Units that follow a rescaling of the forms: from a form's range, or else from its own derivative."""
    count = max(len(widths), *map(len, suprema.values()))
    units = np.ones((count, widths.shape[1]))
    for j, width in enumerate(widths.T):
        for guess in (suprema.get((j,) * degree, np.zeros(1)) ** (1 / degree), 1 / width):
            units[:, j] = np.where((guess > 1e-60) & (guess < 1e60), guess, units[:, j])
    return units

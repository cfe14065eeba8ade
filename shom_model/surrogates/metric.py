"""The matrix B of the norm ‖h‖ = √(hᵀBh) in the regulariser."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from shom_model.caching import cached_property
from shom_model.errors import OptionError
from shom_model.intervals.eigenvalues import frobenius, sum_error
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.scales import Scales, spread_rows
from shom_model.symbolic.evaluation.either_storage import scale_rows
from shom_model.symbolic.evaluation.numeric import Floats

FULL_UP_TO = 2000
"""With more variables, the automatic metric is diagonal and order 1 builds nothing n × n."""
_SAMPLED_ROWS, _SAMPLED_A_VARIABLE = 4096, 20
"""The rows that the automatic metric is taken from. It need only be roughly right."""
_LEAST_CURVATURE = 1e-9
"""Of each variable's own. It keeps B positive definite for data of deficient rank."""
_LEWIS_ROUNDS, _LEAST_ROW_WEIGHT = 4, 1e-6
"""Any weights give a valid bound, so a few rounds will do, as long as no row drops out."""
_SLIGHT_DISTORTION, _FLOOR_GROWTH = 1e-3, 30.0
"""Proven constants grow with the metric's distortion, so its floor rises until that is slight."""


@dataclass(frozen=True, eq=False)
class Metric:
    entries: Floats
    """B, or only its diagonal."""

    @property
    def is_diagonal(self) -> bool:
        return self.entries.ndim == 1

    @property
    def diagonal(self) -> Floats:
        return self.entries if self.is_diagonal else np.diagonal(self.entries)

    def times(self, vectors: Floats) -> Floats:
        """B v, for one vector or for each row."""
        return vectors * self.entries if self.is_diagonal else vectors @ self.entries

    def squared_norms(self, vectors: Floats) -> Any:
        return np.maximum(np.einsum("...j,...j->...", vectors, self.times(vectors)), 0)

    @cached_property
    def root(self) -> Any:
        """R with B = RᵀR."""
        return (
            sparse.diags_array(np.sqrt(self.entries)) if self.is_diagonal else linalg.cholesky(self.entries)
        )

    @cached_property
    def inverse_root(self) -> Any:
        if self.is_diagonal:
            return sparse.diags_array(1 / np.sqrt(self.entries), format="csr")
        return linalg.solve_triangular(self.root, np.eye(len(self.entries)))

    @cached_property
    def distortion(self) -> float:
        """A proven bound on ‖WᵀBW − I‖, for the computed `inverse_root` W.

        With v = |W|ᵀ √diag B, both |W|ᵀ|B||W| ≤ v vᵀ and |a||W| ≤ ‖a‖ v in the dual norm. As ‖v‖² ≥ n, the
        bound is also √n times the relative error of a whitened row.
        """
        if self.is_diagonal:
            return sum_error(0) * np.sqrt(len(self.entries))
        size, whitener = len(self.entries), self.inverse_root
        reach = np.sqrt(self.diagonal) @ np.abs(whitener)
        residual = frobenius(whitener.T @ self.entries @ whitener - np.eye(size))
        return float(residual + sum_error(2 * size) * (reach @ reach))

    def with_diagonal(self, diagonal: Floats) -> "Metric":
        """The same correlations between the variables, on other scales."""
        if self.is_diagonal:
            return Metric(diagonal)
        factors = np.sqrt(diagonal / self.diagonal)
        return Metric(self.entries * factors * factors[:, None])

    def whitened(self, batch: Batch, weights: Floats) -> list[Any]:
        """For each form j, the rows weights_ij · a_ij in coordinates where B is the identity."""
        return [
            scale_rows(design.full_matrix(batch.variable_count), weights[:, j]) @ self.inverse_root
            for j, design in enumerate(batch.designs)
        ]


def given_metric(matrix: Any, size: int) -> Metric:
    try:
        entries = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)
    except (TypeError, ValueError):
        raise OptionError("`metric` must be 'auto', 'identity' or a matrix of numbers.") from None
    if entries.shape != (size, size):
        raise OptionError(f"`metric` must be {size} × {size}, a row for each variable, not {entries.shape}.")
    if not np.isfinite(entries).all() or not linalg.issymmetric(entries, rtol=1e-10):
        raise OptionError("`metric` must be finite and symmetric.")
    metric = Metric((entries + entries.T) / 2)
    try:
        _ = metric.root
    except linalg.LinAlgError:
        raise OptionError(
            "`metric` must be positive definite. Add a small multiple of the identity."
        ) from None
    return metric


def _gram(curvatures: Floats, batch: Batch, row_weights: Any = 1.0) -> Floats:
    return batch.hessian({(j, j): row_weights * value for j, value in enumerate(curvatures)})


def automatic_metric(terms: Terms, scales: Scales, row_weights: Floats | None = None) -> Metric:
    """B = Σ_j curvature_j · mean a_ij a_ijᵀ + the penalty's curvature, which follows any change of units."""
    size = terms.variable_count
    if size > FULL_UP_TO:
        return Metric(scales.curvatures)
    per_term = [] if row_weights is None else [row_weights]
    sample = (
        terms.everything if per_term else spread_rows(terms, max(_SAMPLED_ROWS, _SAMPLED_A_VARIABLE * size))
    )
    grams = sample.map(partial(_gram, terms.sign * scales.form_curvatures), *per_term)
    matrix = sum(grams, np.zeros((size, size)))
    # A sample may miss directions, so it needs a higher floor.
    floor = _LEAST_CURVATURE if len(sample) == terms.count else 1 / len(sample)
    return Metric(
        matrix / (sample.share or 1) + np.diag(scales.penalty_curvatures + floor * scales.curvatures)
    )


def squared_lengths(metric: Metric, batch: Batch, weights: Floats) -> Floats:
    """Σ_j ‖weights_ij a_ij‖² in the dual norm, for each row i."""
    return sum(((part * part).sum(axis=1) for part in metric.whitened(batch, weights)), np.zeros(batch.count))


def lewis_metric(terms: Terms, scales: Scales, weights: Floats, order: int) -> Metric:
    """The automatic metric with more weight on long rows, which lowers the proven constants."""
    metric, row_weights = automatic_metric(terms, scales), np.ones(terms.count)
    for _ in range(0 if metric.is_diagonal or order == 1 else _LEWIS_ROUNDS):
        lengths = terms.everything.map(partial(squared_lengths, metric), weights)
        wanted = np.concatenate(list(lengths)) ** ((order - 1) / 2)
        if not wanted.any():
            break
        # Undamped, the iteration oscillates from order 3 on.
        row_weights = np.sqrt(row_weights * (wanted / wanted.mean() + _LEAST_ROW_WEIGHT))
        metric = automatic_metric(terms, scales, row_weights)
    floor = _LEAST_CURVATURE
    while metric.distortion > _SLIGHT_DISTORTION and floor < 1:
        floor *= _FLOOR_GROWTH
        metric = Metric(metric.entries + floor * np.diag(metric.diagonal))
    return metric

"""Operations on a matrix that is either a dense array or a CSR one."""

from typing import Any

import numpy as np
from scipy import sparse

from shom_model.symbolic.evaluation.numeric import Floats, Integers


def with_entries(matrix: Any, entries: Any) -> sparse.csr_array:
    """A CSR matrix with the same pattern."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_rows(matrix: Any, factors: Any) -> Any:
    """diag(factors) @ matrix, for a dense or a CSR matrix."""
    if np.ndim(factors) == 0:
        return matrix * factors
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return with_entries(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def scaled(matrix: Any, rows: Floats, columns: Floats) -> Any:
    """diag(rows) @ matrix @ diag(columns), dense or CSR like the matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix * columns * rows[:, None]
    matrix = scale_rows(sparse.csr_array(matrix), rows)
    return with_entries(matrix, matrix.data * columns[matrix.indices])


def dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def entries_at(matrix: Any, rows: Integers, columns: Integers) -> Floats:
    if not len(rows):
        return np.zeros(0)
    if not isinstance(matrix, np.ndarray) and not matrix.has_canonical_format:
        matrix = matrix.copy()  # unsorted, a row is scanned once for each of its entries
        matrix.sum_duplicates()
    return np.asarray(matrix[rows, columns])


def shareable(matrix: Any) -> Any:
    """Sorted now: SciPy would do it later, in place, while another thread reads the matrix."""
    if not isinstance(matrix, np.ndarray):
        matrix.sum_duplicates()
    return matrix


def stacked(blocks: list[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    return (
        np.concatenate(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, format="csr")
    )


def ones_like(matrix: Any) -> Any:
    return type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)

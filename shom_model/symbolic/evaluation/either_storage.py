"""Operations on a matrix that is either a dense array or a CSR one."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.symbolic.evaluation.numeric import Floats, Integers


def with_entries(matrix: Any, entries: Any) -> sparse.csr_array:
    """A CSR matrix with the same pattern."""
    other = copy.copy(matrix)  # the constructor's checks take longer than a product with the matrix
    other.data = entries
    return other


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


def have_one_pattern(first: Any, second: Any) -> bool:
    """Whether both are CSR, with their entries in the same places and order."""
    return (
        isinstance(first, sparse.csr_array)
        and isinstance(second, sparse.csr_array)
        and np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
    )


class EntryPicker:
    """Some places of a matrix. Their positions among a CSR matrix's entries are kept while its pattern is."""

    def __init__(self, rows: Integers, columns: Integers) -> None:
        self.rows, self.columns = rows, columns
        self._numbered: Any = None

    def entries(self, matrix: Any) -> Floats:
        if not len(self.rows):
            return np.zeros(0)
        if isinstance(matrix, np.ndarray):
            return matrix[self.rows, self.columns]
        if not have_one_pattern(matrix, self._numbered):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.sum_duplicates()  # unsorted, a row is scanned once for each of its entries
            self._numbered = with_entries(matrix, np.arange(1, matrix.nnz + 1))
            self._positions = self._numbered[self.rows, self.columns]
        return np.append(0.0, matrix.data)[self._positions]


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


def distinct_places(rows: Integers, columns: Integers, width: int) -> tuple[Integers, Integers, Integers]:
    """The rows and columns of the distinct places, row by row; and where each given place is among them."""
    keys = rows.astype(np.int64) * width + columns
    # With `return_index` NumPy sorts by merging, which is twice as fast on these nearly ordered keys.
    keys, _, positions = np.unique(keys, return_index=True, return_inverse=True)
    return *np.divmod(keys, width), positions


def ones_like(matrix: Any) -> Any:
    return type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)

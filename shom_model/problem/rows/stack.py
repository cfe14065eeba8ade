"""The linear forms of some rows as one sparse matrix, and the chain rule on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.symbolic.evaluation.either_storage import distinct_places, with_entries
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.outer import Index

_NARROW = 16
"""For rows with at most this many entries, each product of two is stored with its place in the Hessian.

A Hessian is then one product of a matrix and a vector. For wider rows that table would outgrow the data.
"""


def _pattern(rows: Integers, columns: Integers, shape: tuple[int, int]) -> tuple[sparse.csr_array, Integers]:
    """A matrix with ones in these places, and the position of each among its entries."""
    rows, columns, positions = distinct_places(rows, columns, shape[1])
    starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
    return sparse.csr_array((np.ones(len(rows)), columns.astype(np.int32), starts), shape=shape), positions


class FormStack:
    """With r forms, row i · r + j of `matrix` is form j of row i."""

    def __init__(self, forms: Sequence[sparse.csr_array], count: int, variable_count: int) -> None:
        self.count, self.form_count = count, len(forms)
        order = np.arange(count * len(forms)).reshape(len(forms), count).T.ravel()
        self.matrix = sparse.vstack([*forms, sparse.csr_array((0, variable_count))], format="csr")[order]

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def _lengths(self) -> Integers:
        return np.diff(self.matrix.indptr)

    @cached_property
    def squares(self) -> sparse.csr_array:
        return with_entries(self.matrix, self.matrix.data**2)

    def by_form(self, values: Any) -> Floats:
        """One number for each row of the matrix, with a column for each form."""
        return values.reshape(self.count, self.form_count)

    def _by_entry(self, per_row: Any) -> Any:
        return np.repeat(np.repeat(per_row, self.form_count), self._lengths)

    def uses(self, shares: Floats) -> Any:
        """For each variable, the sum of the rows' shares over the forms that hold it."""
        weights = self._by_entry(shares) * (self.matrix.data != 0)
        return np.bincount(self.matrix.indices, weights, self.matrix.shape[1])

    def times_own(self, vectors: Floats, owners: Integers) -> Floats:
        """The forms of row i at `vectors[owners[i]]`."""
        entries = self.matrix.data * vectors[self._by_entry(owners), self.matrix.indices]
        forms = np.repeat(np.arange(len(self._lengths)), self._lengths)
        return self.by_form(np.bincount(forms, entries, len(self._lengths)))

    @cached_property
    def _row_pattern(self) -> tuple[sparse.csr_array, Integers]:
        shape = self.count, self.matrix.shape[1]
        return _pattern(self._by_entry(np.arange(self.count)), self.matrix.indices, shape)

    @property
    def touched(self) -> sparse.csr_array:
        """Positive for the variables of each row."""
        return self._row_pattern[0]

    def _by_row(self, columns: Sequence[Any]) -> Any:
        table = np.empty((self.count, len(columns)))
        for k, column in enumerate(columns):
            table[:, k] = column
        return table.ravel()

    def combined(self, factors: Sequence[Any]) -> sparse.csr_array:
        """Σ_j factors[j] · form j, for each row."""
        pattern, positions = self._row_pattern
        entries = self.matrix.data * np.repeat(self._by_row(factors), self._lengths)
        return with_entries(pattern, np.bincount(positions, entries, pattern.nnz))

    @cached_property
    def _products(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """The matrix from all W_i to the entries of Σ_i A_iᵀ W_i A_i, and the pattern of that sum."""
        matrix, r, size = self.matrix, self.form_count, self.matrix.shape[1]
        starts = matrix.indptr[::r]
        widths = np.diff(starts)
        if widths.max() > _NARROW:
            return None
        forms, partners = np.repeat(np.arange(len(self._lengths)), self._lengths), np.repeat(widths, widths)
        left = np.repeat(np.arange(matrix.nnz), partners)
        right = np.arange(len(left)) + np.repeat(
            starts[forms // r] - np.cumsum(partners) + partners, partners
        )
        pattern, places = _pattern(matrix.indices[left], matrix.indices[right], (size, size))
        products = matrix.data[left] * matrix.data[right], (places, forms[left] * r + forms[right] % r)
        return sparse.csr_array(products, shape=(pattern.nnz, self.count * r * r)), pattern

    def sandwich(self, bends: Mapping[Index, Any]) -> sparse.csr_array:
        """Σ_i A_iᵀ W_i A_i, given the upper triangle of the symmetric W_i for each row."""
        shape = (self.matrix.shape[1],) * 2
        if not bends:
            return sparse.csr_array(shape)
        blocks = np.zeros((self.count, self.form_count, self.form_count))
        for (j, k), values in bends.items():
            blocks[:, j, k] = blocks[:, k, j] = values
        if self._products is not None:
            products, pattern = self._products
            return with_entries(pattern, products @ blocks.ravel())
        places = np.arange(self.count + 1)
        return self.transposed @ (sparse.bsr_array((blocks, places[:-1], places)).tocsr() @ self.matrix)

"""The linear forms of some rows as one sparse matrix, and the chain rule on it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.outer import Index


class FormStack:
    """With r forms, row i · r + j of `matrix` is form j of row i."""

    def __init__(self, forms: Sequence[sparse.csr_array], count: int, variable_count: int) -> None:
        self.count, self.form_count = count, len(forms)
        order = np.arange(count * len(forms)).reshape(len(forms), count).T.ravel()
        self.matrix = sparse.vstack([*forms, sparse.csr_array((0, variable_count))], format="csr")[order]
        self._blocks: dict[tuple[Index, ...], tuple[list[Index], Integers, Integers]] = {}

    @cached_property
    def transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def _lengths(self) -> Integers:
        return np.diff(self.matrix.indptr)

    @cached_property
    def squares(self) -> sparse.csr_array:
        return sparse.csr_array(
            (self.matrix.data**2, self.matrix.indices, self.matrix.indptr), self.matrix.shape
        )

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

    def _merged(self, entries: Any) -> sparse.csr_array:
        """The matrix with these entries, and with the forms of each row added up."""
        starts = self.matrix.indptr[np.arange(self.count + 1) * self.form_count]
        shape = self.count, self.matrix.shape[1]
        merged = sparse.csr_array((entries, self.matrix.indices.copy(), starts), shape=shape)
        merged.sum_duplicates()
        return merged

    @cached_property
    def touched(self) -> sparse.csr_array:
        """Positive for the variables of each row."""
        return self._merged(np.ones(self.matrix.nnz))

    def _by_row(self, columns: Sequence[Any]) -> Any:
        table = np.empty((self.count, len(columns)))
        for k, column in enumerate(columns):
            table[:, k] = column
        return table.ravel()

    def combined(self, factors: Sequence[Any]) -> sparse.csr_array:
        """Σ_j factors[j] · form j, for each row."""
        return self._merged(self.matrix.data * np.repeat(self._by_row(factors), self._lengths))

    def _block_pattern(self, indices: tuple[Index, ...]) -> tuple[list[Index], Integers, Integers]:
        if indices not in self._blocks:
            pairs = sorted({pair for index in indices for pair in (index, index[::-1])})
            first, second = np.array(pairs, dtype=np.intp).T
            lengths = np.tile(np.bincount(first, minlength=self.form_count), self.count)
            columns = (self.form_count * np.arange(self.count)[:, None] + second).ravel()
            self._blocks[indices] = pairs, columns, np.append(0, np.cumsum(lengths))
        return self._blocks[indices]

    def sandwich(self, bends: Mapping[Index, Any]) -> sparse.csr_array:
        """Σ_i A_iᵀ W_i A_i, given the upper triangle of the symmetric W_i for each row."""
        if not bends:
            return sparse.csr_array((self.matrix.shape[1],) * 2)
        pairs, columns, starts = self._block_pattern(tuple(bends))
        entries = self._by_row([bends[min(pair), max(pair)] for pair in pairs])
        blocks = sparse.csr_array((entries, columns, starts), shape=(self.matrix.shape[0],) * 2)
        return self.transposed @ (blocks @ self.matrix)

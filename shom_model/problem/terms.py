"""The N terms with their data, read a chunk of rows at a time."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from shom_model.problem.batch import Batch
from shom_model.problem.values import is_distributed
from shom_model.symbolic.layout import Array
from shom_model.symbolic.numeric import Floats, Integers
from shom_model.symbolic.split import SplitTerm

Rows = Integers | range
T = TypeVar("T")

_CHUNK_ENTRIES = 1 << 18
"""Numbers in a chunk: few enough to stay in the processor's cache."""
_KEPT_ENTRIES = 1 << 22
"""Data with fewer numbers than this has its chunks kept, which costs a copy and saves rebuilding them."""


class Terms:
    """f_i(x) = φ(A_i x + c_i; d_i) for every row i, with the weights of their mean."""

    def __init__(
        self, split: SplitTerm, values: Mapping[Array, Any], shares: Floats, sign: float, variable_count: int
    ) -> None:
        self.split, self.outer, self.variable_count = split, split.outer, variable_count
        self.shares = shares
        """Nonnegative, with sum 1."""
        self.sign = sign
        """−1 if the user maximises: everything inside the package minimises."""
        self.count = len(shares)
        used = {array for array, _ in split.constants} | {
            b.source for form in split.forms for b in form.scales
        }
        self.values = {array: entries for array, entries in values.items() if array in used}
        data = [entries for array, entries in self.values.items() if array.role == "data"]
        self.distributed = [entries for entries in data if is_distributed(entries)]
        self.is_in_memory = not self.distributed and not any(map(_is_mapped, data))
        self.row_entries = max(
            1.0, sum(self._row_entries(block) for form in split.forms for block in form.scales)
        )
        """The numbers that the forms of one row hold."""

    def _row_entries(self, block: Any) -> float:
        entries: Any = self.values.get(block.source)
        density = entries.nnz / entries.shape[0] / entries.shape[1] if sparse.issparse(entries) else 1.0
        return len(block.variables) * density

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "everything"}

    @cached_property
    def everything(self) -> "Selection":
        return Selection(self, range(self.count))

    def batch(self, rows: Rows) -> Batch:
        index = _as_index(rows)
        values = {
            array: _in_memory(entries[index]) if array.role == "data" else entries
            for array, entries in self.values.items()
        }
        return Batch(self.split, values, self.sign * self.shares[index], self.variable_count)

    def chunks(self, rows: Rows) -> list[Rows]:
        """The rows in pieces that are evaluated at once. Those of a Dask array follow its own chunks."""
        if self.distributed:
            ends = np.searchsorted(rows, np.cumsum([0, *self.distributed[0].chunks[0]]))
            return [rows[start:stop] for start, stop in pairwise(ends) if stop > start]
        size = max(1024, int(_CHUNK_ENTRIES / max(self.row_entries, 4)))
        size = min(size, 4096) if self.row_entries < self.variable_count <= 2048 else size
        return [rows[start : start + size] for start in range(0, len(rows), size)]


class Selection:
    """Sorted rows that are visited together, perhaps many times."""

    def __init__(self, terms: Terms, rows: Rows) -> None:
        self.terms, self.rows = terms, rows
        self.chunks = terms.chunks(rows)
        self._kept: list[Batch] = []

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def share(self) -> float:
        return float(self.terms.shares[_as_index(self.rows)].sum())

    def batches(self) -> Iterator[Batch]:
        """The chunks, brought to this process."""
        terms = self.terms
        if not self._kept and terms.count * terms.row_entries <= _KEPT_ENTRIES and terms.is_in_memory:
            self._kept = [terms.batch(chunk) for chunk in self.chunks]
        return iter(self._kept) if self._kept else map(terms.batch, self.chunks)

    def map(self, function: Callable[[Batch], T]) -> Iterator[T]:
        """A function of each chunk. For Dask arrays it runs on the workers, and only its results travel."""
        terms = self.terms
        if not terms.distributed:
            return map(function, self.batches())
        import dask

        tasks = []
        for chunk in self.chunks:
            index = _as_index(chunk)
            values = [v[index] if array.role == "data" else v for array, v in terms.values.items()]
            job = _Job(function, terms, index)
            tasks.append(dask.delayed(job, pure=False)(*values))
        return iter(dask.compute(*tasks))


class _Job:
    """A function of a batch, with all that a worker needs to build the batch from its own rows."""

    def __init__(self, function: Callable[[Batch], Any], terms: Terms, index: Any) -> None:
        self.function, self.split, self.arrays = function, terms.split, list(terms.values)
        self.weights, self.variable_count = terms.sign * terms.shares[index], terms.variable_count

    def __call__(self, *values: Any) -> Any:
        named = dict(zip(self.arrays, values, strict=True))
        return self.function(Batch(self.split, named, self.weights, self.variable_count))


def _as_index(rows: Rows) -> Any:
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def _in_memory(entries: Any) -> Any:
    return entries.compute() if is_distributed(entries) else entries


def _is_mapped(entries: Any) -> bool:
    while isinstance(entries, np.ndarray) and not isinstance(entries, np.memmap):
        entries = entries.base
    return isinstance(entries, np.memmap)

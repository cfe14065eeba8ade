"""The terms of one formula with their data, read a chunk of rows at a time."""

import copy
import operator
import pickle
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial, reduce
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.storage import (
    Call,
    delayed_pieces,
    is_distributed,
    is_mapped,
    on_workers,
    plain,
    take_rows,
)
from shom_model.problem.rows.threads import on_threads
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.layout import Array
from shom_model.symbolic.split import SplitTerm

Rows = Integers | range
T = TypeVar("T")

_CHUNK_ENTRIES = 1 << 18
"""Numbers in a chunk: few enough to stay in the processor's cache."""
_LEAST_CHUNK_ROWS, _LEAST_ROW_ENTRIES = 1024, 4
"""Fewer rows would spend their time in Python. A row of few entries still has its values and derivatives."""
_DENSE_ROWS, _DENSE_VARIABLES = 4096, 2048
"""A chunk of sparse rows in this few variables may be made dense for a product, so it has no more rows."""
_KEPT_ENTRIES = 1 << 22
"""Data with fewer numbers than this has its chunks kept, which costs a copy and saves rebuilding them."""
_SPARSE_FROM, _SPARSE_SHARE = 200, 0.1
"""Hessians are sparse from this many variables on, if a row touches at most this share of them.

Below that size a dense factorisation costs less than the bookkeeping of a sparse one.
"""


class Terms:
    """f_i(x) = φ(A_i x + c_i; d_i) for every row i, with the weights of their mean and a factor on it."""

    def __init__(
        self,
        split: SplitTerm,
        values: Mapping[Array, Any],
        shares: Floats,
        weight: float,
        variable_count: int,
        is_sum: bool,
    ) -> None:
        self.split, self.outer, self.variable_count = split, split.outer, variable_count
        self.shares = shares
        """Nonnegative, with sum 1."""
        self.sign, self.weight = 1.0, weight
        """Sums over the rows give sign · weight · mean. To maximise, the sign is −1."""
        self.count = len(shares)
        self.values = {array: entries for array, entries in values.items() if array in split.arrays}
        data = [entries for array, entries in self.values.items() if array.role == "data"]
        self.distributed = sorted(filter(is_distributed, data), key=lambda entries: -entries.shape[1])
        """The Dask arrays. The others are cut like the first, the widest, so that the least data moves."""
        self.is_in_memory = not self.distributed and not any(map(is_mapped, data))
        self.row_entries = max(1.0, sum(map(self._row_entries, split.blocks)))
        """The numbers that the forms of one row hold."""
        # The Hessian of a sum over sparse features fills in, and its factors fill in further.
        has_features = is_sum and any(
            sparse.issparse(self.values.get(b.source)) for b in split.blocks if b.source
        )
        is_narrow = variable_count >= _SPARSE_FROM and self.row_entries <= _SPARSE_SHARE * variable_count
        self.is_sparse = is_narrow and not has_features and not self.distributed
        """Whether its Hessians are sparse matrices."""

    def times(self, factor: float) -> "Terms":
        if factor == 1:
            return self
        scaled = copy.copy(self)
        scaled.sign, scaled.weight = self.sign * float(np.sign(factor)), self.weight * abs(factor)
        vars(scaled).pop("everything", None)
        return scaled

    @cached_property
    def coupling(self) -> sparse.csr_array:
        """Positive where two variables meet in a row; or everywhere, unless the Hessians are sparse."""
        if not self.is_sparse:
            return sparse.csr_array(np.ones((self.variable_count,) * 2))
        parts = (batch.stack.touched for batch in self.everything.batches())
        return sparse.csr_array(reduce(operator.add, (touched.T @ touched for touched in parts)))

    def _row_entries(self, block: Any) -> float:
        entries: Any = self.values.get(block.source)
        density = entries.nnz / entries.shape[0] / entries.shape[1] if sparse.issparse(entries) else 1.0
        return len(block.variables) * density

    @cached_property
    def everything(self) -> "Selection":
        return Selection(self, range(self.count))

    def batch(self, rows: Rows) -> Batch:
        index = as_index(rows)
        values = {
            array: in_memory(take_rows(entries, index)) if array.role == "data" else entries
            for array, entries in self.values.items()
        }
        weights = self.sign * self.weight * self.shares[index]
        return Batch(self.split, values, weights, self.variable_count, self.is_sparse)

    @cached_property
    def _edges(self) -> list[int]:
        """The first row of each chunk of the Dask arrays, and then N."""
        return [0, *accumulate(filter(None, self.distributed[0].chunks[0]))]

    @cached_property
    def _delayed(self) -> dict[Array, list[Any]]:
        heights = np.diff(self._edges).tolist()
        return {array: delayed_pieces(v, heights) for array, v in self.values.items() if is_distributed(v)}

    @cached_property
    def _recipe(self) -> bytes:
        return pickle.dumps((self.split, list(self.values), self.variable_count))

    def remote_call(self, function: Callable[..., T], rows: Rows, *more: Any) -> Call:
        """`function(batch, *more)` for rows of one Dask chunk, as a task and its arguments."""
        piece, index = bisect_right(self._edges, rows[0]) - 1, as_index(rows)
        first = self._edges[piece]
        inside = slice(rows.start - first, rows.stop - first) if isinstance(rows, range) else rows - first
        local = {
            place: entries[index] if array.role == "data" else entries
            for place, (array, entries) in enumerate(self.values.items())
            if array not in self._delayed
        }
        shares = self.shares[index] if self.shares.strides[0] else self.shares[0]  # equal ones go as one
        weights = self.sign * self.weight * shares
        job = partial(_on_worker, function, more, self._recipe, local, inside, len(rows), weights)
        return job, [pieces[piece] for pieces in self._delayed.values()]

    def chunks(self, rows: Rows) -> list[Rows]:
        """The rows in pieces that are evaluated at once. Those of a Dask array follow its own chunks."""
        if self.distributed:
            edges = self._edges[
                bisect_right(self._edges, rows[0]) - 1 : bisect_right(self._edges, rows[-1]) + 1
            ]
            ends = [bisect_left(rows, edge) for edge in edges]
            return [rows[start:stop] for start, stop in pairwise(ends) if stop > start]
        size = max(_LEAST_CHUNK_ROWS, int(_CHUNK_ENTRIES / max(self.row_entries, _LEAST_ROW_ENTRIES)))
        if self.row_entries < self.variable_count <= _DENSE_VARIABLES and not self.is_sparse:
            size = min(size, _DENSE_ROWS)
        return [rows[start : start + size] for start in range(0, len(rows), size)]


class Selection:
    """Sorted rows that are visited together, perhaps many times."""

    def __init__(self, terms: Terms, rows: Rows) -> None:
        self.terms, self.rows = terms, rows
        self.chunks = terms.chunks(rows)
        self._kept: dict[int, Batch] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def share(self) -> float:
        return float(self.terms.shares[as_index(self.rows)].sum())

    def _batch(self, place: int) -> Batch:
        terms = self.terms
        batch = self._kept.get(place) or terms.batch(self.chunks[place])
        if terms.is_sparse or (terms.count * terms.row_entries <= _KEPT_ENTRIES and terms.is_in_memory):
            self._kept[place] = batch
        return batch

    def batches(self) -> Iterator[Batch]:
        """The chunks, brought to this process."""
        return map(self._batch, range(len(self.chunks)))

    def _apply(self, function: Callable[..., T], place: int, more: list[Any]) -> T:
        return function(self._batch(place), *more)

    def map(self, function: Callable[..., T], *per_term: Any) -> Iterator[T]:
        """`function(batch, *parts)` for each chunk, with its rows of each array in `per_term`.

        It runs on several threads; for Dask arrays it runs on the workers, and only its results travel.
        """
        parts = ([values[as_index(chunk)] for values in per_term] for chunk in self.chunks)
        if not self.terms.distributed:
            tasks = (partial(self._apply, function, place, more) for place, more in enumerate(parts))
            return on_threads(tasks) if len(self.chunks) > 1 else (task() for task in tasks)
        pairs = zip(self.chunks, parts, strict=True)
        return on_workers([self.terms.remote_call(function, chunk, *more) for chunk, more in pairs])


def _on_worker(
    function: Callable[..., T],
    more: tuple[Any, ...],
    recipe: bytes,
    local: dict[int, Any],
    inside: Any,
    count: int,
    weights: Any,
    *pieces: Any,
) -> T:
    """Build a batch from the rows `inside` the worker's `pieces`, and the `local` values sent along."""
    split, arrays, variable_count = _unpacked(recipe)
    remote = (plain(piece)[inside] for piece in pieces)
    values = {array: local[place] if place in local else next(remote) for place, array in enumerate(arrays)}
    with np.errstate(all="ignore"):
        return function(Batch(split, values, np.full(count, weights), variable_count), *more)


@lru_cache(maxsize=8)
def _unpacked(recipe: bytes) -> tuple[SplitTerm, list[Array], int]:
    """Kept, so that a worker differentiates a term once and not in every task."""
    return pickle.loads(recipe)


def as_index(rows: Rows) -> Any:
    """A range as a slice, which NumPy reads without a copy."""
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def in_memory(entries: Any) -> Any:
    return plain(entries.compute()) if is_distributed(entries) else entries

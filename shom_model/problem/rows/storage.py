"""Where a matrix of data lives (in memory, in a mapped file or on Dask workers), and reading it in pieces."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

T = TypeVar("T")
Call = tuple[Callable[..., Any], list[Any]]
"""A function and its delayed arguments."""

_PIECE_ENTRIES = 1 << 18
"""Numbers that are read at once, so that checking the data needs no copy of it."""
TASKS_AT_ONCE = 256
"""The results of this many Dask tasks are held at a time."""


def is_distributed(values: Any) -> bool:
    return type(values).__module__.startswith("dask.")


def is_mapped(values: Any) -> bool:
    owner = values.data if sparse.issparse(values) else values
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return isinstance(owner, mmap.mmap)


def plain(piece: Any) -> Any:
    """A chunk of a Dask array as a NumPy or a CSR matrix."""
    if isinstance(piece, np.ma.MaskedArray):
        return np.ma.filled(piece.astype(float), np.nan)
    return sparse.csr_array(piece) if sparse.issparse(piece) else np.asarray(piece)


def take_rows(values: Any, index: Any) -> Any:
    """`values[index]`. `take` is a third quicker, but would first copy an array that is not in C order."""
    is_plain = isinstance(values, np.ndarray) and values.flags.c_contiguous and values.flags.aligned
    return values.take(index, axis=0) if is_plain and isinstance(index, np.ndarray) else values[index]


def delayed_pieces(values: Any, heights: Sequence[int]) -> list[Any]:
    """A Dask matrix as one delayed value for each run of whole rows."""
    return list(values.rechunk((tuple(heights), -1)).to_delayed()[:, 0])


def on_workers(calls: Sequence[Call]) -> Iterator[Any]:
    """The result of each call, in order."""
    import dask

    for start in range(0, len(calls), TASKS_AT_ONCE):
        wave = calls[start : start + TASKS_AT_ONCE]
        yield from dask.compute(*(dask.delayed(call, pure=False)(*values) for call, values in wave))


def _on_plain(function: Callable[[int, Any], T], start: int, piece: Any) -> T:
    return function(start, plain(piece))


def map_pieces(function: Callable[[int, Any], T], values: Any) -> Iterator[T]:
    """`function(first row, rows)` over a matrix, with no copy of it, and where its rows are."""
    if is_distributed(values):
        heights = values.chunks[0]
        pieces = zip(
            np.cumsum([0, *heights]).tolist(), heights, delayed_pieces(values, heights), strict=False
        )
        return on_workers(
            [(partial(_on_plain, function, k), [piece]) for k, height, piece in pieces if height]
        )
    count = values.shape[0]
    step = max(1, _PIECE_ENTRIES * count // max(values.size, 1))  # a sparse matrix's size counts its nonzeros
    if step >= count:
        return iter([function(0, values)])
    return (function(start, values[start : start + step]) for start in range(0, count, step))

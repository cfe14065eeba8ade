"""The numbers of the data, the weights and the parameters, checked once and never copied without need."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from shom_model.errors import DataError, ModelError
from shom_model.problem.rows.storage import is_distributed, map_pieces
from shom_model.problem.symbols import key_name, listing
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array, base_of
from shom_model.table import Table

Offender = tuple[int, int, Any]
"""The row, the column and the value of a wrong entry."""


def as_numbers(values: Any, name: object) -> Any:
    """An array of real numbers: NumPy (a memory map stays one), CSR or Dask."""
    label = name if isinstance(name, str) else key_name(name)
    if isinstance(values, Table):
        values = values.matrix()
    elif isinstance(values, Iterator):
        values = list(values)
    elif is_distributed(values):
        values = _dask_array(values, label)
    if sparse.issparse(values):
        values = sparse.csr_array(values) if values.ndim == 2 else values.toarray()
    elif isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    elif not is_distributed(values):
        try:
            values = np.asarray(values.tolist() if isinstance(values, sp.MatrixBase) else values)
        except ValueError:
            raise DataError(f"The rows of {label} differ in length.") from None
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "OU":
        for place, entry in np.ndenumerate(values):
            if isinstance(entry, str) or not _is_real(entry):
                shown = str(entry) if isinstance(entry, str) else entry
                raise DataError(
                    f"{label} holds {shown!r:.40}{_where(place)}, which is not a number. Encode or remove it."
                )
        return values.astype(float)
    raise DataError(f"{label} holds {values.dtype} values. Convert them to real numbers.")


def _dask_array(values: Any, label: str) -> Any:
    if hasattr(type(values), "to_dask_array"):
        values = values.to_dask_array(lengths=True)
    if not hasattr(type(values), "chunks"):
        raise DataError(f"{label} is a Dask {type(values).__name__}. Give a Dask array, or compute it first.")
    if any(map(math.isnan, values.shape)):
        raise DataError(f"The Dask array {label} has unknown chunk sizes. Call `compute_chunk_sizes()`.")
    if values.dtype.kind not in "biuf":
        raise DataError(
            f"The Dask array {label} holds {values.dtype} values. Convert it with `astype(float)`."
        )
    return values


def _is_real(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def _where(place: tuple[int, ...]) -> str:
    return "".join(f"{word} {k}" for word, k in zip((" in row", ", column"), place, strict=False))


def offender(is_wrong: Callable[[Any, Any], Any], start: int, piece: Any) -> Offender | None:
    if not sparse.issparse(piece):
        wrong = is_wrong(piece, slice(None))
        row, column = np.unravel_index(np.argmax(wrong), wrong.shape) if wrong.any() else (None, 0)
    else:
        wrong = np.flatnonzero(is_wrong(piece.data, piece.indices))[:1]
        row = np.searchsorted(piece.indptr, wrong[0], side="right") - 1 if len(wrong) else None
        column = piece.indices[wrong].sum()
    return None if row is None else (start + int(row), int(column), piece[row, column])


def first_offender(function: Callable[[int, Any], Offender | None], values: Any) -> Offender | None:
    return next(filter(None, map_pieces(function, values)), None)


def _is_not_finite(entries: Any, columns: Any) -> Any:
    return ~np.isfinite(entries)


def _is_nan(entries: Any, columns: Any) -> Any:
    return np.isnan(entries)


def _has_wrong_sign(signs: np.ndarray, entries: Any, columns: Any) -> Any:
    return signs[columns] * entries < 0


def _fits(shape: tuple[int, ...], array: Array) -> bool:
    given, wanted = ([size for size in sizes if size != 1] for sizes in (shape, array.shape))
    return given in (wanted, [array.size])


def data_values(array: Array, values: Any, may_be_infinite: bool = False) -> Any:
    """A matrix with a row for each term and a column for each entry of `array`."""
    if values.ndim == 0:
        raise DataError(f"The data {array.name} is one number, not one a row. Give it in `parameters`.")
    if values.shape[0] == 0:
        raise DataError(f"The data {array.name} has no rows.")
    if not _fits(values.shape[1:], array):
        turned = " Transpose it: a row belongs to one term." if values.shape[0] == array.size > 1 else ""
        raise DataError(
            f"{array.name} has {array.size} {'entry' if array.size == 1 else 'entries'}, so its data must be "
            f"{array.size} wide, but it has shape {values.shape}.{turned}"
        )
    if values.ndim != 2:
        values = values.reshape(values.shape[0], array.size)
    found = first_offender(partial(offender, _is_nan if may_be_infinite else _is_not_finite), values)
    if found:
        row, column, value = found
        raise DataError(
            f"The data {array.name} holds {value} in row {row}, column {column} ({array.element(column)}; "
            "both count from 0). Remove that row or fill in the value."
        )
    _refuse_wrong_signs(array, values)
    return values


def parameter_values(array: Array, values: Any) -> Floats:
    values = values.toarray() if sparse.issparse(values) else np.asarray(values)
    if not _fits(values.shape, array):
        raise DataError(
            f"The parameter {array.name} has shape {array.shape}, but its value has {values.shape}."
        )
    if not np.isfinite(values).all():
        raise DataError(f"The parameter {array.name} holds NaN or inf. Give it finite values.")
    _refuse_wrong_signs(array, values.reshape(1, -1))
    return values.astype(float).ravel()


def assumed_signs(array: Array, above: str = "nonnegative", below: str = "nonpositive") -> np.ndarray:
    """1 for entries assumed to be `above`, −1 for `below`, else 0. SymPy has simplified by them."""
    made = [base_of(s) for s in array.declared]
    facts = [symbol.assumptions0 for symbol in made]
    if array.role == "variable" and any(fact.get("integer") for fact in facts):
        raise ModelError(
            f"The variable {array.name} was made with integer=True, but only continuous problems are solved. "
            "Make it with real=True."
        )
    signs = [bool(fact.get(above)) - bool(fact.get(below)) for fact in facts]
    return np.broadcast_to(signs, array.size)


def _refuse_wrong_signs(array: Array, values: Any) -> None:
    signs = assumed_signs(array)
    found = (
        first_offender(partial(offender, partial(_has_wrong_sign, signs)), values) if signs.any() else None
    )
    if found:
        row, column, value = found
        place = f" in row {row}" if array.role == "data" else ""
        raise DataError(
            f"{array.element(column)} is {value}{place}, but the symbol was made as "
            f"{'positive' if signs[column] > 0 else 'negative'}, and SymPy may have simplified by that. "
            "Make it with real=True."
        )


def row_count(data: Mapping[Array, Any]) -> int:
    counts = {values.shape[0] for values in data.values()}
    if len(counts) > 1:
        found = listing(f"{array.name} has {values.shape[0]}" for array, values in data.items())
        raise DataError(f"The data differ in their number of rows: {found}. Row i of each belongs to term i.")
    return int(counts.pop()) if counts else 1


def term_shares(weights: Any, count: int) -> tuple[Floats, float]:
    """Each term's share of the mean, and the sum of the weights."""
    if weights is None:
        return np.broadcast_to(1 / count, count), float(count)
    weights = np.asarray(as_numbers(weights, "`weights`"), dtype=float)
    if weights.shape != (count,):
        raise DataError(
            f"`weights` needs one number for each of the {count} terms, but has shape {weights.shape}."
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
    if len(bad):
        raise DataError(
            f"`weights` holds {weights[bad[0]]} in row {bad[0]}. Each must be finite and at least 0."
        )
    if not weights.any():
        raise DataError("All `weights` are 0. At least one must be positive.")
    relative = weights / weights.max()  # their sum could overflow
    return relative / relative.sum(), float(weights.max()) * float(relative.sum())

"""What a table stores for the values that it is given: numbers with NaN for a gap, or `Labels`."""

from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import DataError
from shom_model.table.labels import GAP, Labels


def stored(values: Any, key: str, source: str) -> tuple[Any, str | None]:
    """The array, and the reason if it cannot be used."""
    if isinstance(values, Labels):
        return values, None
    if sparse.issparse(values):
        return sparse.csr_array(values) if values.ndim == 2 else values.toarray(), None
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {key!r} in {source} differ in length.") from None
    if array.ndim not in (1, 2, 3):
        raise DataError(
            f"{key!r} in {source} has the shape {array.shape}. Give a vector, a matrix, "
            "or a cube of height × width × bands."
        )
    if np.ma.is_masked(values):
        array = np.where(values.mask, None, array)  # type: ignore[call-overload]
    if array.dtype.kind == "O":
        if hasattr(values, "isna"):  # pandas has several objects for a gap
            array = np.where(values.isna(), None, array)  # type: ignore[call-overload]
        return _from_objects(array, key, source)
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    return array if array.dtype.kind in "biufc" else array.astype(str, copy=False), None


def _from_objects(array: np.ndarray, key: str, source: str) -> tuple[Any, str | None]:
    def where(test: Any) -> np.ndarray:
        return np.array(list(map(test, array.flat)), dtype=bool).reshape(array.shape)

    is_text = where(lambda value: isinstance(value, str))
    if is_text.all():
        return array.astype(str), None
    is_gap = where(lambda value: value is None or (isinstance(value, float) and value != value))
    if not is_text.any():
        try:
            return array.astype(float), None
        except (TypeError, ValueError):
            is_odd = ~(is_gap | where(lambda value: isinstance(value, int | float | np.number)))
    elif array.ndim == 1 and (is_text | is_gap).all():
        return Labels.of(array, is_gap), None
    else:
        is_odd = ~is_text if is_text.mean() >= 0.5 else is_text
    odd = np.unravel_index(np.argmax(is_odd), array.shape)
    return np.full(array.shape, np.nan), (
        f"{source}, row {odd[0] + 1} of {key!r}: found {array[odd]!r}. "
        "A column must hold only numbers or only labels."
    )


def gap_places(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each gap, row by row."""
    if isinstance(array, Labels):
        rows = np.flatnonzero(array.codes == GAP)
        return rows, np.zeros_like(rows)
    values = array.data if sparse.issparse(array) else array
    # The minimum shows a NaN without a temporary array of the data's size.
    if values.dtype.kind != "f" or not values.size or not np.isnan(values.min()):
        return np.zeros(0, int), np.zeros(0, int)
    return places(array, np.isnan)


def places(array: Any, test: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which a vector, a matrix or a CSR matrix passes a test that 0 fails."""
    if sparse.issparse(array):
        entries = np.flatnonzero(test(array.data))
        return np.searchsorted(array.indptr, entries, side="right") - 1, array.indices[entries]
    rows, columns = np.nonzero(test(array).reshape(len(array), -1))
    return rows, columns

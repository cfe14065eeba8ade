"""NumPy's npy and npz files and MATLAB's mat files. Pickled objects are never loaded."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import DataError, ShomError
from shom_model.table import TARGET_NAMES, Table

Selection = str | Sequence[str] | None


def read_npy(file: Path | io.BytesIO, source: str) -> Table:
    with _explained(source):
        array = np.load(file, mmap_mode="r" if isinstance(file, Path) else None, allow_pickle=False)
    return Table(_fields(array) or array, source=source)


def read_npz(content: bytes, source: str, *, select: Selection = None) -> Table:
    with _explained(source), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive.files):
            return Table(_checked(sparse.load_npz(io.BytesIO(content))), source=source)
        arrays = {name: archive[name] for name in _selected(archive.files, select, source)}
    return _joined(arrays, source)


def read_mat(content: bytes, source: str, *, select: Selection = None) -> Table:
    from scipy.io import loadmat

    if content.startswith(b"MATLAB 7.3"):
        raise DataError(f"{source} is a version 7.3 mat file. Save it again with save(..., '-v7').")
    with _explained(source):
        variables = dict(_flattened(loadmat(io.BytesIO(content), simplify_cells=True, spmatrix=False)))
        arrays = {name: _checked(variables[name]) for name in _selected(list(variables), select, source)}
    return _joined(arrays, source)


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except (ShomError, MemoryError):
        raise
    except Exception as error:  # On a damaged file these loaders raise a dozen unrelated types.
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise DataError(
                f"{source} holds pickled objects, which are never loaded because they can run code. "
                "Save plain arrays of numbers or strings."
            ) from None
        raise DataError(f"{source} is damaged or cut short: {error}") from error


def _checked(value: Any) -> Any:
    # SciPy trusts the indices of a loaded matrix, and reads out of bounds if they are wrong.
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value


def _fields(array: Any) -> dict[str, np.ndarray]:
    return {name: array[name] for name in array.dtype.names or ()}


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The variables of a mat file, with the fields of a struct as `struct.field`."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            array = value if sparse.issparse(value) else np.asarray(value)
            # The rows of a MATLAB character matrix are padded with spaces.
            yield prefix + name, np.char.strip(array) if array.dtype.kind == "U" and array.ndim else array


def _selected(names: list[str], select: Selection, source: str) -> list[str]:
    wanted = names if select is None else [select] if isinstance(select, str) else list(select)
    for name in wanted:
        if name not in names:
            raise DataError(f"There is no array {name!r} in {source}, only {', '.join(map(repr, names))}.")
    return wanted


def _joined(arrays: dict[str, Any], source: str) -> Table:
    """Arrays with the same number of rows, side by side."""
    single = [name for name, array in arrays.items() if np.prod(array.shape) <= 1]
    notes = [f"Skipped what is empty or a single value: {', '.join(single)}."] if single else []
    arrays = {name: array for name, array in arrays.items() if name not in single}
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).ndim + bool(_fields(only)) > 1:
        return Table(_fields(only) or only, source=source, notes=notes)

    images = [array.shape[:2] for array in arrays.values() if array.ndim == 3]
    columns, maps = {}, []
    for name, array in arrays.items():
        if not sparse.issparse(array) and array.ndim == 2 and (1 in array.shape or array.shape in images):
            maps += [name] if array.shape in images else []
            array = array.reshape(-1)
        columns[name] = array
    if len({np.prod(array.shape[: max(1, array.ndim - 1)]) for array in columns.values()}) > 1:
        shapes = ", ".join(f"{name} ({' × '.join(map(str, array.shape))})" for name, array in arrays.items())
        raise DataError(
            f"The arrays in {source} differ in their number of rows: {shapes}. "
            f"Choose those that belong together, as in select={list(arrays)[:1]}."
        )
    targets = [name for name, array in columns.items() if array.ndim == 1 and name.lower() in TARGET_NAMES]
    has_target = len(targets) == 1 and any(array.ndim > 1 for array in columns.values())
    notes += [f"{name!r} has one value for each pixel, and is not a band." for name in maps]
    return Table(columns, target=targets[0] if has_target else None, aside=maps, source=source, notes=notes)

"""Named columns of equal length, from a file or from memory."""

from __future__ import annotations

import copy
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import DataError

TARGET_NAMES = ("y", "label", "labels", "target")
Names = str | Iterable[str]
# The key of a stored array and, if that array is a matrix, a column of it.
_Place = tuple[str, int | None]


class Table:
    """Named columns of numbers or labels.

    `data` is a mapping from names to arrays, a pandas DataFrame, or a single array, which is called "x".
    A vector is one column. A matrix "x", dense or sparse, gives the columns x1, x2, … and is not copied.
    A cube (height × width × bands) gives a row for each pixel and a column for each band.

    `target` names the column that a model should predict by default. It is left out of `matrix()`, as
    are the columns in `aside` (row names, say). Readers fill in the rest: `source` names the file, `notes`
    say what was skipped or assumed, and `faults` says for a column why it cannot be used as numbers.
    A fault is raised only on use, so a gap in a column that no model needs is no obstacle.
    """

    def __init__(
        self,
        data: Any,
        *,
        target: str | None = None,
        aside: Iterable[str] = (),
        source: str = "the table",
        notes: Iterable[str] = (),
        faults: Mapping[str, str] | None = None,
    ) -> None:
        self.source = source
        self.notes = tuple(notes)
        self.image_shape: tuple[int, int] | None = None
        self._faults = dict(faults or {})
        self._arrays: dict[str, Any] = {}
        named = isinstance(data, Mapping) or hasattr(data, "columns")
        for key, values in data.items() if named else [("x", data)]:
            if str(key) in self._arrays:
                raise DataError(f"Two columns of {source} are called {str(key)!r}. Rename one.")
            array = self._shaped(str(key), values)
            self._arrays[str(key)] = array if named or array.ndim == 2 else array[:, None]
        self._check_shapes()
        self.target = None if target is None else self.resolve(target)
        self._aside = list(aside) + ([] if self.target is None else [self.target])

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The name of every column, in order."""
        return self._names(self._runs_without(()))

    def features(self, exclude: Names = ()) -> tuple[str, ...]:
        """The names of the columns of `matrix(exclude=exclude)`."""
        return self._names(self._runs(None, exclude))

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        return self._name(*self._locate(name))

    def target_name(self, name: str | None = None) -> str:
        """The column to predict: `name`, else `target`, else the one called y, label, labels or target."""
        if name is not None:
            return self.resolve(name)
        usual = [self.target] if self.target else [usual for usual in TARGET_NAMES if usual in self]
        if len(usual) != 1:
            raise DataError(
                f"Say which column of {self.source} to predict, with target=. It has {self._listing()}."
            )
        return self.resolve(usual[0])

    def choose(
        self, *, target: str | None = None, features: Names | None = None, exclude: Names = ()
    ) -> Table:
        """The same columns with another target or fewer features. No data is copied."""
        chosen = copy.copy(self)
        if target is not None:
            chosen.target = self.resolve(target)
        chosen._aside = [*self._aside, *map(self.resolve, _listed(exclude))]
        if features is not None:
            kept = set(map(self.resolve, _listed(features))) - set(map(self.resolve, _listed(exclude)))
            chosen._aside = [name for name in self.columns if name not in kept]
        chosen._aside += [] if chosen.target is None else [chosen.target]
        return chosen

    def __len__(self) -> int:
        return int(next(iter(self._arrays.values())).shape[0])

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._matches(name))

    def __getitem__(self, name: str) -> np.ndarray:
        """One column: finite floats, or strings if it holds labels."""
        key, index = self._locate(name)
        array = self._arrays[key]
        if array.dtype.kind == "U":
            return array if index is None else array[:, index]
        return self.numbers(name)

    def numbers(self, name: str) -> np.ndarray:
        """One column as finite floats. Unlike `table[name]`, this refuses labels."""
        column = self.matrix([name])
        return (column.toarray() if sparse.issparse(column) else column)[:, 0]

    def matrix(self, columns: Names | None = None, *, exclude: Names = ()) -> Any:
        """The given columns, by default `features()`, as finite floats: an array, or CSR if any is sparse.

        Neighbouring columns of one stored float matrix share its memory: copy before writing to them.
        """
        blocks = [self._block(key, span) for key, span in self._runs(columns, exclude)]
        if not blocks and columns is None:
            raise DataError(f"No column of {self.source} is left as a feature. It has {self._listing()}.")
        if not blocks:
            return np.empty((len(self), 0))
        if len(blocks) == 1:
            return blocks[0]
        if any(sparse.issparse(block) for block in blocks):
            return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        return np.hstack(blocks)

    def __repr__(self) -> str:
        return "\n".join([f"<Table of {len(self)} rows: {self._listing()}>", *self.notes])

    def _shaped(self, key: str, values: Any) -> Any:
        if sparse.issparse(values):
            return sparse.csr_array(values) if values.ndim == 2 else values.toarray()
        try:
            array = np.asarray(values)
        except ValueError:
            raise DataError(f"The rows of {key!r} in {self.source} differ in length.") from None
        if np.ma.is_masked(values):
            array = np.where(values.mask, None, array)  # type: ignore[call-overload]
        if array.dtype.kind not in "biufcU":
            array = self._numbers_or_labels(key, array)
        if array.ndim == 3:
            if self.image_shape not in (None, array.shape[:2]):
                raise DataError(f"The cubes in {self.source} differ in height or width.")
            self.image_shape = (array.shape[0], array.shape[1])
            return array.reshape(array.shape[0] * array.shape[1], array.shape[2])
        if array.ndim not in (1, 2):
            raise DataError(
                f"{key!r} in {self.source} has the shape {array.shape}. Give a vector, a matrix, "
                "or a cube of height × width × bands."
            )
        return array

    def _numbers_or_labels(self, key: str, array: np.ndarray) -> np.ndarray:
        if array.dtype.kind == "S":
            return np.char.decode(array, "utf-8", "backslashreplace")
        if array.dtype.kind != "O":
            return array.astype(str)
        is_text = np.array([isinstance(value, str) for value in array.flat], dtype=bool).reshape(array.shape)
        if is_text.all():
            return array.astype(str)
        if not is_text.any():
            try:
                return array.astype(float)
            except (TypeError, ValueError):
                is_text = ~np.vectorize(lambda value: isinstance(value, int | float | np.number))(array)
        odd = tuple(np.argwhere(is_text != (is_text.mean() >= 0.5) if not is_text.all() else is_text)[0])
        self._faults[key] = (
            f"{self.source}, row {odd[0] + 1} of {key!r}: found {array[odd]!r}. "
            "A column must hold only numbers or only labels, without gaps."
        )
        return np.full(array.shape, np.nan)

    def _check_shapes(self) -> None:
        if len({array.shape[0] for array in self._arrays.values()}) > 1:
            lengths = ", ".join(f"{key!r} has {array.shape[0]}" for key, array in self._arrays.items())
            raise DataError(f"The columns of {self.source} differ in their number of rows: {lengths}.")
        if not self._arrays or len(self) == 0:
            raise DataError(f"There are no rows of data in {self.source}.")
        self._vectors: dict[str, list[str]] = {}
        self._matrices = [key for key, array in self._arrays.items() if array.ndim == 2]
        for key, array in self._arrays.items():
            if array.ndim == 1:
                self._vectors.setdefault(_folded(key), []).append(key)
                if len(self._matches(key)) > 1 and self._name(*self._matches(key)[1]) == key:
                    raise DataError(f"Two columns of {self.source} are called {key!r}. Rename one.")

    def _name(self, key: str, index: int | None) -> str:
        return key if index is None else f"{_prefix(key)}{index + 1}"

    def _names(self, runs: list[tuple[str, range | None]]) -> tuple[str, ...]:
        return tuple(self._name(key, index) for key, span in runs for index in span or [None])

    def _matches(self, name: str) -> list[_Place]:
        # A sparse matrix may have millions of columns, so their names are parsed, not stored.
        folded = _folded(name)
        places: list[_Place] = [(key, None) for key in self._vectors.get(folded, ())]
        if numbered := re.fullmatch(r"(.*?)([1-9][0-9]{0,17})", folded):
            index = int(numbered[2]) - 1
            for key in self._matrices:
                if _folded(_prefix(key)) == numbered[1] and index < self._arrays[key].shape[1]:
                    places.append((key, index))
        return [place for place in places if self._name(*place) == name.strip()] or places

    def _locate(self, name: str) -> _Place:
        if not isinstance(name, str):
            raise DataError(f"Columns go by name, not by {name!r}. The columns are {self._listing()}.")
        places = self._matches(name)
        if len(places) == 1:
            return places[0]
        if places:
            spellings = " or ".join(repr(self._name(*place)) for place in places)
            raise DataError(f"In {self.source}, {name!r} could be {spellings}. Spell it exactly.")
        nearest = difflib.get_close_matches(_folded(name), self._vectors, n=1)
        hint = f" Did you mean {self._vectors[nearest[0]][0]!r}?" if nearest else ""
        raise DataError(f"There is no column {name!r} in {self.source}, only {self._listing()}.{hint}")

    def _listing(self) -> str:
        parts = [
            " … ".join(dict.fromkeys(repr(self._name(key, index)) for index in (span[0], span[-1])))
            if span
            else repr(key)
            for key, span in self._runs_without(())
        ]
        return ", ".join(parts if len(parts) <= 30 else [*parts[:25], "…", *parts[-3:]])

    def _runs(self, columns: Names | None, exclude: Names) -> list[tuple[str, range | None]]:
        """A choice of columns as whole vectors and ranges of neighbouring matrix columns."""
        if columns is None:
            return self._runs_without([*_listed(exclude), *self._aside])
        excluded = set(map(self._locate, _listed(exclude)))
        runs: list[tuple[str, range | None]] = []
        for key, index in map(self._locate, _listed(columns)):
            if (key, index) in excluded:
                continue
            span = runs[-1][1] if runs and runs[-1][0] == key else None
            if span and span.stop == index:
                runs[-1] = (key, range(span.start, span.stop + 1))
            else:
                runs.append((key, None if index is None else range(index, index + 1)))
        return runs

    def _runs_without(self, names: Iterable[str]) -> list[tuple[str, range | None]]:
        excluded = set(map(self._locate, names))
        runs: list[tuple[str, range | None]] = []
        for key, array in self._arrays.items():
            if array.ndim == 1:
                runs += [] if (key, None) in excluded else [(key, None)]
                continue
            start = 0
            gaps = sorted(index for other, index in excluded if other == key and index is not None)
            for stop in [*gaps, array.shape[1]]:
                runs += [(key, range(start, stop))] if stop > start else []
                start = stop + 1
        return runs

    def _block(self, key: str, span: range | None) -> Any:
        if key in self._faults:
            raise DataError(self._faults[key])
        block = self._arrays[key]
        if span is None:
            block = block[:, None]
        elif len(span) < block.shape[1]:
            block = block[:, span.start : span.stop]
        if block.dtype.kind in "Uc":
            advice = "Give its real and imaginary parts" if block.dtype.kind == "c" else "Code it as numbers"
            raise DataError(
                f"Column {self._name(key, span[0] if span else None)!r} of {self.source} holds "
                f"{block[0, 0].item()!r}, not real numbers. {advice}, or leave it out (--exclude)."
            )
        block = block.astype(float, copy=False)
        values = block.data if sparse.issparse(block) else block
        # The extremes show a NaN or an infinity without a temporary array of the data's size.
        if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
            row, column = first_not_finite(block)
            name = self._name(key, span[column] if span else None)
            raise DataError(
                f"{self.source}, row {row + 1}, column {name!r}: {block[row, column]} is not a finite "
                "number. Fill it in, or remove the row."
            )
        return block


def first_not_finite(matrix: Any) -> tuple[int, int]:
    """The row and column of the first NaN or infinity in a dense or CSR matrix that has one."""
    if sparse.issparse(matrix):
        entry = np.argmin(np.isfinite(matrix.data))
        return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])
    return divmod(int(np.argmin(np.isfinite(matrix))), matrix.shape[1])


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _prefix(key: str) -> str:
    return f"{key}_" if key[-1:].isdigit() else key


def _listed(names: Names) -> Iterable[str]:
    return [names] if isinstance(names, str) else names

"""The public `Table`."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.errors import DataError
from shom_model.table.arrays import gap_places, places, stored
from shom_model.table.labels import Labels, as_label
from shom_model.table.names import Directory, Run

TARGET_NAMES = ("y", "label", "labels", "target")
Names = str | Iterable[str]


class GapError(DataError):
    """Some of the `columns` that were asked for have gaps. The first is at `place`."""

    CAUSE = "the cell is empty, or marks a missing value."
    columns: Sequence[str] = ()
    place = ""


class Table:
    """Named columns of numbers or labels.

    `data` is a mapping from names to arrays, a pandas DataFrame, or a single array, which is called "x".
    A vector is one column. A matrix "x", dense or sparse, gives the columns x1, x2, … and is not copied.
    A cube (height × width × bands) gives a row for each pixel and a column for each band.

    `target` names the column that a model should predict by default. It is left out of `matrix()`, as
    are the columns in `aside` (row names, say). Readers fill in the rest: `source` names the file, `notes`
    say what was skipped or assumed, `faults` says for a column why it cannot be used as numbers, and
    `first_gaps` where in the file its first gap is. A fault or a gap is refused only on use, so one in a
    column that no model needs is no obstacle.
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
        first_gaps: Mapping[str, str] | None = None,
    ) -> None:
        self.source = source
        self.notes = tuple(notes)
        self.image_shape: tuple[int, int] | None = None
        self._faults, self._first_gaps = dict(faults or {}), dict(first_gaps or {})
        self._arrays: dict[str, Any] = {}
        # None until the table is coded. The levels of a column are worked out when it is first used.
        self._baselines: dict[str, str] | None = None
        self._given_levels: dict[str, tuple[str, ...]] = {}
        self._levels: dict[str, tuple[str, ...]] = {}
        named = isinstance(data, Mapping) or hasattr(data, "columns")
        for key, values in data.items() if named else [("x", data)]:
            self._store(str(key), values, as_matrix=not named)
        if len({array.shape[0] for array in self._arrays.values()}) > 1:
            lengths = ", ".join(f"{key!r} has {array.shape[0]}" for key, array in self._arrays.items())
            raise DataError(f"The columns of {source} differ in their number of rows: {lengths}.")
        if not self._arrays or len(self) == 0:
            raise DataError(f"There are no rows of data in {source}.")
        widths = {key: array.shape[1] if array.ndim == 2 else None for key, array in self._arrays.items()}
        self._uncoded = Directory(widths, source)
        self.target = None if target is None else self.resolve(target)
        self._aside = list(aside) + ([] if self.target is None else [self.target])

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The name of every column, in order."""
        return self._directory.names(self._directory.runs_without(()))

    def features(self, exclude: Names = ()) -> tuple[str, ...]:
        """The names of the columns of `matrix(exclude=exclude)`."""
        return self._directory.names(self._runs(None, exclude, coded=True))

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        return self._directory.name(*self._directory.locate(name))

    def target_name(self, name: str | None = None) -> str:
        """The column to predict: `name`, else `target`, else the one called y, label, labels or target."""
        if name is not None:
            return self.resolve(name)
        usual = [self.target] if self.target else [usual for usual in TARGET_NAMES if usual in self]
        if len(usual) != 1:
            raise DataError(
                f"Say which column of {self.source} to predict, with target=. "
                f"It has {self._directory.listing()}."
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

    def coded(self, levels: Mapping[str, Any] | None = None) -> Table:
        """The same table, in which a text column `g` gives the features `g[label]`, of 0 and 1.

        One label, the baseline, has no feature: by default the one that sorts first. `levels` maps a
        column, of text or of numbers, to its baseline, or to the list of all its labels, baseline first.
        """
        table = copy.copy(self)
        table._baselines, table._given_levels, table._levels = {}, {}, {}
        for name, given in (levels or {}).items():
            key, index = self._directory.locate(name)
            if index is not None:
                raise DataError(f"{name!r} is a column of a matrix, and only a named column can be coded.")
            if isinstance(given, list | tuple):
                table._given_levels[key] = tuple(map(as_label, given))
            else:
                table._baselines[key] = as_label(given)
        return table

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The labels, baseline first, of each coded column that has been used as a feature."""
        return dict(self._levels)

    def gaps(self, columns: Names | None = None) -> dict[str, np.ndarray]:
        """The rows, from 0, that have no value: for each of `columns` that has any; by default for all."""
        runs = self._directory.runs_without(()) if columns is None else self._runs(columns, ())
        return self._gaps(runs)

    def complete(self, columns: Names | None = None) -> Table:
        """The rows that have no gap in `columns`; by default, in any column."""
        gaps = self.gaps(columns)
        if not gaps:
            return self
        is_kept = np.ones(len(self), dtype=bool)
        is_kept[np.concatenate(list(gaps.values()))] = False
        if not is_kept.any():
            raise DataError(f"No row of {self.source} is complete: there are {counted(gaps)}.")
        table, rows = copy.copy(self), np.flatnonzero(is_kept)
        table._arrays = {key: array[rows] for key, array in self._arrays.items()}
        table.image_shape, table._levels = None, {}
        return table

    def __len__(self) -> int:
        return int(next(iter(self._arrays.values())).shape[0])

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._directory.matches(name))

    def __getitem__(self, name: str) -> np.ndarray:
        """One column: finite floats, or strings if it holds labels."""
        key, index = self._directory.locate(name)
        array = self._arrays[key]
        if not _is_text(array) or (array.ndim == 1 and index is not None):
            return self.numbers(name)
        self._refuse_gaps([(key, None)])
        return array.strings() if isinstance(array, Labels) else array if index is None else array[:, index]

    def numbers(self, name: str) -> np.ndarray:
        """One column as finite floats. Unlike `table[name]`, this refuses labels."""
        column = self.matrix([name])
        return (column.toarray() if sparse.issparse(column) else column)[:, 0]

    def matrix(self, columns: Names | None = None, *, exclude: Names = ()) -> Any:
        """The given columns, by default `features()`, as finite floats: an array, or CSR if any is sparse.

        Neighbouring columns of one stored float matrix share its memory: copy before writing to them.
        """
        columns, exclude = None if columns is None else list(_listed(columns)), list(_listed(exclude))
        runs = self._runs(columns, exclude)
        self._refuse_uncodable(runs if columns is None else [])
        self._refuse_gaps(runs)
        blocks = [self._block(key, span) for key, span in self._runs(columns, exclude, coded=True)]
        if not blocks and columns is None:
            raise DataError(
                f"No column of {self.source} is left as a feature. It has {self._directory.listing()}."
            )
        if not blocks:
            return np.empty((len(self), 0))
        if len(blocks) == 1:
            return blocks[0]
        if any(sparse.issparse(block) for block in blocks):
            return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        return np.hstack(blocks)

    def __repr__(self) -> str:
        return "\n".join([f"<Table of {len(self)} rows: {self._directory.listing()}>", *self.notes])

    def _store(self, key: str, values: Any, as_matrix: bool) -> None:
        if key in self._arrays:
            raise DataError(f"Two columns of {self.source} are called {key!r}. Rename one.")
        array, fault = stored(values, key, self.source)
        if fault is not None:
            self._faults[key] = fault
        if array.ndim == 3:
            if self.image_shape not in (None, array.shape[:2]):
                raise DataError(f"The cubes in {self.source} differ in height or width.")
            self.image_shape = (array.shape[0], array.shape[1])
            array = array.reshape(array.shape[0] * array.shape[1], array.shape[2])
        if as_matrix and isinstance(array, np.ndarray) and array.ndim == 1:
            array = array[:, None]
        self._arrays[key] = array

    @property
    def _directory(self) -> Directory:
        return self._uncoded if self._baselines is None else self._uncoded.with_levels(self._levels_of)

    def _runs(self, columns: Names | None, exclude: Names, coded: bool = False) -> list[Run]:
        if columns is None:
            return self._directory.runs_without([*_listed(exclude), *self._aside], coded=coded)
        return self._directory.runs(_listed(columns), _listed(exclude))

    def _labels(self, key: str) -> Labels:
        array = self._arrays[key]
        if isinstance(array, Labels):
            return array
        if key in self._faults and not _is_text(array):
            raise DataError(self._faults[key])
        return Labels.of(array, array != array)

    def _levels_of(self, key: str) -> tuple[str, ...] | None:
        if self._baselines is None or self._arrays[key].ndim > 1:
            return None
        if key in self._given_levels:
            self._levels[key] = self._given_levels[key]
        elif key not in self._levels and (key in self._baselines or _is_text(self._arrays[key])):
            column = f"column {key!r} of {self.source}"
            levels = self._labels(key).levels(column, self._baselines.get(key))
            if taken := [name for label in levels if (name := f"{key}[{label}]") in self._arrays]:
                raise DataError(f"An indicator of {column} would share the name {taken[0]!r}. Rename one.")
            self._levels[key] = levels
        return self._levels.get(key)

    def _refuse_uncodable(self, runs: list[Run]) -> None:
        errors = {}
        for key, _ in runs:
            try:
                self._levels_of(key)
            except DataError as error:
                errors[key] = error
        if errors:
            first, *others = errors
            more = f" Nor can {', '.join(map(repr, others))} be coded." if others else ""
            raise DataError(f"{errors[first]}{more}")

    def _gaps(self, runs: Iterable[Run]) -> dict[str, np.ndarray]:
        gaps = {}
        for key, span in runs:
            array = self._arrays[key]
            if key in self._faults and not _is_text(array):
                continue  # its NaNs only stand in for what could not be read
            span = span if array.ndim == 2 else None  # an indicator has the gaps of its column
            rows, columns = gap_places(_part(array, span))
            for index in np.unique(columns).tolist():
                gaps[self._directory.name(key, span[index] if span else None)] = rows[columns == index]
        return gaps

    def _refuse_gaps(self, runs: list[Run]) -> None:
        if gaps := self._gaps(runs):
            name, rows = next(iter(gaps.items()))
            place = self._first_gaps.get(name, f"{self.source}, row {rows[0] + 1}, column {name!r}")
            error = GapError(
                f"{place}: {GapError.CAUSE} There are {counted(gaps)}. "
                "Fill them in, or leave out their rows with table.complete() (--missing drop)."
            )
            error.columns, error.place = list(gaps), place
            raise error

    def _block(self, key: str, span: range | None) -> Any:
        block = self._arrays[key]
        if block.ndim == 1 and span is not None:
            column = f"column {key!r} of {self.source}"
            return _part(self._labels(key).indicators(self._levels[key], column), span)
        if key in self._faults:
            raise DataError(self._faults[key])
        if isinstance(block, Labels):
            block = block[:1].strings()
        block = block[:, None] if span is None else _part(block, span)
        if block.dtype.kind in "Uc":
            advice = "Give its real and imaginary parts" if block.dtype.kind == "c" else "Code it as numbers"
            raise DataError(
                f"Column {self._directory.name(key, span[0] if span else None)!r} of {self.source} holds "
                f"{block[0, 0].item()!r}, not real numbers. {advice}, or leave it out (--exclude)."
            )
        block = block.astype(float, copy=False)
        values = block.data if sparse.issparse(block) else block
        if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
            row, index = (int(found[0]) for found in places(block, np.isinf))
            name = self._directory.name(key, span[index] if span else None)
            raise DataError(
                f"{self.source}, row {row + 1}, column {name!r}: "
                f"{block[row, index]} is not a finite number. Correct it, or remove the row."
            )
        return block


def counted(gaps: Mapping[str, np.ndarray], most: int = 20) -> str:
    """Such as "gaps in 'age' (177) and 'port' (2)"."""
    parts = [f"{name!r} ({len(rows):,})" for name, rows in list(gaps.items())[:most]]
    parts += [f"{len(gaps) - most:,} more columns"] * (len(gaps) > most)
    return "gaps in " + " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _part(array: Any, span: range | None) -> Any:
    return array if span is None or len(span) == array.shape[1] else array[:, span.start : span.stop]


def _is_text(array: Any) -> bool:
    return isinstance(array, Labels) or array.dtype.kind == "U"


def _listed(names: Names) -> Iterable[str]:
    return [names] if isinstance(names, str) else names

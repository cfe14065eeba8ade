"""Rows of cells to a `Table`: names for the columns, and numbers or labels in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from shom_model.errors import DataError
from shom_model.files.cells import Cell, is_gap, is_number, is_word, label, number, plain_numbers, shown_mark
from shom_model.files.layout import Row, Shape
from shom_model.table import Table

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass
class Grid:
    """A table whose layout is known, ready to take its rows."""

    source: str
    shape: Shape
    header: Row | None
    notes: list[str]
    decimal: str | None
    # Whether 1.500, and whether 1,500, is one and a half where no other cell shows the decimal mark.
    point_is_likely: bool = True
    comma_is_likely: bool = False
    faults: dict[str, str] = field(default_factory=dict)

    def note_skipped(self, lines: Sequence[int], reason: str) -> None:
        if lines:
            which = (
                f"line {lines[0]}" if len(lines) == 1 else f"{len(lines)} lines ({lines[0]} to {lines[-1]})"
            )
            self.notes.append(f"Skipped {which} {reason}.")

    def from_matrix(self, matrix: np.ndarray) -> Table:
        """The table of a body that is already known to be nothing but finite numbers."""
        if self.header is None:
            self._note_no_header(matrix.shape[1])
            return Table(matrix, source=self.source, notes=self.notes)
        names = self._names(range(matrix.shape[1]))
        return self._table({name: matrix[:, index] for index, name in names.items()})

    def from_rows(self, rows: Iterable[Row]) -> Table:
        body = self._body(rows)
        lines = [row.line for row in body]
        columns = dict(enumerate(zip_longest(*(row.cells for row in body), fillvalue="")))
        # Stray separators and margins make columns with neither a name nor a value.
        columns = {
            index: cells
            for index, cells in columns.items()
            if self._given_name(index) or any(cell != "" for cell in cells)
        }
        self._refuse_summary(columns, lines[-1])
        names = self._names(columns)
        if self.header is None:
            self._note_no_header(len(names))
        marks = {index: self.decimal or shown_mark(cells) for index, cells in columns.items()}
        shown = {marks.get(index) for index in self.shape.numeric} - {None}
        common = next(iter(shown)) if len(shown) == 1 else None
        self.point_is_likely &= not shown
        if self.comma_is_likely and not shown:
            marks = {
                index: "," if any("," in label(cell) for cell in cells) else None
                for index, cells in columns.items()
            }
        if self.decimal is None and "," in [marks.get(index) for index in self.shape.numeric]:
            self.notes.append("Commas were read as decimal marks (see decimal=).")
        return self._table(
            {
                name: self._values(index, name, columns[index], lines, marks[index] or common)
                for index, name in names.items()
            }
        )

    def _body(self, rows: Iterable[Row]) -> list[Row]:
        body, comments = [], []
        for row in rows:
            if self.shape.skips(row):
                comments.append(row.line)
            elif self.shape.fits(row.cells):
                body.append(row)
            else:
                raise DataError(
                    f"{self.source}, line {row.line}, column {min(len(row.cells), self.shape.width) + 1}: "
                    f"expected {self.shape.width} cells, as on line {self.shape.typical[0].line}, but found "
                    f"{len(row.cells)}. Mend or remove the line, or check delimiter= and decimal=."
                )
        self.note_skipped(comments, "of comment")
        if not body:
            raise DataError(f"There are no rows of data in {self.source}.")
        return body

    def _refuse_summary(self, columns: dict[int, tuple[Cell, ...]], line: int) -> None:
        for index, cells in columns.items():
            if len(cells) > 2 and _SUMMARY.fullmatch(label(cells[-1])) and cells.count(cells[-1]) == 1:
                raise DataError(
                    f"{self.source}, line {line}, column {index + 1}: {cells[-1]!r} looks like a summary "
                    "of the rows above it. Remove the line, or reword the cell if it is data."
                )

    def _given_name(self, index: int) -> str:
        if self.header is None or index >= len(self.header.cells):
            return ""
        name = " ".join(label(self.header.cells[index]).split())
        return re.sub(r"^# (?!of )", "", name) if index == 0 else name

    def _names(self, indices: Iterable[int]) -> dict[int, str]:
        if self.header and not self.shape.fits(self.header.cells):
            raise DataError(
                f"{self.source}, line {self.header.line} has {self.header.filled} names, but line "
                f"{self.shape.typical[0].line} has {self.shape.width} cells. Give each column one name."
            )
        given = {index: self._given_name(index) for index in indices}
        names: dict[int, str] = {}
        first_use: dict[str, int] = {}
        written = set(given.values())
        for position, (index, name) in enumerate(given.items(), start=1):
            if not name:
                name = f"x{position}"
                while name in written:
                    name += "_"
            if self.header and first_use.setdefault(name, index) != index:
                raise DataError(
                    f"{self.source}, line {self.header.line}: columns {first_use[name] + 1} and {index + 1} "
                    f"are both called {name!r}. Rename one."
                )
            names[index] = name
        return names

    def _note_no_header(self, width: int) -> None:
        names = "the column is called x1" if width == 1 else f"the columns are called x1 to x{width}"
        self.notes.append(f"There is no header, so {names}.")

    def _table(self, columns: dict[str, np.ndarray]) -> Table:
        name, first = next(iter(columns.items()))
        aside = []
        # pandas and R write their row index as a first column without a name.
        is_index = first.dtype.kind == "U" or bool((first % 1 == 0).all())
        is_unnamed = self.header is not None and self._given_name(self.shape.used[0]) in ("", "Unnamed: 0")
        if is_unnamed and is_index and len(np.unique(first)) == len(first):
            aside.append(name)
            self.notes.append(f"The first column ({name!r}) was taken for row names, and is not a feature.")
        return Table(columns, aside=aside, source=self.source, notes=self.notes, faults=self.faults)

    def _values(
        self, index: int, name: str, cells: Sequence[Cell], lines: list[int], mark: str | None
    ) -> np.ndarray:
        """The column's numbers or labels. What is wrong with it goes into `faults`."""

        def fault(row: int, cause: str) -> np.ndarray:
            self.faults[name] = f"{self.source}, line {lines[row]}, column {index + 1} ({name!r}): {cause}"
            return np.full(len(cells), np.nan)

        if mark == "." or (mark is None and self.point_is_likely):
            values = plain_numbers(cells)
            if values is not None:
                return values
        numbers = [number(cell, mark or ".") for cell in cells]
        odd = [row for row, value in enumerate(numbers) if value is None or not abs(value) < np.inf]
        for row in odd:
            if is_gap(cells[row]):
                found = "the cell is empty" if cells[row] == "" else f"{cells[row]!r} marks a missing value"
                return fault(row, f"{found}. Fill it in, or remove the row.")
        if 2 * sum(not is_number(cells[row]) for row in odd) > len(cells) and (
            len(odd) == len(cells) or any(is_word(cells[row]) for row in odd)
        ):
            labels = np.array([label(cell) for cell in cells])
            if {text.lower() for text in np.unique(labels)} <= {"true", "false"}:
                return (np.char.lower(labels) == "true").astype(float)
            fault(
                odd[0],
                f"{cells[odd[0]]!r} is not a number. Code the column, or leave it out (--exclude).",
            )
            return labels
        if odd:
            cell = cells[odd[0]]
            if numbers[odd[0]] is None and is_number(cell):
                return fault(
                    odd[0], f"{cell!r} does not fit the decimal mark {mark!r}. Use one mark throughout."
                )
            return fault(odd[0], f"{cell!r} is not a finite number. Correct it, or remove the row.")
        if mark is None:
            for row, cell in enumerate(cells):
                if isinstance(cell, str) and ("," in cell or ("." in cell and not self.point_is_likely)):
                    readings = f"{number(cell, '.'):g} or {number(cell, ','):g}"
                    return fault(row, f'{cell!r} could be {readings}. Give decimal="." or decimal=",".')
        return np.array(numbers)

"""Columns of cells to a `Table`: names for the columns, and numbers or labels in them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shom_model.errors import DataError
from shom_model.files.cells import (
    PLACEHOLDERS,
    Column,
    are_gaps,
    is_gap,
    is_number,
    is_word,
    label,
    number,
    shown_mark,
)
from shom_model.files.layout import SAMPLE_ROWS, Row, Shape, no_rows
from shom_model.table import Table
from shom_model.table.arrays import gap_places
from shom_model.table.labels import GAP, Labels
from shom_model.table.names import folded

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# What pandas, R and the Rdatasets collection call a first column of row names.
_ROW_NAMES = ("", "Unnamed: 0", "rownames", "row.names", "row_names", "rowname")


@dataclass
class Grid:
    """A table whose layout is known, ready to take its rows."""

    source: str
    shape: Shape
    header: Row | None
    notes: list[str]
    decimal: str | None
    comma_is_likely: bool = False
    """Whether it is 1,500 and not 1.500 that means one and a half, where no cell shows the decimal mark."""
    point_is_likely: bool = field(default=True, init=False)
    faults: dict[str, str] = field(default_factory=dict, init=False)
    first_gaps: dict[str, str] = field(default_factory=dict, init=False)

    def note_skipped(self, lines: Sequence[int], reason: str) -> None:
        if lines:
            which = (
                f"line {lines[0]}" if len(lines) == 1 else f"{len(lines)} lines ({lines[0]} to {lines[-1]})"
            )
            self.notes.append(f"Skipped {which} {reason}.")

    def table(self, found: Sequence[Column], lines: np.ndarray, first_rows: Sequence[Row]) -> Table:
        """`lines` has the line of each row, and `first_rows` show how the converted numbers were spelled."""
        # Stray separators and margins make columns with neither a name nor a value.
        columns = {
            index: column
            for index, column in enumerate(found)
            if self._given_name(index) or any(column.texts) or not np.isnan(column.numbers).all()
        }
        if not (columns and len(lines)):
            raise no_rows(self.source)
        self._refuse_summary(columns, lines[-1])
        names = self._names(columns)
        if self.header is None:
            called = "column is called x1" if len(names) == 1 else f"columns are called x1 to x{len(names)}"
            self.notes.append(f"There is no header, so the {called}.")
        values: dict[int, Any] = {index: _labels(column) for index, column in columns.items()}
        marks = self._marks({k: column for k, column in columns.items() if values[k] is None}, first_rows)
        for index, column in columns.items():
            name = names[index]

            def place(row: Any, index: int = index, name: str = name) -> str:
                return f"{self.source}, line {lines[row]}, column {index + 1} ({name!r})"

            if values[index] is None:
                values[index] = self._numbers(name, column, marks[index], place)
            else:
                values[index] = self._checked_labels(name, values[index], place)
            if len(gaps := gap_places(values[index])[0]):
                self.first_gaps[name] = place(gaps[0])
        return self._table({names[index]: column for index, column in values.items()})

    def _marks(self, columns: dict[int, Column], first_rows: Sequence[Row]) -> dict[int, str | None]:
        """The decimal mark of each column: the one that it shows, or else the one that the others show."""
        cells = {
            index: [*(row.cells[index] for row in first_rows if index < len(row.cells)), *column.texts]
            for index, column in columns.items()
        }
        marks = {index: self.decimal or shown_mark(cells[index]) for index in columns}
        shown = set(marks.values()) - {None}
        self.point_is_likely = not (shown or self.comma_is_likely)
        if self.comma_is_likely and not shown:
            marks = {k: "," if any("," in label(cell) for cell in cells[k]) else None for k in columns}
        if self.decimal is None and "," in marks.values():
            self.notes.append("Commas were read as decimal marks (see decimal=).")
        common = next(iter(shown)) if len(shown) == 1 else None
        return {index: mark or common for index, mark in marks.items()}

    def _refuse_summary(self, columns: dict[int, Column], line: int) -> None:
        for index, column in columns.items():
            last, codes = column.cell(-1), column.codes
            if len(codes) > 2 and _SUMMARY.fullmatch(label(last)) and np.sum(codes == codes[-1]) == 1:
                raise DataError(
                    f"{self.source}, line {line}, column {index + 1}: {last!r} looks like a summary "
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

    def _table(self, columns: dict[str, Any]) -> Table:
        name, first = next(iter(columns.items()))
        aside = []
        if self.header is not None and self._given_name(self.shape.used[0]) in _ROW_NAMES:
            entries = first.codes if isinstance(first, Labels) else first
            if (entries % 1 == 0).all() and len(np.unique(entries)) == len(entries):
                aside.append(name)
                self.notes.append(
                    f"The first column ({name!r}) was taken for row names, and is not a feature."
                )
        return Table(
            columns,
            aside=aside,
            source=self.source,
            notes=self.notes,
            faults=self.faults,
            first_gaps=self.first_gaps,
        )

    def _checked_labels(self, name: str, labels: Labels, place: Callable[[Any], str]) -> Labels | np.ndarray:
        """Truth values become 1 and 0. Of other labels, those that may be slips are noted."""
        present = labels.present() if len(labels.names) <= SAMPLE_ROWS else []
        if present and {text.lower() for text in present} <= {"true", "false"}:
            return np.array([*(text.lower() == "true" for text in labels.names), np.nan])[labels.codes]
        row = np.argmax(labels.codes != GAP)
        self.faults[name] = (
            f"{place(row)}: {labels.names[labels.codes[row]]!r} is not a number. Write the column as "
            "numbers, or leave it out (--exclude)."
        )
        signs = [text for text in present if text in PLACEHOLDERS - {"None"}]
        if signs and "+" not in present:
            self.notes.append(
                f"The labels of {name!r} include {' and '.join(map(repr, signs))}. "
                "If that stands for a missing value, empty those cells."
            )
        spellings: dict[str, str] = {}
        for text in present:
            if (other := spellings.setdefault(folded(text).rstrip(".,;") or text, text)) != text:
                self.notes.append(f"In {name!r}, {other!r} and {text!r} count as different labels.")
                break
        return labels

    def _numbers(
        self, name: str, column: Column, mark: str | None, place: Callable[[Any], str]
    ) -> np.ndarray:
        """The values, with NaN for a gap. What else is wrong with them goes into `faults`."""
        values = column.numbers
        if column.texts:
            written = column.spread([self._number(text, mark) for text in column.texts], np.nan)
            values = np.where(column.codes < 0, values, written)
        if not np.isinf(values).any():
            return values
        row = int(np.argmax(np.isinf(values)))
        cell = column.cell(row)
        point, comma = number(cell, "."), number(cell, ",")
        if mark is None and point != comma and None not in (point, comma):
            cause = f'could be {point:g} or {comma:g}. Give decimal="." or decimal=",".'
        elif is_number(cell) and number(cell, mark or ".") is None:
            cause = f"does not fit the decimal mark {mark!r}. Use one mark throughout."
        else:
            cause = "is not a finite number. Correct it, or remove the row."
        self.faults[name] = f"{place(row)}: {cell!r} {cause}"
        return np.full(len(values), np.nan)

    def _number(self, text: str, mark: str | None) -> float:
        """NaN for a gap, and infinity for what cannot be read or could be read in two ways."""
        value = number(text, mark or ".")
        if value is None:
            return np.nan if is_gap(text) or text in PLACEHOLDERS else np.inf
        is_ambiguous = mark is None and ("," in text or ("." in text and not self.point_is_likely))
        return np.inf if is_ambiguous else value


def _labels(column: Column) -> Labels | None:
    """The column as labels, if most of its cells are no numbers. That is judged from rows spread evenly."""
    if not column.texts:
        return None
    is_text = column.spread(~are_gaps(column.texts), False)
    has_number = ~np.isnan(column.numbers)
    filled = np.flatnonzero(is_text | has_number)
    cells = [column.cell(row) for row in filled[:: len(filled) // SAMPLE_ROWS + 1]]
    others = [cell for cell in cells if not is_number(cell)]
    if 2 * len(others) <= len(cells) or (len(others) < len(cells) and not any(map(is_word, others))):
        return None
    codes, numbered = np.where(is_text, column.codes, GAP), Labels.of(column.numbers[has_number])
    codes[has_number] = len(column.texts) + numbered.codes
    names = column.texts if all(map(str.isascii, column.texts)) else map(label, column.texts)
    return Labels([*names, *numbered.names], codes)

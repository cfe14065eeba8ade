"""What a cell holds: a number as some country writes it, a gap, or text."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from shom_model.table.labels import as_label

# Spreadsheets store numbers as such; text files only spell them.
Cell = str | float

_TYPOGRAPHY = str.maketrans("−–－．’\u00a0\u202f\u2009", "---.'   ")
COMMON_GAPS = ["", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", "#N/A"]
_GAPS = {
    *map(str.lower, COMMON_GAPS),
    "-nan",
    "+nan",
    "#div/0!",
    "#value!",
    "#ref!",
    "#name?",
    "#num!",
    "#null!",
}
PLACEHOLDERS = {"-", "--", "–", "—", "?", ".", "None"}
"""Gaps among numbers; among words they can be honest labels."""
_NOT_WORDS = {*map(str.lower, PLACEHOLDERS), "inf", "+inf", "-inf", "infinity", "-infinity"}


class Column(NamedTuple):
    """Row i holds `texts[codes[i]]`. Where the code is −1 it holds `numbers[i]`, which is NaN for a gap."""

    numbers: np.ndarray
    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, all_text: bool = False) -> "Column":
        if cells.dtype.kind in "iuf":
            return cls(cells.astype(float, copy=False), [], np.broadcast_to(-1, cells.shape))
        if all_text:
            return cls(np.broadcast_to(np.nan, cells.shape), *_distinct(cells))
        cells = cells.astype(object, copy=False)
        # pandas reads a stretch of nothing but True and False as such.
        is_text = np.fromiter(map(isinstance, cells.tolist(), repeat((str, bool))), bool, len(cells))
        codes = np.full(len(cells), -1)
        texts, codes[is_text] = _distinct(cells[is_text])
        return cls(np.where(is_text, np.nan, cells).astype(float), texts, codes)

    def cell(self, row: int) -> Cell:
        return self.texts[self.codes[row]] if self.codes[row] >= 0 else float(self.numbers[row])

    def spread(self, values: Any, otherwise: Any) -> np.ndarray:
        """For each row, the value that belongs to its text; `otherwise` where it has none."""
        return np.append(values, otherwise)[self.codes]


def _distinct(cells: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The distinct texts, and which of them each cell is."""
    import pandas

    # pandas stores equal cells as one object, so grouping by address first is five times as fast.
    groups, addresses = pandas.factorize(np.frombuffer(cells.tobytes(), np.intp))
    members = np.empty(len(addresses), np.intp)
    members[groups] = np.arange(len(cells))
    codes, texts = pandas.factorize(cells[members])
    return list(map(str.strip, map(str, texts.tolist()))), codes.astype(np.int32)[groups]


def _spelling(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groupers}])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?")


_SPELLINGS = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    return float(cell.translate(_TO_PYTHON[decimal])) if _SPELLINGS[decimal].fullmatch(cell) else None


@lru_cache(maxsize=1 << 14)  # the sample is looked at several times
def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _GAPS


def are_gaps(texts: Iterable[str]) -> np.ndarray:
    return np.fromiter(map(_GAPS.__contains__, map(str.lower, texts)), bool)


def is_word(cell: Cell) -> bool:
    """Whether the cell is neither a number nor a sign that one is missing."""
    return not (is_number(cell) or is_gap(cell) or str(cell).lower() in _NOT_WORDS)


def shown_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only: 1.5 can, 1.500 cannot."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def label(cell: Cell) -> str:
    """The cell as a name or a label, the same whichever system stored its accents."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else as_label(cell)

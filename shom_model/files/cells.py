"""What a cell holds: a number as some country writes it, a gap, or text."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

# Spreadsheets store numbers as such; text files only spell them.
Cell = str | float

_TYPOGRAPHY = str.maketrans("−–－．’\u00a0\u202f\u2009", "---.'   ")
_GAP = re.compile(r"|na|n/a|<na>|[-+]?nan|null|#(n/a|div/0!|value!|ref!|name\?|num!|null!)", re.IGNORECASE)
# These stand for a missing number, but can be honest labels.
_PLACEHOLDERS = {"-", "--", "–", "—", "?", ".", "none", "inf", "+inf", "-inf", "infinity", "-infinity"}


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


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def is_word(cell: Cell) -> bool:
    """Whether the cell is neither a number nor a sign that one is missing."""
    return not (is_number(cell) or is_gap(cell) or str(cell).lower() in _PLACEHOLDERS)


def plain_numbers(cells: Sequence[Cell]) -> np.ndarray | None:
    """The values, at NumPy's speed, if all are finite and written as programs write them."""
    try:
        values = np.array(cells, dtype=float)
    except ValueError:
        return None
    # Python takes 2024_01 for a number.
    return values if np.isfinite(values).all() and "_" not in "".join(map(str, cells)) else None


def shown_mark(cells: Sequence[Cell]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only: 1.5 can, 1.500 cannot."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def label(cell: Cell) -> str:
    """The cell as a name or a label, the same whichever system stored its accents."""
    return unicodedata.normalize("NFC", cell) if isinstance(cell, str) else f"{cell:.15g}"

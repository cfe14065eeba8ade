"""A column of text, and its coding as indicator columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import DataError

GAP = -1
_IDENTIFIER_SHARE = 2 / 3
"""With more labels a row than this, most labels occur once, and their coefficients would only copy a row."""
_DENSE_LEVELS = 32
"""Beyond this many levels, the indicators are mostly zeros, and are stored as a sparse matrix."""
_AMOUNT = re.compile(r"[-+(]?[$€£¥]? ?[-+]?\d[\d.,' ]*\)? ?(\D{0,6})")


def as_label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


@dataclass(frozen=True, eq=False)
class Labels:
    """Row i holds `names[codes[i]]`, or is a gap. A name may be listed twice, or be unused."""

    names: Sequence[str]
    codes: np.ndarray
    ndim = 1

    @classmethod
    def of(cls, values: np.ndarray, is_gap: np.ndarray | None = None) -> "Labels":
        """From strings, or from numbers that are meant as labels."""
        filled = slice(None) if is_gap is None else ~is_gap
        codes = np.full(len(values), GAP)
        names, codes[filled] = np.unique(values[filled], return_inverse=True)
        return cls(list(map(as_label, names.tolist())), codes)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.codes),)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def strings(self) -> np.ndarray:
        return np.array(self.names, dtype=str)[self.codes]

    def present(self) -> list[str]:
        """The labels that occur, sorted."""
        occurs = np.zeros(len(self.names) + 1, dtype=bool)  # the last stands for a gap
        occurs[self.codes] = True
        return sorted(set(compress(self.names, occurs)))

    def levels(self, column: str, baseline: str | None) -> tuple[str, ...]:
        """The labels to code, the baseline first. Naming a baseline overrides the doubts about a column."""
        labels = self.present()
        if len(labels) < 2:
            raise DataError(f"Every row used of {column} has the same label. Leave it out (--exclude).")
        if baseline is None:
            _refuse_unless_categories(labels, int(np.sum(self.codes != GAP)), column)
        elif baseline not in labels:
            raise DataError(f"The baseline {baseline!r} does not occur in {column}, only {_some(labels)}.")
        return tuple(sorted(labels, key=lambda label: label != baseline))

    def indicators(self, levels: Sequence[str], column: str) -> Any:
        """A column of 0 and 1 for each level but the first."""
        position = {label: k for k, label in enumerate(levels)}
        places = np.array([position.get(name, GAP) for name in self.names])[self.codes]
        if (places == GAP).any():
            unseen = self[places == GAP].present()
            raise DataError(
                f"The fit has not seen {_some(unseen)} in {column}, only {_some(sorted(levels))}. "
                "Correct the label, or remove its rows."
            )
        rows = np.flatnonzero(places)
        entries = (np.ones(len(rows)), (rows, places[rows] - 1))
        matrix = sparse.csr_array(entries, shape=(len(places), len(levels) - 1))
        return matrix.toarray() if len(levels) <= _DENSE_LEVELS else matrix


def _refuse_unless_categories(labels: list[str], rows: int, column: str) -> None:
    if len(labels) > _IDENTIFIER_SHARE * rows:
        raise DataError(
            f"There are {len(labels):,} different labels, such as {labels[0]!r}, in the {rows:,} rows of "
            f"{column}, so it looks like an identifier. Leave it out (--exclude), or write it as numbers."
        )
    amounts = [_AMOUNT.fullmatch(label) for label in labels]
    if all(amounts) and len({amount[1] for amount in amounts if amount} - {""}) <= 1:
        raise DataError(
            f"The cells of {column}, such as {labels[-1]!r}, look like numbers with a unit or a sign. Write "
            "them as plain numbers, or name a baseline (--baseline) to code them as labels."
        )


def _some(labels: Iterable[str], most: int = 8) -> str:
    shown = list(map(repr, labels))
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")

"""Where the header and the data are, among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import filterfalse, pairwise
from typing import NamedTuple

from shom_model.errors import DataError
from shom_model.files.cells import Cell, is_number, is_word, label, number

# The layout is judged from the first rows: this many, or fewer if they are very wide.
SAMPLE_ROWS = 1000
SAMPLE_CELLS = 20_000


class Row(NamedTuple):
    """The cells of a row that is not blank, and the line on which it starts."""

    line: int
    cells: Sequence[Cell]

    @property
    def filled(self) -> int:
        return sum(cell != "" for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return (
            isinstance(first, str)
            and (first == "%" or first.startswith(("#", "% ", "```")))
            and is_word(first)
        )


@dataclass(frozen=True)
class Shape:
    """What a typical row of data looks like."""

    width: int
    used: list[int]
    numeric: list[int]
    typical: list[Row]

    def fits(self, cells: Sequence[Cell]) -> bool:
        return len(cells) > self.used[-1] and all(cell == "" for cell in cells[self.width :])

    def numbers_in(self, row: Row) -> int:
        return sum(is_number(row.cells[index]) for index in self.numeric if index < len(row.cells))

    def words_in(self, row: Row) -> int:
        return sum(is_word(row.cells[index]) for index in self.numeric if index < len(row.cells))

    def skips(self, row: Row) -> bool:
        """Whether a row is a comment. One that begins with "#1" or "#ff0000" may be data."""
        if not row.is_comment:
            return False
        return (
            not self.fits(row.cells)
            or row.cells[0] in ("#", "%")
            or self.numbers_in(row) == 0 < len(self.numeric)
        )

    def admits(self, row: Row, source: str) -> bool:
        """Whether a row below the header is data, and not a comment. One that is neither is refused."""
        if self.skips(row):
            return False
        if not self.fits(row.cells):
            raise DataError(
                f"{source}, line {row.line}, column {min(len(row.cells), self.width) + 1}: expected "
                f"{self.width} cells, as on line {self.typical[0].line}, but found {len(row.cells)}. "
                "Mend or remove the line, or check delimiter= and decimal=."
            )
        return True


def no_rows(source: str) -> DataError:
    return DataError(f"There are no rows of data in {source}.")


def sample_of(rows: Iterable[Row]) -> list[Row]:
    sample: list[Row] = []
    cells = 0
    for row in rows:
        sample.append(row)
        cells += len(row.cells)
        if len(sample) >= SAMPLE_ROWS or (cells >= SAMPLE_CELLS and len(sample) >= 12):
            break
    return sample


def shape_of(sample: list[Row]) -> Shape:
    """Judge from the later rows that hold numbers, since titles and headers come first."""
    rows = [row for row in sample if not row.is_comment] or sample
    rows = [row for row in rows if any(map(is_number, row.cells))] or rows
    rows = rows[-max(3, len(rows) // 2) :]
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    typical = [row for row in rows if len(row.cells) == width]
    columns = list(zip(*(row.cells for row in typical), strict=True))
    used = [index for index, column in enumerate(columns) if any(cell != "" for cell in column)]
    return Shape(width, used, [index for index in used if _is_numeric(columns[index])], typical)


def _is_numeric(cells: Sequence[Cell]) -> bool:
    others = Counter(filterfalse(is_number, cells))
    return len(cells) - others.total() >= max(1, sum(others[cell] for cell in filter(is_word, others)))


def find_header(
    sample: list[Row], shape: Shape, source: str, line: int | None, *, spaced: bool = False
) -> tuple[Row | None, int]:
    """The header, if there is one, and the line from which on everything is data.

    In a `spaced` table, a title falls into cells too, and may have as many as the header by chance.
    """
    if line:
        return _given_header(sample, shape, source, line)
    fitting = [row for row in sample if shape.fits(row.cells) and not shape.skips(row)]
    if not fitting:
        raise no_rows(source)
    if not shape.numeric:
        return (None, fitting[0].line) if line == 0 else (fitting[0], fitting[0].line + 1)
    with_numbers = [row for row in fitting if any(is_number(row.cells[k]) for k in shape.numeric)]
    if line == 0:
        return None, with_numbers[0].line
    complete = (row for row in with_numbers if shape.numbers_in(row) == len(shape.numeric))
    clean = next(complete, None) or max(with_numbers, key=shape.numbers_in)
    above = [row for row in sample if row.line < clean.line]
    candidates = [row for row in above if _could_name(row, shape)]
    if candidates:
        # Once numbers have followed a header, a later row of words is a fault in the data.
        started = (
            row for row in with_numbers if row.line > candidates[0].line and not any(map(is_word, row.cells))
        )
        limit = next(started, clean).line
        header = _chosen([row for row in candidates if row.line < limit], shape, source, spaced)
        below = next(row for row in sample if row.line > header.line)
        if _is_units(below):
            return header, below.line + 1
        if shape.words_in(below) and not (below.is_comment or shape.numbers_in(below)):
            raise _two_headers(header, below, shape, source)
        return header, header.line + 1

    # Padded notes such as "Version,3,,," are not the first row; nor is a title.
    first = next(row for row in fitting if row is clean or not (shape.words_in(row) and _is_note(row, shape)))
    if _has_numbers_for_names(first, shape, source):
        return first, first.line + 1
    for row in reversed([row for row in above if row.line < first.line and not row.is_comment]):
        only_numbers = not any(map(is_word, row.cells))
        if only_numbers or (row.filled > 1 and row.line == first.line - 1):
            raise DataError(
                f"{source}, line {row.line} has {row.filled} cells, but line {first.line} has "
                f"{first.filled}. Give each column one name, in quotes if it has spaces; check delimiter= "
                "and decimal=; or give header=0 to skip what is above the data."
            )
    return None, first.line


def _given_header(sample: list[Row], shape: Shape, source: str, line: int) -> tuple[Row, int]:
    header = next((row for row in sample if row.line == line), None)
    if header is None:
        raise DataError(f"{source}, line {line} is empty, so it cannot be the header. Check header={line}.")
    below = next((row for row in sample if row.line > line), None)
    if below and (_is_units(below) or (shape.words_in(below) and not any(map(is_number, below.cells)))):
        return header, below.line + 1
    return header, line + 1


def _is_note(row: Row, shape: Shape) -> bool:
    return 2 * row.filled <= len(shape.used)


def _could_name(row: Row, shape: Shape) -> bool:
    if not shape.words_in(row) or shape.numbers_in(row) or len(row.cells) <= shape.used[-1]:
        return False
    if len(row.cells) > shape.width and not shape.fits(row.cells):
        return False
    return not _is_note(row, shape) or row.cells[shape.used[0]] == ""


def _is_units(row: Row) -> bool:
    """Whether a row is nothing but units in brackets and dashes. (1.5) is a number to an accountant."""
    return all(re.fullmatch(r"-*|[(\[].*[^\d.,].*[)\]]", label(cell)) for cell in row.cells)


def _chosen(candidates: list[Row], shape: Shape, source: str, spaced: bool) -> Row:
    """The lowest row of names, unless the row above it has as good a claim."""
    plain = [row for row in candidates if not row.is_comment] or candidates[-1:]
    if len(plain) == 1:
        return plain[0]
    upper, lower = plain[-2:]
    opening = label(upper.cells[0])
    if lower.line - upper.line > 1 or upper.filled < lower.filled or opening.endswith(":"):
        return lower
    if _is_units(lower):
        return upper
    is_sentence = (spaced and opening.istitle() and len(opening) > 1) or (shape.width == 1 and " " in opening)
    if is_sentence:
        return lower
    raise _two_headers(upper, lower, shape, source)


def _two_headers(upper: Row, lower: Row, shape: Shape, source: str) -> DataError:
    index = next(index for index in shape.numeric if is_word(lower.cells[index]))
    return DataError(
        f"{source}, line {lower.line}, column {index + 1}: {lower.cells[index]!r} is not a number, so this "
        f"line or line {upper.line} could hold the column names. Give header={lower.line} if this one does, "
        f"or header={upper.line} to skip it as a line of units."
    )


def _has_numbers_for_names(first: Row, shape: Shape, source: str) -> bool:
    """Whether a first row with numbers in it is a header: of years, wavelengths, or pandas' 0, 1, 2."""
    numbered = [index for index in shape.numeric if is_number(first.cells[index])]
    values = [number(first.cells[index], ".") or 0.0 for index in numbered]
    steps = {after - before for before, after in pairwise(values)}
    rising = bool(steps) and min(steps) > 0
    others = [row for row in shape.typical if row.line > first.line]
    counted = steps <= {1.0} and values[:1] == [0]
    if words := shape.words_in(first):
        if words > len(values) or (rising and (len(values) > 2 or counted)):
            return True
    else:
        whole = all(label(first.cells[index]).isdigit() for index in numbered)
        if not (others and whole and rising and len(steps) == 1):
            return False
        # Whole numbers stand out above a column that has none.
        contrasts = [
            not any(label(row.cells[index]).lstrip("-").isdigit() for row in others) for index in numbered
        ]
        if counted and (first.cells[0] == "" or (any(contrasts) and len(values) > 2)):
            return True
        years = steps == {1.0} and values[0] > 1000 and len(shape.used) > len(shape.numeric)
        following = [number(others[0].cells[index], ".") or 0.0 for index in numbered]
        lone_count = counted and len(values) > 3 and following != sorted(set(following))
        if not (years or lone_count or (all(contrasts) and (counted or len(values) > 2))):
            return False
    odd = next((index for index in shape.numeric if is_word(first.cells[index])), shape.numeric[0])
    raise DataError(
        f"{source}, line {first.line}, column {odd + 1} ({label(first.cells[odd])!r}): this line could be "
        f"column names or data. Give header={first.line} for names, or header=0 for data."
    )

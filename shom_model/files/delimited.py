"""Text tables: cells between commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from shom_model.errors import DataError
from shom_model.files.cells import is_number, is_word, label
from shom_model.files.decoding import lines_of
from shom_model.files.grid import Grid
from shom_model.files.layout import Row, Shape, find_header, sample_of, shape_of
from shom_model.table import Table

# Rarer characters come first: a file with a semicolon on every line may well have commas in its numbers.
_DELIMITERS = "\t;|, "


def read_delimited(
    text: str,
    source: str,
    notes: list[str],
    *,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    if declared := re.match(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    guessed = delimiter is None
    delimiter = delimiter or _find_delimiter(text, source, decimal)
    sample = sample_of(_rows(text, delimiter, source))
    if not sample:
        raise DataError(f"There are no rows of data in {source}.")
    shape = shape_of(sample)
    sample = _with_header_mended(sample, shape, text, delimiter)
    names, start = find_header(sample, shape, source, header, spaced=delimiter == " ")
    above = [row for row in sample if row.line < start and row is not names]
    if guessed and delimiter == "," and names is None and header is None and decimal is None:
        _refuse_split_decimals(above, shape, source)

    grid = Grid(
        source,
        shape,
        names,
        notes,
        decimal,
        point_is_likely=delimiter != ";",
        comma_is_likely=delimiter == ";",
    )
    grid.note_skipped([row.line for row in above], "above the data")
    if decimal != "," and delimiter != ";" and len(shape.numeric) == shape.width:
        matrix = _plain_matrix(text, delimiter, start)
        if matrix is not None and matrix.shape[1] == shape.width:
            return grid.from_matrix(matrix)
    return grid.from_rows(row for row in _rows(text, delimiter, source) if row.line >= start)


def _rows(text: str, delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in lines_of(text):
            line = line.replace("\0", "")
            if line == '""\n':  # A missing value in a file of one column, not a blank line.
                line = "NA\n"
            if line.startswith("#") and line.count('"') % 2:  # A quote in a comment opens nothing.
                line = line.replace('"', "'")
            yield " ".join(line.split()) + "\n" if delimiter == " " else line
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended:
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{source}, line {line}: a quote is never closed, or a cell is far too long."
        ) from None


def _find_delimiter(text: str, source: str, decimal: str | None) -> str:
    """The delimiter that gives the most rows of one width with numbers in them."""
    scores = {}
    head = text[:2_000_000]
    for delimiter in _DELIMITERS:
        if delimiter != " " and (delimiter not in head or (delimiter == decimal and '"' not in head)):
            continue
        sample: list[Row] = []
        try:
            sample = sample_of(_rows(text, delimiter, source))
        except DataError:
            # An open quote is reported later, once the lines without quotes have shown the delimiter.
            with suppress(DataError):
                sample = sample_of(_rows(head.replace('"', ""), delimiter, source))
        if not sample or (shape := shape_of(sample)).width == 1:
            continue
        rows = [row for row in sample if not row.is_comment] or sample
        rows = rows[-max(2, len(rows) // 2) :]
        regular = [row for row in rows if len(row.cells) == shape.width]
        share = sum(any(map(is_number, row.cells)) for row in regular) / len(rows)
        if share == 0 and 2 * len(regular) <= len(rows):
            continue
        purity = len(shape.numeric) / len(shape.used)
        # Spaces also occur inside labels, so they win over another delimiter only by giving pure numbers.
        agreeing = 0 if delimiter == " " else sum(len(row.cells) == shape.width for row in sample)
        scores[delimiter] = (round(share, 1), purity == 1, agreeing, purity)
    # With one column, any delimiter does that is not in the file.
    return max(scores, key=scores.__getitem__, default="\x1f")


def _with_header_mended(sample: list[Row], shape: Shape, text: str, delimiter: str) -> list[Row]:
    """Line up a header that has a marker before it, spaces in its names, or one name too few."""
    complete = (row for row in sample if shape.fits(row.cells) and not row.is_comment)
    first = next((row for row in complete if shape.numbers_in(row) == len(shape.numeric)), sample[0])
    position = sample.index(first) - 1
    if position < 0 or not shape.numeric or any(map(is_number, sample[position].cells)):
        return sample
    line, cells = sample[position]
    if delimiter == " " and len(cells) > shape.width:
        written = next(islice(lines_of(text), line - 1, None))
        unmarked = re.sub(r"^\s*([#%]+|\S+:)\s", "", written).strip()
        for names in (unmarked.split(), re.split(r"\s*\t\s*|\s{2,}", unmarked)):
            if len(names) == shape.width:
                cells = [name.strip('"') for name in names]
    elif delimiter != "," and len(cells) == shape.width - 1 > 1 and cells[0] != "#":
        # R's write.table, and a printed data frame, give the row names no heading.
        row_names = [label(row.cells[0]) for row in sample[position + 1 :]]
        quoted = next(islice(lines_of(text), first.line - 1, None)).startswith('"')
        counts = [[str(k + base) for k in range(max(len(row_names), 3))] for base in (0, 1)]
        if row_names in counts or (quoted and len(set(row_names)) == len(row_names)):
            cells = ["", *cells]
    elif delimiter == " " and cells[0] in ("#", "%"):
        cells = ["#"]  # A comment, whose words only happen to be as many as the columns.
    return [*sample[:position], Row(line, cells), *sample[position + 1 :]]


def _refuse_split_decimals(above: list[Row], shape: Shape, source: str) -> None:
    """Rows like 1,5 may be one column: if one name stands above them, or if one is like 1,05 or -0,5."""
    rows = [",".join(map(label, row.cells)) for row in shape.typical]
    has_name = bool(above) and is_word(above[-1].cells[0]) and not above[-1].is_comment
    has_zeros = any(re.search(r"^-0,|,0\d", row) for row in rows)
    if (has_name or has_zeros) and all(re.fullmatch(r"[-+]?\d+,\d+", row) for row in rows):
        raise DataError(
            f"{source}, line {shape.typical[0].line}, column 1: {rows[0]!r} could be one number or two. "
            'Give decimal="," for one, or delimiter="," for two.'
        )


def _plain_matrix(text: str, delimiter: str, start: int) -> np.ndarray | None:
    """The body through NumPy's parser, which is quick, exact and takes nothing but a full grid of numbers."""
    body = (line for line in islice(lines_of(text), start - 1, None) if not line.isspace())
    first = next(body, None)
    if first is None:
        return None
    try:
        matrix = np.loadtxt(
            chain([first], body), delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2
        )
    except ValueError:
        return None
    return matrix if np.isfinite(matrix).all() else None

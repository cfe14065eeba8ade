"""Text tables: cells between commas, semicolons, tabs, bars or spaces."""

import re
from contextlib import suppress
from itertools import islice

from shom_model.errors import DataError
from shom_model.files.body import Body, rows_of
from shom_model.files.cells import is_number, is_word, label, shown_mark
from shom_model.files.decoding import lines_of
from shom_model.files.grid import Grid
from shom_model.files.layout import Row, Shape, find_header, no_rows, sample_of, shape_of
from shom_model.table import Table

# Rarer characters come first: a file with a semicolon on every line may well have commas in its numbers.
_DELIMITERS = "\t;|, "
_HEAD = 2_000_000
"""The bytes that are searched for delimiters and quotes."""


def read_delimited(
    text: bytes,
    source: str,
    notes: list[str],
    *,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    if declared := re.match(r'"?sep=([^"\n])"?[^\w\n]*(?=\n)', _head(text), re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[len(declared[0].encode()) :]
    guessed = delimiter is None
    delimiter = delimiter or _find_delimiter(text, source, decimal)
    text = _with_double_quotes(text, delimiter)
    sample = _sample(text, delimiter, source)
    if not sample:
        raise no_rows(source)
    shape = shape_of(sample)
    sample = _with_header_mended(sample, shape, text, delimiter)
    names, start = find_header(sample, shape, source, header, spaced=delimiter == " ")
    above = [row for row in sample if row.line < start and row is not names]
    if guessed and delimiter == "," and names is None and header is None and decimal is None:
        _refuse_split_decimals(above, shape, source)

    grid = Grid(source, shape, names, notes, decimal, comma_is_likely=delimiter == ";")
    grid.note_skipped([row.line for row in above], "above the data")
    first_rows = [row for row in sample if row.line >= start and not shape.skips(row)]
    shown = shown_mark(row.cells[k] for row in first_rows if shape.fits(row.cells) for k in shape.numeric)
    mark = decimal or shown or ("," if delimiter == ";" else ".")
    body = Body(text, start, delimiter, shape, source)
    columns, lines = body.columns(mark)
    if decimal is None and any(shown_mark(columns[k].texts) not in (None, mark) for k in shape.numeric):
        # Other cells show the other mark, so what pandas made of 1.500 cannot be trusted.
        columns, lines = Body(text, start, delimiter, shape, source).columns(None)
    grid.note_skipped(body.comments, "of comment")
    return grid.table(columns, lines, first_rows)


def _head(text: bytes) -> str:
    return text[:_HEAD].decode(errors="ignore")


def _sample(text: bytes, delimiter: str, source: str) -> list[Row]:
    return sample_of(rows_of(lines_of(text), delimiter, source))


def _with_double_quotes(text: bytes, delimiter: str) -> bytes:
    """Whole cells in single quotes, as MATLAB and Weka write them, put in the usual ones."""
    head, edge = _head(text), r"\s" if delimiter == " " else rf"{re.escape(delimiter)}\n"
    # An opening quote follows an edge, or an edge and a space.
    quoted = re.compile(rf"'(?:(?<![^{edge}]')|(?<=[{edge}] '))([^'\n]*)'(?= *(?:[{edge}]|\Z))")
    return quoted.sub(r'"\1"', text.decode()).encode() if '"' not in head and quoted.search(head) else text


def _find_delimiter(text: bytes, source: str, decimal: str | None) -> str:
    """The delimiter that gives the most rows of one width with numbers in them."""
    scores = {}
    head = _head(text)
    for delimiter in _DELIMITERS:
        if delimiter != " " and (delimiter not in head or (delimiter == decimal and '"' not in head)):
            continue
        sample: list[Row] = []
        try:
            sample = _sample(_with_double_quotes(text, delimiter), delimiter, source)
        except DataError:
            # An open quote is reported later, once the lines without quotes have shown the delimiter.
            with suppress(DataError):
                sample = _sample(head.replace('"', "").encode(), delimiter, source)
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


def _with_header_mended(sample: list[Row], shape: Shape, text: bytes, delimiter: str) -> list[Row]:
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

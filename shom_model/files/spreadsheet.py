"""Excel workbooks, through pandas and openpyxl."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from shom_model.errors import DataError, OptionError
from shom_model.files.cells import Cell, Column, is_number
from shom_model.files.grid import Grid
from shom_model.files.layout import Row, find_header, no_rows, sample_of, shape_of
from shom_model.table import Table


def read_xlsx(
    content: bytes,
    source: str,
    *,
    header: int | None = None,
    decimal: str | None = None,
    select: str | Sequence[str] | None = None,
) -> Table:
    if not isinstance(select, str | None):
        if len(select) > 1:
            raise OptionError(f"select takes one sheet of {source}, not {len(select)}.")
        select = select[0]
    sheets = _sheets(content, source)
    name = _chosen_sheet(sheets, source, select)
    notes = []
    if len(sheets) > 1:
        source = f"{source}, sheet {name!r}"
        notes.append(f"Read the sheet {name!r} of {', '.join(map(repr, sheets))} (see select=).")
    rows = sheets[name]
    if not rows:
        raise no_rows(source)
    sample = sample_of(rows)
    shape = shape_of(sample)
    names, start = find_header(sample, shape, source, header)
    grid = Grid(source, shape, names, notes, decimal)
    grid.note_skipped([row.line for row in sample if row.line < start and row is not names], "above the data")
    rows = [row for row in rows if row.line >= start]
    grid.note_skipped([row.line for row in rows if not shape.admits(row, source)], "of comment")
    rows = [row for row in rows if not shape.skips(row)]
    columns = [Column.of(cells) for cells in np.array([row.cells for row in rows], dtype=object).T]
    return grid.table(columns, np.array([row.line for row in rows]), sample_of(rows))


def _sheets(content: bytes, source: str) -> dict[str, list[Row]]:
    import pandas

    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            frames = pandas.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except Exception as error:  # the zip, XML and openpyxl layers each fail in their own way
        raise DataError(f"{source} is not a readable xlsx workbook ({error}). Save it again.") from error
    sheets = {}
    for name, frame in frames.items():
        rows = (Row(line, [*map(_cell, values)]) for line, values in enumerate(frame.to_numpy(), start=1))
        sheets[name] = [row for row in rows if row.filled]
    return sheets


def _cell(value: Any) -> Cell:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    # pandas gives NaN for every error value, such as #DIV/0!.
    return float(value) if value == value else "#N/A"


def _chosen_sheet(sheets: dict[str, list[Row]], source: str, select: str | None) -> str:
    if select is not None:
        matches = [name for name in sheets if name.strip().casefold() == str(select).strip().casefold()]
        if not matches:
            raise DataError(f"There is no sheet {select!r} in {source}, only {', '.join(map(repr, sheets))}.")
        return matches[0]
    with_data = [
        name
        for name, rows in sheets.items()
        if sum(any(map(is_number, row.cells)) for row in sample_of(rows)) > 1
    ]
    if len(with_data) > 1:
        raise DataError(
            f"{source} has numbers on the sheets {', '.join(map(repr, with_data))}. "
            f"Choose one, as in select={with_data[0]!r}."
        )
    return with_data[0] if with_data else max(sheets, key=lambda name: len(sheets[name]))

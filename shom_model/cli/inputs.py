"""The data as the flags narrow it: chosen columns, coded text, and rows without gaps."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from shom_model.cli.arguments import READ_OPTIONS, given
from shom_model.errors import DataError, OptionError, ShomError
from shom_model.files import read
from shom_model.table import Table
from shom_model.table.table import GapError, counted

T = TypeVar("T")


@dataclass(frozen=True)
class UsedRows:
    """Which rows of a file were used."""

    in_file: int
    gaps: dict[str, np.ndarray]
    """The rows that were left out, by the column that had no value."""

    @property
    def used(self) -> np.ndarray:
        return np.delete(np.arange(self.in_file), np.concatenate([np.zeros(0, int), *self.gaps.values()]))

    def __str__(self) -> str:
        used = len(self.used)
        if not self.gaps:
            return f"{used:,}"
        return f"{used:,} of {self.in_file:,}; {self.in_file - used:,} left out for {counted(self.gaps)}"


def read_data(arguments: Namespace) -> Table:
    options = given(arguments, READ_OPTIONS)
    if len(options.get("select", ())) == 1:
        options["select"] = options["select"][0]
    return read(arguments.data, **options)


def chosen(table: Table, arguments: Namespace) -> Table:
    weights = [] if arguments.weights is None else [arguments.weights]
    return table.choose(
        target=arguments.target,
        features=_columns(table, arguments.features) or None,
        exclude=_columns(table, arguments.exclude) + weights,
    ).coded(dict(_baseline(table, text) for text in arguments.baseline))


def _columns(table: Table, lists: list[str] | None) -> list[str]:
    """Names with commas between. A name may hold commas itself, so the longest that fits is taken."""
    names = []
    for text in lists or []:
        parts = text.split(",")
        while parts:
            count = next((k for k in range(len(parts), 1, -1) if ",".join(parts[:k]) in table), 1)
            names.append(",".join(parts[:count]))
            del parts[:count]
    return names


def _baseline(table: Table, text: str) -> tuple[str, str]:
    signs = [k for k, character in enumerate(text) if character == "="]
    if not signs:
        raise OptionError(f"--baseline takes COLUMN=LABEL, not {text!r}.")
    sign = next((k for k in signs if text[:k] in table), signs[0])
    return text[:sign], text[sign + 1 :].strip()


def without_gaps(table: Table, use: Callable[[Table], T], missing: str) -> tuple[T, UsedRows]:
    """`use(table)`, on the rows that are complete in the columns that it turns out to read.

    Only the model knows which those are, and a gap in any other column must cost no row.
    """
    columns: list[str] = []
    first: GapError | None = None
    while True:
        try:
            value = use(table.complete(columns))
            break
        except ShomError as error:
            cause = error.__cause__ or error  # what a model file raises comes wrapped
            if isinstance(cause, GapError):
                own = [name for name in cause.columns if name in table and name not in columns]
                if own:
                    columns, first = columns + own, first or cause
                    continue
            if first is None or missing == "drop":
                raise
            break
    rows = UsedRows(len(table), table.gaps(columns))
    if first is not None and missing != "drop":
        raise DataError(
            f"{first.place}: {GapError.CAUSE} There are {counted(rows.gaps)}. Fill them in, or give "
            f"--missing drop to use the {len(rows.used):,} complete rows of {len(table):,}."
        )
    return value, rows

"""The columns of a DataFrame or a `Table` that stand for symbols of the same name."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from shom_model.errors import DataError
from shom_model.problem.symbols import listing, name_of, numbered_names, stem_and_number
from shom_model.symbolic.layout import BASES


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") and not isinstance(data, Mapping)


def _columns(table: Any, names: list[str]) -> Any:
    return table.matrix(names) if hasattr(type(table), "matrix") else table[names]


def _numbered(table: Any, stem: str) -> list[str]:
    return numbered_names(
        stem, (name for name in table.columns if isinstance(name, str) and name.startswith(stem))
    )


def _refuse(table: Any, cause: str) -> DataError:
    return DataError(f"The table has no column {cause}. Its columns are {listing(table.columns, 12)}.")


def table_values(table: Any, name: str, symbols: tuple[sp.Expr, ...]) -> Any:
    """The values of one array: by its entries' names, its own name, or its name with a number."""
    names = [name_of(symbol) for symbol in symbols]
    if len(names) > 1 and all(entry in table for entry in names):
        return _columns(table, names)
    if name in table:
        return table[name]
    if numbered := _numbered(table, name):
        return _columns(table, numbered)
    raise _refuse(table, listing([entry for entry in names if entry not in table] or [name]))


def table_data(table: Any, symbols: Iterable[sp.Basic]) -> dict[Any, Any]:
    """The data for these symbols. A whole vector a_0, a_1, … stays one matrix."""
    by_name = {name_of(symbol): symbol for symbol in symbols}
    if not by_name:
        raise _refuse(table, "that the term uses")
    stems: dict[str, list[str]] = {}
    for name in sorted(by_name, key=stem_and_number):
        stem, number = stem_and_number(name)
        stems.setdefault(name if number < 0 or isinstance(by_name[name], BASES) else stem, []).append(name)
    data, missing = {}, []
    for stem, names in stems.items():
        is_vector = len(names) > 1 and numbered_names(stem, names) == names
        if is_vector and (all(name in table for name in names) or len(_numbered(table, stem)) == len(names)):
            key = tuple(by_name[name] for name in names)
            data[key] = table_values(table, stem, key)
            continue
        for name in names:
            if name in table or (isinstance(by_name[name], BASES) and _numbered(table, name)):
                data[by_name[name]] = table_values(table, name, ())
            else:
                missing.append(name)
    if missing:
        raise _refuse(table, listing(missing))
    return data

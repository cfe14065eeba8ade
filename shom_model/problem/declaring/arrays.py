"""The declared symbols as arrays: variables, data and parameters, each with its shape."""

import difflib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.problem.declaring.labels import Axis, Names
from shom_model.problem.sums import DataSum
from shom_model.problem.symbols import (
    elements_of,
    is_sequence,
    key_name,
    listing,
    name_of,
    numbered_names,
    stem_and_number,
)
from shom_model.symbolic.brief import brief
from shom_model.symbolic.layout import BASES, ELEMENTS, MAX_ENTRIES, Array, base_of, is_leaf
from shom_model.symbolic.rewriting.matrices import MATRIX_VALUED
from shom_model.symbolic.usage import Usage


def _own_shape(base: sp.Basic) -> tuple[int, ...] | None:
    if base.shape is None or not all(isinstance(size, int | sp.Integer) for size in base.shape):
        return None
    return tuple(map(int, base.shape))


def _variable_shape(base: sp.Basic, used: Usage, lengths: Mapping[Axis, int]) -> tuple[int, ...]:
    reached = enumerate(used.extent(base)[::-1])
    shape = _own_shape(base) or [max(size or 0, lengths.get((base, k), 0)) for k, size in reached][::-1]
    if not shape or not all(size and size > 0 for size in shape):
        raise ModelError(
            f"The length of {base} does not follow from its indices. Give it a shape of whole numbers, "
            f"such as IndexedBase('{base}', shape=(3,))."
        )
    return tuple(shape)


def _names(base: sp.Basic, shape: tuple[int, ...], names: Mapping[Axis, Names]) -> tuple[Names, ...]:
    found = tuple(names.get((base, k), ()) for k in reversed(range(len(shape))))
    for own, length in zip(found, shape, strict=True):
        if own and len(own) != length:
            raise DataError(f"{base} has {length} entries, but {len(own)} labels index it: {listing(own)}.")
    return found if any(found) else ()


def _row_index(base: sp.Basic, used: Usage, keys: Sequence[Any]) -> sp.Basic | None:
    """The i of A[i, j]: a first subscript that no sum binds and that is given no value."""
    firsts = (
        element.args[1] for element, spans in used.elements.get(base, []) if element.args[1] not in spans
    )
    free = (index for index in firsts if is_leaf(index) and not isinstance(index, ELEMENTS))
    return next((index for index in free if not any(index == key for key in keys)), None)


def _valued_shape(
    base: sp.Basic, given: tuple[int, ...], row: sp.Basic | None, used: Usage
) -> tuple[int, ...]:
    """The shape of a parameter, or of one row of data, that is written with indices."""
    own, extent = _own_shape(base), used.extent(base)
    if row is not None:
        own, extent = own and own[1:], extent[1:]
    if own is not None and (row is not None or len(own) == len(extent) or not extent):
        return own
    if isinstance(base, sp.MatrixSymbol) and row is None:
        raise ModelError(f"{base} needs a shape of whole numbers, such as MatrixSymbol('{base}', 3, 1).")
    if len(given) != len(extent) and math.prod(given) == math.prod(size or 0 for size in extent):
        return tuple(size or 0 for size in extent)
    is_summed = any(spans for _, spans in used.elements.get(base, []))
    if (
        is_summed
        and len(given) == len(extent)
        and any(n and n < m for n, m in zip(extent, given, strict=True))
    ):
        raise DataError(
            f"The formula's indices give {base} the shape {extent}, but its values have {given}. "
            f"To use only a part of them, write IndexedBase('{base}', shape={given})."
        )
    return given


def _declare(key: Any, role: Any, start: int = 0) -> Array:
    symbols, shape = elements_of(key)
    if not symbols:
        raise ModelError(f"An empty list or matrix was given as {role}.")
    return Array(key_name(symbols), role, shape, symbols=symbols, start=start)


def variable_keys(variables: Any) -> list[Any]:
    if isinstance(variables, set | frozenset):
        raise ModelError("`variables` needs an order, which is the order of `result.x`: give a list.")
    keys = list(variables) if is_sequence(variables) else [variables]
    for key in keys:
        if isinstance(key, DataSum):
            raise ModelError(f"{key} is a sum, not a variable. List the symbols that it depends on.")
        if isinstance(key, MATRIX_VALUED) and not isinstance(key, (sp.MatrixBase, *BASES)):
            raise ModelError(f"{brief(key)} is not a symbol. List the MatrixSymbol itself in `variables`.")
    return keys


def variable_arrays(
    keys: list[Any], used: Usage, lengths: Mapping[Axis, int], names: Mapping[Axis, Names]
) -> list[Array]:
    """`lengths` are those that columns of data need as indices."""
    arrays: list[Array] = []
    start = 0
    for key in keys:
        if isinstance(key, BASES):
            shape = _variable_shape(key, used, lengths)
            arrays.append(
                Array(str(key), "variable", shape, key, start=start, names=_names(key, shape, names))
            )
        else:
            arrays.append(_declare(key, "variable", start))
        start += arrays[-1].size
    if not start:
        raise ModelError("`variables` is empty. List the symbols to optimise over.")
    if start > MAX_ENTRIES:
        raise ModelError(f"There are {start:,} variables, and the limit is {MAX_ENTRIES:,}.")
    return arrays


def named(name: str, used: Usage, role: str) -> Any:
    """The symbol called `name`, or the vector whose entries are name_0, name_1, …"""
    symbols = {name_of(symbol): symbol for symbol in used.symbols | used.subscripts}
    if name in symbols:
        return symbols[name]
    if entries := numbered_names(name, symbols):
        return tuple(symbols[entry] for entry in entries)
    if any(stem_and_number(entry)[0] == name for entry in symbols):
        raise DataError(f"The formula uses only some entries of {name}: key the {role} by the vector itself.")
    close = difflib.get_close_matches(name, list(symbols), 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its symbols are {listing(sorted(symbols))}."
    raise DataError(f"The {role} {name!r} matches no symbol of the formula. {hint}")


def _refuse_twins(symbols: set[sp.Basic]) -> None:
    counts = Counter(name_of(symbol) for symbol in symbols)
    twins = sorted(name for name, count in counts.items() if count > 1)
    if twins:
        raise ModelError(
            f"Two different symbols share the name {listing(twins)}. SymPy tells Symbol('x') from "
            "Symbol('x', real=True): create each symbol once and use that object everywhere."
        )


def valued_arrays(
    role: Any, values: Mapping[Any, Any], other_keys: list[Any], used: Usage, names: Mapping[Axis, Names]
) -> list[Array]:
    """The parameters, or one formula's data, in the order of their keys, which are no names."""
    arrays = []
    for key, entries in values.items():
        if isinstance(key, BASES):
            row = _row_index(key, used, [*values, *other_keys]) if role == "data" else None
            shape = _valued_shape(key, entries.shape[role == "data" :], row, used)
            arrays.append(Array(str(key), role, shape, key, row=row, names=_names(key, shape, names)))
        else:
            arrays.append(_declare(key, role))
    rows = sorted({str(array.row) for array in arrays if array.row is not None})
    if len(rows) > 1:
        raise ModelError(
            f"The term has the free row indices {listing(rows)}, but it belongs to one row. "
            "Use one index; for pairs of rows, give the data of each pair as one row."
        )
    return arrays


def _declared(arrays: Sequence[Array]) -> list[sp.Basic]:
    return [symbol for array in arrays for symbol in array.declared]


def _bases(arrays: Sequence[Array]) -> set[sp.Basic]:
    return {base_of(symbol) for symbol in _declared(arrays)}


def refuse_repeats(shared: list[Array], data: list[list[Array]], used: Usage) -> None:
    """`shared` are the variables and the parameters. Two formulas may well have the same data symbol."""
    for own in data:
        counts = Counter(_declared([*shared, *own]))
        repeated = [
            s for s, count in counts.items() if count > 1 or (isinstance(s, ELEMENTS) and s.args[0] in counts)
        ]
        if repeated:
            raise ModelError(
                f"{listing(repeated)} is declared twice among `variables`, `data` and `parameters`."
            )
    _refuse_twins(used.symbols | _bases([*shared, *(array for own in data for array in own)]))


def refuse_unbound(arrays: list[Array], used: Usage) -> None:
    unbound = sorted(map(name_of, used.symbols - _bases(arrays)), key=stem_and_number)
    if unbound:
        raise ModelError(
            f"The formula uses {listing(unbound)} without a value. "
            "List each in `variables`, or give it values in `data` or `parameters`."
        )

"""The declared symbols as a `Layout`: variables, data and parameters, each with its shape."""

import difflib
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.problem.symbols import (
    elements_of,
    family,
    is_sequence,
    key_name,
    listing,
    name_of,
    stem_and_number,
)
from shom_model.symbolic.layout import BASES, ELEMENTS, MAX_ENTRIES, Array, Layout, brief, is_leaf
from shom_model.symbolic.rewriting.matrices import MATRIX_VALUED
from shom_model.symbolic.usage import Usage, span


def _own_shape(base: sp.Basic) -> tuple[int, ...] | None:
    if base.shape is None or not all(isinstance(size, int | sp.Integer) for size in base.shape):
        return None
    return tuple(map(int, base.shape))


def _variable_shape(base: sp.Basic, used: Usage) -> tuple[int, ...]:
    shape = _own_shape(base) or used.extent(base)
    if not shape or not all(size and size > 0 for size in shape):
        raise ModelError(
            f"The length of {base} does not follow from its indices. Give it a shape of whole numbers, "
            f"such as IndexedBase('{base}', shape=(3,))."
        )
    return tuple(size or 0 for size in shape)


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


def variable_arrays(variables: Any, used: Usage) -> list[Array]:
    if isinstance(variables, set | frozenset):
        raise ModelError("`variables` needs an order, which is the order of `result.x`: give a list.")
    arrays: list[Array] = []
    start = 0
    for key in variables if is_sequence(variables) else [variables]:
        if isinstance(key, BASES):
            arrays.append(Array(str(key), "variable", _variable_shape(key, used), base=key, start=start))
        elif isinstance(key, MATRIX_VALUED) and not isinstance(key, sp.MatrixBase):
            raise ModelError(f"{brief(key)} is not a symbol. List the MatrixSymbol itself in `variables`.")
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
    if entries := family(name, symbols):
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


def _find_labels(layout: Layout, used: Usage) -> None:
    """Data that serves as an index, and the values that keep it inside everything it indexes."""
    for base, uses in used.elements.items():
        shape = layout.bases[base].shape if base in layout.bases else ()
        for element, spans in uses:
            for subscript, length in zip(element.args[:0:-1], shape[::-1], strict=False):
                if span(subscript, spans):
                    continue
                shift, label = subscript.as_coeff_Add()
                is_declared = label in layout.places or (
                    isinstance(label, ELEMENTS) and label.args[0] in layout.bases
                )
                if not is_declared or not shift.is_Integer or label.has(*spans):
                    continue
                if layout.locate(label, {})[0].role == "data":
                    old = layout.labels.get(label, range(-shift, length - shift))
                    layout.labels[label] = range(max(old.start, -shift), min(old.stop, length - shift))


def build_layout(
    variables: list[Array],
    data_shapes: Sequence[tuple[Any, tuple[int, ...]]],
    parameter_shapes: Sequence[tuple[Any, tuple[int, ...]]],
    used: Usage,
    elsewhere: Usage,
) -> Layout:
    """The variables, then the data and the parameters in the order of their keys, which are no names.

    `used` covers all formulas; `elsewhere` the penalty and the constraints, which may not use data.
    """
    arrays = list(variables)
    keys = [key for key, _ in (*data_shapes, *parameter_shapes)]
    roles: tuple[Any, Any] = ("data", "parameter")
    for role, shapes in zip(roles, (data_shapes, parameter_shapes), strict=True):
        for key, shape in shapes:
            if isinstance(key, BASES):
                row = _row_index(key, used, keys) if role == "data" else None
                arrays.append(Array(str(key), role, _valued_shape(key, shape, row, used), base=key, row=row))
            else:
                arrays.append(_declare(key, role))
    rows = sorted({str(array.row) for array in arrays if array.row is not None})
    if len(rows) > 1:
        raise ModelError(
            f"The term has the free row indices {listing(rows)}, but it belongs to one row. "
            "Use one index; for pairs of rows, give the data of each pair as one row."
        )
    declared = [symbol for array in arrays for symbol in array.symbols or (array.base,)]
    counts = Counter(declared)
    repeated = [
        s for s, count in counts.items() if count > 1 or (isinstance(s, ELEMENTS) and s.args[0] in counts)
    ]
    if repeated:
        raise ModelError(f"{listing(repeated)} is declared twice among `variables`, `data` and `parameters`.")
    known = {symbol.args[0] if isinstance(symbol, ELEMENTS) else symbol for symbol in declared}
    _refuse_twins(used.symbols | known)
    unbound = sorted(map(name_of, used.symbols - known), key=stem_and_number)
    if unbound:
        raise ModelError(
            f"The formula uses {listing(unbound)} without a value. "
            "List each in `variables`, or give it values in `data` or `parameters`."
        )
    fixed = (
        elsewhere.symbols
        | elsewhere.subscripts
        | {e for uses in elsewhere.elements.values() for e, _ in uses}
    )
    for array in arrays:
        if array.role == "data" and not fixed.isdisjoint(array.symbols or (array.base,)):
            raise ModelError(
                f"{array.name} is data, with one value a row, so the penalty and the constraints cannot "
                "use it. Give a fixed value in `parameters`."
            )
    layout = Layout(arrays)
    _find_labels(layout, used)
    return layout

"""The user's symbols, sorted into variables, data and parameters."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import DataError, ModelError
from shom_model.symbolic.layout import BASES, ELEMENTS, Array, Layout, brief, is_leaf, leaves
from shom_model.symbolic.matrices import MATRIX_VALUED


def vector(name: str, n: int) -> sp.ImmutableMatrix:
    """A column of `n` real symbols, `name_0` to `name_{n-1}`."""
    if not isinstance(name, str) or not name:
        raise ModelError(f"The name of a vector must be a text, such as 'x', not {name!r}.")
    if not isinstance(n, Integral) or n < 1:
        raise ModelError(f"The length of the vector {name} must be a positive integer, not {n!r}.")
    return sp.ImmutableMatrix([sp.Symbol(f"{name}_{k}", real=True) for k in range(n)])


def as_expression(value: Any, what: str) -> sp.Basic:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if isinstance(value, sp.Expr):
        return value
    if isinstance(value, Number) and not isinstance(value, bool | complex):
        return sp.Integer(value) if isinstance(value, Integral) else sp.Float(float(value))  # type: ignore[arg-type]
    advice = (
        " Text is never evaluated: build the formula from SymPy symbols." if isinstance(value, str) else ""
    )
    raise ModelError(
        f"{what} must be a SymPy expression, not the {type(value).__name__} {value!r:.60}.{advice}"
    )


def listing(items: Iterable[object], most: int = 6) -> str:
    names = [str(item) for item in items]
    return ", ".join(names if len(names) <= most else [*names[: most - 1], f"… ({len(names)} in all)"])


_NUMBERED = re.compile(r"(.+?)(?:_?(\d+)|\[(\d+)\]|_\{(\d+)\})")


def _stem_and_number(symbol: sp.Basic) -> tuple[str, int]:
    match = _NUMBERED.fullmatch(name_of(symbol))
    return (match[1], int(match[match.lastindex or 2])) if match else (name_of(symbol), -1)


def name_of(symbol: sp.Basic) -> str:
    return symbol.name if symbol.is_Symbol and not isinstance(symbol, ELEMENTS) else str(symbol)


def elements_of(key: Any) -> tuple[tuple[sp.Expr, ...], tuple[int, ...]]:
    """The symbols of a symbol, list or explicit matrix, row by row, and its shape."""
    if isinstance(key, sp.MatrixBase):
        symbols, shape = tuple(key.flat()), key.shape
    elif isinstance(key, list | tuple | sp.Tuple | np.ndarray | sp.NDimArray):
        grid = np.array(key.tolist() if isinstance(key, sp.NDimArray) else list(key), dtype=object)
        symbols, shape = tuple(grid.flat), grid.shape
    else:
        symbols, shape = (key,), ()
    for symbol in symbols:
        plain = isinstance(symbol, sp.Basic) and is_leaf(symbol) and not isinstance(symbol, BASES)
        if not plain or (
            isinstance(symbol, MatrixElement) and not isinstance(symbol.parent, sp.MatrixSymbol)
        ):
            shown = repr(symbol) if isinstance(symbol, str) else brief(symbol)
            raise ModelError(f"{shown} is not a symbol. Make one with `sympy.Symbol` or `shom.vector`.")
    return symbols, tuple(map(int, shape))


def _declare(key: Any, role: Any, start: int = 0, shape: tuple[int, ...] | None = None) -> Array:
    """`shape` is that of the values, which an `IndexedBase` of data or parameters takes as its own."""
    if isinstance(key, BASES):
        if isinstance(key, sp.MatrixSymbol) or shape is None:
            if key.shape is None or not all(isinstance(size, int | sp.Integer) for size in key.shape):
                raise ModelError(
                    f"{key} needs a shape of whole numbers, such as IndexedBase('{key}', shape=(3,))."
                )
            shape = tuple(map(int, key.shape))
        return Array(str(key), role, shape, base=key, start=start)
    symbols, shape = elements_of(key)
    if not symbols:
        raise ModelError(f"An empty list or matrix was given as {role}.")
    stems = {_stem_and_number(symbol)[0] for symbol in (symbols[0], symbols[-1])}
    name = stems.pop().rstrip("_") if len(stems) == 1 else f"({listing(map(name_of, symbols), 4)})"
    return Array(name if len(symbols) > 1 else name_of(symbols[0]), role, shape, symbols=symbols, start=start)


def _variable_arrays(variables: Any) -> list[Array]:
    if not isinstance(variables, list | tuple):
        if isinstance(variables, set | frozenset):
            raise ModelError("`variables` needs an order, which is the order of `result.x`: give a list.")
        variables = [variables]
    arrays: list[Array] = []
    for key in variables:
        if isinstance(key, MATRIX_VALUED) and not isinstance(key, sp.MatrixBase | sp.MatrixSymbol):
            raise ModelError(f"{brief(key)} is not a symbol. List the MatrixSymbol itself in `variables`.")
        arrays.append(_declare(key, "variable", arrays[-1].start + arrays[-1].size if arrays else 0))
    if not arrays:
        raise ModelError("`variables` is empty. List the symbols to optimise over.")
    return arrays


def _named(name: str, used: Mapping[str, sp.Basic], role: str) -> Any:
    """The symbol called `name`, or the vector whose entries are name_0, name_1, …"""
    if name in used:
        return used[name]
    family = sorted((_stem_and_number(s)[1], n) for n, s in used.items() if _stem_and_number(s)[0] == name)
    numbers = [number for number, _ in family]
    if family and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return tuple(used[entry] for _, entry in family)
    if family:
        raise DataError(f"The formula uses only some entries of {name}: key the {role} by the vector itself.")
    close = difflib.get_close_matches(name, list(used), 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its symbols are {listing(sorted(used))}."
    raise DataError(f"The {role} {name!r} matches no symbol of the formula. {hint}")


def _refuse_twins(symbols: Iterable[sp.Basic]) -> None:
    counts = Counter(name_of(symbol) for symbol in set(symbols))
    twins = sorted(name for name, count in counts.items() if count > 1)
    if twins:
        raise ModelError(
            f"Two different symbols share the name {listing(twins)}. SymPy tells Symbol('x') from "
            "Symbol('x', real=True): create each symbol once and use that object everywhere."
        )


def build_layout(
    variables: Any,
    data_shapes: Sequence[tuple[Any, tuple[int, ...]]],
    parameter_shapes: Sequence[tuple[Any, tuple[int, ...]]],
    terms: Sequence[sp.Expr],
    others: Sequence[sp.Expr],
    complete: bool = True,
) -> Layout:
    """Declare the variables, then the data and the parameters in the order of their keys.

    `terms` may use data; `others`, the penalty and the constraints, may not. Both are in normal form.
    Unless `complete`, symbols may be left without a value.
    """
    elsewhere = set().union(*map(leaves, others))
    used = elsewhere.union(*map(leaves, terms))
    by_name = {name_of(symbol): symbol for symbol in used}
    arrays = _variable_arrays(variables)
    for role, shapes in (("data", data_shapes), ("parameter", parameter_shapes)):
        for key, shape in shapes:
            arrays.append(
                _declare(_named(key, by_name, role) if isinstance(key, str) else key, role, 0, shape)
            )
    declared = [symbol for array in arrays for symbol in array.symbols or (array.base,)]
    repeated = [symbol for symbol, count in Counter(declared).items() if count > 1]
    if repeated:
        raise ModelError(f"{listing(repeated)} is declared twice among `variables`, `data` and `parameters`.")
    known = {symbol.args[0] if isinstance(symbol, ELEMENTS) else symbol for symbol in declared}
    _refuse_twins(used | known)
    unbound = sorted(used - known, key=_stem_and_number)
    if unbound and complete:
        raise ModelError(
            f"The formula uses {listing(map(name_of, unbound))} without a value. "
            "List each in `variables`, or give it values in `data` or `parameters`."
        )
    for array in arrays:
        if array.role == "data" and not elsewhere.isdisjoint(array.symbols or (array.base,)):
            raise ModelError(
                f"{array.name} is data, with one value a row, so the penalty and the constraints cannot use it. "
                "Give a fixed value in `parameters`."
            )
    return Layout(arrays)


def variable_positions(layout: Layout, key: Any) -> np.ndarray:
    """Where the entries of a symbol, vector, matrix or name stand in x, in its shape. A column is flat."""
    whole = [
        a
        for a in layout.variables
        if (a.name == key if isinstance(key, str) else a.base is not None and a.base == key)
    ]
    if whole:
        positions, shape = whole[0].start + np.arange(whole[0].size), whole[0].shape
    else:
        if isinstance(key, str):
            key = next((symbol for symbol in layout.places if name_of(symbol) == key), key)
        if isinstance(key, sp.MatrixExpr) and not isinstance(key, sp.MatrixBase):
            key = key.as_explicit()
        try:
            symbols, shape = elements_of(key)
            places = [layout.locate(symbol, {}) for symbol in symbols]
        except ModelError:
            places = []
        if not places or any(array.role != "variable" for array, _ in places):
            names = listing(array.name for array in layout.variables)
            raise ModelError(f"{brief(key)} is not among the variables, which are {names}.")
        positions = np.array([array.start + position for array, position in places])
    return positions.reshape(shape[:1] if shape[1:] == (1,) else shape)

"""The user's symbols: making them, naming them, and finding them in x."""

import re
from collections.abc import Iterable, Iterator, KeysView
from numbers import Integral, Rational
from typing import Any

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError
from shom_model.symbolic.brief import brief
from shom_model.symbolic.layout import BASES, ELEMENTS, Layout, is_leaf

MAX_SYMBOLS = 1_000_000


def vector(name: str, n: int) -> sp.ImmutableMatrix:
    """A column of `n` real symbols, `name_0` to `name_{n-1}`."""
    if not isinstance(name, str) or not name:
        raise ModelError(f"The name of a vector must be a text, such as 'x', not {name!r}.")
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) < 1:
        raise ModelError(f"The length of the vector {name} must be a positive integer, not {n!r}.")
    if int(n) > MAX_SYMBOLS:
        raise ModelError(
            f"The vector {name} would have over {MAX_SYMBOLS:,} symbols, which is the limit. "
            "Use a `sympy.MatrixSymbol` or a `sympy.IndexedBase`, which make no symbol for each entry."
        )
    return sp.ImmutableMatrix([sp.Symbol(f"{name}_{k}", real=True) for k in range(n)])


def as_expression(value: Any, what: str) -> sp.Basic:
    if isinstance(value, sp.MatrixBase):
        return value.as_immutable()
    if isinstance(value, sp.Poly):
        return value.as_expr()
    if isinstance(value, sp.Expr):
        return value
    if isinstance(value, Rational) and not isinstance(value, bool):
        return sp.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, float | np.floating):
        return sp.Float(float(value))
    advice = ""
    if isinstance(value, str):
        advice = " Text is never evaluated: build the formula from SymPy symbols."
    elif isinstance(value, sp.Rel):
        advice = " A relation belongs in `constraints`."
    raise ModelError(
        f"{what} must be a SymPy expression, not the {type(value).__name__} {brief(value, 60)}.{advice}"
    )


def is_sequence(value: Any) -> bool:
    """Whether it is one of the ways to list things in order."""
    listed = isinstance(value, list | tuple | sp.Tuple | Iterator | KeysView)
    return listed or (isinstance(value, np.ndarray) and value.ndim == 1)


def listing(items: Iterable[object], most: int = 6) -> str:
    names = [str(item) for item in items]
    return ", ".join(names if len(names) <= most else [*names[: most - 1], f"… ({len(names)} in all)"])


_NUMBERED = re.compile(r"(.+?)(?:_?(\d+)|\[(\d+)\]|_\{(\d+)\})")


def stem_and_number(name: str) -> tuple[str, int]:
    """("a", 3) for a_3, a3, a[3] and a_{3}."""
    match = _NUMBERED.fullmatch(name)
    return (match[1], int(match[match.lastindex or 2])) if match else (name, -1)


def numbered_names(stem: str, names: Iterable[str]) -> list[str]:
    """The names stem_0, stem_1, … or stem_1, stem_2, …, in order; none if their numbers have a gap."""
    found = sorted((number, name) for name in names for s, number in [stem_and_number(name)] if s == stem)
    numbers = [number for number, _ in found]
    complete = found and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[-1] + 1))
    return [name for _, name in found] if complete else []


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


def key_name(key: Any) -> str:
    """What to call a symbol, a name or a vector in messages: `a` for a_0, a_1, …"""
    if not isinstance(key, sp.MatrixBase | list | tuple):
        return name_of(key) if isinstance(key, sp.Symbol) else brief(key, 40)
    entries = list(np.array(key.flat() if isinstance(key, sp.MatrixBase) else key, dtype=object).flat)
    if len(entries) == 1:
        return key_name(entries[0])
    stems = {stem_and_number(key_name(entry))[0] for entry in entries[:1] + entries[-1:]}
    shown = [*map(key_name, entries[:4])] if len(entries) <= 4 else [*map(key_name, entries[:3]), "…"]
    return stems.pop().rstrip("_") if len(stems) == 1 else f"({', '.join(shown)})"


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
            if isinstance(key, ELEMENTS) and key.args[0] in layout.bases:
                raise  # it says what is wrong with the index
            places = []
        if not places or any(array.role != "variable" for array, _ in places):
            names = listing(array.name for array in layout.variables)
            raise ModelError(f"{key_name(key)} is not among the variables, which are {names}.")
        positions = np.array([array.start + position for array, position in places])
    return positions.reshape(shape[:1] if shape[1:] == (1,) else shape)

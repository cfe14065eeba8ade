"""Where each of the user's symbols lives: in which array, and at which flat position."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError

Indices = Mapping[sp.Basic, Any]
"""Values of the indices of the enclosing sums: integers, or an array for a whole range at once."""

ELEMENTS = (sp.Indexed, MatrixElement)
BASES = (sp.IndexedBase, sp.MatrixSymbol)
MAX_OPERATIONS = 2_000_000
"""Operations in a formula, once its nonlinear sums are written out."""


def brief(expression: object, width: int = 70) -> str:
    """An expression for a message, cut in the middle when long."""
    text = " ".join(sp.sstr(expression, order="none").split())
    return text if len(text) <= width else f"{text[: width - 25]} … {text[-20:]}"


def too_large(expression: object) -> ModelError:
    return ModelError(
        f"{brief(expression)} has over {MAX_OPERATIONS:,} operations once written out. "
        "Move its long sums into the rows of `data`, so that the formula is one term."
    )


@dataclass(frozen=True, eq=False)
class Array:
    """A scalar, vector or matrix that the user declared as one thing."""

    name: str
    role: Literal["variable", "data", "parameter"]
    shape: tuple[int, ...]
    base: sp.Basic | None = None
    """The `IndexedBase` or `MatrixSymbol`, if its elements are written by indexing one."""
    symbols: tuple[sp.Expr, ...] = ()
    """Otherwise its elements, row by row."""
    start: int = 0
    """For variables, the position of the first element in x."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def element(self, position: int) -> sp.Expr:
        if self.base is None:
            return self.symbols[position]
        index = tuple(map(int, np.unravel_index(position, self.shape)))
        return self.base[index] if index else sp.Symbol(self.name)


def index_value(index: sp.Basic, indices: Indices) -> Any:
    if index.is_Integer:
        return int(index)
    if index in indices:
        return indices[index]
    if index.is_Add or index.is_Mul:
        parts = [index_value(part, indices) for part in index.args]
        return sum(parts) if index.is_Add else math.prod(parts)
    raise ModelError(f"The index or limit {index} must be an integer, or the index of an enclosing Sum.")


def sum_range(limit: sp.Tuple, indices: Indices) -> range:
    values = range(index_value(limit[1], indices), index_value(limit[2], indices) + 1)
    if len(values) > 100 * MAX_OPERATIONS:
        raise too_large(limit)
    return values


def summands(node: sp.Sum, indices: Indices) -> Iterator[Indices]:
    """The index values of every summand of a (multiple) sum."""
    if math.prod(len(sum_range(limit, {})) for limit in node.limits if _is_fixed(limit)) > MAX_OPERATIONS:
        raise too_large(node)

    def nest(limits: tuple[sp.Tuple, ...], outer: Indices) -> Iterator[Indices]:
        if not limits:
            yield outer
            return
        for value in sum_range(limits[-1], outer):
            yield from nest(limits[:-1], {**outer, limits[-1][0]: value})

    return nest(node.limits, indices)


def _is_fixed(limit: sp.Tuple) -> bool:
    return bool(limit[1].is_Integer and limit[2].is_Integer)


def is_leaf(node: sp.Basic) -> bool:
    return bool(node.is_Symbol) or isinstance(node, (*ELEMENTS, sp.Idx))


def leaves(expression: sp.Basic) -> set[sp.Basic]:
    """The symbols and indexed bases of an expression in normal form, without the indices of its sums."""
    found: set[sp.Basic] = set()
    bound: set[sp.Basic] = set()
    seen: set[sp.Basic] = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ELEMENTS):
            found.add(node.args[0])
        elif is_leaf(node):
            found.add(node)
        elif node not in seen:
            seen.add(node)
            if isinstance(node, sp.Sum):
                bound.update(limit[0] for limit in node.limits)
            waiting.extend(node.args)
    return found - bound


class Layout:
    """The declared arrays, and the way from a symbol or an indexed element to its place in one."""

    def __init__(self, arrays: list[Array]) -> None:
        self.arrays = tuple(arrays)
        self.variables = tuple(array for array in arrays if array.role == "variable")
        self.variable_count = sum(array.size for array in self.variables)
        self.bases = {array.base: array for array in arrays if array.base is not None}
        self.places = {symbol: (array, k) for array in arrays for k, symbol in enumerate(array.symbols)}

    def variable(self, position: int) -> sp.Expr:
        """The user's symbol for an entry of x."""
        array = next(array for array in self.variables if position < array.start + array.size)
        return array.element(position - array.start)

    def locate(self, leaf: sp.Basic, indices: Indices) -> tuple[Array, Any]:
        """The array of a leaf and its flat position there (an array of them under an array index)."""
        if leaf in self.places:
            return self.places[leaf]
        base, *subscripts = leaf.args or (leaf,)
        if base not in self.bases:
            element = base[tuple(index_value(k, indices) for k in subscripts)] if subscripts else leaf
            if element not in self.places:
                raise ModelError(
                    f"{element} is not declared. List it in `variables`, `data` or `parameters`."
                )
            return self.places[element]
        array = self.bases[base]
        if array.role == "data" and len(subscripts) == len(array.shape) + 1:
            row = subscripts.pop(0)  # the i of A[i, j]
            if not is_leaf(row) or row in indices:
                raise ModelError(
                    f"{leaf} picks a row of the data. Write the term for one row: the mean over rows is implied."
                )
        values = [index_value(subscript, indices) for subscript in subscripts]
        try:
            return array, np.ravel_multi_index(values, array.shape) if values or array.shape else 0
        except ValueError:
            raise ModelError(
                f"{leaf} reaches outside {array.name}, whose shape is {array.shape}. Indices start at 0."
            ) from None

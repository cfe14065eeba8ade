"""Where each of the user's symbols lives: in which array, and at which flat position."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError
from shom_model.symbolic.brief import brief

Indices = Mapping[sp.Basic, Any]
"""Values of the indices of the enclosing sums: integers, or an array for a whole range at once."""

ELEMENTS = (sp.Indexed, MatrixElement)
BASES = (sp.IndexedBase, sp.MatrixSymbol)
MAX_OPERATIONS = 2_000_000
"""Operations in a formula, once its nonlinear sums are written out."""
MAX_ENTRIES = 100_000_000
"""Variables in a problem, and summands of a linear sum."""


def too_large(expression: object, limit: int = MAX_OPERATIONS) -> ModelError:
    return ModelError(
        f"{brief(expression)} has over {limit:,} operations once written out, which is the limit. "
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
    row: sp.Basic | None = None
    """For data written as A[i, j], the free index i, which `shape` leaves out."""
    names: tuple[tuple[Any, ...], ...] = ()
    """For each axis, the labels of its entries, if text indexes any."""
    picks: "tuple[Gather, int] | None" = None
    """For a column such as c[g], which the row's index picks from other data or from a parameter: where."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def declared(self) -> tuple[Any, ...]:
        """The symbols by which the user declared it: its base, or else its elements."""
        return self.symbols or (self.base,)

    def index(self, position: int) -> list[Any]:
        return list(map(int, np.unravel_index(position, self.shape)))

    def indexed(self, index: list[Any]) -> sp.Expr:
        for axis, names in enumerate(self.names):
            if names and isinstance(index[axis], int):
                index[axis] = sp.Symbol(str(names[index[axis]]))
        index = index if self.row is None else [self.row, *index]
        return self.base[tuple(index)] if self.base is not None and index else sp.Symbol(self.name)

    def element(self, position: int) -> sp.Expr:
        return self.symbols[position] if self.base is None else self.indexed(self.index(position))


class IndexColumn(NamedTuple):
    """A column of data that moves one index of an element, by step · (its value − first)."""

    axis: int
    step: int
    array: Array
    position: int
    first: int


@dataclass(frozen=True)
class Gather:
    """How the row chooses among an array's elements, as i does in U[i, k].

    Positions that go with it are those where each column has its `first` value.
    """

    array: Array
    columns: tuple[IndexColumn, ...]

    def element(self, position: int) -> sp.Expr:
        index = self.array.index(position)
        for column in self.columns:
            index[column.axis] += column.step * (column.array.element(column.position) - column.first)
        return self.array.indexed(index)


def index_value(index: sp.Basic, indices: Indices) -> Any:
    if index.is_Integer:
        return int(index)
    if index in indices:
        return indices[index]
    if index.is_Add or index.is_Mul:
        parts = [index_value(part, indices) for part in index.args]
        return sum(parts) if index.is_Add else math.prod(parts)
    if index.is_Float and float(index).is_integer():
        return int(index)
    raise ModelError(
        f"The index or limit {brief(index)} must be an integer, the index of an enclosing Sum, or "
        "(as an index in the term) a column of labels in `data`. Write a length as a Python int."
    )


def sum_range(limit: sp.Tuple, indices: Indices) -> range:
    first, last = index_value(limit[1], indices), index_value(limit[2], indices)
    if last - first >= MAX_ENTRIES:
        raise too_large(f"The sum over {brief(limit)}", MAX_ENTRIES)
    if last < first - 1:
        raise ModelError(f"The limits {brief(limit)} run backwards. Write (index, first, last).")
    return range(first, last + 1)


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


def base_of(symbol: sp.Basic) -> sp.Basic:
    """The X of X[i]. Any other symbol is its own."""
    return symbol.args[0] if isinstance(symbol, ELEMENTS) else symbol


def _named(array: Array, axis: int, label: sp.Basic) -> int:
    names = list(map(str, array.names[axis]))
    if str(label) not in names:
        raise ModelError(f"{array.name} has no entry {label}. Its labels are {brief(', '.join(names))}.")
    return names.index(str(label))


class Layout:
    """The declared arrays, and the way from a symbol or an indexed element to its place in one."""

    def __init__(self, arrays: list[Array]) -> None:
        self.labels: dict[sp.Basic, range] = {}
        """Data entries that serve as indices, such as the y of W[y, j], with the values they may take."""
        self.label_names: dict[Array, tuple[Any, ...]] = {}
        """The labels that the values 0, 1, … of such a column stand for, if it was text."""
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
            row = subscripts.pop(0)
            if row != array.row:
                raise ModelError(
                    f"{brief(leaf)} picks a row of the data. Write the term for one row, with a free index "
                    f"such as the i of {array.name}[i]: the mean over rows is implied."
                )
        if len(subscripts) != len(array.shape):
            raise ModelError(
                f"{brief(leaf)} has the wrong number of indices: {array.name} has shape {array.shape}."
            )
        position = 0
        for axis, (subscript, length) in enumerate(zip(subscripts, array.shape, strict=True)):
            is_named = array.names and array.names[axis] and subscript.is_Symbol and subscript not in indices
            value = _named(array, axis, subscript) if is_named else index_value(subscript, indices)
            inside = (
                0 <= value < length if isinstance(value, int) else 0 <= value.min() <= value.max() < length
            )
            if not inside:
                raise ModelError(
                    f"{brief(leaf)} reaches outside {array.name}, whose shape is {array.shape}. "
                    "Indices start at 0, and a Sum includes its upper limit."
                )
            position = position * length + value
        return array, position

    def gather(self, leaf: sp.Basic, indices: Indices) -> tuple[Array, Any, Gather | None]:
        """As `locate`, for a leaf whose subscripts may hold columns of the data."""
        columns, firsts = [], {}
        if self.labels and isinstance(leaf, ELEMENTS) and leaf.args[0] in self.bases:
            rank = len(self.bases[leaf.args[0]].shape)
            for axis, subscript in enumerate(leaf.args[1:][-rank:] if rank else ()):
                for step, label in (part.as_coeff_Mul() for part in sp.Add.make_args(subscript)):
                    if label in self.labels and label not in indices:
                        firsts[label] = self.labels[label].start
                        columns.append(IndexColumn(axis, int(step), *self.locate(label, {}), firsts[label]))
        array, position = self.locate(leaf, {**firsts, **indices} if firsts else indices)
        return array, position, Gather(array, tuple(columns)) if columns else None

"""Where each of the user's symbols lives: in which array, and at which flat position."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement
from sympy.printing.str import StrPrinter

from shom_model.errors import ModelError

Indices = Mapping[sp.Basic, Any]
"""Values of the indices of the enclosing sums: integers, or an array for a whole range at once."""

ELEMENTS = (sp.Indexed, MatrixElement)
BASES = (sp.IndexedBase, sp.MatrixSymbol)
MAX_OPERATIONS = 2_000_000
"""Operations in a formula, once its nonlinear sums are written out."""
MAX_ENTRIES = 100_000_000
"""Variables in a problem, and summands of a linear sum."""


class _ShortPrinter(StrPrinter):
    """Stops after some nodes: written in full, an expression with shared parts can be endless."""

    nodes_left = 300

    def _print(self, expr: Any, **settings: Any) -> str:
        self.nodes_left -= 1
        return super()._print(expr, **settings) if self.nodes_left > 0 else "…"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name


def brief(expression: object, width: int = 70) -> str:
    """An expression for a message, cut when long."""
    printer = _ShortPrinter({"order": "none", "full_prec": False})
    text = " ".join(printer.doprint(expression).split())
    if len(text) <= width:
        return text
    return f"{text[: width - 25]} … {text[-20:]}" if printer.nodes_left > 0 else f"{text[: width - 2]} …"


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

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def element(self, position: int) -> sp.Expr:
        if self.base is None:
            return self.symbols[position]
        index = tuple(map(int, np.unravel_index(position, self.shape)))
        index = index if self.row is None else (self.row, *index)
        return self.base[index] if index else sp.Symbol(self.name)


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


class Layout:
    """The declared arrays, and the way from a symbol or an indexed element to its place in one."""

    def __init__(self, arrays: list[Array]) -> None:
        self.labels: dict[sp.Basic, range] = {}
        """Data entries that serve as indices, such as the y of W[y, j], with the values they may take."""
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
        for subscript, length in zip(subscripts, array.shape, strict=True):
            value = index_value(subscript, indices)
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

    def label_in(self, node: sp.Basic, indices: Indices) -> sp.Basic | None:
        """A label without a value in `indices`, among the subscripts of the factors of a product."""
        elements = (factor for factor in sp.Mul.make_args(node) if isinstance(factor, ELEMENTS))
        found = (subscript.as_coeff_Add()[1] for element in elements for subscript in element.args[1:])
        return next((label for label in found if label in self.labels and label not in indices), None)

"""The exact Taylor polynomial of a term, in the user's symbols."""

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import OptionError
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.symbols import as_expression, name_of, variable_positions
from shom_model.symbolic.layout import Layout
from shom_model.symbolic.split import SplitTerm


def checked_order(order: Any) -> int:
    if isinstance(order, bool) or not isinstance(order, Integral) or order < 1:
        raise OptionError(f"`order` must be a whole number from 1 up, not {order!r}.")
    return int(order)


def _entries(values: Any, count: int) -> list[sp.Expr]:
    values = values.as_explicit() if isinstance(values, sp.MatrixSymbol) else values
    flat = values.flat() if isinstance(values, sp.MatrixBase) else np.ravel(np.array(values, dtype=object))
    if len(flat) not in (1, count):
        raise OptionError(f"`at` has {len(flat)} values for {count} variables.")
    return [as_expression(value, "Each value of `at`") for value in flat] * (count // len(flat))


def _anchor(layout: Layout, variables: tuple[sp.Expr, ...], at: Any) -> list[sp.Expr]:
    if at is not None and not isinstance(at, Mapping):
        return _entries(at, len(variables))
    taken = {name_of(symbol) for symbol in layout.places}
    anchor = []
    for variable in variables:
        stem, separator, subscript = name_of(variable).partition("_")
        while f"{stem}bar{separator}{subscript}" in taken:
            stem += "bar"
        anchor.append(sp.Symbol(f"{stem}bar{separator}{subscript}", real=True))
    for key, values in (at or {}).items():
        positions = variable_positions(layout, key).ravel()
        for position, value in zip(positions, _entries(values, len(positions)), strict=True):
            anchor[position] = value
    return anchor


def _polynomial(split: SplitTerm, order: int, x: tuple[sp.Expr, ...], anchor: list[sp.Expr]) -> sp.Expr:
    centres = split.written_forms(anchor)
    steps = split.written_forms([variable - value for variable, value in zip(x, anchor, strict=True)], False)
    return sp.Add(
        *(
            split.in_user_symbols(derivative, centres)
            * sp.Mul(*(steps[j] for j in index))
            / math.prod(map(math.factorial, Counter(index).values()))
            for degree in range(order + 1)
            for index, derivative in split.outer.derivatives(degree).items()
        )
    )


def taylor(problem: Problem, order: int, at: Any = None) -> Any:
    """The Taylor polynomial of the term in the variables, as SymPy; for a list of terms, a list of them.

    Data and parameters stay symbols. `at` is the point of expansion: numbers or symbols in the order of the
    variables, or a dict keyed by them. By default it is new symbols: `xbar_0` for `x_0`, and so on.
    """
    declaration, variables = instance_of(problem).declaration, problem.variables
    anchor = _anchor(declaration.layout, variables, at)
    polynomials = [
        _polynomial(split, checked_order(order), variables, anchor) for split in declaration.splits
    ]
    return polynomials if declaration.listed else polynomials[0]

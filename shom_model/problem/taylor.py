"""The exact Taylor polynomial of a term, in the user's symbols."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import ModelError, OptionError, require_whole
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.sums import by_sum
from shom_model.problem.symbols import as_expression, listing, name_of, variable_positions
from shom_model.symbolic.affine import Block
from shom_model.symbolic.atoms import Branch, Family, Sinc, derivative_polynomial
from shom_model.symbolic.brief import brief
from shom_model.symbolic.layout import Layout
from shom_model.symbolic.outer import MAX_ORDER
from shom_model.symbolic.rewriting.rebuild import exact, substitute
from shom_model.symbolic.split import SplitTerm

MAX_VARIABLES = 20_000
MAX_SIZE = 25_000
"""Subexpressions in all the coefficients."""
_DIGITS = 60
"""Coefficients about a float are worked out with more digits than this: their formulas cancel far out."""
_UNDEFINED = {sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I}


def checked_order(order: Any) -> int:
    require_whole("order", order, 1)
    if int(order) > MAX_ORDER:
        raise OptionError(f"`order` is past the limit of {MAX_ORDER}. Orders 1 to 4 are the usual ones.")
    return int(order)


def _entries(values: Any, count: int) -> list[sp.Expr]:
    values = values.as_explicit() if isinstance(values, sp.MatrixSymbol) else values
    values = [values[k] for k in range(count)] if isinstance(values, sp.IndexedBase) else values
    flat = values.flat() if isinstance(values, sp.MatrixBase) else np.ravel(np.array(values, dtype=object))
    if len(flat) not in (1, count):
        raise OptionError(f"`at` has {len(flat)} values for {count} variables.")
    entries = [as_expression(value, "Each value of `at`") for value in flat]
    for entry in entries:
        if entry.is_Matrix or (entry.is_number and not entry.is_real):
            raise OptionError(f"`at` holds {brief(entry)}. Give finite real numbers or symbols.")
    return entries * (count // len(flat))


def anchor_of(layout: Layout, variables: tuple[sp.Expr, ...], at: Any) -> list[sp.Expr]:
    if at is not None and not isinstance(at, Mapping):
        return _entries(at, len(variables))
    taken = {name_of(symbol) for symbol in layout.places} | {array.name for array in layout.arrays}
    anchor = []
    for variable in variables:
        name = name_of(variable)
        stem = re.split(r"(?<=.)[_\[]", name, maxsplit=1)[0]
        subscript = name[len(stem) :]
        while f"{stem}bar{subscript}" in taken:
            stem += "bar"
        taken.add(f"{stem}bar{subscript}")
        anchor.append(sp.Symbol(f"{stem}bar{subscript}", real=True))
    for key, values in (at or {}).items():
        positions = variable_positions(layout, key).ravel()
        for position, value in zip(positions, _entries(values, len(positions)), strict=True):
            anchor[position] = value
    return anchor


def _nodes(expression: sp.Basic) -> set[sp.Basic]:
    seen, waiting = set(), [expression]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting.extend(node.args)
    return seen


def _written_size(node: sp.Basic) -> int:
    """About the operations that a node stands for in SymPy's own functions."""
    if not isinstance(node, Family) or node.args[0] == 0:
        return 1
    order = int(node.args[0])
    return 4 * (order + 1 if isinstance(node, Sinc) else len(derivative_polynomial(node.func, order).terms()))


def _refuse_if_too_large(split: SplitTerm, order: int) -> None:
    size = 0
    for degree in range(order + 1):
        for node in _nodes(sp.Tuple(*split.outer.derivatives(degree).values())):
            size += _written_size(node)
        if size > MAX_SIZE:
            raise ModelError(
                f"The Taylor polynomial of order {degree} has over {MAX_SIZE:,} operations, which is the "
                "limit. Lower the order."
            )


def _coefficient(split: SplitTerm, derivative: sp.Expr, centres: list[sp.Expr]) -> sp.Expr | None:
    """A derivative at the anchor; None if it is undefined, or differs between pieces that meet there."""
    value = split.in_user_symbols(derivative, centres)
    if _nodes(value) & _UNDEFINED and not value.has(sp.Piecewise):
        return None
    for node in _nodes(derivative):
        meets = isinstance(node, Branch) and split.outer.depends_on(node.args[0])
        if meets and split.in_user_symbols(node.args[0], centres).is_zero:
            same = [n for n in _nodes(derivative) if isinstance(n, Branch) and n.args[0] == node.args[0]]
            other = substitute(derivative, {branch: branch.args[1] for branch in same})
            if not sp.expand(split.in_user_symbols(other, centres) - value).is_zero:
                return None
    return value


def _gathered_anchor(
    split: SplitTerm, block: Block, k: int, layout: Layout, anchor: list[sp.Expr]
) -> sp.Expr:
    """The anchor of an element that the row chooses, such as X[i]."""
    assert block.gather is not None
    array, index = block.gather.array, block.variable(k, layout).args[1:]
    values = anchor[array.start : array.start + array.size]
    if len(set(values)) == 1:
        return values[0]
    stem, own = name_of(values[0]).partition("[")[0], range(array.start, array.start + array.size)
    is_default = all(v.is_Symbol and name_of(v).startswith(f"{stem}[") for v in values)
    if is_default and not any(b.gather is None and b.variables[0] in own for b in split.blocks):
        return sp.IndexedBase(sp.Symbol(stem, real=True))[index]
    return sp.Array(values, array.shape)[index]


def centres_and_steps(
    split: SplitTerm, layout: Layout, anchor: list[sp.Expr], digits: int = _DIGITS
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Each form at the anchor, and its change from there."""

    def at(block: Block, k: int) -> sp.Expr:
        return (
            _gathered_anchor(split, block, k, layout, anchor) if block.gather else anchor[block.variables[k]]
        )

    floats = {number: sp.Float(exact(number), digits) for value in anchor for number in value.atoms(sp.Float)}
    centres = split.written_forms(lambda block, k: at(block, k).xreplace(floats))
    centres = [centre.evalf(digits) if floats and centre.is_number else centre for centre in centres]
    return centres, split.written_forms(lambda block, k: block.variable(k, layout) - at(block, k), False)


def polynomial_of(split: SplitTerm, order: int, layout: Layout, anchor: list[sp.Expr]) -> sp.Expr:
    centres, steps = centres_and_steps(split, layout, anchor, _DIGITS + 6 * order)
    floats = any(value.has(sp.Float) for value in anchor)
    _refuse_if_too_large(split, order)
    terms = []
    for degree in range(order + 1):
        for index, derivative in split.outer.derivatives(degree).items():
            coefficient = _coefficient(split, derivative, centres)
            if coefficient is None:
                lacking = f"derivative of order {degree}" if degree else "single finite value"
                advice = f", or order {degree - 1}" if degree > 1 else ""
                raise ModelError(
                    f"The term has no {lacking} at ({listing(anchor)}). Choose another point `at`{advice}."
                )
            coefficient /= math.prod(map(math.factorial, Counter(index).values()))
            terms.append(
                (coefficient.evalf() if floats else coefficient) * sp.Mul(*(steps[j] for j in index))
            )
    return sp.Add(*terms)


def taylor(problem: Problem, order: int, at: Any = None) -> Any:
    """The Taylor polynomial of the term in the variables, as SymPy; for a list of terms, a list of them.

    A problem with several sums gives a dict, keyed by each sum or its name.

    Data and parameters stay symbols. `at` is the point of expansion: numbers or symbols in the order of the
    variables, or a dict keyed by them. By default it is new symbols: `xbar_0` for `x_0`, and so on.
    """
    declaration, order = instance_of(problem).declaration, checked_order(order)
    if declaration.layout.variable_count > MAX_VARIABLES:
        raise ModelError(f"`taylor` writes every variable out, and its limit is {MAX_VARIABLES:,} of them.")
    anchor = anchor_of(declaration.layout, problem.variables, at)
    found = {}
    for formula in (declaration.formulas[k] for k in declaration.sums):
        polynomials = [polynomial_of(split, order, formula.layout, anchor) for split in formula.splits]
        found[formula.owner] = polynomials if formula.listed else polynomials[0]
    return by_sum(found)

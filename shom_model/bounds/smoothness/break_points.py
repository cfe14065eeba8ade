"""The places where a formula may stop being smooth, found from its shape alone."""

import itertools
from functools import lru_cache

import sympy as sp

from shom_model.symbolic.atoms import Branch, Larger, Magnitude, Share, Softplus
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.rewriting.rebuild import rebuilt

_MOST_CASES = 64


class UndecidedError(Exception):
    """The pieces of a formula, or the places where they meet, are too many to list."""


def subexpressions(expression: sp.Expr) -> list[sp.Expr]:
    """Each distinct subexpression once, the inner ones first."""
    found: dict[sp.Expr, None] = {}

    def visit(node: sp.Expr) -> None:
        if node not in found:
            for part in node.args:
                visit(part)
            found[node] = None

    visit(expression)
    return list(found)


@lru_cache(maxsize=4096)
def least_sign(node: sp.Expr) -> int:
    """1 if the node is positive by its shape, 0 if it is never negative, and otherwise −1."""
    if node.is_Atom:
        return 1 if node.is_positive else 0 if node.is_zero else -1
    if isinstance(node, sp.exp | sp.cosh | sp.erfc | Share) or (
        isinstance(node, Softplus) and node.args[0] < 3
    ):
        return 1
    signs = [least_sign(part) for part in node.args]
    if node.is_Mul:
        return min(signs)
    if node.is_Add:
        return max(signs) if min(signs) >= 0 else -1
    if isinstance(node, Larger):
        return max(signs)
    if isinstance(node, Magnitude) or (node.is_Pow and node.exp.is_Number and not node.exp.is_odd):
        return max(signs[0], 0)
    return signs[0] if node.is_Pow else -1


def switch(node: sp.Expr) -> sp.Expr | None:
    """The expression at whose zeros this one operation is not smooth, if it has any."""
    if isinstance(node, Larger):
        return node.args[0] - node.args[1]
    if isinstance(node, Branch | Magnitude) or (node.is_Pow and not node.exp.is_Integer):
        return node.args[0] if least_sign(node.args[0]) < 1 else None
    return None


def is_break(outer: Outer, node: sp.Expr) -> bool:
    """Whether the operation switches as the variables move. A switch on data alone does not."""
    condition = switch(node)
    return condition is not None and bool(outer.depends_on(condition))


def switches(outer: Outer) -> list[sp.Expr]:
    """The expressions at whose zeros φ may not be smooth."""
    return [switch(node) for node in subexpressions(outer.expression) if is_break(outer, node)]


def norm_entries(node: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """The pairs (c, v) if the node is a positive power of Σ c v², with positive numbers c."""
    if not (node.is_Pow and node.base.is_Add and node.exp.is_Number and node.exp > 0):
        return None
    pairs = [term.as_coeff_Mul() for term in node.base.args]
    if not all(c > 0 and square.is_Pow and square.exp == 2 for c, square in pairs):
        return None
    return [(c, square.base) for c, square in pairs]


def slopes(outer: Outer, expression: sp.Expr) -> dict[int, sp.Expr] | None:
    """The derivative in each argument that occurs, if the expression is affine in the arguments."""
    if expression.is_Symbol or not outer.depends_on(expression):
        return dict.fromkeys(outer.depends_on(expression), sp.S.One)
    moving = [part for part in expression.args if outer.depends_on(part)]
    if not (expression.is_Add or (expression.is_Mul and len(moving) == 1)):
        return None
    factor = sp.Mul(*(part for part in expression.args if part not in moving)) if expression.is_Mul else 1
    found: dict[int, sp.Expr] = {}
    for part in moving:
        inner = slopes(outer, part)
        if inner is None:
            return None
        for j, slope in inner.items():
            found[j] = found.get(j, 0) + factor * slope
    return found


def smooth_cases(outer: Outer, expression: sp.Expr) -> list[sp.Expr]:
    """Expressions without pieces, of which this one always equals one."""
    cases: dict[sp.Expr, list[sp.Expr]] = {}
    for node in subexpressions(expression):
        if not outer.depends_on(node):
            found = [node]
        elif isinstance(node, Magnitude):
            found = [sign * case for case in cases[node.args[0]] for sign in (1, -1)]
        elif isinstance(node, Branch | Larger):
            found = [case for part in node.args[-2:] for case in cases[part]]
        else:
            choices = itertools.islice(itertools.product(*(cases[a] for a in node.args)), _MOST_CASES + 1)
            found = [node if choice == node.args else rebuilt(node, choice) for choice in choices]
        if len(found) > _MOST_CASES:
            raise UndecidedError
        cases[node] = list(dict.fromkeys(found))
    return cases[expression]

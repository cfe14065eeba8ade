"""`Piecewise` as a nest of `Branch` atoms."""

from functools import reduce

import sympy as sp
from sympy.core.relational import Relational

from shom_model.symbolic.atoms import Branch, Magnitude
from shom_model.symbolic.rewriting.rebuild import rebuilt

_PRUNING_VISITS = 5000
"""Pruning can take exponential time, so after this many visits the other pieces stay as they are."""


def if_equal(left: sp.Expr, right: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    return Branch(Magnitude(left - right), otherwise, then)


def choose(condition: sp.Basic, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    """The condition is made of comparisons, And, Or and Not; a bare symbol holds where it is not 0."""
    if condition in (sp.true, sp.false):
        return then if condition else otherwise
    if isinstance(condition, sp.And):
        return reduce(lambda inner, part: choose(part, inner, otherwise), condition.args, then)
    if isinstance(condition, sp.Or):
        return reduce(lambda inner, part: choose(part, then, inner), condition.args, otherwise)
    if isinstance(condition, sp.Not):
        return choose(condition.args[0], otherwise, then)
    if isinstance(condition, sp.Xor):
        flipped = reduce(
            lambda pair, part: (choose(part, *pair[::-1]), choose(part, *pair)),
            condition.args,
            (otherwise, then),
        )
        return flipped[0]
    if isinstance(condition, sp.ITE):
        test, yes, no = condition.args
        return choose(test, choose(yes, then, otherwise), choose(no, then, otherwise))
    if not isinstance(condition, Relational):
        return if_equal(condition, sp.S.Zero, otherwise, then)
    left, right = condition.args
    if condition.rel_op in ("==", "!="):
        return if_equal(left, right, *((then, otherwise) if condition.rel_op == "==" else (otherwise, then)))
    if condition.rel_op in (">", "<="):
        left, right = right, left
    return Branch(right - left, *((then, otherwise) if "=" not in condition.rel_op else (otherwise, then)))


def _decided(condition: sp.Expr, facts: tuple[tuple[sp.Expr, bool], ...]) -> bool | None:
    """Whether condition > 0, if it follows from one of the facts, each of which says so of another."""
    for known, positive in facts:
        gap, total = condition - known, condition + known
        if gap.is_Number and (gap >= 0 if positive else gap <= 0):
            return positive
        if total.is_Number and (total <= 0 if positive else total > 0):
            return not positive
    return None


def without_dead_branches(expression: sp.Expr) -> sp.Expr:
    """Drop the pieces that no point reaches, such as the NaN after conditions that cover the whole line."""
    done: dict[sp.Expr, sp.Expr] = {}
    visits = 0

    def nest(node: sp.Expr, facts: tuple[tuple[sp.Expr, bool], ...]) -> sp.Expr:
        nonlocal visits
        if not isinstance(node, Branch):
            return walk(node)
        visits += 1 + len(facts)
        if visits > _PRUNING_VISITS:
            return node
        condition, above, otherwise = node.args
        outcome = _decided(condition, facts)
        if outcome is not None:
            return nest(above if outcome else otherwise, facts)
        return Branch(
            condition, nest(above, (*facts, (condition, True))), nest(otherwise, (*facts, (condition, False)))
        )

    def walk(node: sp.Expr) -> sp.Expr:
        if node not in done and isinstance(node, Branch):
            done[node] = nest(node, ())
        elif node not in done:
            arguments = tuple(map(walk, node.args))
            done[node] = node if arguments == node.args else rebuilt(node, arguments)
        return done[node]

    return walk(expression)

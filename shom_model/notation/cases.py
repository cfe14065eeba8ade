"""The conditions of a piecewise formula as a textbook writes them: |t| > δ, and no two cases overlap."""

from typing import Any

import sympy as sp
from sympy.core.relational import Relational

Chain = tuple[Any, ...]
"""Expressions with relations between them, such as (−δ, "<=", t, "<=", δ)."""

_REVERSED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


def _prominence(side: sp.Expr) -> tuple[bool, bool, int]:
    """A condition is about the side with an absolute value, or with a letter that the notation brought in."""
    is_derived = any(type(symbol) is not sp.Symbol for symbol in side.atoms(sp.Symbol))
    return side.has(sp.Abs), is_derived, len(side.free_symbols)


def _oriented(relation: Relational) -> Chain:
    left, sign, right = relation.lhs, relation.rel_op, relation.rhs
    if _prominence(right) > _prominence(left):
        left, sign, right = right, _REVERSED[sign], left
    if right == 0 and left.is_Add and len(left.args) == 2:
        other, subject = sorted(left.args, key=_prominence)
        if _prominence(subject) > _prominence(other):
            left, right = subject, -other
    if left.could_extract_minus_sign() and not left.is_Add:
        left, sign, right = -left, _REVERSED[sign], -right
    return left, sign, right


def _chains(condition: sp.Basic) -> list[Chain]:
    parts = condition.args if isinstance(condition, sp.And) else [condition]
    return [_oriented(part) if isinstance(part, Relational) else (part,) for part in parts]


def _negated(chains: list[Chain], condition: sp.Basic) -> Chain:
    if len(chains) > 1 or len(chains[0]) == 1:
        return (sp.Not(condition).to_nnf(),)
    left, sign, right = chains[0]
    return left, _NEGATED[sign], right


def _implies(first: Chain, second: Chain) -> bool:
    """Whether t < a implies t < b, and the like, for limits in the same unit."""
    if len(first) != 3 or len(second) != 3 or first[0] != second[0] or first[1][0] != second[1][0]:
        return first == second
    gap = (second[2] - first[2]) * (1 if first[1][0] == "<" else -1)
    return first == second or (first[1][0] in "<>" and bool(gap.is_positive))


def _joined(chains: list[Chain]) -> list[Chain]:
    """Without what the others imply, and with a lower and an upper limit as one chain."""
    chains = list(dict.fromkeys(chains))
    chains = [c for c in chains if not any(other != c and _implies(other, c) for other in chains)]
    if len(chains) == 2 and all(len(chain) == 3 for chain in chains) and chains[0][0] == chains[1][0]:
        below, above = sorted(chains, key=lambda chain: chain[1])
        if (below[1][0], above[1][0]) == ("<", ">"):
            return [(above[2], _REVERSED[above[1]], *below)]
    return chains


def disjoint_cases(pieces: sp.Piecewise) -> list[tuple[sp.Expr, list[Chain]]]:
    """Each value with all that holds where it applies. Nothing stands for "otherwise"."""
    cases: list[tuple[sp.Expr, list[Chain]]] = []
    excluded: list[Chain] = []
    for value, condition in pieces.args:
        if condition is sp.true:
            rest = _joined(excluded)
            return [*cases, (value, rest if len(rest) == 1 and len(rest[0]) > 1 else [])]
        own = _chains(condition)
        cases.append((value, _joined([*excluded, *own])))
        excluded.append(_negated(own, condition))
    return cases

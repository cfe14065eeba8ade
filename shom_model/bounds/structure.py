"""Summands of φ whose derivatives are bounded by a theorem, in any number of arguments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import sympy as sp

from shom_model.bounds.smoothness.break_points import norm_entries, slopes, subexpressions
from shom_model.symbolic.atoms import Branch, LogSumExp
from shom_model.symbolic.outer import Outer


@cache
def _cumulant_bound(degree: int) -> sp.Expr:
    """Bounds a cumulant of any distribution on [0, 1]. Up to the fourth, two points attain it."""
    if degree <= 4:
        return (sp.Rational(1, 4), sp.sqrt(3) / 18, sp.Rational(1, 8))[degree - 2]
    # Cumulants from central moments, none of which exceeds the variance's bound.
    lower = (math.comb(degree - 1, k - 1) * _cumulant_bound(k) for k in range(2, degree - 1))
    return (1 + sp.Add(*lower)) / 4


def _log_sum_exp(node: sp.Expr, degree: int) -> tuple[list[sp.Expr], sp.Expr] | None:
    """Along s, the derivatives are cumulants of a distribution on s's entries, which span at most √2 ‖s‖."""
    if not isinstance(node, LogSumExp):
        return None
    return list(node.args), _cumulant_bound(degree) * sp.sqrt(2) ** degree


def _norm_power(node: sp.Expr, degree: int) -> tuple[list[sp.Expr], sp.Expr] | None:
    """Along s, the derivative of ‖v‖^q of order q is at most q! ‖s‖^q."""
    entries = norm_entries(node)
    if entries is None or 2 * node.exp != degree:
        return None
    return [sp.sqrt(c) * entry for c, entry in entries], sp.factorial(degree)


_THEOREMS: dict[str, Callable[[sp.Expr, int], tuple[list[sp.Expr], sp.Expr] | None]] = {
    "cumulants of log-sum-exp": _log_sum_exp,
    "the derivatives of a power of a norm": _norm_power,
}


@dataclass(frozen=True)
class Piece:
    """coefficient · g(v), with v affine in φ's arguments and |D^q g[s]^q| ≤ constant · ‖s‖^q."""

    theorem: str
    coefficient: sp.Expr
    constant: sp.Expr
    slopes: list[dict[int, sp.Expr]]
    """For each entry of v, its derivative in each argument."""


def _peel(outer: Outer, node: sp.Expr, part: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """(c, rest) with node = c · part + rest, where c depends on data alone."""
    if node == part:
        return sp.S.One, sp.S.Zero
    moving = [a for a in node.args if outer.depends_on(a)]
    if node.is_Add:
        coefficients, rests = zip(*(_peel(outer, a, part) for a in node.args), strict=True)
        return sp.Add(*coefficients), sp.Add(*rests)
    if node.is_Mul and len(moving) == 1:
        factor = sp.Mul(*(a for a in node.args if a != moving[0]))
        coefficient, rest = _peel(outer, moving[0], part)
        return factor * coefficient, factor * rest
    if isinstance(node, Branch) and not outer.depends_on(node.args[0]):
        coefficients, rests = zip(*(_peel(outer, a, part) for a in node.args[1:]), strict=True)
        return Branch(node.args[0], *coefficients), Branch(node.args[0], *rests)
    return sp.S.Zero, node


def known_pieces(outer: Outer, degree: int) -> tuple[list[Piece], sp.Expr]:
    """The summands that a theorem covers, and what is left of φ."""
    pieces, rest = [], outer.expression
    for node in subexpressions(outer.expression):
        for theorem, statement in _THEOREMS.items():
            found = statement(node, degree) if len(outer.depends_on(node)) > 1 else None
            entries = [slopes(outer, entry) for entry in found[0]] if found else [None]
            if found and None not in entries:
                coefficient, remainder = _peel(outer, rest, node)
                if coefficient != 0:
                    pieces.append(Piece(theorem, coefficient, found[1], [s for s in entries if s]))
                    rest = remainder
    return pieces, rest

"""The squares in a term: φ = Σ_k weight_k · residual_k² + rest, where no weight holds a variable."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import sympy as sp

from shom_model.caching import cached_property
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.outer import Outer, outer_function
from shom_model.symbolic.rewriting.rebuild import raised


class Square(NamedTuple):
    weight: sp.Expr
    residual: sp.Expr


_NO_SQUARE = Square(sp.S.Zero, sp.S.Zero)


def _like(outer: Outer, expression: sp.Expr) -> Outer:
    return outer_function(expression, len(outer.arguments), len(outer.constants))


@dataclass(frozen=True, eq=False)
class Squares:
    """In the stand-ins of `outer`. Each weight has the given sign on every row."""

    outer: Outer
    sign: int
    parts: tuple[Square, ...]
    rest: sp.Expr

    @cached_property
    def functions(self) -> list[Outer]:
        """The rest, and then each residual with its weight taken in: φ = rest + sign · Σ r_k²."""
        scaled = (raised(self.sign * weight, sp.S.Half) * residual for weight, residual in self.parts)
        return [_like(self.outer, expression) for expression in (self.rest, *scaled)]

    @property
    def are_linear(self) -> bool:
        return not any(residual.derivatives(2) for residual in self.functions[1:])


def _root(factors: list[sp.Expr]) -> sp.Expr | None:
    """That of a product of even powers. One without a numerator never vanishes, so it is no residual."""
    powers = [factor.as_base_exp() for factor in factors]
    if all(k.is_Integer and k.is_even for _, k in powers) and any(k > 0 for _, k in powers):
        return sp.Mul(*(raised(base, k / 2) for base, k in powers))
    return None


def find_squares(outer: Outer, sign: int, has_sign: Callable[[Outer], bool]) -> Squares:
    """`has_sign` says whether a function of the data alone is 0 or of that sign on every row.

    A square of the other sign stays in the rest: kept, it would let the surrogate fall without bound.
    """

    def split(
        node: sp.Expr, weight: sp.Expr, rows: Callable[[sp.Expr], sp.Expr]
    ) -> tuple[list[Square], sp.Expr]:
        """The squares and the rest of weight · node. `rows` sets a value to 0 where another piece holds."""
        factors = sp.Mul.make_args(node)
        varying = [factor for factor in factors if outer.depends_on(factor)]
        own = weight * sp.Mul(*(factor for factor in factors if not outer.depends_on(factor)))
        alone = varying[0] if len(varying) == 1 else sp.S.One
        found: list[Square] = []
        if alone.is_Add:
            parts = [split(summand, own, rows) for summand in alone.args]
            found = [square for squares, _ in parts for square in squares]
            rest = sp.Add(*(rest for _, rest in parts))
        elif isinstance(alone, Branch) and not outer.depends_on(condition := alone.args[0]):
            # The data choose the piece, as in a list of terms, so the pieces can share their squares.
            above, rest_above = split(alone.args[1], own, lambda v: rows(Branch(condition, v, 0)))
            below, rest_below = split(alone.args[2], own, lambda v: rows(Branch(condition, 0, v)))
            pairs = zip_longest(above, below, fillvalue=_NO_SQUARE)
            found = [
                Square(*(Branch(condition, *both) for both in zip(*pair, strict=True))) for pair in pairs
            ]
            rest = Branch(condition, rest_above, rest_below)
        elif (root := _root(varying)) is not None:
            is_right = sign * own > 0 if own.is_Number else has_sign(_like(outer, rows(own)))
            found, rest = [Square(own, root)] * bool(is_right), sp.S.Zero
        return (found, rest) if found else ([], weight * node)

    parts, rest = split(outer.expression, sp.S.One, lambda value: value)
    return Squares(outer, sign, tuple(parts), rest)

"""The bounds that a student finds by hand: summand by summand, from the range of each ingredient."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from shom_model.bounds.rows import RowRanges
from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.intervals.interval import Interval
from shom_model.notation.latex import number_latex, tree_size
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Outer

_DIGITS = 6
_ROUNDING = 1e-8
"""Outward rounding adds less than this share, and must not turn 4800 into 4800.01."""
_MOST_NODES, _MOST_SUMMANDS, _MOST_POWER = 90, 6, 6
_WAVES = (sp.sin, sp.cos)


def rounded_up(value: float) -> float:
    """To six digits, so that a bound stays a bound when it is printed."""
    if not 1e-300 < abs(value) < 1e300:
        return 0.0 if abs(value) < 1 else value
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - _DIGITS + 1)
    return math.ceil((value - _ROUNDING * abs(value)) / unit) * unit


def upper_latex(value: float) -> str:
    return number_latex(rounded_up(value), _DIGITS)


def lower_latex(value: float) -> str:
    return number_latex(-rounded_up(-value), _DIGITS)


def spread(name: str, values: Floats) -> str:
    """One number, or the range of many."""
    least, most = float(np.min(values)), float(np.max(values))
    if math.isclose(least, most, rel_tol=10.0**-_DIGITS):
        return f"{name} = {upper_latex(most)}"
    if math.isinf(least) or math.isinf(most):
        return rf"{name} \ge {lower_latex(least)}" if math.isinf(most) else rf"{name} \le {upper_latex(most)}"
    return rf"{lower_latex(least) if not 0 < least < 1e-30 * most else 0} \le {name} \le {upper_latex(most)}"


def interval_latex(value: Interval) -> str:
    low, high = lower_latex(value.low[0]), upper_latex(value.high[0])
    return f"[{low}, {high}]"


class HandBound(NamedTuple):
    summands: list[sp.Expr]
    ranges: list[Interval]
    """Of each summand, in one row."""
    total: Interval
    formula: sp.Expr | None
    """A bound for every row, in φ's constants, where they are only factors."""


class Ranges:
    """The ranges of expressions in φ's stand-ins, in one row of the data."""

    def __init__(self, outer: Outer, inputs: Sequence[Interval], row: int) -> None:
        self.outer, self.every_row = outer, RowRanges(outer, inputs)
        self.value = RowRanges(outer, [values[[row]] for values in inputs]).value

    def _opaque(self, expression: sp.Expr) -> list[sp.Expr]:
        """The outermost parts that are not polynomials."""
        is_power = expression.is_Pow and expression.exp.is_Integer
        if is_power and expression.base.is_Symbol:
            return []
        if expression.is_Add or expression.is_Mul or (is_power and 0 < expression.exp <= _MOST_POWER):
            return list(dict.fromkeys(part for node in expression.args for part in self._opaque(node)))
        return [expression] * bool(expression.args)

    def summands(self, expression: sp.Expr) -> list[sp.Expr] | None:
        if tree_size(expression) > _MOST_NODES:
            return None
        if expression.has(Branch):  # its pieces are shown as they are
            return [expression]
        hidden = {part: sp.Dummy() for part in self._opaque(expression)}
        expanded = sp.expand(expression.xreplace(hidden)).xreplace({v: k for k, v in hidden.items()})
        parts = expanded.as_ordered_terms()
        return parts if len(parts) <= _MOST_SUMMANDS else None

    def ingredients(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The arguments and the functions of them whose ranges the bounds rest on, then the constants."""
        functions = [
            part
            for each in expressions
            for part in self._opaque(each)
            if self.outer.depends_on(part) and not each.has(Branch)
        ]
        used = {node for each in expressions for node in subexpressions(each)}
        arguments, constants = (
            [s for s in kind if s in used] for kind in (self.outer.arguments, self.outer.constants)
        )
        found = dict.fromkeys([*arguments, *functions, *constants])
        return [part for part in found if np.isfinite(self.value(part).ends).any()]

    def _formula(self, summands: list[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]] | None:
        """Each summand's constant factor, and a number that bounds the rest in every row."""
        pairs = []
        for summand in summands:
            fixed, moving = summand.as_independent(*self.outer.arguments, as_Add=False)
            powers = (factor.as_base_exp() for factor in sp.Mul.make_args(moving))
            is_wave = all(isinstance(base, _WAVES) and power.is_positive for base, power in powers)
            sizes = self.every_row.value(moving).magnitude
            if not is_wave and (np.ptp(sizes) > _ROUNDING * sizes[0] or moving.has(*self.outer.constants)):
                return None
            size = rounded_up(sizes.max()) if not is_wave or sizes.max() < 1 else 1.0
            pairs.append((fixed, sp.Integer(size) if size.is_integer() else sp.Float(size)))
        return pairs

    @np.errstate(all="ignore")
    def bound(self, expression: sp.Expr, size: Callable[[sp.Expr], sp.Expr]) -> HandBound | None:
        """None if it is too long, or if a summand alone is unbounded. `size` takes |·| of constants."""
        summands = self.summands(expression)
        ranges = list(map(self.value, summands or ()))
        if summands is None or not all(np.isfinite(each.ends).all() for each in ranges):
            return None
        pairs = self._formula(summands) if expression.has(*self.outer.constants) else None
        formula = sp.Add(*(size(fixed) * number for fixed, number in pairs)) if pairs else None
        return HandBound(summands, ranges, sum(ranges[1:], ranges[0]), formula)

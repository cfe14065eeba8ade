"""The composition rules of convexity, as an arithmetic. They decide for many rows of data at once.

"Convex" means that the points within the bounds where the function is defined form a convex set, and that
it is convex there. False always means "not shown".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from shom_model.intervals.interval import Interval, point, product
from shom_model.proof.exact.functions import ANY_PIECE
from shom_model.symbolic.atoms import Branch, Larger, LogCosh, LogNormalCdf, LogSumExp, Magnitude, Softplus
from shom_model.symbolic.evaluation.tape import Arithmetic


@dataclass(frozen=True, eq=False)
class Curvature:
    """Each fact is one truth value, or one for each row."""

    is_convex: Any = False
    is_concave: Any = False
    is_nonnegative: Any = False
    is_nonpositive: Any = False
    is_squared_norm: Any = False
    """Whether it is ‖u‖² for an affine vector u."""
    value: Interval | None = None
    """If it is a constant."""
    ray: object = None
    """A token that the positive multiples of one affine function share."""
    logarithm_of: object = None
    """The ray of u, if it is a positive multiple of log u."""

    @property
    def is_affine(self) -> Any:
        return self.is_convex & self.is_concave

    @property
    def facts(self) -> tuple[Any, ...]:
        return self.is_convex, self.is_concave, self.is_nonnegative, self.is_nonpositive, self.is_squared_norm


def constant(value: Interval) -> Curvature:
    return Curvature(True, True, value.low >= 0, value.high <= 0, value.low >= 0, value)


def affine(sign: int = 0) -> Curvature:
    return Curvature(True, True, sign > 0, sign < 0, ray=object())


def scaled(u: Curvature, is_positive: Any, is_negative: Any) -> Curvature:
    """Times a constant that is known to be ≥ 0, or ≤ 0, or neither."""
    return Curvature(
        u.is_affine | (is_positive & u.is_convex) | (is_negative & u.is_concave),
        u.is_affine | (is_positive & u.is_concave) | (is_negative & u.is_convex),
        (is_positive & u.is_nonnegative) | (is_negative & u.is_nonpositive),
        (is_positive & u.is_nonpositive) | (is_negative & u.is_nonnegative),
        is_positive & u.is_squared_norm,
        ray=u.ray if np.all(is_positive) else None,
        logarithm_of=u.logarithm_of if np.all(is_positive) else None,
    )


def added(*terms: Curvature) -> Curvature:
    if len(terms) == 1:
        return terms[0]
    return Curvature(
        *(reduce(np.logical_and, facts) for facts in zip(*(u.facts for u in terms), strict=True))
    )


def _product(*factors: Curvature) -> Curvature:
    scale = product([point(1.0), *(u.value for u in factors if u.value is not None)])
    first, *others = (u for u in factors if u.value is None)
    if others:  # only u log u is known
        pairs = (first, others[0]), (others[0], first)
        first = Curvature(len(others) == 1 and any(u.ray and u.ray is v.logarithm_of for u, v in pairs))
    return scaled(first, scale.low >= 0, scale.high <= 0)


def _valley(u: Curvature) -> Curvature:
    """A nonnegative convex function whose least value is at 0."""
    is_convex = u.is_affine | (u.is_convex & u.is_nonnegative) | (u.is_concave & u.is_nonpositive)
    return Curvature(is_convex, is_nonnegative=True)


def _power(exponent: sp.Expr, u: Curvature) -> Curvature:
    is_root = not exponent.is_Integer
    if exponent.is_even and exponent > 0:
        return replace(_valley(u), is_squared_norm=u.is_affine & (exponent == 2))
    if exponent < 0:
        is_convex, is_concave = u.is_concave & (u.is_nonnegative | is_root), False
    elif exponent < 1:
        is_convex, is_concave = u.is_squared_norm & bool(2 * exponent >= 1), u.is_concave
    else:
        is_convex, is_concave = (u.is_convex & u.is_nonnegative) | (u.is_affine & is_root), False
    return Curvature(is_convex, is_concave, u.is_nonnegative | is_root)


def _general_power(base: Curvature, exponent: Curvature) -> Curvature:
    """Known if the exponent lies between the same two integers on all rows."""
    ends = np.array([np.nan]) if exponent.value is None else exponent.value.ends
    below = np.floor(ends.min())
    if not below < ends.min() <= ends.max() < below + 1:
        return Curvature()
    return _power(sp.Rational(ends.min()), base)


def _branch(condition: Curvature, above: Curvature, otherwise: Curvature) -> Curvature:
    """Known only where the data choose the piece."""
    if condition.value is None:
        return Curvature()
    is_above, is_not = condition.value.low > 0, condition.value.high <= 0
    return Curvature(
        *((is_above & a) | (is_not & b) for a, b in zip(above.facts, otherwise.facts, strict=True))
    )


def _rising(*parts: Curvature) -> Curvature:
    """A convex function that rises in each argument."""
    return Curvature(added(*parts).is_convex)


_RULES: dict[Any, Any] = {
    sp.Add: added,
    sp.Mul: _product,
    "power": _power,
    sp.Pow: _general_power,
    sp.exp: lambda u: Curvature(u.is_convex, is_nonnegative=True),
    sp.log: lambda u: Curvature(is_concave=u.is_concave, logarithm_of=u.ray),
    "log1p": lambda u: Curvature(is_concave=u.is_concave),
    sp.cosh: _valley,
    Magnitude: _valley,
    LogCosh: lambda order, u: Curvature() if order else _valley(u),
    Softplus: lambda order, u: Curvature() if order else Curvature(u.is_convex, is_nonnegative=True),
    LogNormalCdf: lambda order, u: Curvature(is_concave=u.is_concave & (order == 0)),
    LogSumExp: _rising,
    Larger: lambda u, v: replace(_rising(u, v), is_nonnegative=u.is_nonnegative | v.is_nonnegative),
    Branch: _branch,
}


def _apply(key: Any, *operands: Any) -> Curvature:
    values: Sequence[Any] = [u.value if isinstance(u, Curvature) else u for u in operands]
    if all(value is not None for value in values):
        return constant(ANY_PIECE[key](*values))
    return _RULES[key](*operands) if key in _RULES else Curvature()


CURVATURES: Arithmetic = {key: partial(_apply, key) for key in ANY_PIECE}

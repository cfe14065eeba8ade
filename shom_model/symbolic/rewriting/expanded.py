"""An expanded power such as expand((b − a·x)²) as a polynomial in its one linear form again."""

import math
from collections import Counter
from collections.abc import Callable

import sympy as sp

from shom_model.symbolic.rewriting.rebuild import exact, is_polynomial

_Powers = frozenset[tuple[sp.Expr, int]]
"""A monomial: each of its variables, with its exponent."""

_HIGHEST_DEGREE = 12
_ROUNDING = 1e-14
"""How far SymPy's rounding can move a coefficient when it expands a power that holds floats."""


def _by_degree(total: sp.Expr, is_variable: Callable[[sp.Expr], bool]) -> dict[int, dict[_Powers, sp.Expr]]:
    parts: dict[int, dict[_Powers, sp.Expr]] = {}
    for term in total.args:
        powers, others = {}, []
        for factor in sp.Mul.make_args(term):
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            if exponent.is_Integer and exponent > 0 and is_variable(base):
                powers[base] = int(exponent)
            else:
                others.append(exact(factor))
        part, key = parts.setdefault(sum(powers.values()), {}), frozenset(powers.items())
        part[key] = part.get(key, sp.S.Zero) + sp.Mul(*others)
    return parts


def _difference(first: sp.Expr, second: sp.Expr, tolerance: float) -> sp.Expr:
    """first − second, without the terms that only rounding left."""
    if first == second:
        return sp.S.Zero
    left, right = (sp.expand_mul(side).as_coefficients_dict() for side in (first, second))
    gaps = {key: left.get(key, 0) - right.get(key, 0) for key in {*left, *right}}
    return sp.Add(*(gap * key for key, gap in gaps.items() if abs(gap) > tolerance * abs(left.get(key, 0))))


def _candidate(part: dict[_Powers, sp.Expr], degree: int) -> dict[sp.Expr, sp.Expr] | None:
    """The coefficients of the one form whose power this part could be, with the pivot first."""
    pure = [next(iter(powers))[0] for powers in part if len(powers) == 1]
    if len(pure) < 2 or len(part) != math.comb(len(pure) + degree - 1, degree):
        return None
    pivot = pure[0]
    leading = sp.factor_terms(part[frozenset([(pivot, degree)])])
    neighbours = {v: part.get(frozenset([(pivot, degree - 1), (v, 1)]), sp.S.Zero) for v in pure[1:]}
    ratios = {pivot: sp.S.One} | {v: sp.factor_terms(c) / (degree * leading) for v, c in neighbours.items()}
    # The pivot's own coefficient is what the ratios to it are divided by.
    divisors: Counter[sp.Expr] = Counter()
    for ratio in ratios.values():
        pairs = (factor.as_base_exp() for factor in sp.Mul.make_args(ratio) if factor.is_Pow)
        divisors |= Counter({base: -int(exponent) for base, exponent in pairs if exponent.is_Integer})
    own = sp.Mul(*(base**exponent for base, exponent in divisors.items()))
    return {variable: own * ratio for variable, ratio in ratios.items()}


def _multiple(
    part: dict[_Powers, sp.Expr], degree: int, form: dict[sp.Expr, sp.Expr], tolerance: float
) -> sp.Expr | None:
    """The c with part = c · form^degree, if there is one that divides by no data of the form."""
    pivot = next(iter(form))
    leading = part.get(frozenset([(pivot, degree)]))
    if leading is None or len(part) != math.comb(len(form) + degree - 1, degree):
        return None
    multiple = sp.expand_mul(leading / form[pivot] ** degree)
    if not _divisors(multiple) <= _divisors(leading):
        return None
    for powers, coefficient in part.items():
        ways = math.factorial(degree) // math.prod(math.factorial(count) for _, count in powers)
        wanted = sp.Mul(ways, multiple, *(form.get(v, sp.S.Zero) ** count for v, count in powers))
        if _difference(coefficient, wanted, tolerance) != 0:
            return None
    return multiple


def _divisors(value: sp.Expr) -> set[sp.Expr]:
    return {power.base for power in value.atoms(sp.Pow) if power.exp.is_negative}


def collected(total: sp.Expr, is_variable: Callable[[sp.Expr], bool]) -> sp.Expr | None:
    """The sum with its polynomial part in powers of one linear form, or None if it has no such form."""
    if not any(f.is_Pow and is_variable(f.base) for term in total.args for f in sp.Mul.make_args(term)):
        return None
    parts = _by_degree(total, is_variable)
    top = max(parts)
    form = _candidate(parts[top], top) if 2 <= top <= _HIGHEST_DEGREE else None
    if form is None:
        return None
    tolerance = _ROUNDING if any(term.as_coeff_Mul()[0].is_Float for term in total.args) else 0
    multiples = {k: _multiple(part, k, form, tolerance) for k, part in parts.items() if k}
    if multiples[top] is None:
        return None
    t = sp.Add(*(coefficient * variable for variable, coefficient in form.items()))
    known = {k: multiple for k, multiple in multiples.items() if multiple is not None}
    known[0] = parts.pop(0, {}).get(frozenset(), sp.S.Zero)
    unmatched = [
        sp.Mul(coefficient, *(variable**count for variable, count in powers))
        for k, part in parts.items()
        if k not in known
        for powers, coefficient in part.items()
    ]
    # Completing the power spares the cancellation between its expanded terms.
    shift = sp.expand_mul(known.get(top - 1, sp.S.Zero) / (top * known[top]))
    if not is_polynomial(shift):
        shift = sp.S.Zero
    powers = [known[top] * (t + shift) ** top]
    for k in range(top):
        covered = math.comb(top, k) * known[top] * sp.expand_multinomial(shift ** (top - k))
        powers.append(_difference(known.get(k, sp.S.Zero), covered, tolerance) * t**k)
    return sp.Add(*powers, *unmatched)

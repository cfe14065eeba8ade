"""The exact supremum of a derivative, where its critical points are the roots of a polynomial.

It is for people to read. The number that a solver uses comes from the intervals, which also check this one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import sympy as sp

from shom_model.bounds.rows import RowRanges
from shom_model.bounds.smoothness.break_points import UndecidedError, smooth_cases, subexpressions
from shom_model.intervals.interval import between
from shom_model.intervals.search import Budget
from shom_model.symbolic.atoms import LogCosh, Softplus, derivative_polynomial
from shom_model.symbolic.outer import Outer, argument

_MOST_NODES, _MOST_DEGREE, _MOST_DIGITS, _MOST_SCALES = 80, 16, 20, 3
"""Limits on what SymPy is given to factorise, so that it always returns soon."""

_T, _U = sp.Symbol("t", real=True), sp.Symbol("u", real=True)
Values = list[tuple[sp.Expr, sp.Expr]]


@dataclass(frozen=True)
class ClosedForm:
    """φ^(q)(t) = factor · g(t), and `supremum` is that of |g| between the two ends of `limits`."""

    supremum: sp.Expr
    factor: sp.Expr
    """In φ's constants."""
    function: sp.Expr
    """g, in `variable`."""
    variable: sp.Symbol
    meaning: sp.Expr
    """The variable in terms of the symbol t: t itself, or a sigmoid of it."""
    critical_points: Values
    """Pairs of a value of t and g there."""
    limits: Values
    """The same for the ends of the range, which may be infinite."""
    scale: sp.Expr = sp.S.One
    """In φ's constants. Where it is not 1, t in all of the above stands for the form divided by it."""


def _degree(node: sp.Expr) -> float:
    """At least the degree of the polynomials that simplifying the node can meet."""
    if node.is_Atom:
        return int(node.is_Symbol)
    degrees = [_degree(part) for part in node.args]
    if node.is_Pow and node.exp.is_Number:
        return degrees[0] * abs(float(node.exp))
    return sum(degrees) if node.is_Mul else max(degrees)


def _real_roots(polynomial: sp.Expr, symbol: sp.Symbol) -> list[sp.Expr] | None:
    if not polynomial.is_polynomial(symbol):
        return None
    poly = sp.Poly(polynomial, symbol).monic()
    if poly.degree() > _MOST_DEGREE or not all(
        c.is_Rational and c.q < 10**_MOST_DIGITS for c in poly.coeffs()
    ):
        return None
    poly = sp.Poly(poly.as_expr(), symbol).sqf_part()
    radicals = [root for root in sp.roots(poly, cubics=False, quartics=False) if root.is_real]
    return radicals if len(radicals) == poly.count_roots() else poly.real_roots()


def _critical_points(function: sp.Expr, symbol: sp.Symbol) -> list[sp.Expr] | None:
    slope = function.diff(symbol)
    numerator = sp.factor_terms(sp.expand(sp.together(sp.factor_terms(slope)).as_numer_denom()[0]))
    roots: list[sp.Expr] = []
    for factor in sp.Mul.make_args(numerator):
        if factor.has(symbol) and not isinstance(factor, sp.exp):
            found = _real_roots(factor.as_base_exp()[0], symbol)
            if found is None:
                return None
            roots += found
    return sorted(set(roots), key=float)


def _in_sigmoid(derivative: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """The derivative as a polynomial in u = σ(z), and z, if all of t is in sigmoids of ±z."""
    atoms = sorted(
        derivative.atoms(Softplus, LogCosh), key=lambda atom: atom.args[1].could_extract_minus_sign()
    )
    inner = [atom.args[1] * (2 if isinstance(atom, LogCosh) else 1) for atom in atoms]
    rules = {}
    for atom, z in zip(atoms, inner, strict=True):
        if atom.args[0] == 0 or z not in (inner[0], -inner[0]):
            return None
        u = _U if z == inner[0] else 1 - _U
        pair = (u, 1 - u) if isinstance(atom, Softplus) else (2 * u - 1, 4 * u * (1 - u))
        rules[atom] = derivative_polynomial(atom.func, int(atom.args[0])).as_expr(*pair)
    polynomial = derivative.xreplace(rules)
    if not atoms or polynomial.has(_T) or not inner[0].diff(_T).is_number or inner[0].free_symbols != {_T}:
        return None
    return (sp.factor(polynomial), inner[0]) if _degree(polynomial) <= _MOST_DEGREE else None


def _is_algebraic(function: sp.Expr) -> bool:
    """Whether it is made of sums, products, rational powers and exponentials of polynomials."""
    return _degree(function) <= 2 * _MOST_DEGREE and all(
        node.is_Atom
        or node.is_Add
        or node.is_Mul
        or (node.is_Pow and node.exp.is_Rational)
        or (isinstance(node, sp.exp) and node.args[0].is_polynomial(_T))
        for node in subexpressions(function)
    )


def _steps(function: sp.Expr) -> list[sp.Expr] | None:
    """The values of a function that is constant piece by piece."""
    try:
        cases = smooth_cases(Outer(function, 1, 0), function.xreplace({_T: argument(0), _U: argument(0)}))
    except UndecidedError:
        return None
    return cases if all(case.is_number for case in cases) else None


def _tidy(value: sp.Expr) -> sp.Expr:
    return value if value.has(sp.CRootOf) else min(sp.expand(sp.radsimp(value)), value, key=sp.count_ops)


def _candidate(derivative: sp.Expr, ends: list[sp.Expr]) -> ClosedForm | None:
    sigmoid = _in_sigmoid(derivative)
    place: Callable[[sp.Expr], sp.Expr] = sp.Id
    function, symbol, meaning = derivative, _T, _T
    if sigmoid:
        (function, z), symbol = sigmoid, _U
        meaning = 1 / (1 + sp.exp(-z))
        place = sp.Lambda(_U, (sp.log(_U / (1 - _U)) - z.subs(_T, 0)) / z.diff(_T))
    factor, function = sp.factor_terms(function).as_independent(symbol, as_Add=False)
    number, factor = (
        factor.as_independent(*factor.free_symbols, as_Add=False) if factor.free_symbols else (factor, 1)
    )
    function, factor = number * function, sp.S.One * factor
    steps = _steps(function)
    if steps:
        return ClosedForm(max(map(abs, steps)), factor, function, symbol, meaning, [], [])
    if function.free_symbols - {symbol}:
        return None
    roots = _critical_points(function, symbol) if sigmoid or _is_algebraic(function) else None
    if roots is None:
        return None
    critical = [
        (place(root), _tidy(function.subs(symbol, root)))
        for root in roots
        if (not sigmoid or 0 < float(root) < 1) and float(ends[0]) < float(place(root)) < float(ends[1])
    ]
    limits = [
        (
            end,
            function.subs(symbol, meaning.subs(_T, end))
            if sigmoid or end.is_finite
            else sp.limit(function, _T, end),
        )
        for end in ends
    ]
    values = [value for _, value in critical + limits]
    if not all(value.evalf().is_Number and value.evalf().is_finite for value in values):
        return None
    largest = max(values, key=lambda value: abs(float(value)))
    supremum = -largest if float(largest) < 0 else largest
    return ClosedForm(supremum, factor, function, symbol, meaning, critical, limits)


def _end(value: float) -> sp.Expr:
    if math.isinf(value):
        return sp.oo if value > 0 else -sp.oo
    return sp.Rational(value) if (1024 * value).is_integer() and abs(value) < 1e9 else sp.Float(value)


def _checked(derivative: sp.Expr, span: tuple[float, float]) -> ClosedForm | None:
    found, t = _candidate(derivative, [_end(value) for value in span]), argument(0)
    if found is None:
        return None
    if found.function.free_symbols - {found.variable}:  # constant pieces that meet at a parameter
        return found if span == (-math.inf, math.inf) else None
    sigmoid = found.variable == _U and _in_sigmoid(derivative)
    function = found.function.xreplace(
        {_T: t, _U: Softplus(1, sigmoid[1].xreplace({_T: t})) if sigmoid else t}
    )
    proven = RowRanges(Outer(function, 1, 0), [between(*span)]).supremum(function, 1e-3, Budget(1e6))[0][0]
    return found if proven / 1.01 <= float(found.supremum) <= proven * (1 + 1e-12) else None


def _scales(derivative: sp.Expr) -> Iterator[sp.Expr]:
    """Units of t in which the constants may drop out: |c| for c² + t², and 1/k for exp(k t)."""
    for node in subexpressions(derivative):
        if node.is_Add or node.is_Function:
            fixed, moving = (node if node.is_Add else node.args[-1]).as_independent(_T, as_Add=True)
            coefficient, power = moving.as_coeff_exponent(_T)
            if power != 0 and not coefficient.has(_T):
                ratio = ((fixed or 1) / coefficient).as_coeff_Mul()[1]
                scale = ratio ** (1 / power)
                if scale.free_symbols and scale.is_real:
                    yield scale


def closed_form(
    derivative: sp.Expr, span: tuple[float, float], positive: frozenset[sp.Symbol] = frozenset()
) -> ClosedForm | None:
    """For a derivative of a function of one form, on a range of that form."""
    if len(subexpressions(derivative)) > _MOST_NODES:
        return None
    derivative = derivative.xreplace({argument(0): _T})
    found = _checked(derivative, span)
    if found is not None or span != (-math.inf, math.inf):
        return found
    signed = {
        symbol: sp.Dummy(positive=True) if symbol in positive else sp.Dummy(real=True, nonzero=True)
        for symbol in derivative.free_symbols - {_T}
    }
    derivative, back = derivative.xreplace(signed), {dummy: symbol for symbol, dummy in signed.items()}
    for scale in list(dict.fromkeys(_scales(derivative)))[:_MOST_SCALES]:
        if found := _checked(derivative.xreplace({_T: scale * _T}), span):
            return replace(found, factor=found.factor.xreplace(back), scale=scale.xreplace(back))
    return None

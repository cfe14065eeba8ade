"""Random formulas, data and regions: no pair of points may break a proven bound. mpmath is the referee.

A long run: SHOM_BOUND_CASES=5000 pytest -s tests/bounds/test_never_below.py -k random
"""

import math
import os
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import mpmath
import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.bounds.lipschitz import lipschitz
from shom_model.bounds.region import region_of, row_inputs
from shom_model.bounds.remainder import remainder_bound
from shom_model.problem.problem import instance_of

CASES = int(os.environ.get("SHOM_BOUND_CASES", "40"))
FIRST = int(os.environ.get("SHOM_BOUND_FIRST", "0"))
x, a, d = shom.vector("x", 2), shom.vector("a", 2), sp.Symbol("d", real=True)
half = sp.S.Half

SMOOTH = [
    *(sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, sp.erfc, sp.sinc, sp.asinh, sp.exp, sp.cosh, sp.sinh),
    lambda u: u**2,
    lambda u: u**3,
    lambda u: sp.log(1 + sp.exp(u)),
    lambda u: 1 / (1 + sp.exp(-u)),
    lambda u: sp.log(sp.cosh(u)),
    lambda u: sp.log(sp.erfc(u)),
    lambda u: sp.exp(-(u**2)),
    lambda u: sp.log(1 + u**2),
    lambda u: sp.sqrt(1 + u**2),
    lambda u: 1 / (1 + u**2),
    lambda u: (1 + u**2) ** d,
    lambda u: sp.loggamma(1 + u**2),
    lambda u: sp.log(1 + sp.exp(u) + sp.exp(-2 * u)),
]
SPIKES = [
    lambda u: sp.exp(-((1000 * u) ** 2)) / 10**6,
    lambda u: 1 / (1 + (10**4 * u) ** 2) / 10**8,
    lambda u: sp.tanh(10**5 * u) / 10**9,
]
POLES = [
    *(sp.log, sp.sqrt, sp.tan, sp.asin, sp.atanh, sp.loggamma),
    lambda u: 1 / u / 10**9,
    lambda u: sp.atan(1 / u),
    lambda u: sp.atan2(u, -1 - u**2),
    lambda u: u ** sp.Rational(7, 2),
    lambda u: sp.Piecewise((u**2, u > 0)),
]
KINKS = [
    sp.Abs,
    lambda u: abs(u) ** 3,
    lambda u: u * abs(u),
    lambda u: abs(u) ** sp.Rational(5, 2),
    lambda u: sp.Max(0, u) ** 2,
    lambda u: sp.Min(0, u) ** 4,
    lambda u: sp.Max(0, u) / 10**7,
    lambda u: (1 + abs(u)) * sp.exp(-abs(u)),
    lambda u: sp.Piecewise((u**2 / 2, abs(u) <= 1), (abs(u) - half, True)),
    lambda u: sp.Piecewise((1 - (1 - u**2) ** 3, u**2 < 1), (1, True)),
    lambda u: sp.Piecewise((sp.exp(u) - 1, u < 0), (u, True)),
    lambda u: sp.Piecewise((u**4 + sp.Rational(1, 10**9), u > 0), (0, True)),
    lambda u: sp.Piecewise((sp.sin(u), u > 0), (u, True)),
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def eighths(rng, most):
    return sp.Rational(int(rng.integers(1, 8 * most + 1)) * pick(rng, [-1, 1]), 8)


class Formula:
    """A random term that remembers where its features lie: at the zeros of its `forms`."""

    def __init__(self, rng):
        self.rng, self.forms = rng, []
        self.directions = pick(rng, [[a.dot(x)]] * 3 + [[x[0], x[1]], [a.dot(x), x[0] - x[1]]])
        self.term = self.grow(pick(rng, [1, 1, 2, 2, 3]))

    def grow(self, depth):
        rng = self.rng
        if depth == 0:
            self.forms.append(
                eighths(rng, 2) * pick(rng, self.directions) + pick(rng, [0, d, eighths(rng, 2)])
            )
            return self.forms[-1]
        kind = rng.random()
        if kind < 0.12 or (depth > 1 and kind < 0.3):
            return self.grow(depth - 1) + pick(rng, [d, eighths(rng, 2)]) * self.grow(max(depth - 1, 1))
        if depth > 1 and kind < 0.5:
            return self.grow(depth - 1) * self.grow(depth - 1)
        if kind > 0.96:
            return sp.log(sum(sp.exp(self.grow(0)) for _ in range(3)))
        return pick(rng, pick(rng, [SMOOTH] * 5 + [SPIKES, POLES, KINKS, KINKS]))(self.grow(depth - 1))


@dataclass
class Place:
    """A region: how to declare it, whether it holds a point, and a box to draw points from."""

    options: dict
    holds: object
    low: np.ndarray
    high: np.ndarray

    def draw(self, rng):
        while True:
            share = np.where(rng.random(2) < 0.2, pick(rng, [1e-9, 1 - 1e-9]), rng.random(2))
            found = self.low + share * (self.high - self.low)
            if np.ptp(self.high - self.low) == 0 and self.high[0] > 99:
                found *= 10 ** rng.uniform(-3, 0)
            if self.holds(found):
                return found


def random_place(rng):
    centre, size = np.round(rng.normal(size=2), 2), pick(rng, [0.25, 1.0, 3.0])
    low, high, shifted = centre - size, centre + size, x - sp.Matrix(centre)
    box = {x[k]: (low[k], high[k]) for k in range(2)}
    far = np.full(2, 100.0)

    def constrained(relation):
        slack = sp.lambdify([list(x)], relation.gts - relation.lts)
        return Place({"constraints": [relation]}, lambda v: slack(v) > 1e-12, low - size, high + size)

    kind = rng.integers(10)
    if kind < 3:
        return Place({}, lambda v: True, -far, far)
    if kind < 6:
        return Place({"bounds": box}, lambda v: (low <= v).all() and (v <= high).all(), low, high)
    if kind == 6:
        return Place({"bounds": {x: (0, None)}}, lambda v: (v >= 0).all(), 0 * far, far)
    if kind == 7:
        options = {"bounds": {x: (0, None)}, "constraints": [x[0] + 2 * x[1] <= size]}
        return Place(
            options, lambda v: (v >= 0).all() and v[0] + 2 * v[1] < size, np.zeros(2), np.full(2, size)
        )
    square = shifted.dot(shifted)
    bodies = [square, square + shifted[0] * shifted[1], shifted[0] ** 4 + sp.exp(shifted[1] ** 2) - 1]
    return constrained(pick(rng, bodies) <= size**2)


def pairs(rng, place, forms, instance, row, order):
    """Far pairs, short ones where the derivative looks largest, and pairs across each feature."""
    batch = instance.terms.batch(range(row, row + 1))
    points = [place.draw(rng) for _ in range(24)]
    for form in forms:
        slope = np.array([float(form.coeff(v)) for v in x])
        value = float(form.subs(dict(zip(x, points[0], strict=True))))
        for level in (0, pick(rng, [-1, 1])) if slope.any() else ():
            centre, across = points[0] + (level - value) * slope / (slope @ slope), slope / (slope @ slope)
            for width in 10 ** rng.uniform([-8, -5, -3], [-5, -3, 0]):
                yield centre - rng.random() * width * across, centre + rng.random() * width * across

    def size(at):
        top = [np.abs(v).max() for index, v in batch.partials(at, order + 1).items() if len(index) > order]
        return np.nan_to_num(max(top, default=0))

    for start in sorted(points, key=size)[-2:]:
        for direction in (batch.designs[0].full_matrix(2).toarray()[0], rng.normal(size=2)):
            yield start, start + 1e-4 * pick(rng, [-1, 1]) * direction
    yield from zip(points[:3], points[3:6], strict=True)


def remainder(function, start, end, order):
    """|f(end) − T_p(end; start)| and the noise in it; infinite if f is not real at both points."""
    start, end = (mpmath.matrix(list(map(float, point))) for point in (start, end))
    try:
        terms = mpmath.taylor(lambda s: function(*(start + s * (end - start))), 0, order, chop=False)
        values = [function(*end), *(-term for term in terms)]
    except (ZeroDivisionError, TypeError, ValueError):
        return math.inf, 0
    if any(not mpmath.isfinite(value) or mpmath.im(value) for value in values):
        return math.inf, 0
    return abs(sum(values)), 1e-40 * (1 + max(map(abs, values)))


def without_cancellation(term):
    """SymPy turns erfc(−u) into 2 − erfc(u), of which even 60 digits leave nothing far out."""
    return term.xreplace({2 - e: sp.erfc(-e.args[0], evaluate=False) for e in term.atoms(sp.erfc)})


@np.errstate(all="ignore")
def verdict(seed, shrink=1.0):
    rng = np.random.default_rng(seed)
    try:
        formula = Formula(rng)
    except (ValueError, NotImplementedError):  # SymPy takes no partial Piecewise inside a condition
        return "no term"
    place, order = random_place(rng), int(rng.integers(1, 4))
    count = pick(rng, [1, 3, 3, 200])
    data = {a: rng.normal(size=(count, 2)) * pick(rng, [0.1, 1, 1, 5]), d: rng.normal(size=count)}
    if not formula.term.has(*x) or formula.term.has(sp.arg, sp.I):  # SymPy may turn to complex numbers
        return "no term"
    problem = shom.Problem(formula.term, x, data, **place.options)
    try:
        constants = shrink * lipschitz(problem, order).per_term
    except shom.BoundError:
        return "refused"
    instance = instance_of(problem)
    weights = remainder_bound(instance, order).weights
    function = sp.lambdify([*a, d, *x], without_cancellation(formula.term), "mpmath")
    for row in rng.permutation(count)[:2]:
        numbers = [*map(float, data[a][row]), float(data[d][row])]
        forms = [sp.expand(form.subs(dict(zip([*a, d], numbers, strict=True)))) for form in formula.forms[:4]]
        batch = instance.terms.batch(range(row, row + 1))
        for start, end in pairs(rng, place, forms, instance, row, order):
            if place.holds(start) and place.holds(end):
                with mpmath.workdps(60):
                    term = lambda *v, known=numbers: function(*map(mpmath.mpf, known), *v)  # noqa: E731
                    error, noise = remainder(term, start, end, order)
                step = end - start
                euclidean = constants[row] * math.hypot(*step) ** (order + 1)
                weighted = math.hypot(*(weights[row] * np.ravel(batch.changes(step)))) ** (order + 1)
                if error > min(euclidean, weighted * (1 + 1e-6)) / math.factorial(order + 1) + noise:
                    return f"violated: seed {seed}, {formula.term}, order {order}, from {start} to {end}"
    return "proven"


@pytest.mark.parametrize("first", range(FIRST, FIRST + CASES, 20 if CASES <= 100 else CASES))
def test_random_terms_obey_their_bounds(first):
    count = 20 if CASES <= 100 else CASES
    verdicts = Counter(verdict(seed) for seed in range(first, first + count))
    print(dict(verdicts))
    assert not [text for text in verdicts if text.startswith("violated")]
    assert verdicts["proven"] >= count / 4


def test_the_referee_notices_constants_that_are_too_small():
    assert any(verdict(seed, shrink=0.8).startswith("violated") for seed in range(20))


UNARY = [
    *SMOOTH,
    *POLES,
    *KINKS,
    *(sp.acos, sp.acosh, sp.sign, sp.Heaviside, sp.gamma, sp.cot, sp.sech, sp.acoth),
    *(lambda u, k=k: u ** sp.Rational(k, 6) for k in (-18, -12, -3, 2, 30)),
    lambda u: u * sp.log(u),
    lambda u: sp.Piecewise((sp.sqrt(u), u > 0), (sp.log(1 - u), True)),
    lambda u: sp.Piecewise((sp.asin(u), abs(u) <= 1), (5, True)),
]
BINARY = [
    *(sp.Add, sp.Mul, sp.Max, sp.Min, sp.atan2),
    lambda u, v: u / v,
    lambda u, v: abs(u) ** v,
    lambda u, v: u + 10**18 * v,
    lambda u, v: u**2 + u * v + v**2,
    lambda u, v: sp.sqrt(u**2 + v**2),
    lambda u, v: sp.log(sp.exp(u) + sp.exp(v) + 1),
    lambda u, v: sp.Piecewise((u, v > 0), (v**2, True)),
]
PARAMETER = 0.3


@cache
def precise(function):
    symbols = sp.symbols("u v", real=True)[: 1 + (function in BINARY)]
    formula = without_cancellation(function(*symbols)).subs(d, sp.Rational(PARAMETER))
    return sp.lambdify(symbols, formula, "mpmath")


def random_body(rng, at, depth, function=None):
    """A formula in x and the parameter d, and its value at a point. Raises unless every part is real."""
    if depth == 0:
        first, second = eighths(rng, 2), pick(rng, [0, 0, eighths(rng, 2)])
        k, shift = rng.integers(2), pick(rng, [0, d, eighths(rng, 2)])
        form = first * x[k] + second * x[1 - k] + shift
        exact = form.subs({x[0]: sp.Rational(at[0]), x[1]: sp.Rational(at[1]), d: sp.Rational(PARAMETER)})
        return form, mpmath.mpf(exact.p) / exact.q
    function = function or pick(rng, pick(rng, [UNARY, BINARY]))
    parts = [random_body(rng, at, rng.integers(depth)) for _ in range(1 + (function in BINARY))]
    formulas, values = zip(*parts, strict=True)
    if function in (sp.gamma, sp.loggamma) and values[0] <= 0:
        raise ValueError("Γ is supported at positive arguments.")
    formula, value = function(*formulas), mpmath.mpf(precise(function)(*values))
    if not abs(value) < 1e200 or formula.has(sp.arg, sp.I, sp.re, sp.im) or not formula.has(*x):
        raise ValueError("Not a real formula in x with a finite value.")
    return formula, value


@mpmath.workdps(120)
def touching_constraints(rng, at, function):
    """Constraints on a random formula that hold at a point with 50 digits to spare, or None."""
    try:
        body, value = random_body(rng, at, pick(rng, [1, 1, 2, 3]), function)
    except (ValueError, TypeError, ArithmeticError, NotImplementedError):
        return None
    limit, spare = sp.Rational(mpmath.nstr(value, 70)) if abs(value) > 1e-70 else 0, sp.Rational(1, 10**50)
    below = sp.Le(body, limit + spare * (1 + abs(limit)), evaluate=False)
    above = sp.Ge(body, limit - spare * (1 + abs(limit)), evaluate=False)
    return pick(rng, [[below], [above], [below, above]])


def region_verdict(seed):
    """Each seed puts the next function outermost. The known point must stay inside the region."""
    rng, functions = np.random.default_rng(seed), UNARY + BINARY
    constraints = None
    while not constraints:
        at = np.round(rng.normal(size=2) * pick(rng, [0.3, 1, 10]), pick(rng, [1, 17]))
        constraints = touching_constraints(rng, at, functions[seed % len(functions)])
    for _ in range(rng.integers(3)):
        constraints += touching_constraints(rng, at, None) or []
    room = rng.choice([0, 0.01, 0.5, 3, np.inf], (2, 2))
    bounds = {x[k]: (at[k] - room[0, k], at[k] + room[1, k]) for k in range(2)}
    rows = np.vstack([np.eye(2), rng.normal(size=(3, 2))])
    term = sp.exp(a.dot(x) / 64 + d)
    problem = shom.Problem(
        term, x, {a: rows}, constraints=constraints, bounds=bounds, parameters={d: PARAMETER}
    )
    instance = instance_of(problem)
    region, ranges = region_of(instance), row_inputs(instance)[0]
    forms = [
        sum(Fraction(w) * Fraction(v) for w, v in zip(row, at, strict=True)) / 64 + Fraction(PARAMETER)
        for row in rows
    ]
    holds = (region.lower <= at).all() and (at <= region.upper).all()
    holds &= all(
        float(ranges[[k]].low[0]) <= form <= float(ranges[[k]].high[0]) for k, form in enumerate(forms)
    )
    if holds and ranges.high.max() < 100:
        curvatures = np.exp(np.array(forms, dtype=float)) * ((rows / 64) ** 2).sum(axis=1)
        holds = (lipschitz(problem, 1).per_term >= curvatures).all()
    if not holds:
        return f"violated: seed {seed}, {constraints}, {bounds}, at {at}"
    return (
        "tightened" if ((region.lower > instance.lower) | (region.upper < instance.upper)).any() else "kept"
    )


def test_random_constraints_keep_a_feasible_point():
    count = max(CASES, len(UNARY + BINARY))
    verdicts = Counter(map(region_verdict, range(FIRST, FIRST + count)))
    print(dict(verdicts))
    assert not [text for text in verdicts if text.startswith("violated")]
    assert verdicts["tightened"] >= count / 2

"""Random formulas, data and regions: no pair of points may break a proven bound. mpmath is the referee.

A long run: SHOM_BOUND_CASES=5000 pytest -s tests/bounds/test_never_below.py -k random
"""

import math
import os
from collections import Counter
from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.bounds.lipschitz import lipschitz
from shom_model.bounds.remainder import remainder_bound
from shom_model.problem.problem import instance_of

CASES = int(os.environ.get("SHOM_BOUND_CASES", "40"))
FIRST = int(os.environ.get("SHOM_BOUND_FIRST", "0"))
x, a, d = shom.vector("x", 2), shom.vector("a", 2), sp.Symbol("d", real=True)
half = sp.S.Half

SMOOTH = [
    *(sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, sp.erfc, sp.asinh, sp.exp, sp.cosh, sp.sinh),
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


@pytest.mark.parametrize("spelling", [lambda u, v: sp.Max(u, v) <= 3, lambda u, v: sp.Min(-u, -v) >= -3])
def test_a_constraint_with_pieces_keeps_its_feasible_points(spelling):
    u, v = sp.symbols("u v")
    problem = shom.Problem(
        u**4 - 30 * u + v**4, [u, v], constraints=[spelling(u, v)], bounds={u: (0, 5), v: (-1, 0)}
    )
    assert shom.lipschitz(problem, 1).per_term[0] >= 12 * 3**2  # the second derivative at (3, −1)

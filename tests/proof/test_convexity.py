"""What the rules call convex lies below its chords."""

import numpy as np
import sympy as sp

import shom_model as shom
from shom_model.problem.problem import instance_of
from shom_model.proof.convexity import Convexity

x, y, a = sp.symbols("x y a")
UNARY = [sp.exp, sp.log, sp.sqrt, sp.Abs, sp.cosh, lambda u: sp.log(1 + sp.exp(u)), lambda u: a * u]
UNARY += [lambda u, p=p: u**p for p in (2, 3, -1, -2, sp.Rational(3, 2), sp.Rational(-1, 2))]
UNARY += [lambda u: -u, lambda u: u - 1, lambda u: u * sp.log(u)]
BINARY = [sp.Add, sp.Add, sp.Mul, sp.Max, sp.Min]


def formula(generator, depth):
    if not depth:
        return [x, y, x + y, x - a * y][generator.integers(4)]
    if generator.random() < 0.7:
        return UNARY[generator.integers(len(UNARY))](formula(generator, depth - 1))
    return BINARY[generator.integers(len(BINARY))](*(formula(generator, depth - 1) for _ in range(2)))


@np.errstate(all="ignore")
def test_random_formulas():
    generator, count, decided = np.random.default_rng(0), 45, 0
    for k in range(count):
        term, value = formula(generator, 1 + k % 3), generator.choice([-2.0, 0.5])
        given = {"data": {a: [value]}} if k % 2 else {"parameters": {a: value}}
        problem = shom.Problem(term + a * y, [x, y], bounds={x: (0, None)}, **given)
        found = Convexity(instance_of(problem)).objective
        ends = generator.uniform([[0], [-3]], 3, (2, 2, 300))
        first, second, middle = (sp.lambdify([x, y, a], term)(*v, value) for v in (*ends, ends.mean(axis=0)))
        is_defined, gap = np.isfinite(first + second), (first + second) / 2 - middle
        for sign in [1] * bool(found.is_convex) + [-1] * bool(found.is_concave):
            assert (sign * gap >= -1e-9 * (1 + abs(middle)))[is_defined].all(), term
            decided += 1
    assert decided > count / 3

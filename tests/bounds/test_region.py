"""The region holds every feasible point, whatever floating point would lose, and is tight where it can be."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.bounds.region import region_of, row_inputs
from shom_model.problem.problem import instance_of

x, y, p, q, r = sp.symbols("x y p q r")
INF = math.inf


def region(constraints, **options):
    return region_of(instance_of(shom.Problem(x + y, [x, y], constraints=constraints, **options)))


@pytest.mark.parametrize(
    ("constraints", "bounds", "expected"),
    [
        ([sp.Max(x, y) <= 3], {x: (0, 5), y: (-1, 0)}, (0, 3)),
        ([sp.Min(-x, -y) >= -3], {x: (0, 5), y: (-1, 0)}, (0, 3)),
        ([sp.Max(x, y) >= 13], {x: (0, 20), y: (-20, -10)}, (13, 20)),
        ([sp.Max(x, y) >= 13], {x: (0, 20), y: (0, 14)}, (0, 20)),
        ([x + sp.exp(y) >= 1e18], {x: (0, 10), y: (0, 50)}, (0, 10)),
        ([1e18 * y - x <= -1], {y: (0, 50)}, (1, INF)),
        ([x * y >= 1], {y: (0, 2)}, (0.5, INF)),
        ([x * y <= 1], {y: (0, 2)}, (-INF, INF)),
        ([1 / x >= 2], {}, (0, 0.5)),
        ([sp.log(x) <= 1], {}, (0, math.e)),
        ([sp.log(x) + sp.log(y) >= 0, y <= 4], {}, (0.25, INF)),
        ([sp.cosh(x) <= 2], {}, (-math.acosh(2), math.acosh(2))),
        ([sp.sin(x) >= 0.5], {x: (0, 3)}, (math.pi / 6, 5 * math.pi / 6)),
        ([abs(x) + abs(y) <= 2], {}, (-2, 2)),
        ([x <= y, y**3 <= 8], {}, (-INF, 2)),
        ([sp.Piecewise((sp.sqrt(x), x > 0), (0, True)) <= 2], {x: (1, None)}, (1, 4)),
        ([sp.Piecewise((sp.log(x), y > 0), (5, True)) <= 0], {}, (0, 1)),
        ([sp.Piecewise((sp.log(x), y > 0), (5, True)) <= 6], {}, (-INF, INF)),
    ],
    ids=str,
)
def test_the_range_of_a_variable(constraints, bounds, expected):
    found = region(constraints, bounds=bounds)
    assert found.lower[0] <= expected[0]
    assert found.upper[0] >= expected[1]
    assert (found.lower[0], found.upper[0]) == pytest.approx(expected, rel=1e-12, abs=1e-300)


@pytest.mark.parametrize(
    ("constraint", "reach"),
    [
        (x <= p + q + r, 1),
        (x**2 + y**2 <= p + q + r, 1),
        (x + y <= p + q + r, 1),
        (sp.exp(x) + y <= sp.exp(p + q + r), 1),
        (x * (p + q + r) + y * r >= 1, 5),
        (x <= 1e18 * (sp.exp(q / p) - 1), 1),
        ((x + p) ** 2 - p**2 + 2 * r * x + y**2 <= q, 1),
    ],
    ids=str,
)
def test_parameters_that_cancel_lose_no_point(constraint, reach):
    found = region([constraint], bounds={x: (0, 5), y: (0, 5)}, parameters=used(constraint))
    assert found.upper[0] >= reach


def used(constraint):
    return {symbol: value for symbol, value in {p: 1e18, q: 1.0, r: -1e18}.items() if constraint.has(symbol)}


def test_a_sum_of_parameters_is_exact():
    c, k = sp.IndexedBase("c", shape=(3,)), sp.Symbol("k", integer=True)
    assert region([x <= sp.Sum(c[k], (k, 0, 2))], parameters={c: [1e18, 1.0, -1e18]}).upper[0] == 1


@pytest.mark.parametrize("body", [p * sp.log(p / x), p * sp.sqrt(x - 4)], ids=str)
def test_a_part_that_a_zero_parameter_switches_off_limits_nothing(body):
    found = region([body + x <= 3], bounds={x: (1, 5)}, parameters={p: 0.0})
    assert found.lower[0] == 1
    assert found.upper[0] >= 3


def test_an_empty_set_leaves_a_box():
    found = region([sp.exp(x) + y**2 <= -1], bounds={x: (0, 1), y: (2, 3)})
    assert (found.lower.tolist(), found.upper.tolist()) == ([0, 2], [1, 3])


@pytest.mark.parametrize("seed", range(12))
def test_a_thin_and_distant_ellipsoid_holds_its_extreme_points(seed):
    """On ‖A (v − c)‖ ≤ 1, row k of A times v ranges over A_k c ± 1."""
    rng, v, a = np.random.default_rng(seed), shom.vector("v", 3), shom.vector("a", 3)
    left, right = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
    matrix = left * np.geomspace(1, 10.0 ** (seed // 2), 3) @ right
    centre = rng.normal(size=3) * 100.0 ** (seed % 3)
    mapped = sp.Matrix(matrix).applyfunc(sp.Rational) * (v - sp.Matrix(centre).applyfunc(sp.Rational))
    instance = instance_of(
        shom.Problem(sp.exp(a.dot(v)), v, {a: matrix}, constraints=[mapped.dot(mapped) <= 1])
    )
    for row, (low, high) in zip(matrix, row_inputs(instance)[0].ends.T.tolist(), strict=True):
        middle = sum(Fraction(w) * Fraction(c) for w, c in zip(row, centre, strict=True))
        assert low <= middle - 1
        assert middle + 1 <= high
        assert seed > 4 or high - low < 2.001

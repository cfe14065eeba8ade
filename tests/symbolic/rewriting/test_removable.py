"""sinc at 0, and products of exp and erfc whose factors overflow. The referee is mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import shom_model as shom
from shom_model.intervals.interval import between
from shom_model.intervals.sinc import sinc as sinc_range
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.numeric import sinc

t, s, x, y = sp.symbols("t s x y")


def exact_sinc(order, value):
    """The power series, with enough digits for its cancellation."""
    with mp.workdps(40 + int(abs(value) / 2)):
        powers = range(order % 2, 60 + 3 * int(abs(value)), 2)
        return mp.fsum(
            (-1) ** ((n + order) // 2) * mp.mpf(value) ** n / mp.factorial(n) / (n + order + 1)
            for n in powers
        )


def derivatives(expression, value):
    """Those of orders 0 to 3 of a term of one form, and of orders 0 to 2 of the same as a penalty."""
    instance, point = instance_of(shom.Problem(expression, t, penalty=expression)), np.array([value])
    batch, penalty = instance.terms.batch(range(1)), instance.penalty.at(point)
    partials, (slope,) = batch.partials(point, 3), batch.changes(np.ones(1))
    in_term = [float(np.squeeze(partials[(0,) * k] * slope**k)) for k in range(4)]
    return in_term, [penalty.values[0], penalty.gradient(np.ones(1))[0], penalty.hessian(np.ones(1))[0, 0]]


@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 7, 20, 100])
def test_every_derivative_of_sinc_is_accurate(order):
    points = np.array([0, 1e-200, -1e-9, 1e-3, 0.7, order + 0.99, -order - 1.01, order / 2 + 0.1, 130])
    expected = [float(exact_sinc(order, value)) for value in points]
    assert sinc(order, points[:4]) == pytest.approx(expected[:4], rel=1e-12, abs=0)
    assert sinc(order, points) == pytest.approx(expected, abs=1e-14)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 5), st.floats(-20, 20), st.sampled_from([0, 1e-6, 0.1, 1, 5]), st.floats(0, 1))
def test_the_range_of_sinc_holds_its_values(order, low, width, share):
    with np.errstate(all="ignore"):
        found = sinc_range(order, between(low, low + width))
    assert found.low[0] <= exact_sinc(order, min(low + share * width, low + width)) <= found.high[0]
    assert found.high[0] - found.low[0] <= width + 1e-14


@pytest.mark.parametrize(
    ("spelling", "height", "rate"),
    [
        (sp.sinc(t - 1), 1, 1),
        (sp.sin(t - 1) / (t - 1), 1, 1),
        (sp.sin(2 * (t - 1)) / (1 - t), -2, 2),
        (sp.sin(0.5 * (t - 1)) / (3 * (t - 1)), 1 / 6, 0.5),
        (sp.sin(sp.pi * (t - 1)) / (sp.pi * (t - 1)), 1, math.pi),
    ],
)
def test_spellings_of_sinc_are_smooth_at_zero(spelling, height, rate):
    expected = [height, 0, -height * rate**2 / 3, 0]
    in_term, in_penalty = derivatives(spelling, 1.0)
    assert in_term == pytest.approx(expected)
    assert in_penalty == pytest.approx(expected[:3])


def test_taylor_polynomials_and_bounds_of_sinc():
    problem = shom.Problem(sp.sinc(t), t)
    assert shom.taylor(problem, 4, at=0) == 1 - t**2 / 6 + t**4 / 120
    for anchor in (1e-40, 2.0):
        third = sp.diff(shom.taylor(problem, 3, at=anchor), t, 3)
        assert float(third) == pytest.approx(float(exact_sinc(3, anchor)), rel=1e-12, abs=0)
    for order in (1, 3):  # an even derivative is largest at 0
        assert 1 <= shom.lipschitz(problem, order).per_term[0] * (order + 2) <= 1.002


def test_a_sine_over_its_frequency_keeps_its_bound():
    problem = shom.Problem(sp.sin(x * t) / x, t, {x: [1, 3]})
    assert shom.lipschitz(problem, 1).per_term == pytest.approx([1, 3], rel=2e-3)


def test_sinc_in_a_constraint():
    result = shom.solve(shom.Problem((t - 3) ** 2, t, constraints=[sp.sinc(t) >= 2 / sp.pi]), [0])
    assert result.success
    assert result[t] == pytest.approx(math.pi / 2)


@pytest.mark.parametrize(
    ("expression", "truth"),
    [
        (sp.exp(t**2) * sp.erfc(t), lambda v: mp.exp(v**2) * mp.erfc(v)),
        (sp.exp(t**2 / 2) * (1 - sp.erf(t / sp.sqrt(2))) / 2, lambda v: mp.exp(v**2 / 2) * mp.ncdf(-v)),
        (sp.exp(-(t**2)) / sp.erfc(t), lambda v: mp.exp(-(v**2)) / mp.erfc(v)),
        (sp.erfc(t + sp.S.One / 8) / sp.erfc(t), lambda v: mp.erfc(v + 0.125) / mp.erfc(v)),
    ],
)
@pytest.mark.parametrize("value", [-2.0, 0.0, 40.0])
def test_exponentials_and_tails_of_erfc_cancel(expression, truth, value):
    with mp.workdps(50):
        expected = [float(found) for found in mp.diffs(truth, value, 3)]
    in_term, in_penalty = derivatives(expression, value)
    assert in_term == pytest.approx(expected, rel=1e-6, abs=1e-9)
    assert in_penalty == pytest.approx(expected[:3], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("order", [2, 3])
def test_a_narrow_peak_with_an_exponential_tail(order):
    places = np.array([0, 50, *np.linspace(98, 102, 9), 200])
    model = 4 * sp.exp(8 * (t + 4 * s**2 - x)) * sp.erfc((t + 8 * s**2 - x) / (sp.sqrt(2) * s))
    data = {x: places, y: stats.exponnorm.pdf(places, 1 / (8 * 0.8), 100, 0.8)}
    result = shom.solve(shom.Problem((y - model) ** 2, [t, s], data), [100.3, 1], order=order)
    assert result.success
    assert result.x == pytest.approx([100, 0.8])

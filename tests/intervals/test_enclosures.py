"""Every operation's interval holds its true values, also on half-lines. mpmath gives those values."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.interval import between, fraction, point
from shom_model.intervals.tails import tail_magnitude
from shom_model.symbolic.atoms import LogCosh, LogNormalCdf, LogSumExp, Softplus, elementary
from shom_model.symbolic.evaluation.numeric import NUMPY
from shom_model.symbolic.evaluation.tape import Tape

t, u = sp.symbols("t u")
floats = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def holds(interval, value):
    return float(interval.low[0]) <= value <= float(interval.high[0])


def referee(expression):
    return sp.lambdify([t, u], elementary(expression), "mpmath")


def test_every_operation_of_a_tape_has_an_interval():
    assert set(NUMPY) == set(INTERVALS)


@given(floats, floats, st.integers(1, 7))
def test_arithmetic_rounds_outward(first, second, exponent):
    left, right = Fraction(first), Fraction(second)
    assert holds(point(first) + second, left + right)
    assert holds(point(first) - second, left - right)
    assert holds(point(first) * second, left * right)
    assert holds(point(first) ** exponent, left**exponent)
    if second:
        assert holds(point(first) / second, left / right)
        assert holds(fraction(left / right), left / right)


def test_a_pole_survives_a_factor_of_zero():
    assert (between(-1, 1).reciprocal() * 0.0).undefined.all()


ELEMENTARY = [sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.sqrt]
SPECIAL = [sp.asinh, sp.acosh, sp.atanh, sp.erf, sp.erfc, sp.loggamma]
FUNCTIONS = [
    *(function(t) for function in ELEMENTARY + SPECIAL),
    *(sp.polygamma(k, t) for k in range(3)),
    *(family(k, t) for family in (Softplus, LogCosh, LogNormalCdf) for k in range(6)),
    *(t ** sp.Rational(k, 6) for k in (-12, -3, -2, 2, 15, 18, 24)),
    *(sp.log(1 + t), t**u, sp.atan2(t, u), LogSumExp(t, u, 0)),
]


@pytest.mark.parametrize("expression", FUNCTIONS, ids=str)
def test_ranges_hold_the_true_values(expression):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(2, 40)) * 10 ** rng.uniform(-1, 1.4, (2, 40))
    centres[:, :4] = [[-2000, 1.5, 0.0, 30], [1, 1, 1, 1]]
    low, high = centres + rng.random((2, 2, 40)) ** 6 * [[[-2]], [[2]]]
    inside = np.array([low, centres, high])
    low[0, 4:8], high[0, 8:12] = -math.inf, math.inf
    found = Tape([expression], [t, u]).run(INTERVALS, list(map(between, low, high)))[0]
    assert not found.undefined.all()
    function = referee(expression)
    with mpmath.workdps(90):
        for k in np.flatnonzero(~found.undefined):
            for place in inside[:, :, k]:
                value = function(*map(mpmath.mpf, place))
                assert mpmath.im(value) == 0
                assert found.low[k] <= value <= found.high[k], place


TAILS = [
    t**4 * sp.exp(-(t**2)),
    t**9 * sp.exp(-((t**2) ** sp.Rational(1, 4))),
    (t**3 - 7 * t) / (1 + t**2) ** sp.Rational(3, 2),
    t**5 * Softplus(3, t / 3),
    t * LogCosh(2, t) + LogCosh(0, t) / sp.sqrt(1 + t**2),
    Softplus(0, t) ** 2 / (1 + t**2),
    sp.log(2 + t**2) ** 2 / (1 + t**2),
    sp.cosh(t) * sp.exp(-(t**2)),
    t * sp.erfc(t**2),
    t * sp.atan(3 / t),
    1 / ((1 + t**2) * sp.atan2(1, t, evaluate=False) ** 2),
    LogNormalCdf(1, t) / sp.sqrt(1 + t**2),
    t * u * sp.exp(-(t**2) - u**2),
    t * u / (1 + t**2 + u**2),
]


@pytest.mark.parametrize("expression", TAILS, ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_tails_are_finite_and_hold_the_true_values(expression, sign):
    low, high = np.sort(sign * np.array([[2.0, -5.0], [math.inf, math.inf]]), axis=0)
    if not expression.has(u):
        low[1] = high[1] = 0
    (bound,) = tail_magnitude(Tape([expression], [t, u]), low[:, None], high[:, None])
    function = referee(expression)
    with mpmath.workdps(60):
        places = [(sign * s, sign * v) for s in np.geomspace(2, 3000, 25) for v in (-5, 1, s)]
        assert max(abs(function(*map(mpmath.mpf, place))) for place in places) <= bound < math.inf

"""Every enclosure holds the value that fractions or mpmath give."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from flint import arb
from scipy import sparse

from shom_model.intervals.interval import between, point
from shom_model.intervals.precision import precision
from shom_model.proof.exact.functions import BALLS, ROWS
from shom_model.proof.exact.matrices import Enclosure, eigenvalue_signs, sandwich, weighted_sum
from shom_model.symbolic.atoms import LogCosh, LogSumExp, Softplus

fractions = np.vectorize(Fraction, otypes=[object])


def holds(enclosure, exact):
    enclosure = enclosure.full
    return (abs(fractions(enclosure.middle) - exact) <= fractions(enclosure.radius)).all()


def drawn(generator, *shape):
    """An enclosure with entries of many sizes, and one of its corners."""
    middle = generator.normal(size=shape) * 10.0 ** generator.integers(-8, 8, shape)
    radius = np.abs(middle) * generator.choice([0, 1e-17, 1e-3])
    return Enclosure(middle, radius), fractions(middle) + generator.choice([-1, 1], shape) * fractions(radius)


@pytest.mark.parametrize("seed", range(12))
def test_sums_and_products_hold_the_exact_result(seed):
    generator = np.random.default_rng(seed)
    (a, exact_a), (b, exact_b), (w, exact_w) = (drawn(generator, *s) for s in ((40, 3), (40, 3), (40,)))
    assert holds(a + b, exact_a + exact_b)
    assert holds(a * b, exact_a * exact_b)
    assert holds(a.T @ b, exact_a.T @ exact_b)
    assert holds(weighted_sum(w, a), exact_w @ exact_a)
    rows = np.arange(40)
    assert holds(w.scattered(rows % 2, 0 * rows, (2, 1), 20), exact_w.reshape(20, 2).sum(axis=0)[:, None])
    outer = Enclosure(sparse.csr_array(a.middle), sparse.csr_array(a.radius))
    assert holds(sandwich(outer, w.scattered(rows, rows, (40, 40))), exact_a.T @ (exact_w[:, None] * exact_a))


def test_a_product_that_underflows_is_not_called_zero():
    small = Enclosure.exactly(sparse.csr_array([[1e-200]]))
    assert holds(small @ small, Fraction(1e-200) ** 2)


def test_signs_of_eigenvalues_are_shown_only_if_all_members_share_them():
    def signs(corner, radius):
        return eigenvalue_signs(Enclosure(np.array([[1, 1], [1, corner]]), np.full((2, 2), radius)))

    assert sorted(signs(1 + 1e-9, 0.0)) == [1, 1]
    assert sorted(signs(1 - 1e-9, 0.0)) == [-1, 1]
    assert signs(1 + 1e-9, 1e-9) is None


def softplus(t):
    return mpmath.log1p(mpmath.exp(t))


FUNCTIONS = [
    (sp.exp, (), mpmath.exp),
    (sp.log, (), lambda t: mpmath.log(t) if t > 0 else None),
    ("log1p", (), lambda t: mpmath.log1p(t) if t > -1 else None),
    (Softplus, (0,), softplus),
    (Softplus, (1,), mpmath.sigmoid),
    (Softplus, (2,), lambda t: mpmath.sech(t / 2) ** 2 / 4),
    (Softplus, (3,), lambda t: -(mpmath.sech(t / 2) ** 2) * mpmath.tanh(t / 2) / 4),
    (LogCosh, (0,), lambda t: mpmath.log(mpmath.cosh(t))),
    (LogCosh, (1,), mpmath.tanh),
    (LogCosh, (2,), lambda t: mpmath.sech(t) ** 2),
    ("power", (sp.Integer(-3),), lambda t: t**-3 if t else None),
    ("power", (sp.Rational(2, 3),), lambda t: mpmath.cbrt(t) ** 2 if t >= 0 else None),
]


@pytest.mark.parametrize(("key", "constants", "function"), FUNCTIONS)
@np.errstate(all="ignore")
def test_functions_hold_mpmaths_values_tightly(key, constants, function):
    generator = np.random.default_rng(0)
    points = np.r_[generator.normal(size=300) * 10.0 ** generator.integers(-3, 3, 300), 0, 705, -750, 1e-30]
    found = ROWS[key](*constants, point(points))
    with mpmath.workprec(600), precision(128):
        for t, low, high in zip(points.tolist(), *found.ends.tolist(), strict=True):
            exact, ball = function(mpmath.mpf(t)), BALLS[key](*constants, arb(t))
            if exact is None:
                assert np.isnan(low)
                assert not ball.is_finite()
                continue
            assert low <= exact <= high
            assert abs(t) > 300 or high - low <= 1e-13 * (1 + abs(exact) + abs(t))
            assert ball.overlaps(arb(mpmath.nstr(exact, 100)))
            assert ball.rad() <= 1e-30 * float(1 + abs(exact))


@np.errstate(all="ignore")
def test_log_sum_exp_holds_its_range_far_out():
    found = ROWS[LogSumExp](between(1000, 1001), point(1000.0), point(-5.0))
    assert 1000 < found.low[0] <= 1000 + np.log(2)
    assert 1001 + np.log1p(np.exp(-1)) - 1e-12 <= found.high[0] < 1002

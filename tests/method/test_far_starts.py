"""Ordinary problems whose solution is many orders of magnitude from the default start."""

import numpy as np
import pytest
import sympy as sp
from problems import curve_fit
from scipy import optimize

import shom_model as shom

y, mu, t = sp.symbols("y mu t")
scale = sp.Symbol("scale", positive=True)


def solved(problem, x0=None, **options):
    result = shom.solve(problem, x0, **options)
    assert result.success
    return result


@pytest.mark.parametrize("x0", [None, [0, 1e-3]])
@pytest.mark.parametrize(("mean", "spread"), [(170, 10), (5e4, 1e4), (0, 1e-6)])
def test_the_normal_likelihood_gives_mean_and_standard_deviation(mean, spread, x0):
    sample = np.random.default_rng(0).normal(mean, spread, 100)
    problem = shom.Problem(sp.log(scale) + (y - mu) ** 2 / (2 * scale**2), [mu, scale], {y: sample})
    assert solved(problem, x0).x == pytest.approx([sample.mean(), sample.std()], rel=1e-7, abs=0)


@pytest.mark.parametrize("x0", [None, [1e-3]])
def test_a_long_slope_that_ends_is_not_unbounded(x0):
    assert solved(shom.Problem(5e6 / scale + 0.002 * scale, scale), x0)[scale] == pytest.approx(50_000)


def test_a_well_sixty_orders_deeper_than_the_start_is_not_unbounded():
    potential = 4 * 1.65e-21 * ((3.4e-10 / scale) ** 12 - (3.4e-10 / scale) ** 6)
    assert solved(shom.Problem(potential, scale))[scale] / 3.4e-10 == pytest.approx(2 ** (1 / 6))


@pytest.mark.parametrize(
    ("constraints", "optimum"),
    [([t * y >= 1e8], 2e4), ([sp.sqrt(t) >= 1e6], 1e12), ([sp.log(t) >= 30], np.exp(30))],
    ids=str,
)
def test_a_feasible_set_far_from_the_start_is_found(constraints, optimum):
    problem = shom.Problem(t + y, [t, y], constraints=constraints, bounds={t: (0, None), y: (0, None)})
    assert solved(problem).objective == pytest.approx(optimum, rel=1e-9)


def test_positive_and_negative_symbols_start_off_zero():
    loss, share = sp.Symbol("loss", negative=True), sp.Symbol("share", positive=True)
    problem = shom.Problem(t + scale + loss * share, [t, scale, loss, share], bounds={share: (0, 1)})
    assert next(shom.steps(problem)).result().history[0].objective == 0.5


def test_a_cubic_in_calendar_years():
    years = np.arange(1990, 2021.0)
    values = 0.02 * (years - 2000) ** 2 + np.random.default_rng(0).normal(size=31)
    problem = curve_fit(lambda b, x: sum(b[k] * x**k for k in range(4)), values, years, [1] * 4)
    expected = np.mean((np.polynomial.Polynomial.fit(years, values, 3)(years) - values) ** 2)
    assert solved(problem, max_epochs=100).objective == pytest.approx(expected, rel=1e-8)


def test_a_network_leaves_its_symmetric_start_with_every_unit():
    w, v, xs = shom.vector("w", 2), shom.vector("v", 2), np.linspace(-3, 3, 30)
    error = y - sum(v[k] * sp.tanh(w[k] * t) for k in range(2))
    problem = shom.Problem(error**2, [w, v], {t: xs, y: np.sin(xs)}, penalty=1e-3 * (w.dot(w) + v.dot(v)))
    peer = optimize.minimize(problem.value, [1, 0.3, 2, -2], tol=1e-10)
    assert solved(problem, max_epochs=200).objective == pytest.approx(peer.fun, abs=1e-9)


def test_the_smallest_circle_around_points_in_map_coordinates():
    points = np.array([[-30, 0], [30, 0], [0, 40], [5, 5]]) + np.array([5e5, 4.2e6])
    inside = [(t - east) ** 2 + (y - north) ** 2 <= scale**2 for east, north in points]
    result = solved(shom.Problem(scale, [t, y, scale], constraints=inside))
    assert result.objective == pytest.approx(31.25)  # abc / 4·area

"""Each way for a run to end: its status, its message and its warning."""

import numpy as np
import pytest
import sympy as sp
from problems import curve_fit, logistic, ridge, seeded

import shom_model as shom
from shom_model.pyomo_bridge.persistent import Outcome, PersistentIpopt

x, y, z = sp.symbols("x y z")


def failed(status, problem, x0=None, **options):
    with pytest.warns(shom.ConvergenceWarning, match=status):
        result = shom.solve(problem, x0, **options)
    assert result.status == status
    assert not result.success
    return result


def test_infeasible_names_only_the_constraints_in_conflict():
    problem = shom.Problem(x, [x, y, z], constraints=[x**2 + y**2 <= 1, z >= 3, x + y >= 2])
    message = failed("infeasible", problem).message
    assert "x**2 + y**2 <= 1 and x + y >= 2" in message
    assert "z >= 3" not in message


def test_infeasible_names_the_bounds():
    problem = shom.Problem(x, [x, y], constraints=[x + y >= 3], bounds={x: (0, 1), y: (0, 1)})
    assert "x + y >= 3 and the bounds" in failed("infeasible", problem).message


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        (x + y**2, {}),
        (-(x**2) + y**2, {}),
        (x**3 + y**2, {}),
        (sp.log(x), {"bounds": {x: (0, 1)}}),
        (-1 / x**2, {}),
        (-x, {"constraints": [y**2 <= 1]}),
    ],
    ids=str,
)
def test_unbounded_names_the_variable(objective, limits):
    assert "without end along x." in failed("unbounded", shom.Problem(objective, [x, y], **limits)).message


@pytest.mark.parametrize("slope", [1e-6 * (x + y) + x - y, -x], ids=str)
def test_a_falling_valley_is_unbounded_though_rounding_hides_its_slope(slope):
    problem = shom.Problem((x - y) ** 2 + slope, [x, y])
    failed("unbounded", problem, max_epochs=200, solver="newton")


def test_a_singular_quadratic_program_is_unbounded():
    generator, v = np.random.default_rng(4), shom.vector("v", 5)
    rows, slopes = sp.Matrix(generator.normal(size=(2, 5)).round(1)) * v, generator.normal(size=5).round(1)
    failed("unbounded", shom.Problem(rows.dot(rows) + v.dot(sp.Matrix(slopes)), v, bounds={v: (0, None)}))


@pytest.mark.parametrize("objective", [sp.exp(-x), 1 / (1 + x**2), -sp.atan(x)], ids=str)
def test_an_infimum_that_is_never_attained_is_unbounded(objective):
    assert "growing x" in failed("unbounded", shom.Problem(objective, x), [1]).message


@pytest.mark.parametrize("options", [{}, {"batch_size": 10}, {"order": 3}])
def test_separable_data_has_no_finite_optimum_until_it_is_penalised(options):
    features = seeded()[0]
    labels = np.sign(features[:, 0] + features[:, 1])
    message = failed("unbounded", logistic(features, labels), **options).message
    assert "separable" in message
    assert "penalty" in message
    assert shom.solve(logistic(features, labels, ridge(1e-8)), **options).success


def test_the_limits_say_what_to_raise():
    problem = logistic(*seeded(), ridge(0.01))
    result = failed("max_epochs", problem, order=1, max_epochs=3)
    assert "`max_epochs`" in result.message
    assert result.kkt_residual > 1e-8
    assert "`max_time`" in failed("max_time", problem, max_time=1e-9).message
    hopeless = shom.Problem(x, x, constraints=[x**2 <= -1])
    assert "No feasible point" in failed("max_time", hopeless, max_time=1e-9).message


def test_a_solver_that_keeps_failing_is_retried_and_then_reported(monkeypatch):
    strategies = []

    def broken(self, numbers, options, deadline):
        strategies.append(options.get("mu_strategy"))
        return Outcome(np.full(1, 1e3), np.zeros(0), -2, 1)

    monkeypatch.setattr(PersistentIpopt, "solve", broken)
    result = failed("stalled", shom.Problem((x - 5) ** 2, x), [2])
    assert "restoration phase failed" in result.message
    assert "adaptive" in strategies
    assert result.objective <= 9


def test_a_peak_that_misses_the_data_is_not_called_converged():
    xs = np.linspace(0, 1, 20)
    problem = curve_fit(lambda b, t: b[0] * sp.exp(-((t - b[1]) ** 2)), np.exp(-(xs**2)), xs + 777, [1, 1])
    assert "rounds to zero" in failed("stalled", problem, [1, 100]).message


def test_a_cusp_without_multipliers_is_not_called_converged():
    limits = {"constraints": [(1 - x) ** 3 - y >= 0], "bounds": {y: (0, None)}}
    with pytest.warns(shom.ConvergenceWarning):
        result = shom.solve(shom.Problem((x - 2) ** 2 + y**2, [x, y], **limits), [0, 0])
    assert result[x] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(
    ("objective", "constraints", "start", "optimum"),
    [
        (x**2 - y**2 + y**4, [], [0, 0], -0.25),
        (sp.cos(x) + sp.cos(y), [], [0, 0], -2),
        (x**3 + x**4 + y**2, [], [0, 0], -27 / 256),
        ((x - 1) ** 3 + (x - 1) ** 4 + y**2, [], [3, 1], -27 / 256),
        (1e6 * x**2 - y**2 + y**4, [], [0, 0], -0.25),
        ((x - 2000) ** 4 - (x - 2000) ** 2 + y**2, [], [2000, 0], -0.25),
        ((x * y - 1) ** 2, [], [0, 0], 0),
        ((x**3 * y - 1) ** 2, [], [0, 0], 0),
        ((x**3 * y + 1) ** 2, [], [0, 0], 0),
        (x**2 + 2 * y**2, [sp.Eq(x**2 + y**2, 1)], [0, 1], 1),
        (y, [sp.Eq(x**2 + y**2, 1)], [0, 1], -1),
        (-(x**2) + y**2, [x >= 0, x <= 1], [0, 0], -1),
    ],
    ids=str,
)
def test_a_start_on_a_saddle_or_a_maximum_is_left(objective, constraints, start, optimum, order):
    result = shom.solve(shom.Problem(objective, [x, y], constraints=constraints), start, order=order)
    assert result.success
    assert result.objective == pytest.approx(optimum, abs=1e-10)


def test_a_saddle_in_a_corner_of_the_bounds_is_left():
    generator, v = np.random.default_rng(0), shom.vector("v", 8)
    matrix = 6 * generator.random((8, 8)) + 1
    matrix[:3, :3] = -0.55
    np.fill_diagonal(matrix, 1)
    result = shom.solve(shom.Problem(v.dot(sp.Matrix(matrix) * v), v, bounds={v: (0, 1)}))
    assert result.x.tolist() == [1, 1, 1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("objective", [x**4 + y**2, (x + y - 1) ** 2, x**2 + 0 * y], ids=str)
def test_a_degenerate_minimum_is_still_a_minimum(objective):
    result = shom.solve(shom.Problem(objective, [x, y]), [1, 2])
    assert result.success
    assert result.objective == pytest.approx(0, abs=1e-14)


def test_a_formula_with_no_finite_value_near_the_start_is_refused():
    with pytest.raises(shom.ModelError, match="Give an `x0` inside the domain"):
        shom.solve(shom.Problem(x - sp.log(1 - (x - 1e6) ** 2), x))

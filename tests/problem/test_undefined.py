"""Rows on which a part of the term is 0 or infinite. The referee is mpmath, a hair away from such a row."""

import itertools
import re
from functools import partial

import mpmath
import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from scipy import special, stats

import shom_model as shom
from shom_model.problem.problem import instance_of

a, b, x, y = sp.symbols("a b x y")
INF = np.inf


def sigmoid(t):
    return 1 / (1 + sp.exp(-t))


def normal_cdf(t):
    return (1 + sp.erf(t / sp.sqrt(2))) / 2


# The term, the values of x and y on the special row, and the point (a, b).
LIMITS = {
    "root": ((y - a * sp.sqrt(b * x)) ** 2, (0, 1), (2, 3)),
    "root of a sum": ((y - sp.sqrt(a * x + b * x**2)) ** 2, (0, 1), (2, 3)),
    "power": ((y - a * x**b) ** 2, (0, 1), (2, 0.5)),
    "power of a form": ((y - a * (a * x) ** b) ** 2, (0, 1), (2, 0.5)),
    "hill": ((y - a / (1 + (a / x) ** b)) ** 2, (0, 1), (2, 1.5)),
    "falling hill": ((y - a / (1 + (a / x) ** b)) ** 2, (0, 1), (2, -1.5)),
    "log dose": ((y - a * sigmoid(b * (sp.log(x) - a))) ** 2, (0, 1), (2, -1.5)),
    "log dose, probit": (-sp.log(normal_cdf(-a - b * sp.log(x))) + a * b, (0, 1), (2, 1.5)),
    "arrhenius": ((y - a - sp.exp(-b / x) / x**2) ** 2, (0, 1), (2, 3)),
    "wien": ((y - a - a / x**5 / (sp.exp(b / x) - 1)) ** 2, (0, 1), (2, 3)),
    "lognormal": ((y - a - sp.exp(-((sp.log(x) - a) ** 2) / (2 * b**2)) / (b * x)) ** 2, (0, 1), (2, 3)),
    "x log x": ((y - a * x * sp.log(x) - b) ** 2, (0, 1), (2, 3)),
    "x log bx": ((y - a - x * sp.log(b * x)) ** 2, (0, 1), (2, 3)),
    "power times log": ((y - a - x**b * sp.log(x)) ** 2, (0, 1), (2, 3)),
    "deviance": (y * sp.log(y / (a + b * x)) - y + a + b * x, (1, 0), (2, 3)),
    "binomial deviance": (y * sp.log(y / a) + (1 - y) * sp.log((1 - y) / (1 - a * b)), (1, 1), (0.2, 3)),
    "open above": (-sp.log(sp.exp(-a * b * y) - sp.exp(-b * x)), (INF, 1), (2, 0.5)),
    "open below, erf": (-sp.log(normal_cdf((y - a) / b) - normal_cdf((x - a) / b)), (-INF, 1), (2, 3)),
    "open above, erf": (-sp.log(normal_cdf((x - a) / b) - normal_cdf((y - a) / b)), (INF, 1), (2, 3)),
    "open below, sigmoid": (-sp.log(sigmoid(b * y - a) - sigmoid(b * x - a)), (-INF, 1), (2, 3)),
    "both ends special": (a - sp.log(sp.exp(-((y / a) ** b)) - sp.exp(-((x / a) ** b))), (INF, 0), (2, 3)),
    "gamma survival": ((y - a - (1 + b * x) * sp.exp(-b * x)) ** 2, (INF, 1), (2, 3)),
    "saturated": ((y - a * sp.atan(b * x)) ** 2, (INF, 1), (2, 3)),
}


def nearby(value):
    return {0: "1e-150", 1: 1 - mpmath.mpf("1e-150"), INF: "1e40", -INF: "-1e40"}.get(value, value)


def along(batch, point, direction, order):
    """Each row's derivative of this order in a direction."""
    changes, total = batch.changes(direction), np.zeros(batch.count)
    partials = batch.partials(np.array(point, dtype=float), order)
    for index in itertools.product(range(len(changes)), repeat=order):
        total += partials.get(tuple(sorted(index)), 0.0) * np.prod([changes[j] for j in index], axis=0)
    return total


@pytest.mark.parametrize("name", LIMITS)
def test_a_special_row_has_the_limit_of_its_neighbours(name):
    term, row, point = LIMITS[name]
    rows = [row, (1.75, 0.25) if "open below" not in name else (0.25, 1.75)]
    problem = shom.Problem(term, [a, b], dict(zip((x, y), np.transpose(rows), strict=True)))
    batch, function = instance_of(problem).terms.batch(range(2)), sp.lambdify([a, b, x, y], term, "mpmath")
    with mpmath.workdps(200):
        for k, values in enumerate(rows):
            near = [mpmath.mpf(nearby(value)) for value in values]
            line = lambda s, near=near: function(point[0] + s, point[1] - s / 2, *near)  # noqa: E731
            for order, expected in enumerate(mpmath.diffs(line, 0, 3, h=mpmath.mpf("1e-30"))):
                found = along(batch, point, np.array([1, -0.5]), order)[k]
                assert found == pytest.approx(float(expected), rel=1e-9, abs=1e-12), (k, order)


@pytest.mark.parametrize(
    "switch", [y, y**2 - y, sp.Max(y, 0), sp.Piecewise((1, y > 0), (0, True)), sp.KroneckerDelta(y, 1)]
)
@pytest.mark.parametrize("part", [sp.log(a), 1 / a, sp.sqrt(a - 1), (a - b / x) ** 2, sp.exp(1000 * b)])
def test_a_zero_from_the_data_switches_its_summand_off(switch, part):
    problem = shom.Problem(switch * part + (a + b * x + y) ** 2 + b**3, [a, b], {x: [0.0], y: [0.0]})
    batch = instance_of(problem).terms.batch(range(1))
    assert [along(batch, (0, 1), np.ones(2), order)[0] for order in range(4)] == [1, 3, 8, 6]


def test_an_entropy_is_finite_on_its_bounds_but_two_variables_make_no_limit():
    entropy = shom.Problem(a * sp.log(a) + (1 - a) * sp.log(1 - a) + b * sp.log(b), [a, b])
    assert entropy.value([0, 0]) == entropy.value([1, 0]) == 0
    assert np.isnan(shom.Problem(a * sp.log(b), [a, b]).value([0, 0]))
    assert np.isnan(shom.Problem(a * sp.log(1 - b), [a, b]).value([0, 1]))


@pytest.mark.parametrize(
    ("term", "value", "limit"),
    [
        (sp.sin(a * x) / x, 0, 2),
        (x / (1 - sp.exp(-a * x)), 0, 1 / 2),
        (x / sp.sqrt(a * x**2 + b * x**3), 0, 2**-0.5),
        ((x - 1) / (x**a - 1), 1, 1 / 2),
        (a * (x - 1) / sp.log(x), 1, 2),
        (x / (a + x), INF, 1),
        (sp.exp(a * sp.log(x)) / x**2, 0, 1),
        ((1 + a / x) ** x, INF, np.exp(2)),
        ((1 + a * x) ** (1 / x), 0, np.exp(2)),
        (x * sp.log(1 + a / x), INF, 2),
        (x * sp.log(sp.sinh(a / x)), 0, 2),
        (sp.atan2(a * x, b * x), INF, np.arctan2(2, 3)),
    ],
)
def test_a_limit_that_needs_a_series_is_never_guessed(term, value, limit):
    try:
        found = shom.Problem(term + b - 3, [a, b], {x: [value]}).value([2, 3])
    except shom.DataError:
        return
    assert np.isnan(found) or found == pytest.approx(limit)


@pytest.mark.parametrize(
    ("term", "row", "message"),
    [
        ((y - a - b * x) ** 2, (INF, 1), "row 1, whatever the variables are: x is inf"),
        ((y - a - b * x) ** 2, (1, -INF), "row 1, whatever the variables are: y is -inf"),
        ((y - a - b * sp.log(x)) ** 2, (0, 1), r"row 1, whatever the variables are: log\(x\) is -inf"),
        ((y - sigmoid(a + b * sp.log(x))) ** 2, (-1, 1), r"log\(x\) is nan"),
        ((b - a * y / x) ** 2, (0, 0), "row 1, whatever"),
        (-sp.log(sigmoid(b * x - a) - sigmoid(b * y - a)), (INF, INF), "row 1, whatever"),
        (y * (a + b * x) ** 2, (np.nan, 0), "holds nan in row 1"),
    ],
)
def test_data_that_leave_no_value_are_refused(term, row, message):
    with pytest.raises(shom.DataError, match=message):
        shom.Problem(term, [a, b], {x: [2, row[0]], y: [1, row[1]]})


def test_the_bounds_decide_whether_a_limit_can_be_reached():
    term, data = (y - a * x**-b) ** 2 + sp.exp(b * sp.log(x)), {x: [0, 1], y: [1, 2]}
    with pytest.raises(shom.DataError, match="row 0"):
        shom.Problem((y - a * sp.exp(-b * sp.log(x))) ** 2, [a, b], data, bounds={b: (0, None)})
    with pytest.raises(shom.DataError, match="row 0"):
        shom.Problem(term, [a, b], data)


def test_a_row_of_weight_zero_need_not_be_defined():
    data = {x: [0, 1, np.e, np.e**2], y: [INF, 1, 3, 5]}
    result = shom.solve(shom.Problem((y - a - b * sp.log(x)) ** 2, [a, b], data, weights=[0, 1, 2, 1]))
    assert result.success
    assert result.x == pytest.approx([1, 2])
    result = shom.solve(shom.Problem(a - y * sp.log(a - x), a, {x: [9, 0], y: [1, 2]}, weights=[0, 1]), [1])
    assert result.success
    assert result[a] == pytest.approx(2)


def test_replace_may_bring_special_rows_and_take_them_away():
    ordinary = shom.Problem(sigmoid(a + b * sp.log(x)), [a, b], {x: [1, np.e]})
    control = ordinary.replace(data={x: [0, np.e]})
    assert control.value([1, 2]) == pytest.approx(special.expit(3) / 2)
    assert control.replace(data={x: [1, np.e]}).value([1, 2]) == pytest.approx(special.expit([1, 3]).mean())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_likelihoods_end_on_their_bounds(order):
    loss = -(y * sp.log(a) + (1 - y) * sp.log(1 - a))
    result = shom.solve(shom.Problem(loss, a, {y: np.ones(4)}, bounds={a: (0, 1)}), [0.5], order=order)
    assert result.success
    assert result[a] == pytest.approx(1)
    assert result.objective == pytest.approx(0, abs=1e-7)
    data = {x: np.arange(5.0), y: [0, 1, 2, 6, 7]}
    counts = shom.Problem(
        a + b * x - y * sp.log(a + b * x), [a, b], data, bounds={a: (0, None), b: (0, None)}
    )
    result = shom.solve(counts, [1, 1], order=order)
    assert result.success
    assert result.x == pytest.approx([0, 1.6], abs=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_fit_to_open_intervals_agrees_with_scipy(order):
    edges = np.array([-INF, -1, 0, 1, 2, INF])
    cells = np.searchsorted(edges, np.random.default_rng(0).normal(0.5, 1.5, 50))
    low, high = edges[cells - 1], edges[cells]
    expected = stats.norm.fit(stats.CensoredData.interval_censored(low, high))
    loss = -sp.log(normal_cdf((y - a) / b) - normal_cdf((x - a) / b))
    result = shom.solve(shom.Problem(loss, [a, b], {x: low, y: high}), [0, 1], order=order)
    assert result.success
    assert result.x == pytest.approx(expected, rel=1e-3)


BOX = {a: (0.5, 4), b: (0.5, 3)}
CURVES = {
    "root": (b + sp.sqrt(a * x), 0),
    "power": (a * x**b, 0),
    "hill": (1 / (1 + (a / x) ** b), 0),
    "log dose": (sigmoid(b * sp.log(x) - a), 0),
    "x log x": (b + x * sp.log(a * x), 0),
    "open end": (sigmoid(b * x - a), INF),
    "weibull": (sp.exp(-((x / a) ** b)), INF),
    "sinc": (b * sp.sin(a * x) / (a * x), 0),
}


def curve_fit(name):
    """Exact data for a = 2 and b = 1.5, the objective by mpmath, and the problem."""
    model, special_value = CURVES[name]
    places, curve = [special_value, 0.5, 0.75, 2], sp.lambdify([a, b, x], model, "mpmath")
    values = [float(curve(2, 1.5, mpmath.mpf(nearby(place)))) for place in places]

    def term(row, p, q):
        return (values[row] - curve(p, q, mpmath.mpf(nearby(places[row])))) ** 2

    return term, shom.Problem((y - model) ** 2, [a, b], {x: places, y: values}, bounds=BOX)


@pytest.mark.parametrize("name", CURVES)
def test_special_rows_can_be_written_out(name):
    term, problem = curve_fit(name)
    model = shom.to_pyomo(problem)
    model.x[0].value, model.x[1].value = 1.25, 0.75
    (objective,) = model.component_data_objects(pyo.Objective)
    assert pyo.value(objective) == pytest.approx(float(sum(term(row, 1.25, 0.75) for row in range(4)) / 4))
    assert not re.search("inf|nan", str(objective.expr))
    assert shom.solve(problem, [1.8, 1.2], surrogate="proximal").x == pytest.approx([2, 1.5], rel=1e-5)


def test_a_row_whose_limit_depends_on_a_free_sign_is_not_written_out():
    problem = shom.Problem((y - sigmoid(a + b * sp.log(x))) ** 2, [a, b], {x: [1, 0], y: [0.5, 0]})
    with pytest.raises(shom.OptionError, match="row 1 cannot be written out"):
        shom.to_pyomo(problem)


@pytest.mark.parametrize("name", ["power", "open end", "sinc"])
def test_a_bound_on_a_special_row_is_sound_or_refused(name):
    term, problem = curve_fit(name)
    try:
        bounds = shom.lipschitz(problem, 1).per_term
    except shom.BoundError:
        assert name == "open end"
        return
    for row, point, k in itertools.product(range(4), itertools.product(*BOX.values()), [(2, 0), (0, 2)]):
        assert abs(mpmath.diff(partial(term, row), point, k)) <= bounds[row] + 1e-12


def test_parameters_that_are_zero_in_a_penalty_and_a_constraint():
    nothing = x * sp.log(x / a) + x * sp.log(x) + x**b + sp.sqrt(a * x) + 1 / (1 + (a / x) ** b)
    problem = shom.Problem(
        (a - 2) ** 2 + (b - 2) ** 2,
        [a, b],
        penalty=nothing + a,
        constraints=[nothing + b <= 1],
        parameters={x: 0},
        bounds=BOX,
    )
    result = shom.solve(problem, [1, 1])
    assert result.success
    assert result.x == pytest.approx([1.5, 1])
    with pytest.raises(shom.DataError, match="The penalty has a coefficient that is not finite"):
        shom.Problem(a**2, a, penalty=x * sp.sinh(a / x), parameters={x: 0}, bounds={a: (1, 2)})

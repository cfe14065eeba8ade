"""Points that look optimal and are not, optima that look unfinished, and runs that lead nowhere."""

import re

import numpy as np
import pytest
import sympy as sp
from cutest_problems import formulas, other_units, records
from problems import curve_fit
from scipy import optimize, special, stats

import shom_model as shom
from shom_model.surrogates.metric import FULL_UP_TO

a, b, t, x, y = sp.symbols("a b t x y")
positive = sp.Symbol("p", positive=True)


def solved(problem, x0=None, **options):
    result = shom.solve(problem, x0, **options)
    assert result.success
    return result


def failed(status, problem, x0=None, **options):
    with pytest.warns(shom.ConvergenceWarning, match=status):
        result = shom.solve(problem, x0, **options)
    assert result.status == status
    return result


def past_an_inflection(u):
    """Level at 0, and least at 1, where it is −1/2."""
    return u**6 / 2 - u**3


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize(("place", "distance", "turn"), [(2, 1e-3, 0), (300, 0.1, 0), (300, 1, 0.7)])
def test_an_inflection_near_the_start_is_passed(place, distance, turn, solver):
    term = (b - turn * a - y) ** 2 + past_an_inflection(a + turn * b - place)
    start = np.linalg.solve([[1, turn], [-turn, 1]], [place - distance, 1])
    result = solved(shom.Problem(term, [a, b], {y: [1, 2, 3]}), start, solver=solver)
    assert result.objective == pytest.approx(2 / 3 - 1 / 2)


@pytest.mark.parametrize("size", [50, 400])
@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("distance", [0.3, 0.01])
def test_an_inflection_in_a_small_part_of_the_objective_is_passed(size, is_constrained, distance):
    X, k = sp.IndexedBase("X"), sp.Symbol("k")
    chain = shom.total((X[k + 1] - X[k] - y) ** 2, {k: range(size), y: 30 * np.sin(np.arange(size))})
    rows = [sp.Eq(X[3] + X[4], 1)] * is_constrained
    objective = 1 + chain + past_an_inflection(a - 2) / 1000
    result = solved(
        shom.Problem(objective, [X, a], constraints=rows, bounds={X[0]: (0, 0)}), {a: 2 - distance}
    )
    assert result[a] == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (1 / (sp.exp(1e4 * t / a) - 1), 5000, 1),
        (1 / (sp.exp(1e4 * t / a) - 1), 5000, 30),
        (sp.exp(-1e4 * t / a), 3000, 1),
        (sp.tanh(a * t), 0.7, 100),
        (sp.erf(t - a), 1.5, -40),
        (sp.Max(t - a, 0) ** 2, 1.2, 50),
    ],
    ids=str,
)
def test_a_start_where_the_model_has_no_effect_is_left(model, truth, start):
    ts = np.linspace(1, 2, 10)
    ys = np.array([float(model.subs({a: truth, t: value})) for value in ts])
    assert solved(shom.Problem((y - model) ** 2, a, {t: ts, y: ys}), [start])[a] == pytest.approx(truth)


def test_a_saturated_model_is_not_called_converged():
    assert "does not respond to x" in failed("stalled", shom.Problem((sp.erf(x) + 2) ** 2, x), [-50]).message


def test_a_level_piece_is_a_minimum():
    assert solved(shom.Problem(1 + sp.Max(x, 0) ** 2, x), [-3]).objective == 1


@pytest.mark.parametrize(
    ("problem", "start"),
    [
        (shom.Problem(sp.sqrt(x) + (x - 2) ** 2 / 4, x, bounds={x: (0, None)}), [0]),
        (shom.Problem(sp.cos(3 * x) + x**2 / 10, x), [0.6]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"order": 1, "constants": 0.5}, {"constants": 1e-3}], ids=str)
@pytest.mark.filterwarnings("ignore::shom_model.ConvergenceWarning")
def test_no_result_is_worse_than_a_feasible_start(problem, start, options):
    result = shom.solve(problem, start, max_epochs=40, **options)
    assert result.objective == problem.value(result.x) <= problem.value(start)


def test_a_tiny_share_is_not_mistaken_for_one_that_has_settled():
    problem = shom.Problem(positive * (sp.log(positive) + 3) + (x - 1) ** 2, [positive, x])
    assert solved(problem, [1e-80, 0]).x == pytest.approx([np.exp(-4), 1])


def test_shares_whose_optimum_is_too_small_to_resolve():
    p, energies = sp.Matrix(sp.symbols("p:3", positive=True)), np.array([0, 1, 60])
    energy = sum(v * (sp.log(v) + int(e)) for v, e in zip(p, energies, strict=True))
    result = solved(shom.Problem(energy, p, constraints=[sp.Eq(sum(p), 1)]), [1, 1, 1])
    assert result.x == pytest.approx(special.softmax(-energies), abs=1e-9)


def test_a_start_at_zero_sets_no_tiny_scale_for_a_ray():
    limit = shom.mean(sp.exp(y * t), {y: [1, 2]}) <= 5
    with pytest.warns(shom.ConvergenceWarning):
        assert (
            shom.solve(shom.Problem(t**2 - 20 * t, t, constraints=limit), constants=1e-6).status == "stalled"
        )


def test_an_optimum_with_a_zero_coordinate():
    problem = shom.Problem(100 * (x**2 + y**2 - 1) - x, [x, y], constraints=[sp.Eq(x**2 + y**2, 1)])
    assert solved(problem, [0.08, 0.06]).x == pytest.approx([1, 0], abs=1e-7)


def test_the_message_gives_the_residual_of_the_result():
    result = failed("stalled", shom.Problem(sp.exp(x) - 3 * x + y**2, [x, y]), tol=1e-30)
    assert f"residual is {result.kkt_residual:.1e}" in result.message


def test_a_curved_valley_to_infinity_is_named_early():
    """a t^b + c tends to a straight line in log t."""
    ts = np.linspace(1, 9, 12)
    ys = 3 / np.sqrt(ts)
    result = failed("unbounded", curve_fit(lambda p, s: p[0] * s ** p[1] + p[2], ys, ts, [1] * 3), [-1, 1, 1])
    limit = np.mean((np.polyval(np.polyfit(np.log(ts), ys, 1), np.log(ts)) - ys) ** 2)
    assert float(re.search("about (.*), with growing b_0, b_2", result.message)[1]) == pytest.approx(
        limit, 1e-5
    )
    assert result.epochs < 200


def test_a_likelihood_whose_optimum_is_a_limit_at_a_bound():
    """Counts that vary less than Poisson's push a negative binomial's dispersion to 0."""
    counts, size = np.random.default_rng(1).binomial(8, 0.5, 50), 1 / positive
    loglik = sp.loggamma(y + size) - sp.loggamma(size) - sp.loggamma(y + 1)
    loglik += y * sp.log(positive * sp.exp(b)) - (y + size) * sp.log(1 + positive * sp.exp(b))
    result = failed("unbounded", shom.Problem(loglik, [b, positive], {y: counts}, maximize=True))
    assert "as p goes to 0" in result.message
    assert result.objective == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).mean(), abs=1e-5)
    assert result[b] == pytest.approx(np.log(counts.mean()), abs=1e-5)
    assert result.epochs < 300


def test_fixed_constants_keep_to_the_papers_steps_however_slow():
    problem = shom.Problem((x - y) ** 2, x, {y: [99.0, 101.0]})
    options = {"order": 1, "constants": 2e4, "batch_size": 2, "solver": "newton", "max_epochs": 80}
    path = np.array([step.x[0] for step in shom.steps(problem, [0.0], **options)])
    assert len(path) > 70
    assert path == pytest.approx(100 * (1 - (1 - 1e-4) ** np.arange(1, len(path) + 1)))


def test_a_long_valley_that_ends_is_followed_to_its_end():
    ts = np.linspace(1, 9, 12)
    ys = 2000 * ts**1e-3 - 2000 + 1e-7 * np.cos(5 * ts)
    peer = optimize.minimize_scalar(
        lambda power: np.sum((np.polyval(np.polyfit(ts**power, ys, 1), ts**power) - ys) ** 2), (5e-4, 2e-3)
    )
    result = solved(curve_fit(lambda p, s: p[0] * s ** p[1] + p[2], ys, ts, [1] * 3), [1, 1, 1])
    assert result.x[1] == pytest.approx(peer.x, rel=1e-4)


@pytest.mark.parametrize("largest_power", [0, 3])
@pytest.mark.parametrize("name", ["ALLINITC", "BT1", "DISC2", "EXPFITA", "NET1", "TRO3X3"])
def test_cutest(name, largest_power):
    given, units = formulas(name), other_units(name, largest_power=largest_power)
    model = given.in_units(units)
    result = solved(model.problem(), model.start)
    assert given.violation(result.x * units) < 1e-9
    # IPOPT relaxes its limits a little, and TRO3X3 has many local minima just above its least.
    assert result.objective == pytest.approx(records()[name]["ipopt"]["objective"], rel=1e-2)


def test_cutest_infeasible():
    failed("infeasible", formulas("BURKEHAN").problem(), formulas("BURKEHAN").start)


def test_a_maximum_at_the_start_is_left_also_without_a_hessian():
    """Each row can be fitted exactly, so the minimum is 0; at the start 0 the objective is 1."""
    size, j = FULL_UP_TO + 1, sp.Symbol("j", integer=True)
    weights, row = (sp.IndexedBase(name, shape=(size,)) for name in ("w", "a"))
    form = sp.Sum(row[j] * weights[j], (j, 0, size - 1))
    rows = np.random.default_rng(0).normal(size=(5, size))
    result = shom.solve(shom.Problem((form**2 - 1) ** 2, weights, {row: rows}), order=1, solver="newton")
    assert result.success
    assert result.objective < 1e-12
    assert "may be a saddle" in result.message

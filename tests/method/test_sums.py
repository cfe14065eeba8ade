"""Sums and rows of constraints in every place, against SciPy's solvers and closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import seeded
from scipy import optimize, special

import shom_model as shom

w, a = shom.vector("w", 4), shom.vector("a", 4)
b, t, y, limit = sp.symbols("b t y limit")
FEATURES, LABELS = seeded(rows=120)
SICK, HEALTHY = FEATURES[LABELS > 0] + 0.3, FEATURES[LABELS < 0] - [2, 0, 0, 0]
MISSES = shom.mean(sp.log(1 + sp.exp(-a.dot(w))), {a: SICK}, name="misses")
ALARMS = shom.mean(sp.log(1 + sp.exp(a.dot(w))), {a: HEALTHY}, name="alarms")
RIDGE, CAP = w.dot(w) / 100, 0.12


def misses(v):
    return np.logaddexp(0, -SICK @ v).mean()


def alarms(v):
    return np.logaddexp(0, HEALTHY @ v).mean()


def slsqp(objective, start, at_least=(), zero=()):
    rows = [{"type": "ineq", "fun": f} for f in at_least] + [{"type": "eq", "fun": f} for f in zero]
    return optimize.minimize(objective, start, method="SLSQP", jac="3-point", constraints=rows, tol=1e-14)


def capped(cap=CAP):
    return slsqp(lambda v: misses(v) + v @ v / 100, np.zeros(4), [lambda v: cap - alarms(v)])


def neyman_pearson():
    return shom.Problem(MISSES, w, penalty=RIDGE, constraints=[limit >= ALARMS], parameters={limit: CAP})


def agrees(result, peer):
    assert result.status == "converged"
    assert result.objective == pytest.approx(peer.fun, abs=1e-9)
    assert result.x == pytest.approx(peer.x, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 1},
        {"order": 3},
        {"batch_size": 20},
        {"batch_size": 20, "sampling": "uniform"},
        {"constants": "certified"},
        {"constants": "certified", "batch_size": 30},
        {"constants": 30.0},
        {"surrogate": "bounded", "order": 3},
        {"surrogate": "proximal"},
    ],
    ids=str,
)
def test_a_mean_under_a_limit_on_another(options):
    steps = list(shom.steps(neyman_pearson(), **options))
    result = steps[-1].result()
    agrees(result, capped())
    # The relation is limit ≥ alarms, so raising its right side tightens it.
    slope = (capped(CAP + 1e-4).fun - capped(CAP - 1e-4).fun) / 2e-4
    assert result.multipliers[0] == pytest.approx(-slope, rel=1e-4)
    assert alarms(result.x) <= CAP + 1e-12
    if result.certified:
        assert max(alarms(step.x) for step in steps) <= CAP + 1e-12


def test_a_step_that_breaks_the_true_constraint_is_rejected():
    steps = list(shom.steps(shom.Problem(-t, t, constraints=shom.mean(sp.exp(y * t), {y: [1, 2]}) <= 1e4)))
    broken = [step.k for step in steps if np.mean(np.exp(np.array([1, 2]) * step.x[0])) > 1e4 * (1 + 1e-12)]
    assert broken
    assert all(len(steps[k + 1].batch) == 0 for k in broken)
    assert steps[-1].result().x[0] == pytest.approx(np.log((np.sqrt(1 + 8e4) - 1) / 2), rel=1e-9)


def test_given_constants_that_are_too_small_do_not_end_in_an_infeasible_answer():
    problem = shom.Problem(t**2 - 20 * t, t, constraints=shom.mean(sp.exp(y * t), {y: [1, 2]}) <= 5)
    with pytest.warns(shom.ConvergenceWarning, match="breaks"):
        result = shom.solve(problem, constants=1e-6)
    assert np.mean(np.exp(np.array([1, 2]) * result.x[0])) <= 5


def test_the_plain_term_is_a_mean():
    term, data = sp.log(1 + sp.exp(-b * a.dot(w))), {a: FEATURES, b: LABELS}
    plain, general = shom.Problem(term, w, data), shom.Problem(shom.mean(term, data), w)
    assert np.array_equal(shom.solve(plain).x, shom.solve(general).x)
    assert shom.taylor(plain, 1) == shom.taylor(general, 1)


@pytest.mark.parametrize("options", [{}, {"order": 3}, {"solver": "newton"}, {"batch_size": 8}], ids=str)
def test_two_data_sets_share_a_rate(options):
    generator, (high, low, rate) = np.random.default_rng(0), sp.symbols("high low rate")
    early, late = np.linspace(0, 3, 25), np.linspace(1, 6, 9)
    first, second = (
        h * np.exp(-0.7 * s) + 0.05 * generator.normal(size=len(s)) for h, s in ((5, early), (2, late))
    )
    errors = [
        shom.total((y - height * sp.exp(-rate * t)) ** 2, {t: times, y: values})
        for height, times, values in ((high, early, first), (low, late, second))
    ]
    result = shom.solve(shom.Problem(errors[0] + 4 * errors[1], [high, low, rate]), [1, 1, 1], **options)
    peer = optimize.least_squares(
        lambda v: np.r_[first - v[0] * np.exp(-v[2] * early), 2 * (second - v[1] * np.exp(-v[2] * late))],
        [1, 1, 1],
        jac="cs",
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    assert result.success
    assert result.x == pytest.approx(peer.x, rel=1e-7)
    assert result.objective == pytest.approx(2 * peer.cost, rel=1e-10)


def test_a_ratio_of_means_is_the_generalised_eigenvalue():
    from scipy.linalg import eigh

    ratio = shom.mean(a.dot(w) ** 2, {a: SICK}) / shom.mean(a.dot(w) ** 2, {a: HEALTHY})
    result = shom.solve(shom.Problem(ratio, w, constraints=sp.Eq(w.dot(w), 1), maximize=True), np.ones(4))
    assert result.success
    assert result.objective == pytest.approx(
        eigh(SICK.T @ SICK / len(SICK), HEALTHY.T @ HEALTHY / len(HEALTHY))[0][-1]
    )
    assert result.epochs >= result.iterations


def test_a_variance_is_least_at_the_regression_line():
    error, data = y - a.dot(w), {a: FEATURES, y: LABELS}
    result = shom.solve(shom.Problem(shom.mean(error**2, data) - shom.mean(error, data) ** 2, w))
    assert result.success
    assert result.x == pytest.approx(np.linalg.lstsq(np.c_[FEATURES, np.ones(120)], LABELS)[0][:4], abs=1e-8)


def test_a_mean_in_an_equality():
    rate = shom.mean(1 / (1 + sp.exp(-a.dot(w))), {a: HEALTHY})
    result = shom.solve(shom.Problem(MISSES + RIDGE, w, constraints=sp.Eq(rate, 0.3)))
    level = [lambda v: special.expit(HEALTHY @ v).mean() - 0.3]
    agrees(result, slsqp(lambda v: misses(v) + v @ v / 100, np.zeros(4), zero=level))


def test_a_gap_between_two_means_is_held_from_both_sides():
    for rows in ([MISSES - ALARMS <= 0.01, MISSES - ALARMS >= -0.01], sp.Abs(MISSES - ALARMS) <= 0.01):
        result = shom.solve(shom.Problem(MISSES + RIDGE, w, constraints=rows))
        sides = [lambda v, s=s: 0.01 + s * (misses(v) - alarms(v)) for s in (1, -1)]
        agrees(result, slsqp(lambda v: misses(v) + v @ v / 100, np.zeros(4), sides))


def test_weights_totals_and_maximising():
    weights = np.arange(1.0, len(SICK) + 1)
    likelihood = shom.total(-sp.log(1 + sp.exp(-a.dot(w))), {a: SICK}, weights=weights)
    problem = shom.Problem(likelihood / 1000, w, penalty=ALARMS + RIDGE, maximize=True)
    peer = slsqp(lambda v: weights @ np.logaddexp(0, -SICK @ v) / 1000 + alarms(v) + v @ v / 100, np.zeros(4))
    for constants in ("adaptive", "certified"):
        result = shom.solve(problem, constants=constants)
        assert result.success
        assert result.objective == pytest.approx(-peer.fun, abs=1e-10)


def test_a_risk_limit_with_kinks_is_a_linear_program():
    returns = 0.1 * FEATURES[:30] + [0.05, 0.03, 0.02, 0.01]
    shortfall = t + shom.mean(sp.Max(0, -a.dot(w) - t), {a: returns}) / 0.2
    rows = [shortfall <= 0.07, sp.Eq(sum(w), 1)]
    gain = shom.mean(a.dot(w), {a: returns})
    result = shom.solve(shom.Problem(gain, [w, t], constraints=rows, bounds={w: (0, None)}, maximize=True))
    sides = np.r_[np.c_[-returns, -np.ones(30), -np.eye(30)], [np.r_[np.zeros(4), 1, np.full(30, 1 / 6)]]]
    peer = optimize.linprog(
        np.r_[-returns.mean(0), np.zeros(31)],
        sides,
        np.r_[np.zeros(30), 0.07],
        [np.r_[np.ones(4), np.zeros(31)]],
        [1],
        [(0, None)] * 4 + [(None, None)] + [(0, None)] * 30,
    )
    assert result.success
    assert result.objective == pytest.approx(-peer.fun, abs=1e-9)


def test_a_special_function_in_constraints():
    chance = shom.mean(sp.erfc(t - y), {y: [0.0, 0.0]})
    for row in (chance <= 0.1, sp.erfc(t) <= 0.1, shom.each(sp.erfc(t - y) <= 0.1, {y: [0, -1]})):
        problem = shom.Problem(t**2, t, constraints=row)
        assert shom.solve(problem).x[0] == pytest.approx(special.erfcinv(0.1), rel=1e-9)
        with pytest.raises(shom.ModelError, match="Pyomo has no function erfc"):
            shom.steps(problem, solver=pyo.SolverFactory("shom_ipopt"))


@pytest.mark.parametrize(("count", "with_abs"), [(300, False), (10_000, True)])
def test_a_minimax_fit_is_the_linear_program(count, with_abs):
    generator = np.random.default_rng(1)
    rows = generator.normal(size=(count, 4))
    values = rows @ [1, -2, 3, 0.5] + generator.uniform(-1, 1, count)
    error = a.dot(w) - y
    relations = sp.Abs(error) <= t if with_abs else [error <= t, -error <= t]
    result = shom.solve(shom.Problem(t, [w, t], constraints=shom.each(relations, {a: rows, y: values})))
    sides = np.c_[np.r_[rows, -rows], -np.ones(2 * count)]
    peer = optimize.linprog([0, 0, 0, 0, 1], sides, np.r_[values, -values], bounds=(None, None))
    assert result.success
    assert result.x == pytest.approx(peer.x, abs=1e-8)
    duals = peer.ineqlin.marginals.reshape(2, count)
    assert np.array(result.multipliers) == pytest.approx(duals.sum(0) if with_abs else duals, abs=1e-7)
    assert f"(row {np.flatnonzero(duals[0] if not with_abs else duals.sum(0))[0]})" in repr(result)


@pytest.mark.parametrize(
    ("relation", "least", "multipliers"),
    [
        (sp.Min(t - y, 9 - t) >= 1, 4, [0, 1]),
        (y * sp.Abs(t - 5) <= 6, 3, [0, -1 / 3]),
        (sp.Abs(t - y) + sp.Max(-t, 2) <= 4, 1, [0, -1]),
    ],
    ids=str,
)
def test_kinks_in_each(relation, least, multipliers):
    result = shom.solve(shom.Problem(t, t, constraints=shom.each(relation, {y: [2, 3]})))
    assert (result[t], *result.multipliers) == pytest.approx([least, *multipliers])


def test_an_infeasible_row_is_named():
    ceilings = np.full(200, 5.0)
    ceilings[137] = -1
    problem = shom.Problem(t, t, constraints=shom.each(t**2 <= y, {y: ceilings}))
    with pytest.warns(shom.ConvergenceWarning, match=r"infeasible.*t\*\*2 <= y \(row 137\)"):
        shom.solve(problem)


@settings(max_examples=10)
@given(st.lists(st.integers(-5, 5), min_size=2, max_size=8))
def test_isotonic_regression(values):
    x, k = sp.IndexedBase("x"), sp.Symbol("k")
    fit = shom.total((x[k] - y) ** 2, {k: range(len(values)), y: values})
    result = shom.solve(
        shom.Problem(fit, x, constraints=shom.each(x[k + 1] >= x[k], {k: range(len(values) - 1)}))
    )
    assert result.success
    assert result.x == pytest.approx(optimize.isotonic_regression(values).x, abs=1e-7)


def solved_by_pyomo(model):
    pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-11})
    return pyo.value(model.objective)


def test_the_problem_and_a_subproblem_as_pyomo_models():
    rows = [
        ALARMS <= CAP,
        shom.each(a.dot(w) <= 2, {a: np.eye(4)}),
        sp.Eq(shom.mean(a.dot(w) ** 2, {a: SICK}), 2),
    ]
    problem = shom.Problem(MISSES + ALARMS / 3, w, constraints=rows[:2], penalty=rows[2].lhs ** 2 / 100)
    steps = list(shom.steps(problem))
    assert solved_by_pyomo(shom.to_pyomo(problem)) == pytest.approx(steps[-1].result().objective, abs=1e-8)
    assert solved_by_pyomo(steps[1].subproblem()) == pytest.approx(steps[1].surrogate_value, abs=1e-8)


def test_taylor_and_lipschitz_answer_for_each_sum():
    polynomials, bounds = shom.taylor(neyman_pearson(), 1, at=0), shom.lipschitz(neyman_pearson(), 1)
    assert sp.expand(polynomials["alarms"] - sp.log(2) - a.dot(w) / 2) == 0
    assert sp.expand(polynomials[MISSES] - sp.log(2) + a.dot(w) / 2) == 0
    assert bounds[ALARMS].per_term == pytest.approx((HEALTHY**2).sum(1) / 4, rel=2e-3)
    assert bounds["misses"].per_term == pytest.approx((SICK**2).sum(1) / 4, rel=2e-3)


def test_replace_pickle_and_multistart():
    problem = pickle.loads(pickle.dumps(neyman_pearson()))
    agrees(shom.solve(problem.replace(parameters={limit: 0.15})), capped(0.15))
    doubled = problem.replace(data={"alarms": {a: np.r_[HEALTHY, HEALTHY]}, MISSES: {"a": SICK[::-1]}})
    with ThreadPoolExecutor(2) as pool:
        ((result, count),) = shom.multistart(doubled, 3, executor=pool)
    agrees(pickle.loads(pickle.dumps(result)), capped())
    assert count == 3
    only_first = problem.replace(weights={"misses": np.arange(len(SICK)) == 0})
    assert only_first.value(np.ones(4)) == pytest.approx(np.logaddexp(0, -SICK[0].sum()) + 0.04)


def test_replace_changes_the_number_of_rows_of_each():
    rows = shom.each(t >= y, {y: [1, 2]})
    result = shom.solve(shom.Problem(t, t, constraints=[rows]).replace(data={rows: {y: [1, 7, 3]}}))
    assert (result[t], *result.multipliers[0]) == pytest.approx([7, 0, 1, 0])


@pytest.mark.parametrize("options", [{}, {"batch_size": 20}], ids=str)
def test_a_checkpoint_resumes_every_step(options, tmp_path):
    problem = neyman_pearson()
    whole = list(islice(shom.steps(problem, **options), 6))
    resumed = [next(shom.steps(problem, checkpoint=tmp_path / "run.npz", **options)) for _ in whole]
    assert [step.x.tobytes() for step in resumed] == [step.x.tobytes() for step in whole]
    with pytest.raises(shom.DataError, match="differs in the data"):
        shom.solve(
            problem.replace(data={"alarms": {a: -HEALTHY}}), checkpoint=tmp_path / "run.npz", **options
        )


@pytest.mark.parametrize(
    ("match", "problem", "options"),
    [
        ("of which sum: misses, alarms", shom.Problem(MISSES + ALARMS, w), {"constants": np.ones(len(SICK))}),
        ("one sum, not of misses, alarms", shom.Problem(MISSES + ALARMS, w), {"solver": "admm"}),
        ("these constraints", neyman_pearson(), {"solver": "newton"}),
        (
            r"In growth: The third derivative",
            shom.Problem(t, t, constraints=shom.mean(sp.exp(y * t), {y: [1, -1]}, name="growth") <= 2),
            {"constants": "certified"},
        ),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(match, problem, options):
    with pytest.raises(shom.ShomError, match=match):
        shom.steps(problem, **options)

"""The surrogate that keeps the squares, against SymPy's series and against published minima."""

from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from more_garbow_hillstrom import more_garbow_hillstrom
from problems import NIST_MODELS, curve_fit, nist_file
from scipy import optimize, sparse
from sparse_problems import amplitudes

import shom_model as shom
from shom_model.method.planning import choice
from shom_model.method.step import surrogate_of

a, b, c, t, y, w = sp.symbols("a b c t y w")
X, START = [a, b, c], np.array([1.5, 0.8, 0.3])
TIMES = np.linspace(0, 3, 24)
NOISE = 0.05 * np.random.default_rng(0).normal(size=24)
DATA = {t: TIMES, y: 2 * np.exp(-0.6 * TIMES) + 0.5 + NOISE, w: 1 + TIMES}
DECAY = y - a * sp.exp(-b * t) - c


def fit(term=DECAY**2, **more):
    return shom.Problem(term, X, {name: v for name, v in DATA.items() if term.has(name)}, **more)


def reference(residuals=DECAY):
    function = sp.lambdify([X, *DATA], residuals)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return optimize.least_squares(function, START, "cs", args=tuple(DATA.values()), **tight).x


def series(expression, order):
    """Taylor's polynomial, as a function of the anchors, the steps and the data."""
    steps = sp.symbols("h:3")
    total = part = expression
    for k in range(1, order + 1):
        part = sum(part.diff(v) * h for v, h in zip(X, steps, strict=True)) / k
        total += part
    return sp.lambdify([X, steps, *DATA], total)


@pytest.fixture(params=["compressed", "by rows"])
def storage(request, monkeypatch):
    if request.param == "by rows":
        monkeypatch.setattr(choice, "_MOST_MONOMIALS", 0)


@pytest.mark.parametrize(
    ("order", "sampling", "sign"), [(1, "cyclic", 1), (2, "uniform", 1), (2, "shuffle", -1), (3, "cyclic", 1)]
)
def test_it_is_the_mean_of_the_squared_polynomials_at_their_anchors(storage, order, sampling, sign):
    other, rest = sp.sin(a + t * c) - b, sp.cosh(b * t - c)
    problem = fit(sign * (w * DECAY**2 + other**2 / 2 + rest), maximize=sign < 0)
    parts = [series(part, order) for part in (DECAY, other, rest)]
    options = {"order": order, "sampling": sampling, "batch_size": 12, "surrogate": "residual"}
    anchors, x = np.zeros((24, 3)), START
    for step in islice(shom.steps(problem, START, **options), 3):
        anchors[step.batch], x = x, step.x
        polynomial, point = surrogate_of(step).polynomial, x + np.array([0.3, -0.2, 0.4])

        def expected(point):
            first, second, third = (part(anchors.T, (point - anchors).T, *DATA.values()) for part in parts)
            return np.mean(DATA[w] * first**2 + second**2 / 2 + third)

        assert polynomial.value(point) == pytest.approx(expected(point), rel=1e-12)
        slopes = [expected(point + 1e-20j * h).imag / 1e-20 for h in np.eye(3)]
        assert polynomial.gradient(point) == pytest.approx(slopes, rel=1e-11)
        bends = [
            (polynomial.gradient(point + h) - polynomial.gradient(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)
        ]
        assert polynomial.hessian(point) == pytest.approx(np.array(bends), rel=1e-6)
    model = step.subproblem()
    for variable, value in zip(model.y.values(), point, strict=True):
        variable.set_value(value)
    assert pyo.value(model.objective) == pytest.approx(sign * surrogate_of(step).value(point), rel=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 4},
        {"solver": "newton", "batch_size": 6},
        {"solver": "newton", "batch_size": 8, "sampling": "uniform"},
        {"solver": "admm", "batch_size": 12},
        {"metric": "identity"},
    ],
    ids=str,
)
def test_it_reaches_scipys_fit(options):
    result = shom.solve(fit(), START, surrogate="residual", **options)
    assert result.success
    assert result.x == pytest.approx(reference(), rel=1e-6)


@pytest.mark.parametrize(
    "name", ["Rosenbrock", "Freudenstein-Roth", "Jennrich-Sampson", "Bard", "Brown-Dennis", "Wood", "Box"]
)
def test_classic_sums_of_squares_take_a_few_steps(name):
    problem, start, minima = more_garbow_hillstrom(name)
    result = shom.solve(problem, start)
    assert result.success
    assert any(result.objective == pytest.approx(least, rel=1e-5, abs=1e-14) for least in minima)
    assert result.iterations <= 12


def test_a_curved_valley_takes_far_fewer_steps_than_with_taylors_polynomial():
    columns, starts, _ = nist_file("Misra1a")
    problem = curve_fit(NIST_MODELS["Misra1a"], *columns, [1, 1])
    assert (
        3 * shom.solve(problem, starts[0]).iterations
        < shom.solve(problem, starts[0], surrogate="taylor").iterations
    )


def test_constraints_a_kink_and_several_sums_give_taylors_solution():
    early, late = (
        {name: v[part] for name, v in DATA.items() if name != w} for part in (np.s_[:12], np.s_[12:])
    )
    objective = shom.mean(DECAY**2, early) + shom.mean(sp.cosh(c * t), {t: TIMES}) / 10
    limits = [shom.mean(DECAY**2, late) <= 0.004, b <= 0.55]
    problem = shom.Problem(objective, X, penalty=abs(a) / 50, constraints=limits)
    kept, taylor = (shom.solve(problem, [2, 0.55, 0.5], surrogate=name) for name in ("residual", "taylor"))
    assert (kept.success, taylor.success) == (True, True)
    assert kept.x == pytest.approx(taylor.x, rel=1e-6)
    assert kept.multipliers == pytest.approx(taylor.multipliers, rel=1e-5, abs=1e-9)


def test_many_rows_compress_to_a_factor_of_the_monomials_size():
    times = np.linspace(0, 3, 100_000)
    problem = shom.Problem(DECAY**2, X, {t: times, y: 2 * np.exp(-0.6 * times) + 0.5})
    *_, last = shom.steps(problem, START)
    assert max(surrogate_of(last).polynomial.factor.shape) == 10
    assert last.x == pytest.approx([2, 0.6, 0.5], rel=1e-8)


@pytest.mark.parametrize("options", [{}, {"order": 1, "solver": "newton"}, {"batch_size": 300}], ids=str)
def test_a_sparse_sum_keeps_a_sparse_hessian(options):
    problem, truth = amplitudes(200, 600)
    *_, last = shom.steps(problem, np.ones(201), surrogate="residual", **options)
    assert sparse.issparse(surrogate_of(last).model_hessian(last.x))
    assert last.result().success
    assert last.x == pytest.approx(truth, rel=1e-7)


def test_a_row_of_weight_zero_need_not_be_defined(storage):
    weights, logs = np.r_[0.0, np.ones(23)], sp.log(t) - a * sp.exp(b * t) - c
    problem = shom.Problem(logs**2, X, {t: TIMES}, weights=weights)
    kept, dropped = (
        shom.solve(p, [-2, -1, 1], surrogate="residual")
        for p in (problem, shom.Problem(logs**2, X, {t: TIMES[1:]}))
    )
    assert kept.success
    assert kept.x == pytest.approx(dropped.x, rel=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"batch_size": 8}, {"batch_size": 8, "sampling": "uniform"}], ids=str
)
def test_a_resumed_run_has_the_same_iterates(tmp_path, options):
    options = {"surrogate": "residual", **options}
    whole = [step.x for step in islice(shom.steps(fit(), START, **options), 5)]
    options["checkpoint"] = tmp_path / "run.npz"
    shom.solve(fit(), START, callback=lambda step: step.k == 1, **options)
    assert np.array_equal([step.x for step in islice(shom.steps(fit(), START, **options), 3)], whole[2:])


def test_dask_data_give_the_same_fit():
    array = pytest.importorskip("dask.array")
    data = {name: array.from_array(values, chunks=12) for name, values in DATA.items()}
    result = shom.solve(shom.Problem(w * DECAY**2, X, data), START, surrogate="residual")
    assert result.x == pytest.approx(reference(sp.sqrt(w) * DECAY), rel=1e-6)

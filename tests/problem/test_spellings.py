"""All spellings of one function give one answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import sparse, special
from sympy import Sum, exp, log

import shom_model as shom
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.table import Table

RANDOM = np.random.default_rng(0)
ROWS, SIGNS = RANDOM.integers(-3, 4, (6, 3)).astype(float), np.array([1, -1, 1, 1, -1, -1])
POINT = np.array([0.3, -0.7, 0.2])
FRAME = pd.DataFrame(ROWS, columns=["a_0", "a_1", "a_2"]).assign(b=SIGNS, note="text")
x, a, (b, t, y) = shom.vector("x", 3), shom.vector("a", 3), sp.symbols("b t y")
i, j, k = sp.symbols("i j k", integer=True)
xs, rows, signs, w = map(sp.IndexedBase, "xabw")
X, A, WHOLE = sp.MatrixSymbol("x", 3, 1), sp.MatrixSymbol("a", 3, 1), sp.MatrixSymbol("A", 6, 3)
DATA = {"a": ROWS, "b": SIGNS}


def loss(margin):
    return log(1 + exp(-margin))


def derivatives(problem, point):
    (batch,) = instance_of(problem).terms.everything.batches()
    partials = batch.partials(point, 2)
    return problem.value(point), batch.gradient(partials), batch.hessian(partials)


def form_count(problem):
    return len(instance_of(problem).terms.split.forms)


def with_names(*names):
    symbols = [sp.Symbol(name) for name in names]
    margin = symbols[6] * sum(u * v for u, v in zip(symbols[:3], symbols[3:6], strict=True))
    return shom.Problem(loss(margin), symbols[:3], dict(zip(names[3:], [*ROWS.T, SIGNS], strict=True)))


MARGIN = b * a.dot(x)
LOGISTIC = {
    "vector": lambda: shom.Problem(loss(MARGIN), x, {a: ROWS, b: SIGNS}),
    "expanded": lambda: shom.Problem(sp.expand(loss(MARGIN)), list(x), DATA),
    "floats": lambda: shom.Problem(1.0 * log(1.0 + exp(-0.5 * b * a.dot(2.0 * x))), iter(x), DATA),
    "Matrix": lambda: shom.Problem(loss(b * (a.T * x)[0, 0]), sp.Matrix(x), {tuple(a): ROWS, b: SIGNS}),
    "MatrixSymbol": lambda: shom.Problem(loss(b * (A.T * X)[0, 0]), X, DATA),
    "Trace": lambda: shom.Problem(loss(b * sp.Trace(A.T * X)), X, DATA),
    "1 x 1": lambda: shom.Problem(loss(b * A.T * X), X, DATA),
    "Sum": lambda: shom.Problem(loss(b * Sum(rows[j] * xs[j], (j, 0, 2))), xs, DATA),
    "Sum of entries": lambda: shom.Problem(loss(b * Sum(a[j, 0] * x[j, 0], (j, 0, 2))), x, DATA),
    "row index": lambda: shom.Problem(loss(signs[i] * Sum(rows[i, j] * xs[j], (j, 0, 2))), xs, DATA),
    "whole matrix": lambda: shom.Problem(loss(b * (WHOLE * X)[i, 0]), X, {WHOLE: ROWS, b: SIGNS}),
    "keywords": lambda: with_names("lambda", r"\theta", "x[0]", "beta", "E", "x0", "x1"),
    "stand-ins": lambda: with_names("d_0", "u_0", "slot_0", "t_0", "t_1", "d_1", "k"),
    "DataFrame": lambda: shom.Problem(loss(MARGIN), x, FRAME),
    "Table": lambda: shom.Problem(loss(MARGIN), x, Table(FRAME)),
    "Table of a matrix": lambda: shom.Problem(loss(b * A.T * X), X, Table(DATA)),
    "sparse": lambda: shom.Problem(loss(MARGIN), x, {a: sparse.coo_matrix(ROWS), b: list(SIGNS)}),
    "narrow": lambda: shom.Problem(loss(MARGIN), x, {a: ROWS.astype("f4"), b: SIGNS.astype("i1")}),
    "list": lambda: shom.Problem(
        [loss(t * s * sp.Matrix(row).dot(x)) for row, s in zip(ROWS, SIGNS, strict=True)],
        x,
        parameters={t: 1},
    ),
    "replaced": lambda: shom.Problem(loss(MARGIN), x, {a: ROWS[:2], b: [1, 1]}).replace(data=FRAME),
}


@pytest.mark.parametrize("spelling", LOGISTIC)
def test_logistic(spelling):
    problem = LOGISTIC[spelling]()
    wrong = special.expit(-SIGNS * (ROWS @ POINT))
    wanted = -np.log1p(-wrong).mean(), -ROWS.T @ (SIGNS * wrong) / 6, ROWS.T * (wrong - wrong**2) @ ROWS / 6
    assert form_count(problem) == 1
    for copy in (problem, pickle.loads(pickle.dumps(problem))):
        for found, value in zip(derivatives(copy, POINT), wanted, strict=True):
            np.testing.assert_allclose(found, value, rtol=1e-12)


def score(index):
    return Sum(w[index, j] * rows[j], (j, 0, 2))


LABELS = np.array([0, 1, 2, 3, 1, 0])
TOTAL, HOT = Sum(exp(score(k)), (k, 0, 3)), sp.IndexedBase("y")
W, ENTRIES = sp.MatrixSymbol("w", 4, 3), sp.Matrix(4, 3, sp.symbols("w:12"))
SOFTMAX = {
    "one-hot": (log(TOTAL) - Sum(HOT[k] * score(k), (k, 0, 3)), w, np.eye(4)[LABELS]),
    "chances": (-Sum(HOT[i] * log(exp(score(i)) / TOTAL), (i, 0, 3)), w, np.eye(4)[LABELS]),
    "delta": (log(TOTAL) - Sum(sp.KroneckerDelta(y, k) * score(k), (k, 0, 3)), w, LABELS),
    "label": (log(TOTAL) - score(y), w, LABELS),
    "label from 1": (-log(exp(score(HOT[i] - 1)) / TOTAL), w, LABELS + 1),
    "MatrixSymbol": (log(Sum(exp((W * A)[k, 0]), (k, 0, 3))) - (W * A)[y, 0], W, LABELS),
    "Matrix": (log(sum(map(exp, ENTRIES * a))) - (ENTRIES * a).as_immutable()[y, 0], ENTRIES, LABELS),
}


@pytest.mark.parametrize("spelling", SOFTMAX)
def test_softmax(spelling):
    term, variables, labels = SOFTMAX[spelling]
    problem = shom.Problem(term, variables, {"a": ROWS, "y": labels})
    assert form_count(problem) == 4 + (
        spelling in ("label", "label from 1", "MatrixSymbol")
    )  # W[y, j] is gathered
    for size in (1, 400):
        point = size * np.random.default_rng(1).normal(size=(4, 3))
        logs = special.log_softmax(ROWS @ point.T, axis=1)
        value, gradient, _ = derivatives(problem, point.ravel())
        assert value == pytest.approx(-logs[range(6), LABELS].mean())
        wanted = (np.exp(logs) - np.eye(4)[LABELS]).T @ ROWS / 6
        np.testing.assert_allclose(gradient, wanted.ravel(), atol=1e-10)


@pytest.mark.parametrize(("size", "degree", "factor"), [(13, 2, 1), (20, 2, 0.3), (3, 4, sp.Rational(1, 3))])
def test_an_expanded_power_has_one_form(size, degree, factor):
    u, c, data = shom.vector("u", size), shom.vector("c", size), RANDOM.normal(size=(6, size))
    problem = shom.Problem(sp.expand((b - factor * c.dot(u) - t) ** degree), [u, t], {c: data, b: SIGNS})
    point = np.linspace(-1, 1, size + 1)
    assert form_count(problem) == 1
    assert problem.value(point) == pytest.approx(
        np.mean((SIGNS - float(factor) * data @ point[:-1] - 1) ** degree)
    )


def test_a_near_square_is_left_as_it_is():
    problem = shom.Problem(x[0] ** 2 + 2.000001 * x[0] * x[1] + x[1] ** 2, x)
    assert problem.value([1, -1, 0]) == pytest.approx(-1e-6)


def test_a_wide_sum_is_one_block():
    data = sparse.eye_array(6, 50_000)
    problem = shom.Problem(Sum((rows[j] - 1) * xs[j], (j, 0, 49_999)), xs, {rows: data})
    assert problem.value(np.ones(50_000)) == pytest.approx(-49_999)


@pytest.mark.parametrize(
    "pieces",
    [
        [(t**2, (t > -1) & (t < 1)), (2 * abs(t) - 1, True)],
        [(t**3, (t < -1) | (t >= 1))],
        [(-t, t < -1), (t**2, (t >= -1) & (t <= 1)), (exp(t), t > 1)],
        [(t, (t > 0) ^ (t > 1)), (5, sp.Ne(t, 2)), (7, True)],
    ],
)
def test_piecewise(pieces):
    formula, points = sp.Piecewise(*pieces), [-2, -1, 0, 0.5, 1, 2]
    wanted = [float(formula.subs(t, point)) for point in points]
    for problem in (shom.Problem(formula, t), shom.Problem(0, t, penalty=formula)):
        np.testing.assert_allclose([problem.value([point]) for point in points], wanted)


def test_conditions_that_cover_the_line_leave_no_gap():
    formula = sp.Piecewise((-t, t < -1), (t**2, (t >= -1) & (t <= 1)), (exp(t), t > 1))
    assert not instance_of(shom.Problem(formula, t)).terms.outer.expression.has(sp.nan)


def test_a_piece_may_be_undefined_on_the_rows_of_another():
    problem = shom.Problem(sp.Piecewise(((log(y) - t / y) ** 2, y > 0), (t, True)), t, {y: [0, 1]})
    np.testing.assert_allclose([np.squeeze(v) for v in derivatives(problem, np.array([3.0]))], [6, 3.5, 1])


def test_weights_parameters_and_maximising():
    problem = shom.Problem(
        (y - t) ** 2,
        t,
        {y: [0, 1]},
        weights=[0.5e308, 1.5e308],
        penalty=b * t,
        parameters={b: 2},
        maximize=True,
    )
    assert problem.value([3]) == pytest.approx(9 / 4 + 3 - 6)
    assert problem.replace(parameters={"b": 0}, weights=[1, 0]).value({t: 3}) == pytest.approx(9)


def test_a_positive_variable_is_bounded_since_sympy_has_assumed_so():
    scale = sp.Symbol("scale", positive=True)
    assert instance_of(shom.Problem(abs(scale) + t**2, [scale, t])).lower.tolist() == [0, -np.inf]


def test_constraints_match_sympy():
    bodies = sp.Matrix([x.dot(x) - 1, x[0] * exp(x[1]) - sp.erf(b), x[0] * x[1] - 1, sp.sin(x[2]) / x[0] - 2])
    relations = [sp.Eq(bodies[0], 0), [bodies[1] <= 0, sp.Eq(bodies[2:, 0], sp.zeros(2, 1))]]
    found = instance_of(shom.Problem(0, x, constraints=relations, parameters={b: 1})).constraints.at(POINT)
    numbers, multipliers = dict(zip(x, POINT, strict=True)) | {b: 1}, np.array([1.0, -2, 3, 0.5])
    wanted = bodies.T, bodies.jacobian(x), sp.hessian(bodies.dot(multipliers), list(x))
    for mine, theirs in zip(
        ([found.values], found.jacobian, found.hessian(multipliers)), wanted, strict=True
    ):
        mine = dense(mine) if sparse.issparse(mine) else mine
        np.testing.assert_allclose(mine, np.array(theirs.subs(numbers), dtype=float), atol=1e-12)

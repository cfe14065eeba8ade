"""Shapes that overflow as written stay finite and correct far out, however they are spelt."""

import pickle
from functools import cache

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Max, cosh, erf, erfc, exp, log, sqrt, tanh
from sympy.codegen.cfunctions import log1p
from sympy.codegen.numpy_nodes import logaddexp

import shom_model as shom
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.either_storage import dense

t = sp.Symbol("t")
POINTS = (-800.0, -40.0, -3.5, 0.3, 40.0, 800.0)
TRUTH = {
    "softplus": lambda v: mp.log1p(mp.exp(v)),
    "log cosh": lambda v: mp.log(mp.cosh(v)),
    "probit": lambda v: mp.log(mp.ncdf(v)),
    "tanh": mp.tanh,
    "sech": mp.sech,
    "three": lambda v: mp.log(1 + mp.exp(v) + mp.exp(-2 * v)),
}


def sigmoid(v):
    return 1 / (1 + exp(-v))


SPELLINGS = [
    ("softplus", lambda v: log(1 + exp(v))),
    ("softplus", lambda v: log(1.0 + exp(1.0 * v))),
    ("softplus", lambda v: -log(sigmoid(-v))),
    ("softplus", lambda v: -log(1 - sigmoid(v))),
    ("softplus", lambda v: -log(1 - exp(v) / (1 + exp(v)))),
    ("softplus", lambda v: -log(0.5 - 0.5 * tanh(v / 2))),
    ("softplus", lambda v: Max(v, 0) + log(1 + exp(-Abs(v)))),
    ("softplus", lambda v: log1p(exp(v))),
    ("softplus", lambda v: logaddexp(0, v)),
    ("softplus", lambda v: log(1 + 2 ** (v / log(2)))),
    ("log cosh", lambda v: log(cosh(v))),
    ("log cosh", lambda v: log((exp(v) + exp(-v)) / 2)),
    ("log cosh", lambda v: -log(1 - tanh(v) ** 2) / 2),
    ("log cosh", lambda v: Abs(v) + log(1 + exp(-2 * Abs(v))) - log(2)),
    ("probit", lambda v: log((1 + erf(v / sqrt(2))) / 2)),
    ("probit", lambda v: log(0.5 * erfc(-v / 2**0.5))),
    ("probit", lambda v: log(1 - (1 + erf(-v / sqrt(2))) / 2)),
    ("tanh", lambda v: (exp(v) - exp(-v)) / (exp(v) + exp(-v))),
    ("tanh", lambda v: (exp(2 * v) - 1) / (exp(2 * v) + 1)),
    ("sech", lambda v: 2 * exp(v) / (1 + exp(2 * v))),
    ("three", lambda v: log(1 + exp(v) + exp(-2 * v))),
]


@cache
def true_derivatives(name):
    with mp.workdps(60):
        return np.array([[float(d) for d in mp.diffs(TRUTH[name], mp.mpf(v), 5)] for v in POINTS]).T


def term_derivatives(problem, point, order):
    (batch,) = instance_of(problem).terms.everything.batches()
    partials, (slope,) = batch.partials(np.array([point]), order), batch.changes(np.ones(1))
    return [batch.total(partials[(0,) * k] * slope**k) for k in range(order + 1)]


@pytest.mark.parametrize(("name", "spell"), SPELLINGS)
def test_term_to_order_five(name, spell):
    problem = shom.Problem(spell(t), t)
    found = np.array([term_derivatives(problem, point, 5) for point in POINTS]).T
    np.testing.assert_allclose(found, true_derivatives(name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("name", "spell"), SPELLINGS)
def test_penalty(name, spell):
    penalty, one = instance_of(shom.Problem(0, t, penalty=spell(t))).penalty, np.ones(1)
    at = [penalty.at(np.array([point])) for point in POINTS]
    found = [(e.values[0], e.gradient(one)[0], dense(e.hessian(one))[0, 0]) for e in at]
    np.testing.assert_allclose(np.transpose(found), true_derivatives(name)[:3], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("name", "spell"), [SPELLINGS[k] for k in (3, 4, 11, 16, 17, 19)])
def test_around_a_long_dot_product(name, spell):
    x, a = shom.vector("x", 12), shom.vector("a", 12)
    problem = shom.Problem(spell(a.dot(x)), x, {a: np.ones((1, 12))})
    found = [problem.value(np.full(12, point / 12)) for point in POINTS]
    np.testing.assert_allclose(found, true_derivatives(name)[0], rtol=1e-9, atol=1e-12)


def test_small_derivatives_keep_their_digits():
    found = term_derivatives(shom.Problem(log(1 + exp(t)), t), 40.0, 5)
    np.testing.assert_allclose(found, true_derivatives("softplus")[:, 4], rtol=1e-12)


def test_cross_entropy_with_a_matrix_product_written_twice():
    x, a, y = sp.MatrixSymbol("x", 3, 1), sp.MatrixSymbol("a", 3, 1), sp.Symbol("y")
    chance = exp(sp.Trace(a.T * x)) / (1 + exp(sp.Trace(x.T * a)))
    problem = shom.Problem(-y * log(chance) - (1 - y) * log(1 - chance), x, {a: np.eye(3)[:2], y: [0, 1]})
    assert problem.value([800, -800, 0]) == pytest.approx(800)


def test_log_of_a_sum_of_exponentials():
    x, j = sp.IndexedBase("x"), sp.Symbol("j", integer=True)
    soft_maximum = log(sp.Sum(exp(x[j]), (j, 0, 2)))
    problem = shom.Problem(soft_maximum, x, penalty=soft_maximum)
    assert problem.value([800, 800, -800]) == pytest.approx(2 * (800 + np.log(2)))


def test_pickling_keeps_the_tail_of_erfc():
    problem = pickle.loads(pickle.dumps(shom.Problem(1 + erf(t), t)))
    assert problem.value([-10]) == pytest.approx(float(mp.erfc(10)), rel=1e-12, abs=0)

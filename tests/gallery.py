"""Problems of every shape that a derivation has to cope with."""

from functools import cache

import numpy as np
import sympy as sp
from problems import lasso, logistic, ridge, seeded, sphere

import shom_model as shom

FEATURES, LABELS = seeded()


def ridge_logistic(columns=4):
    return logistic(*seeded(40, columns), ridge(sp.Rational(1, 10)))


def of_one_form(loss, **more):
    x, a, y = shom.vector("x", 4), shom.vector("a", 4), sp.Symbol("y")
    return shom.Problem(loss(a.dot(x), y), x, {a: FEATURES, y: LABELS + 1}, **more)


def kurtosis(columns=4):
    w, v = shom.vector("w", columns), shom.vector("v", columns)
    return shom.Problem(v.dot(w) ** 4, w, {v: seeded(40, columns)[0]}, constraints=sphere(w), maximize=True)


def one_variable():
    x = sp.Symbol("x")
    return shom.Problem(sp.log(1 + x**2) + x / 2, x)


def softmax():
    weights, a, y = sp.IndexedBase("W", shape=(3, 4)), sp.IndexedBase("a"), sp.Symbol("y")
    j, k = sp.symbols("j k", integer=True)
    scores = sp.Sum(sp.exp(sp.Sum(weights[k, j] * a[j], (j, 0, 3))), (k, 0, 2))
    term = sp.log(scores) - sp.Sum(weights[y, j] * a[j], (j, 0, 3))
    return shom.Problem(term, weights, {a: FEATURES, y: np.arange(40) % 3})


def curve_fit():
    height, rate, t, y = sp.symbols("height rate t y")
    times = np.linspace(0, 2, 12)
    data = {t: times, y: 2 * np.exp(-times)}
    term = (y - height * sp.exp(-rate * t)) ** 2
    return shom.Problem(term, [height, rate], data, bounds={height: (0, 3), rate: (0, 2)})


def rosenbrock():
    u, v = sp.symbols("u v")
    return shom.Problem(100 * (v - u**2) ** 2 + (1 - u) ** 2, [u, v], bounds={u: (-2, 2), v: (-1, 3)})


def michaelis_menten(is_bounded=True):
    top, half, substrate, rate = sp.symbols("V_max K_m S v")
    data = {substrate: [0.02, 0.06, 0.11, 0.22, 0.56, 1.1], rate: [76.0, 97, 123, 159, 191, 207]}
    bounds = {top: (100, 300), half: (0.01, 0.5)} if is_bounded else None
    return shom.Problem((rate - top * substrate / (half + substrate)) ** 2, [top, half], data, bounds=bounds)


def error_rates(limit=0.7):
    (features, labels), w, a = seeded(40, 2), shom.vector("w", 2), shom.vector("a", 2)
    misses = shom.mean(sp.log(1 + sp.exp(-a.dot(w))), {a: features[labels > 0]}, name="misses")
    alarms = shom.mean(sp.log(1 + sp.exp(a.dot(w))), {a: features[labels < 0]}, name="alarms")
    return shom.Problem(misses, w, constraints=[alarms <= limit], penalty=w.dot(w) / 100)


def listed():
    x, y = sp.symbols("x y")
    terms = [sp.log(sp.cosh(x - y)), (x - 1) ** 2, sp.sin(y)]
    return shom.Problem(terms, [x, y], constraints=[x + y <= 1, x**2 + y**2 <= 4], weights=[1, 2, 3])


def matrices():
    x, a, b = sp.MatrixSymbol("x", 4, 1), sp.MatrixSymbol("a", 4, 1), sp.Symbol("b")
    strength = sp.Symbol("lambda")
    term = sp.log(sp.cosh(sp.Trace(a.T * x) - b))
    penalty = strength * sp.Trace(x.T * x)
    return shom.Problem(term, x, {a: FEATURES, b: LABELS}, penalty=penalty, parameters={strength: 0.1})


def named(vector, feature, label):
    x, a, b = shom.vector(vector, 4), shom.vector(feature, 4), sp.Symbol(label)
    return shom.Problem(sp.exp(a.dot(x)) - b * a.dot(x), x, {a: FEATURES, b: LABELS}, penalty=x.dot(x))


def huber(t, y):
    return sp.Piecewise(((t - y) ** 2 / 2, sp.Abs(t - y) <= 1), (sp.Abs(t - y) - sp.S.Half, True))


PAPER = {"sampling": "uniform", "constants": "certified", "metric": "identity", "batch_size": 5}
CASES = {
    "logistic": (ridge_logistic, 2, PAPER),
    "defaults": (ridge_logistic, 3, {}),
    "bounded": (ridge_logistic, 3, {"surrogate": "bounded", "batch_size": 10}),
    "kurtosis": (kurtosis, 3, {"constants": "certified"}),
    "kurtosis at order 2": (kurtosis, 2, PAPER),
    "one variable": (one_variable, 2, {"constants": 3.0}),
    "lasso": (lambda: logistic(FEATURES, LABELS, lasso(0.02), bounds=(-1, 1)), 1, PAPER),
    "poisson": (lambda: of_one_form(lambda t, y: sp.exp(t) - y * t), 2, {"constants": "certified"}),
    "huber": (lambda: of_one_form(huber), 1, PAPER),
    "probit": (lambda: of_one_form(lambda t, y: -sp.log(sp.erfc(-(y - 1) * t / sp.sqrt(2)) / 2)), 2, {}),
    "squares": (lambda: of_one_form(lambda t, y: (t - y) ** 2), 2, {}),
    "proximal": (lambda: of_one_form(lambda t, y: sp.Abs(t - y)), 1, {"surrogate": "proximal"}),
    "softmax": (softmax, 2, PAPER),
    "curve fit": (curve_fit, 2, PAPER),
    "listed": (listed, 2, {"constants": "certified"}),
    "matrices": (matrices, 2, PAPER),
    "odd names": (lambda: named("<b>x&y", "100%_$ \\input{a}", "größe#^~中|`*"), 2, {}),
}


@cache
def derived(name):
    build, order, options = CASES[name]
    return shom.derive(build(), order, **options)

"""Reference problems that many tests and the benchmarks share."""

import re
from functools import cache

import numpy as np
import sympy as sp
from scipy.io import loadmat
from shared_data import shared_file
from sklearn.datasets import load_svmlight_file

import shom_model as shom

OPTIMA = {
    "a8a": 0.3316333032833722,
    "madelon": 0.5153966857319835,
    "a9a": 0.3233795824648475,
    "mushrooms": 0.014485866128334236,
    "german.numer": 0.4748980805263218,
    "heart_scale": 0.3556466924120688,
}
"""Logistic loss with the penalty of `ridge_logistic`, from Newton's method and from the logs of NIM."""


@cache
def labelled(name):
    """Features, and labels ±1."""
    if name == "madelon":
        files = ("madelon/madelon_train.data.gz", "madelon/madelon_train.labels")
        return tuple(np.loadtxt(shared_file(file)) for file in files)
    features, labels = load_svmlight_file(
        shared_file(f"libsvm/{name}{'' if name == 'heart_scale' else '.gz'}")
    )
    if name == "a8a":
        features, labels = features[:5000, :122], labels[:5000]
    return features, np.where(labels == labels.max(), 1.0, -1.0)


def seeded(rows=40, columns=4, seed=0):
    generator = np.random.default_rng(seed)
    features = generator.normal(size=(rows, columns))
    return features, np.sign(features @ generator.normal(size=columns) + 1.5 * generator.normal(size=rows))


def logistic(features, labels, penalty=lambda x: 0, constraints=lambda x: (), bounds=None, **more):
    x, a, b = shom.vector("x", features.shape[1]), shom.vector("a", features.shape[1]), sp.Symbol("b")
    return shom.Problem(
        sp.log(1 + sp.exp(-b * a.dot(x))),
        x,
        {a: features, b: labels},
        penalty=penalty(x),
        constraints=constraints(x),
        bounds=bounds and {x: bounds},
        **more,
    )


def ridge(strength):
    return lambda x: strength / 2 * x.dot(x)


def lasso(strength):
    return lambda x: strength * sum(map(sp.Abs, x))


def sphere(x):
    return [sp.Eq(x.dot(x), 1)]


def ridge_strength(name):
    return 1 / len(labelled(name)[1]) if name in ("a9a", "mushrooms") else 1e-3


def ridge_logistic(name):
    return logistic(*labelled(name), ridge(ridge_strength(name)))


@cache
def whitened_salinas():
    (cube,) = (v for k, v in loadmat(shared_file("signals/salinas_a.mat")).items() if not k.startswith("_"))
    pixels = cube.reshape(-1, cube.shape[-1]).astype(float)
    return np.linalg.svd(pixels - pixels.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(pixels))


def _rational(b, x, degree):
    top = sum(b[k] * x**k for k in range(degree + 1))
    return top / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _wave(cosine, sine, x, period):
    return cosine * sp.cos(2 * sp.pi * x / period) + sine * sp.sin(2 * sp.pi * x / period)


NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - sp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: sp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: (
        b[0] + _wave(b[1], b[2], x, 12) + _wave(b[4], b[5], x, b[3]) + _wave(b[7], b[8], x, b[6])
    ),
    "Eckerle4": lambda b, x: b[0] / b[1] * sp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": lambda b, x: (
        b[0] * sp.exp(-b[1] * x) + sum(b[k] * sp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    ),
    "Hahn1": lambda b, x: _rational(b, x, 3),
    "Kirby2": lambda b, x: _rational(b, x, 2),
    "Lanczos3": lambda b, x: sum(b[k] * sp.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * sp.exp(-x * b[3]) + b[2] * sp.exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - sp.exp(-b[1] * x)),
    "Thurber": lambda b, x: _rational(b, x, 3),
}


def nist_file(name):
    """Columns y and x, the two starts, and the certified parameters."""
    path = shared_file(f"nist/{name}.dat")
    table = np.array(
        [line.split()[2:5] for line in path.read_text().splitlines() if re.match(r"\s*b\d+ =", line)], float
    )
    return np.loadtxt(path, skiprows=60).T, table.T[:2], table.T[2]


def curve_fit(model, ys, xs, units):
    """Least squares in parameters that are the model's own divided by `units`."""
    b, (x, y) = shom.vector("b", len(units)), sp.symbols("x y")
    return shom.Problem(
        (y - model([float(u) * v for u, v in zip(units, b, strict=True)], x)) ** 2, b, {x: xs, y: ys}
    )


def canonical(name, b):
    """NIST's parameters up to the symmetries of the model."""
    if name == "Eckerle4":
        return np.array([*np.abs(b[:2]), b[2]])
    if name == "Gauss1":
        return np.concatenate([b[:2], *sorted(np.abs(b[2:]).reshape(2, 3), key=lambda peak: peak[1])])
    if name.startswith("Lanczos"):
        return np.concatenate(sorted(b.reshape(3, 2), key=lambda decay: decay[1]))
    if name == "MGH17" and b[3] > b[4]:
        return b[[0, 2, 1, 4, 3]]
    return b

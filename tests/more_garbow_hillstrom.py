"""Sums of squares from Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software" (1981).

Each maps the variables to the residuals of one row, with the data, the start, and the published minima.
"""

import numpy as np
import sympy as sp
from sympy import cos, exp, sin, sqrt

import shom_model as shom

t, y = sp.symbols("t y")
_BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_MEYER = [
    34780,
    28610,
    23650,
    19630,
    16370,
    13720,
    11540,
    9744,
    8261,
    7030,
    6005,
    5147,
    4427,
    3820,
    3307,
    2872,
]


def _wood(a, b, c, d):
    valleys = [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c]
    return [*valleys, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)]


def _biggs(a, b, c, d, e, f):
    truth = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return [c * exp(-t * a) - d * exp(-t * b) + f * exp(-t * e) - truth]


def _trigonometric(*x):
    return [len(x) - sum(map(cos, x)) + k * (1 - cos(v)) - sin(v) for k, v in enumerate(x, 1)]


PROBLEMS = {
    "Rosenbrock": (lambda a, b: [10 * (b - a**2), 1 - a], None, [-1.2, 1], [0]),
    "Freudenstein-Roth": (
        lambda a, b: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b],
        None,
        [0.5, -2],
        [0, 48.9842],
    ),
    "Powell badly scaled": (lambda a, b: [1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001], None, [0, 1], [0]),
    "Brown badly scaled": (lambda a, b: [a - 1e6, b - 2e-6, a * b - 2], None, [1, 1], [0]),
    "Beale": (
        lambda a, b: [c - a * (1 - b**k) for k, c in enumerate((1.5, 2.25, 2.625), 1)],
        None,
        [1, 1],
        [0],
    ),
    "Jennrich-Sampson": (
        lambda a, b: [2 + 2 * t - exp(t * a) - exp(t * b)],
        {t: range(1, 11)},
        [0.3, 0.4],
        [124.362],
    ),
    "Bard": (
        lambda a, b, c: [y - a - t / ((16 - t) * b + sp.Min(t, 16 - t) * c)],
        {t: range(1, 16), y: _BARD},
        [1, 1, 1],
        [8.21487e-3],
    ),
    "Meyer": (
        lambda a, b, c: [a * exp(b / (t + c)) - y],
        {t: range(50, 130, 5), y: _MEYER},
        [0.02, 4000, 250],
        [87.9458],
    ),
    "Box": (
        lambda a, b, c: [exp(-t * a) - exp(-t * b) - c * (exp(-t) - exp(-10 * t))],
        {t: np.arange(1, 11) / 10},
        [0, 10, 20],
        [0],
    ),
    "Powell singular": (
        lambda a, b, c, d: [a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2],
        None,
        [3, -1, 0, 1],
        [0],
    ),
    "Wood": (_wood, None, [-3, -1, -3, -1], [0]),
    "Brown-Dennis": (
        lambda a, b, c, d: [(a + t * b - exp(t)) ** 2 + (c + d * sin(t) - cos(t)) ** 2],
        {t: np.arange(1, 21) / 5},
        [25, 5, -5, -1],
        [85822.2],
    ),
    "Biggs": (_biggs, {t: np.arange(1, 14) / 10}, [1, 2, 1, 1, 1, 1], [0, 5.65565e-3]),
    "Penalty I": (
        lambda *x: [*((v - 1) / sqrt(10**5) for v in x), sum(v**2 for v in x) - 0.25],
        None,
        [1, 2, 3, 4],
        [2.24997e-5],
    ),
    "Trigonometric": (_trigonometric, None, [0.1] * 10, [0, 2.79506e-5]),
    "Brown almost linear": (
        lambda *x: [*(v + sum(x) - 6 for v in x[:-1]), sp.prod(x) - 1],
        None,
        [0.5] * 5,
        [0, 1],
    ),
}


def more_garbow_hillstrom(name):
    """The problem, its start, and its minima."""
    residuals, data, start, minima = PROBLEMS[name]
    x = shom.vector("x", len(start))
    term = sum(residual**2 for residual in residuals(*x))
    return shom.Problem(shom.total(term, data) if data else term, x), np.array(start, dtype=float), minima

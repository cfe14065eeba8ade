"""Problems from Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

Each maps the variables to (objective, equalities = 0, inequalities ≥ 0), with start, bounds and optimum.
"""

import numpy as np
import sympy as sp
from sympy import cos, exp, log, pi, sin, sqrt

import shom_model as shom


def _rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _hs100(a, b, c, d, e, f, g):
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2 + g**4
    limits = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return objective - 4 * f * g - 10 * f - 8 * g, [], limits


def _hs106(a, b, c, d, e, f, g, h):
    limits = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    limits += [a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d]
    return a + b + c, [], [*limits, c * h - 1250000 - c * e + 2500 * e]


def _hs112(*x):
    c = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    balances = [x[0] + 2 * x[1] + 2 * x[2] + x[5] + x[9] - 2, x[3] + 2 * x[4] + x[5] + x[6] - 1]
    balances.append(x[2] + x[6] + x[7] + 2 * x[8] + x[9] - 1)
    return sum(v * (k + log(v / sum(x))) for k, v in zip(c, x, strict=True)), balances, []


def _hs43(a, b, c, d):
    limits = [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d, 10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d]
    limits.append(5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d)
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [], limits


def _on_hs78(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


FREE, POSITIVE = (None, None), (0, None)
PROBLEMS = {
    1: (lambda a, b: (_rosenbrock(a, b), [], []), [-2, 1], ([None, -1.5], None), 0),
    4: (lambda a, b: ((a + 1) ** 3 / 3 + b, [], []), [1.125, 0.125], ([1, 0], None), 8 / 3),
    5: (
        lambda a, b: (sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []),
        [0, 0],
        ([-1.5, -3], [4, 3]),
        -1.9132229549810362,
    ),
    6: (lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), [-1.2, 1], FREE, 0),
    7: (lambda a, b: (log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []), [2, 2], FREE, -(3**0.5)),
    8: (lambda a, b: (-1, [a**2 + b**2 - 25, a * b - 9], []), [2, 1], FREE, -1),
    9: (lambda a, b: (sin(pi * a / 12) * cos(pi * b / 16), [4 * a - 3 * b], []), [0, 0], FREE, -0.5),
    10: (lambda a, b: (a - b, [], [-3 * a**2 + 2 * a * b - b**2 + 1]), [-10, 10], FREE, -1),
    11: (lambda a, b: ((a - 5) ** 2 + b**2 - 25, [], [b - a**2]), [4.9, 0.1], FREE, -8.498464223),
    12: (
        lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]),
        [0, 0],
        FREE,
        -30,
    ),
    14: (
        lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]),
        [2, 2],
        FREE,
        9 - 2.875 * 7**0.5,
    ),
    18: (lambda a, b: (a**2 / 100 + b**2, [], [a * b - 25, a**2 + b**2 - 25]), [2, 2], ([2, 0], 50), 5),
    19: (
        lambda a, b: (
            (a - 10) ** 3 + (b - 20) ** 3,
            [],
            [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        ),
        [20.1, 5.84],
        ([13, 0], 100),
        -6961.81388,
    ),
    21: (lambda a, b: (a**2 / 100 + b**2 - 100, [], [10 * a - b - 10]), [-1, -1], ([2, -50], 50), -99.96),
    24: (
        lambda a, b: (
            ((a - 3) ** 2 - 9) * b**3 / (27 * sqrt(3)),
            [],
            [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b],
        ),
        [1, 0.5],
        POSITIVE,
        -1,
    ),
    26: (
        lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []),
        [-2.6, 2, 2],
        FREE,
        0,
    ),
    27: (lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, [a + c**2 + 1], []), [2, 2, 2], FREE, 0.04),
    29: (lambda a, b, c: (-a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]), [1, 1, 1], FREE, -16 * 2**0.5),
    32: (
        lambda a, b, c: (
            (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
            [1 - a - b - c],
            [6 * b + 4 * c - a**3 - 3],
        ),
        [0.1, 0.7, 0.2],
        POSITIVE,
        1,
    ),
    33: (
        lambda a, b, c: ((a - 1) * (a - 2) * (a - 3) + c, [], [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]),
        [0, 0, 3],
        (0, [None, None, 5]),
        2**0.5 - 6,
    ),
    34: (
        lambda a, b, c: (-a, [], [b - exp(a), c - exp(b)]),
        [0, 1.05, 2.9],
        (0, [100, 100, 10]),
        -0.834032445247956,
    ),
    36: (lambda a, b, c: (-a * b * c, [], [72 - a - 2 * b - 2 * c]), [10, 10, 10], (0, [20, 11, 42]), -3300),
    39: (lambda a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), [2, 2, 2, 2], FREE, -1),
    40: (
        lambda a, b, c, d: (-a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []),
        [0.8] * 4,
        FREE,
        -0.25,
    ),
    43: (_hs43, [0] * 4, FREE, -44),
    46: (
        lambda a, b, c, d, e: (
            (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2],
            [],
        ),
        [0.5**0.5, 1.75, 0.5, 2, 2],
        FREE,
        0,
    ),
    48: (
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2,
            [a + b + c + d + e - 5, c - 2 * (d + e) + 3],
            [],
        ),
        [3, 5, -3, 2, -2],
        FREE,
        0,
    ),
    61: (
        lambda a, b, c: (
            4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
            [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
            [],
        ),
        [0] * 3,
        FREE,
        -143.6461422,
    ),
    63: (
        lambda a, b, c: (
            1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
            [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
            [],
        ),
        [2] * 3,
        POSITIVE,
        961.7151721,
    ),
    64: (
        lambda a, b, c: (
            5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
            [],
            [1 - 4 / a - 32 / b - 120 / c],
        ),
        [1] * 3,
        (1e-5, None),
        6299.842428,
    ),
    65: (
        lambda a, b, c: ((a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [], [48 - a**2 - b**2 - c**2]),
        [-5, 5, 0],
        ([-4.5, -4.5, -5], [4.5, 4.5, 5]),
        0.9535288567,
    ),
    71: (
        lambda a, b, c, d: (a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40], [a * b * c * d - 25]),
        [1, 5, 5, 1],
        (1, 5),
        17.0140173,
    ),
    78: (lambda *x: (sp.Mul(*x), _on_hs78(*x), []), [-2, 1.5, 2, -1, -1], FREE, -2.91970041),
    80: (
        lambda *x: (exp(sp.Mul(*x)), _on_hs78(*x), []),
        [-2, 2, 2, -1, -1],
        ([-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3),
        0.0539498478,
    ),
    100: (_hs100, [1, 2, 0, 4, 0, 1, 1], FREE, 680.6300573),
    # The book prints 7049.330923, which later solvers improved on.
    106: (
        _hs106,
        [5000] * 3 + [200, 350, 150, 225, 425],
        ([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5),
        7049.24802,
    ),
    112: (_hs112, [0.1] * 10, (1e-6, None), -47.76109086),
}


def hock_schittkowski(number, units=1.0):
    """The problem in variables divided by `units`, its start, and its optimum."""
    formulas, start, bounds, optimum = PROBLEMS[number]
    units = np.broadcast_to(units, len(start)).tolist()
    x = shom.vector("x", len(start))
    objective, equalities, inequalities = formulas(
        *(v if u == 1 else u * v for u, v in zip(units, x, strict=True))
    )
    ends = [np.broadcast_to(np.array(end, dtype=object), len(start)) for end in bounds]
    problem = shom.Problem(
        objective,
        x,
        constraints=[sp.Eq(e, 0) for e in equalities] + [g >= 0 for g in inequalities],
        bounds={
            x: tuple([None if v is None else v / u for v, u in zip(end, units, strict=True)] for end in ends)
        },
    )
    return problem, np.divide(start, units), optimum

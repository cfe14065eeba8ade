"""Badly scaled problems, and the same problem in other units."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import NIST_MODELS, canonical, curve_fit, nist_file, seeded

import shom_model as shom

LONG_RUNS = [("MGH17", 0), ("Bennett5", 0), ("Bennett5", 1)]
"""Hundreds of steps each. `benchmarks/reliability.py` runs them through IPOPT."""


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST_MODELS)
def test_nist_to_six_digits_in_random_units(name, start):
    (ys, xs), starts, certified = nist_file(name)
    units = 10.0 ** np.random.default_rng(start).integers(-8, 9, len(certified))
    solver = "newton" if (name, start) in LONG_RUNS else "ipopt"
    result = shom.solve(curve_fit(NIST_MODELS[name], ys, xs, units), starts[start] / units, solver=solver)
    assert result.success
    assert canonical(name, result.x * units) == pytest.approx(canonical(name, certified), rel=1e-6, abs=0)


def constrained_fit(variable_units, objective_unit, data_unit, row_unit):
    features, labels = seeded(30, 3)
    w, a, b = shom.vector("w", 3), shom.vector("a", 3), sp.Symbol("b")
    x = sp.Matrix([unit * v for unit, v in zip(variable_units, w, strict=True)])
    problem = shom.Problem(
        objective_unit * sp.log(1 + sp.exp(-b * a.dot(x) / data_unit)),
        w,
        {a: data_unit * features, b: labels},
        constraints=[row_unit * x.dot(x) <= row_unit / 4, sp.Eq(x[0] + x[1], 0.1)],
    )
    result = shom.solve(problem)
    assert result.success
    return np.append(result.x * variable_units, result.multipliers[0] * row_unit / objective_unit)


UNIT = st.integers(-8, 8).map(lambda power: 10.0**power)


@settings(max_examples=12)
@given(st.lists(UNIT, min_size=3, max_size=3), UNIT, UNIT, UNIT)
def test_units_change_neither_solution_nor_multiplier(variable_units, objective_unit, data_unit, row_unit):
    found = constrained_fit(variable_units, objective_unit, data_unit, row_unit)
    assert found == pytest.approx(constrained_fit([1, 1, 1], 1, 1, 1), rel=1e-7)


@pytest.mark.parametrize("height", [1e-9, 1, 1e9])
def test_an_exact_peak_of_any_height_is_fitted(height):
    xs = np.linspace(-3, 5, 41)
    ys = height * np.exp(-(((xs - 1.2) / 0.7) ** 2))
    problem = curve_fit(lambda b, x: b[0] * sp.exp(-(((x - b[1]) / b[2]) ** 2)), ys, xs, [1, 1, 1])
    result = shom.solve(problem, [height / 2, 0.8, 1])
    assert result.success
    assert np.abs(result.x) == pytest.approx([height, 1.2, 0.7], rel=1e-7, abs=0)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_a_large_constant_in_the_objective_does_not_end_the_run(offset):
    x, y = sp.symbols("x y")
    result = shom.solve(shom.Problem(offset + 100 * (y - x**2) ** 2 + (1 - x) ** 2, [x, y]), [-1.2, 1])
    assert result.success
    assert result.x == pytest.approx([1, 1], rel=1e-6)

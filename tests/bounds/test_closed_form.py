"""Exact constants that keep the user's parameters, and the constant that a proven run uses."""

import numpy as np
import pytest
import sympy as sp

import shom_model as shom

t, u, v, c, nu = sp.symbols("t u v c nu")


@pytest.mark.parametrize(
    ("loss", "order", "expected"),
    [
        (t**2 / (c**2 + t**2), 1, 2 / c**2),
        (1 - sp.exp(-(t**2) / (2 * c**2)), 1, 1 / c**2),
        (sp.log(1 + t**2 / (nu * c**2)), 2, (sp.Rational(3, 2) + sp.sqrt(2)) / (sp.sqrt(nu) * abs(c)) ** 3),
        (sp.sqrt(nu + t**2), 1, 1 / sp.sqrt(nu)),
    ],
)
@pytest.mark.parametrize("scale", [2, -0.3])
def test_a_scale_stays_a_symbol(loss, order, expected, scale):
    parameters = {symbol: value for symbol, value in {c: scale, nu: 3}.items() if loss.has(symbol)}
    formula = shom.lipschitz(shom.Problem(loss, t, parameters=parameters), order).formula
    for values in (parameters, {c: 7 * scale, nu: 0.1}):
        assert float(formula.subs(values)) == pytest.approx(float(expected.subs(values)))


def test_a_negative_parameter_is_not_taken_for_a_square():
    problem = shom.Problem(1 / (t**4 + nu * t**2 + nu**2), t, parameters={nu: -1})
    bound = shom.lipschitz(problem, 1)
    assert bound.formula is None or float(bound.formula.subs(nu, -1)) >= bound.per_term[0] / 1.01


def test_in_the_euclidean_norm_a_proven_run_uses_the_constant_that_is_reported():
    problem = shom.Problem(100 * (v - u**2) ** 2 + (1 - u) ** 2, [u, v], bounds={u: (-2, 2), v: (-1, 3)})
    start, gradient = np.array([-1.2, 1.0]), np.array([-215.6, -88.0])
    step = next(shom.steps(problem, start, order=1, constants="certified", metric="identity"))
    assert gradient / (start - step.x) == pytest.approx(shom.lipschitz(problem, 1).per_term[0], rel=1e-6)

"""Taylor polynomials against SymPy's series and mpmath."""

import mpmath as mp
import pytest
import sympy as sp

import shom_model as shom

t, h, b = sp.symbols("t h b", real=True)


@pytest.mark.parametrize(
    ("formula", "order"),
    [(sp.log(1 + sp.exp(t)), 6), (sp.log(sp.cosh(t)), 8), (sp.tan(t), 15), (sp.exp(-(t**2) / 2), 12)],
)
def test_exact_series(formula, order):
    wanted = sp.series(formula, t, 0, order + 1).removeO()
    assert sp.expand(shom.taylor(shom.Problem(formula, t), order, at=0) - wanted) == 0


@pytest.mark.parametrize(
    ("formula", "point", "order"),
    [
        (sp.sin(sp.exp(t)) / (1 + t**2), 0.5, 9),
        (sp.log(sp.erfc(t)), 30.0, 4),
        (sp.loggamma(t) * t**t, 2.5, 4),
        (sp.log(sp.cosh(t)), 20.0, 5),
    ],
)
def test_coefficients_about_a_float(formula, point, order):
    polynomial = shom.taylor(shom.Problem(formula, t), order, at=point).subs(t, point + h)
    with mp.workdps(50):
        wanted = mp.taylor(sp.lambdify(t, formula, "mpmath"), mp.mpf(point), order)
    found = [float(polynomial.coeff(h, k)) for k in range(order + 1)]
    assert found == pytest.approx([float(value) for value in wanted], rel=1e-12, abs=0)


def test_several_variables_keep_the_data_and_a_symbolic_anchor():
    x = shom.vector("x", 2)
    formula, anchor = x[0] * sp.exp(-b * x[1]) + sp.sin(x[0] + b), shom.vector("xbar", 2)
    along = formula.subs(dict(zip(x, anchor + h * (x - anchor), strict=True)), simultaneous=True)
    wanted = sum(along.diff(h, k).subs(h, 0) / sp.factorial(k) for k in range(4))
    assert sp.expand(shom.taylor(shom.Problem(formula, x, {b: [1, 2]}), 3) - wanted) == 0


def test_a_list_of_terms_and_a_row_index():
    assert shom.taylor(shom.Problem([sp.exp(t), t**3], t), 1, at={t: 0}) == [1 + t, 0]
    y, i = sp.IndexedBase("y"), sp.Symbol("i", integer=True)
    assert shom.taylor(shom.Problem(sp.exp(y[i] * t), t, {y: [1, 2]}), 1, at=0) == 1 + y[i] * t


def test_a_kink_allows_the_orders_below_it():
    problem = shom.Problem(abs(t) ** 3, t)
    assert shom.taylor(problem, 2, at=0) == 0
    with pytest.raises(shom.ModelError, match=r"no derivative of order 3 at \(0\).*or order 2"):
        shom.taylor(problem, 3, at=0)
    with pytest.raises(shom.ModelError, match="no single finite value"):
        shom.taylor(shom.Problem(sp.log(t), t), 1, at=0)


@pytest.mark.parametrize(
    ("order", "at", "words"),
    [
        (0, 0, "from 1 up"),
        (2.5, 0, "whole number"),
        (10**9, 0, "limit of 100"),
        (1, [1, 2], "2 values for 1"),
        (1, float("nan"), "holds nan"),
    ],
)
def test_bad_arguments(order, at, words):
    with pytest.raises(shom.OptionError, match=words):
        shom.taylor(shom.Problem(sp.exp(t), t), order, at)


def test_an_enormous_polynomial_is_refused():
    with pytest.raises(shom.ModelError, match="over 25,000 operations"):
        shom.taylor(shom.Problem(sp.log(sp.erfc(t)), t), 100, at=0.5)

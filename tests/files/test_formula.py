import math

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from shom_model.errors import ModelError
from shom_model.files.formula import parse_formula

x, y = sp.symbols("x y", real=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y*(1-exp[-y*x])", y * (1 - sp.exp(-y * x))),
        ("1 + 2*x^2", 1 + 2 * x**2),
        ("-x^2", -(x**2)),
        ("2^-x**y", 2 ** (-(x**y))),
        ("x/2/y - 1 - x", x / (2 * y) - 1 - x),
        ("x^0.5 + 1e-2", sp.sqrt(x) + sp.Rational(1, 100)),
        ("2 × x − π", 2 * x - sp.pi),
        ("max(x, 0) + ABS(y) + arctan(x)", sp.Max(x, 0) + abs(y) + sp.atan(x)),
        ("log10(x) + log(y, 3)", sp.log(x) / sp.log(10) + sp.log(y) / sp.log(3)),
        ("{dose rate} + `dose rate`", 2 * sp.Symbol("dose rate", real=True)),
    ],
)
def test_formulas(text, expected):
    assert parse_formula(text) == expected


@pytest.mark.parametrize("name", ["lambda", "E", "N", "I", "S", "beta", "gamma", "exp", "oo", "λ"])
def test_any_name_is_a_real_symbol(name):
    assert parse_formula(f"{name}*exp(x)") == sp.Symbol(name, real=True) * sp.exp(x)


def test_pi_gives_way_to_a_known_name():
    assert parse_formula("pi") == sp.pi
    assert parse_formula("pi", ["pi"]) == sp.Symbol("pi", real=True)


@given(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_a_number_keeps_every_digit(value):
    assert float(parse_formula(repr(value))) == value


@given(st.lists(st.tuples(st.sampled_from("+-*/"), st.integers(1, 9), st.integers(-2, 2)), max_size=6))
def test_precedence_equals_that_of_arithmetic(steps):
    terms = [1.0]
    for sign, base, exponent in steps:
        if sign in "+-":
            terms.append(base**exponent if sign == "+" else -(base**exponent))
        else:
            terms[-1] *= base ** (exponent if sign == "*" else -exponent)
    text = "1" + "".join(f"{sign}{base}^{exponent}" for sign, base, exponent in steps)
    assert math.isclose(parse_formula(text), sum(terms), rel_tol=1e-9, abs_tol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "character 1: it ends"),
        ("2x", r"character 2.*product with \*"),
        ("y = x", "character 3.*right-hand side"),
        ("1 + (x", "character 5.*never closed"),
        ("x.real", "character 2"),
        ("x²", r"x\^2"),
        ("1 + expp(x)", "character 5.*did you mean exp"),
        ("open('a')", "'open' is not a known function"),
        ("exp(x, y)", "takes 1 argument, not 2"),
        ("x/0", "character 2.*undefined"),
        ("sqrt(-1)", "not a real number"),
        ("(" * 500 + "x", "nested"),
        ("9^9^9^9", "range"),
        ("9999^9999", "range"),
        ("atan2(log(2, coth(9999)), pi)", "range|undefined"),
        ("log(erfc(1e300 - pi))", "range"),
        ("1e999999999", "range"),
        ("(2*x)^(9^9)", "range"),
        ("exp(9^9*log(2))", "range"),
        ("(9999^(9999*x))^(9999/x)", "range"),
        ("exp(exp(exp(exp(9))))", "range"),
    ],
)
def test_errors(text, message):
    with pytest.raises(ModelError, match=message):
        parse_formula(text)

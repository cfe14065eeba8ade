"""Which squares are found in a term, and which family "auto" takes."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import shom_model as shom
from shom_model.derivation.derive import _options
from shom_model.method.planning.choice import choose_surrogate, squares_in
from shom_model.problem.problem import instance_of

a, b, t, y, w, mixed, p = sp.symbols("a b t y w mixed p")
ROWS = np.linspace(0.5, 2, 66)
DATA = {t: ROWS, y: np.cos(ROWS), w: ROWS**2, mixed: ROWS - 1}
R = y - a * sp.exp(-b * t)


def problem_of(term, **more):
    used = sp.Tuple(*term) if isinstance(term, list) else term
    return shom.Problem(term, [a, b], {name: v for name, v in DATA.items() if used.has(name)} or None, **more)


def terms_of(problem):
    return instance_of(problem).terms


def assert_parts_add_up(terms):
    squares, (batch,) = squares_in(terms), terms.everything.batches()
    forms = batch.arguments(np.array([0.7, 1.3]))
    rest, *residuals = (batch.evaluate(0, forms, part)[()] for part in squares.functions)
    assert rest + squares.sign * sum(r**2 for r in residuals) == pytest.approx(batch.evaluate(0, forms)[()])


@pytest.mark.parametrize(
    ("term", "more", "count"),
    [
        (R**2, {}, 1),
        (R**2 / (2 * w**2), {}, 1),
        (sp.Abs(R) ** 2.0, {}, 1),
        (R**4, {}, 1),
        (R**2 / a**2 + sp.log(a), {}, 1),
        (w * (R**2 + 3 * (a * b - t) ** 2 + sp.cos(a)), {}, 2),
        (sp.Piecewise((R**2, t > 1), (mixed * -((a * b) ** 2), True)), {}, 1),
        ([(a * b - 1) ** 2, 3 * (sp.exp(a) - b) ** 2, sp.cos(a)], {}, 1),
        (p * R**2, {"parameters": {p: 2}}, 1),
        (-w * R**2, {"maximize": True}, 1),
        (p * R**2, {"parameters": {p: -2}}, 0),
        (R**2, {"maximize": True}, 0),
        (-(R**2), {}, 0),
        (mixed * R**2, {}, 0),
        (a * R**2, {}, 0),
        (sp.log(1 + R**2), {}, 0),
        (1 / (1 + a * b) ** 2, {}, 0),
    ],
    ids=lambda value: str(value)[:40],
)
def test_squares_of_the_right_sign_are_found(term, more, count):
    terms = terms_of(problem_of(term, **more))
    assert len(squares_in(terms).parts) == count
    assert_parts_add_up(terms)


FACTORS = st.sampled_from([1, -2, w, -w, mixed, a, a**2, b**-2])
TERMS = st.recursive(
    st.sampled_from([R**2, (a * b - t) ** 2, R**3, sp.sin(a + b)]),
    lambda parts: st.builds(lambda factor, first, second: factor * (first + second), FACTORS, parts, parts),
    max_leaves=4,
)


@settings(max_examples=20)
@given(TERMS, st.booleans())
def test_squares_and_rest_add_up_to_any_term(term, maximize):
    assert_parts_add_up(terms_of(problem_of(term + sp.cos(a * b * t), maximize=maximize)))


def wide(size, rows, term):
    x, features = shom.vector("x", size), shom.vector("f", size)
    return shom.Problem(term(features.dot(x), x[0]) ** 2, x, {features: np.ones((rows, size))})


@pytest.mark.parametrize(
    ("make", "options", "name", "reason"),
    [
        (lambda: problem_of(R**2), {}, "residual", "nonlinear residuals"),
        (lambda: problem_of(R**2), {"batch_size": 11}, "residual", "nonlinear residuals"),
        (lambda: problem_of(R**2), {"batch_size": 2}, "taylor", "batches"),
        (lambda: problem_of(R**2), {"batch_size": 11, "sampling": "uniform"}, "taylor", "batches"),
        (lambda: problem_of(R**2), {"constants": "certified"}, "taylor", "proven or given"),
        (lambda: problem_of(R**2), {"constants": 5.0}, "taylor", "proven or given"),
        (lambda: problem_of((y - a - b * t) ** 2 + sp.exp(a)), {}, "taylor", "linear"),
        (lambda: problem_of(sp.Max(0, y - a - b * t) ** 2), {}, "taylor", "linear"),
        (lambda: problem_of(sp.cosh(R)), {}, "taylor", "no square"),
        (lambda: wide(30, 5, lambda u, v: u * v - 1), {}, "taylor", "many variables"),
        (lambda: wide(10, 5000, lambda u, v: sp.exp(u) - 1), {}, "taylor", "one linear form"),
    ],
)
def test_auto_keeps_the_squares_where_they_help(make, options, name, reason):
    choice = choose_surrogate(terms_of(make()), _options(2, options))
    assert choice.name == name
    assert reason in choice.reason


@pytest.mark.parametrize(
    ("term", "options", "cause"),
    [
        (sp.cosh(R), {}, "has no square that is added"),
        (R**2, {"constants": "certified"}, "needs adaptive constants"),
        (R**2, {"constants": 1.0}, "needs adaptive constants"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_by_name(term, options, cause):
    with pytest.raises(shom.OptionError, match=f"surrogate='residual'.*{cause}"):
        shom.steps(problem_of(term), surrogate="residual", **options)

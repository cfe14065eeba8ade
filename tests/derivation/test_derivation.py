"""What a derivation says."""

import re
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from gallery import (
    CASES,
    FEATURES,
    LABELS,
    PAPER,
    derived,
    huber,
    kurtosis,
    of_one_form,
    ridge_logistic,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import lasso, logistic

import shom_model as shom
from shom_model.notation.latex import latex
from shom_model.notation.latex_vectors import Notation
from shom_model.problem.problem import instance_of


def words(derivation):
    return " ".join(str(derivation).split())


def test_logistic_loss_shows_the_sharp_constant_and_how_it_was_found():
    assert sp.sqrt(3) / 18 == 1 / (6 * sp.sqrt(3))
    assert r"= \frac{\sqrt{3}}{18}\,\left\|a\right\|^{3}" in derived("logistic").latex()
    text = words(derived("logistic"))
    assert "φ‴(t) = σ (1 − σ) (1 − 2 σ)" in text
    assert "at a zero of φ⁽⁴⁾(t) = σ (1 − σ) (1 − 6 σ + 6 σ²)" in text
    assert "log(2 − √3) ≈ −1.31696 √3/18 ≈ 0.096225 critical point" in text
    assert "−∞ 0 limit" in text


@pytest.mark.parametrize("name", ["kurtosis", "kurtosis at order 2"])
def test_kurtosis_shows_its_constant_and_that_the_sphere_is_not_convex(name):
    text = words(derived(name))
    for expected in (
        "= 24 ‖v‖⁴",
        "‖w‖² = 1",
        "a ball of radius 1",
        "lies below",
        "since a sphere is not convex",
    ):
        assert expected in text


@pytest.mark.parametrize("build", [ridge_logistic, kurtosis])
def test_500_variables_read_like_3(build):
    small, large = (str(shom.derive(build(columns), 2, **PAPER)) for columns in (3, 500))
    assert abs(len(large) - len(small)) < 40
    assert "_499" not in large
    assert "aᵀx" in large or "vᵀw" in large


def test_a_long_indexed_sum_is_a_dot_product():
    x, a, j = sp.IndexedBase("x"), sp.IndexedBase("a"), sp.Symbol("j", integer=True)
    term = sp.log(sp.cosh(sp.Sum(a[j] * x[j], (j, 0, 4_999)) - 1))
    text = words(shom.derive(shom.Problem(term, x, {a: np.ones((2, 5_000))}), 1))
    assert "f_i(x) = log(cosh(aᵀx − 1))" in text
    assert "= ‖a‖²" in text


def test_without_a_bound_it_says_so_and_goes_on():
    text = words(derived("poisson"))
    assert "No bound exists" in text
    assert "the solver refuses the problem" in text
    assert "and there is no Lipschitz bound." in text
    assert "The region lets t → ∞, and this grows past every number." in text
    assert "φ‴(t) = e^t" in text
    assert ". What is guaranteed" in text


@pytest.mark.parametrize(
    ("loss", "expected"), [(huber, "between its kinks"), (lambda t, y: abs(t - y), "proximal")]
)
def test_a_kink_is_named(loss, expected):
    assert expected in words(shom.derive(of_one_form(loss), 2))


def test_the_convex_rate_is_claimed_only_when_all_terms_are_renewed():
    assert "Not guaranteed here: the convex rate, since a step renews only some" in words(derived("logistic"))
    whole = words(shom.derive(ridge_logistic(), 2, constants="certified", batch_size=40))
    assert "The convex rate. With R" in whole
    assert "The superlinear rate. The gap" in whole
    assert "Not guaranteed" not in whole


def test_the_papers_rate_for_one_term_a_step_does_fail():
    x, one = sp.symbols("x one")
    problem = shom.Problem(one * x**2 / 2, x, {one: np.ones(10_000)})
    options = {"order": 1, "constants": 2.0, "sampling": "uniform", "batch_size": 1, "solver": "newton"}
    step = next(step for step in shom.steps(problem, [1.0], **options) if step.k == 999)
    assert problem.value(step.x) > 10 * (2 + 1) * 2 / 1000


def test_each_way_of_choosing_constants_has_its_verdict():
    assert "adaptive constants are not certified." in words(derived("defaults"))
    assert "Descent" not in words(derived("defaults"))
    assert "M = 3. That is enough." in words(derived("one variable"))  # the constant is 3/2 + √2
    assert "not proven to be enough" in words(shom.derive(CASES["one variable"][0](), 2, constants=2.9))
    assert "M_i = 3 L_i" in words(shom.derive(ridge_logistic(), 3, **PAPER | {"constants": "convex"}))


def test_the_other_families():
    assert "g_i(x) = T_i(x) + 1/24 M_i S_i s⁴" in words(derived("bounded"))
    text = words(derived("proximal"))
    assert "g_i(x) = f_i(x) + 1/2 M_i ‖x − x̄_i‖_B²" in text
    assert "Taylor" not in text


def test_only_the_kinks_that_occur_are_explained():
    text = words(derived("lasso"))
    assert "each of the 4 here" in text
    assert "−u ≤ v ≤ u" in text
    assert "∇ψ(x) = 0.02 sign(x)" in text
    assert "cone" not in text
    x = shom.vector("x", 4)
    text = words(shom.derive(of_one_form(huber, penalty=sp.sqrt(x.dot(x)) + sp.Max(x[0], x[1])), 1))
    assert "cone" in text
    assert "a maximum" in text
    assert "−u ≤ v ≤ u" not in text


def test_pieces_are_told_apart_by_plain_inequalities():
    assert "φ′(t) = {−1 if t < −1; t if −1 ≤ t ≤ 1; 1 if t > 1}" in words(derived("huber"))
    assert "φ″(t) = {1 if |t| ≤ 1; 0 if |t| > 1}" in words(derived("huber"))
    hinge = shom.derive(of_one_form(lambda t, y: sp.Max(0, t - y) ** 2), 1)
    assert "φ′(t) = {0 if t < 0; 2 t if t ≥ 0}" in words(hinge)


def test_an_absolute_value_does_not_split_a_markdown_table():
    text = shom.derive(of_one_form(lambda t, y: abs(y - 3) * sp.log(1 + t**2)), 2).markdown()
    assert r"\left\vert y - 3\right\vert" in text
    assert {line.count("|") for line in text.splitlines() if line.startswith("|")} == {4}


def test_bounded_iterates_are_claimed_only_with_a_reason():
    proviso = "provided that the iterates stay in a bounded set"
    assert "Stationarity. With" in words(derived("logistic"))  # strongly convex
    assert "Stationarity. With" in words(derived("lasso"))  # in a box
    assert f"Stationarity, {proviso}" in words(derived("huber"))


def test_a_printed_range_encloses_the_constants():
    low, high = map(float, re.search(r"(\S+) ≤ L_i ≤ (\S+)\.", words(derived("logistic"))).groups())
    constants = np.linalg.norm(FEATURES, axis=1) ** 3 / (6 * 3**0.5)
    assert 0.9999 * constants.min() < low <= constants.min()
    assert constants.max() <= high < 1.0001 * constants.max()


@pytest.mark.parametrize(
    ("loss", "penalty", "is_proven"),
    [
        (lambda t, y: sp.exp(t) - y * t, lasso(1), True),
        (huber, lambda x: sp.Max(x[0], x[1] ** 2), True),
        (lambda t, y: sp.log(1 + (t - y) ** 2), lasso(1), False),
        (lambda t, y: (y - 1) * t**2, lasso(1), False),
        (lambda t, y: sp.Min(t**2, 1), lasso(1), False),
        (lambda t, y: t**2, lasso(-1), False),
        (lambda t, y: t**2, lambda x: 100 * x[0] * x[1], False),
    ],
)
def test_convexity_is_claimed_only_where_it_holds(loss, penalty, is_proven):
    problem = of_one_form(loss, penalty=penalty(shom.vector("x", 4)))
    text = words(shom.derive(problem, 1, surrogate="proximal", sections="guarantees"))
    assert ("not proven to be convex" not in text) == is_proven


def test_its_own_letters_give_way_to_the_users():
    s, t, m = sp.symbols("s t M")
    text = words(shom.derive(shom.Problem(sp.cos(s * t - m), s, {t: [1, 2], m: [3, 4]}), 2))
    assert "φ(z) = cos(z)" in text
    assert "d = z − z̄" in text
    assert "1/6 C_i" in text


def test_bad_options_are_refused_as_solve_refuses_them():
    for arguments, message in (
        ({"order": 0}, "whole number"),
        ({"constant": "certified"}, "Did you mean `constants`"),
        ({"surrogate": "bounded"}, "odd"),
        ({"constants": [1, 2]}, "40 numbers"),
    ):
        with pytest.raises(shom.OptionError, match=message):
            shom.derive(ridge_logistic(), **arguments)
    with pytest.raises(shom.ModelError, match="Problem"):
        shom.derive("x**2", 2)


X, C = shom.vector("x", 30), shom.vector("c", 30)
NOTATION = Notation(instance_of(shom.Problem(X.dot(C), X, parameters={C: np.ones(30)})).layout)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (X.dot(X) / 2, r"\frac{1}{2}\,\|x\|^{2}"),
        (3 * sum(map(abs, X)), r"3\,\|x\|_1"),
        ((X - C).dot(X - C), r"\|x - c\|^{2}"),
        (sum(X), r"\sum_{j=0}^{29} x_{j}"),
        (sum(v**2 for v in X[1:]), r"\sum_{j=1}^{29} x_{j}^{2}"),
        (sum(abs(X[k + 1] - X[k]) for k in range(29)), r"\sum_{j=0}^{28} \left|x_{j} - x_{j + 1}\right|"),
        (X[0] ** 2 + X[2] ** 2 + X[4] ** 2, "x_{0}^{2} + x_{2}^{2} + x_{4}^{2}"),
        (X.dot(C) ** 2, r"\left(c^\top x\right)^{2}"),
    ],
)
def test_vector_notation(expression, expected):
    shown = latex(NOTATION.compact(expression))
    assert shown in (
        expected,
        expected.replace("x - c", "c - x"),
        expected.replace("x_{j} - x_{j + 1}", "x_{j + 1} - x_{j}"),
    )


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 29), min_size=1, max_size=29))
def test_a_part_of_a_vector_is_never_shown_as_the_whole(entries):
    shown = latex(NOTATION.compact(sum(X[k] * C[k] for k in entries)))
    assert r"\top" not in shown
    assert r"\sum" not in shown or (
        len(entries) == max(entries) - min(entries) + 1 and f"j={min(entries)}}}^{{{max(entries)}}}" in shown
    )


def test_a_problem_and_a_bound_display_in_a_notebook():
    problem = logistic(FEATURES, LABELS, lasso(0.5), lambda x: [v <= 1 for v in x], bounds=(0, None))
    shown = problem._repr_latex_()
    for part in (
        r"\sum_{i=1}^{40}",
        r"a^\top x",
        r"0.5\,\|x\|_1",
        r"x_{j} \le 1, \quad j = 0, \dots, 3",
        r"0 \le x",
    ):
        assert part in shown
    assert r"24\,\left\|v\right\|^{4}" in shom.lipschitz(kurtosis(), 3)._repr_latex_()
    assert derived("logistic")._repr_markdown_() == derived("logistic").markdown()


def test_heavy_libraries_load_on_first_use():
    program = (
        "import sys, shom_model as shom\n"
        "assert not {'matplotlib', 'pyomo', 'pandas', 'sklearn', 'latex2mathml'} & set(sys.modules)\n"
        "assert shom.plot.convergence and 'plot' in dir(shom) and not hasattr(shom, 'plots')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)

"""What `verify` proves, against closed forms and certified values, and what it must not prove."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hock_schittkowski import hock_schittkowski
from problems import NIST_MODELS, OPTIMA, curve_fit, labelled, lasso, logistic, nist_file, ridge_logistic

import shom_model as shom
from shom_model import Problem

x, y, p = sp.symbols("x y p")
R, TINY = sp.Rational, sp.Rational(1, 10**30)


def assert_holds(proof, best):
    assert proof.holds, proof.message
    for low, entry, high in zip(proof.lower, best, proof.upper, strict=True):
        assert R(low) <= entry <= R(high)
        assert high - low <= 1e-13 * (1 + abs(low))


@pytest.mark.parametrize("name", NIST_MODELS)
def test_nists_certified_values_round_the_box(name):
    columns, _, certified = nist_file(name)
    proof = shom.verify(curve_fit(NIST_MODELS[name], *columns, np.ones(len(certified))), certified)
    half_a_digit = 0.51 * 10 ** (np.floor(np.log10(np.abs(certified))) - 10)
    assert proof.holds
    assert (np.abs([proof.lower - certified, proof.upper - certified]) <= half_a_digit).all()


@pytest.mark.parametrize("units", [1.0, [1e-6, 1e5, 1.0, 1e3]])
def test_a_constrained_optimum_is_proven_in_any_units(units):
    problem, _, optimum = hock_schittkowski(71, units)
    proof = shom.verify(problem, np.array([1, 4.74299963, 3.82114998, 1.37940829]) / units)
    assert proof.holds
    assert not proof.is_global
    assert proof.objective == pytest.approx([optimum] * 2, rel=1e-8)


def test_logistic_regression_is_proven_global():
    problem = ridge_logistic("german.numer")
    proof = shom.verify(problem, shom.solve(problem))
    assert proof.is_global
    assert proof.objective[0] <= OPTIMA["german.numer"] <= proof.objective[1]
    assert proof.objective[1] - proof.objective[0] < 1e-11
    assert proof.distance < 1e-6


def test_the_zeros_of_a_lasso_are_exact():
    problem = logistic(*labelled("heart_scale"), lasso(0.02))
    proof = shom.verify(problem, shom.solve(problem))
    assert np.flatnonzero((proof.lower == 0) & (proof.upper == 0)).tolist() == [0, 3, 4, 9]
    assert proof.is_global
    assert proof.objective[0] <= 0.4629125304123256 <= proof.objective[1]


NEAREST = (x - 2) ** 2 + (y - R(1, 3)) ** 2
PROVEN = {
    "disc": (NEAREST, {"constraints": [x**2 + y**2 <= 1]}, [6 / sp.sqrt(37), 1 / sp.sqrt(37)], True),
    "circle": (NEAREST, {"constraints": [sp.Eq(x**2 + y**2, 1)]}, [6 / sp.sqrt(37), 1 / sp.sqrt(37)], False),
    "bound": (NEAREST, {"bounds": {x: (None, 1), y: (5, 5)}}, [1, 5], True),
    "barely slack": (NEAREST, {"bounds": {x: (None, 2 + 1e-12)}}, [2, R(1, 3)], True),
    "barely active": (NEAREST, {"constraints": [x <= 2 - R(1, 10**11)]}, [2 - R(1, 10**11), R(1, 3)], True),
    "maximum": (-NEAREST, {"maximize": True, "penalty": abs(x) + abs(y)}, [R(3, 2), 0], True),
    "l1 ball": (NEAREST, {"constraints": [abs(x) + abs(y) <= 1]}, [1, 0], True),
    "l1 on a bound": (NEAREST, {"penalty": abs(y), "bounds": {y: (0, None)}}, [2, 0], True),
    "fused": (NEAREST, {"penalty": 5 * abs(x - y)}, [R(7, 6)] * 2, True),
    "group": (NEAREST, {"penalty": 5 * sp.sqrt(x**2 + y**2)}, [0, 0], True),
    "tie of three": (sp.Max(x, y, 1 - x - y), {}, [R(1, 3)] * 2, True),
    "log penalty": (NEAREST, {"penalty": sp.log(1 + abs(y))}, [2, 0], False),
    "idle kink": (sp.Piecewise((NEAREST, abs(x - 2) < 1), (0, True)), {}, [2, R(1, 3)], False),
    "undefined piece": (sp.Piecewise((sp.log(-x), x < 0), (NEAREST, True)), {}, [2, R(1, 3)], False),
    "entropy": (x * sp.log(x) + y * sp.log(y), {"constraints": [sp.Eq(x + y, 1)]}, [R(1, 2)] * 2, True),
    "quadratic": (x**2 + x * y + y**2 - x, {}, [R(2, 3), R(-1, 3)], True),
    "indefinite": (x**2 + 3 * x * y + y**2 + x + y, {"bounds": {x: (0, 1), y: (0, 1)}}, [0, 0], False),
    "two wells": ((x**2 - 2) ** 2 + y**2, {}, [sp.sqrt(2), 0], False),
    "outside a disc": (NEAREST, {"constraints": [x**2 + y**2 >= 1]}, [2, R(1, 3)], False),
    "typed exponent": (x**1.234 - 1.234 * x + y**2, {}, [1, 0], True),
    "given exponent": (x**p - p * x + y**2, {"parameters": {p: 1.3}}, [1, 0], True),
    "cubic": (x**3 - 3 * x + y**2, {}, [1, 0], False),
    "cubic on a half-line": (x**3 - 3 * x + 1 / y + y, {"bounds": {x: (0, 9), y: (0, 9)}}, [1, 1], True),
    "pole": (x**2 + 1 / y + y, {}, [0, 1], False),
}


@pytest.mark.parametrize("name", PROVEN)
def test_closed_forms(name):
    objective, more, best, is_global = PROVEN[name]
    proof = shom.verify(
        Problem(objective, [x, y], **more), np.add(np.array(best, dtype=float), [2e-9, -1e-9])
    )
    assert_holds(proof, best)
    assert proof.is_global == is_global
    assert 1.9e-9 < proof.distance < 2.1e-9


def test_typed_numbers_are_not_rounded_when_the_formula_is_rewritten():
    problem = Problem(sp.log(sp.exp(1e17 * x)) + 0.01 * x + sp.log(sp.exp(-1e17 * x)) + x**2, x)
    assert_holds(shom.verify(problem, [0]), [R(-1, 200)])


@pytest.mark.parametrize("level", [0.1, 0.3])
@pytest.mark.parametrize(
    ("target", "optimum"),
    [
        (sp.sign, 0.25),
        (sp.Heaviside, 0.625),
        (lambda gap: sp.Piecewise((1, gap >= 0), (0, True)), 0.75),
        (lambda gap: sp.Piecewise((1, gap > 0), (0, True)), 0.5),
    ],
)
def test_a_threshold_inside_arithmetic_is_a_double_too(target, optimum, level):
    proof = shom.verify(Problem((x - target(p - level)) ** 2, x, {p: [level, 1.0, 1.0, 0.0]}), [optimum])
    assert proof.holds
    assert proof.distance < 1e-12


@pytest.mark.parametrize("repeats", [1, 100])  # few rows are written out, and many stay arrays
@pytest.mark.parametrize("level", [0.1, 0.3])  # as doubles, one is above its decimal and one below
@pytest.mark.parametrize(("test", "count"), [(sp.Ge, 2), (sp.Gt, 1), (sp.Eq, 1), (sp.Le, 19)])
def test_a_row_at_a_typed_threshold_takes_the_piece_that_the_solver_gives_it(test, count, level, repeats):
    term = sp.Piecewise(((x - 1) ** 2, test(p, level)), (x**2, True))
    problem = Problem(term, x, {p: [level, 1.0, *[0.0] * 18] * repeats})
    proof = shom.verify(problem, [count / 20])
    assert proof.holds
    assert proof.distance < 1e-12
    assert proof.objective == pytest.approx([problem.value([count / 20])] * 2)


REFUSED = {
    "saddle": (x**2 - y**2, {}, [0, 0], "saddle: the objective improves along a path in y"),
    "wrong kind": (x**2 + y**2, {"maximize": True}, [0, 0], "is a minimum"),
    "peano": ((y - x**2) * (y - 2 * x**2), {}, [0, 0], "singular, or too nearly so, in x."),
    "near peano": ((y - x**2) * (y - 2 * x**2), {}, [1e-5, 0], "Not proven"),
    "line": ((x + 2 * y - 1) ** 2, {}, [1, 0], "singular, or too nearly so, in x, y"),
    "curve": ((x * y - 1) ** 2, {}, [2, 0.5 + 1e-9], "singular, or too nearly so, in x, y"),
    "plateau": (y**2 - sp.exp(-(x**2)), {}, [40, 0], "singular, or too nearly so, in x."),
    "slow slope": (y**2 + sp.exp(-x), {}, [40, 0], "Not proven"),
    "flat piece": (y**2 + sp.Max(x, 0) ** 2, {}, [-1, 0], "singular, or too nearly so, in x."),
    "far": (NEAREST, {}, [0, 0], "moves x by 2"),
    "zero multiplier": (NEAREST, {"constraints": [x <= 2]}, [2, 1 / 3], "has a zero multiplier: x <= 2"),
    "wrong sign": (y**2 - x, {"bounds": {x: (0, 5)}}, [0, 0], "improves on leaving the bound x >= 0"),
    "twice": (x + y**2, {"constraints": [x >= 0, 2 * x >= 0]}, [0, 0], "so: x >= 0, 2*x >= 0"),
    "no gradient": (x + y**2, {"constraints": [x**2 <= 0]}, [1e-9, 0], "gradient of x**2 <= 0 vanishes"),
    "empty by rounding": (x + y**2, {"constraints": [x >= 1, x <= 1 - TINY]}, [1, 0], "dependent"),
    "no root by rounding": (y**2, {"constraints": [sp.Eq(x**2 + TINY, 0)]}, [1e-15, 0], "Not proven"),
    "a tenth": (x + y**2, {"constraints": [x <= 0.1], "bounds": {x: (0.1, 1)}}, [0.1, 0], "Not proven"),
    "no slack": ((x - 1) ** 2 + y**2, {"penalty": 2 * abs(x)}, [0, 0], "no slack: the kink of |x|"),
    "ridge": (x**2 + y**2, {"penalty": -abs(x)}, [0, 0], "leaving the kink of |x|"),
    "jump": (y**2 + sp.Piecewise((x**2, x >= 0), (x**2 - 1, True)), {}, [0, 0], "edge of a piece"),
    "edge of the domain": (y**2 + sp.sqrt(x), {"bounds": {x: (0, 1)}}, [0, 0], "sqrt(x)"),
    "undefined": (y**2 + sp.log(x), {}, [-1, 0], "log(x) is not shown to be finite"),
    "undefined times 0": (NEAREST + p * sp.log(-x), {"parameters": {p: 0}}, [2, 1 / 3], "log(-x)"),
    "undefined limit": (NEAREST, {"constraints": [sp.log(-x) <= 1]}, [2, 1 / 3], "log(-x)"),
    "overflow": (sp.exp(x) + y**2, {}, [1e300, 0], "Not proven"),
    "constant": (sp.S.One, {}, [0, 0], "singular, or too nearly so, in x, y"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_not_proven_says_why(name):
    objective, more, point, words = REFUSED[name]
    proof = shom.verify(Problem(objective, [x, y], **more), point)
    assert not proof
    assert words in proof.message
    assert not proof.is_global
    assert proof.distance == proof.objective[1] == proof.upper[0] == np.inf


def test_a_problem_past_the_limit_is_refused_and_a_wrong_point_is_an_error():
    v, k = sp.IndexedBase("v", shape=(3001,)), sp.Symbol("k")
    problem = Problem(shom.total(v[k] ** 2, {k: range(3001)}), v)
    assert (
        "3,001 variables and multipliers, and the limit is 3,000"
        in shom.verify(problem, np.zeros(3001)).message
    )
    with pytest.raises(shom.DataError, match="2 numbers, but there are 3001 variables"):
        shom.verify(problem, [1, 2])


def test_printed_numbers_are_rounded_outward_and_names_stay_text():
    v = sp.Symbol("<b>$")
    proof = pickle.loads(pickle.dumps(shom.verify(Problem((3 * v - 2) ** 2, v), {v: 0.6667})))
    head, _, line = repr(proof).splitlines()
    assert "unique global minimum lies within 3.4e-5" in head
    low, high = map(Fraction, line.partition("[")[2].strip("]").split(", "))
    assert low < Fraction(2, 3) < high
    assert r"\in \left[0.666666666666666" in proof._repr_html_()
    assert "<b>" not in proof._repr_html_() + shom.verify(Problem(v**3, v), [0])._repr_html_()

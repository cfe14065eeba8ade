"""Formulas over data, both written out and as arrays of doubles, against optima in exact fractions."""

import importlib

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import shom_model as shom
from shom_model import Problem

x, y, a, b, k = sp.symbols("x y a b k")
R = sp.Rational
VALUES = np.random.default_rng(0).uniform(1, 2, 21)
EXACT = [R(value) for value in VALUES]
MEAN = sum(EXACT) / len(EXACT)


@pytest.fixture(autouse=True, params=["written out", "arrays"])
def either_way(request, monkeypatch):
    if request.param == "arrays":
        monkeypatch.setattr(importlib.import_module("shom_model.proof.verify"), "_FEW_ENTRIES", 0)


def proven(problem, best):
    proof = shom.verify(problem, np.array(best, dtype=float) + 1e-9)
    assert proof.holds, proof.message
    for low, entry, high in zip(proof.lower, best, proof.upper, strict=True):
        assert R(low) <= entry <= R(high)
        assert high - low < 1e-10
    return proof


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_weighted_least_squares_with_a_variable_twice_in_its_form(storage):
    generator = np.random.default_rng(1)
    features, weights = (
        generator.normal(size=(21, 3)) * (generator.random((21, 3)) < 0.7),
        VALUES[::-1].copy(),
    )
    weights[3] = 0
    c = shom.vector("c", 3)
    term = (c[0] * x + c[1] * x + 0.1 * c[2] * y + y - b) ** 2
    problem = Problem(term, [x, y], {c: storage(features), b: VALUES}, weights=weights)
    design = sp.Matrix([[R(u) + R(v), R(w) / 10 + 1] for u, v, w in features])
    weighted = design.T * sp.diag(*map(R, weights))
    best = (weighted * design).solve(weighted * sp.Matrix(EXACT))
    proof = proven(problem, list(best))
    value = sum(R(w) * r**2 for w, r in zip(weights, design * best - sp.Matrix(EXACT), strict=True))
    assert proof.is_global
    assert R(proof.objective[0]) <= value / sum(map(R, weights)) <= R(proof.objective[1])


def test_sums_inside_functions_and_constraints():
    spread, level = shom.total((x - a) ** 2, {a: VALUES}), shom.mean(sp.exp(y) * a, {a: VALUES})
    best = [MEAN, -sp.log(MEAN)]
    assert proven(Problem(y - spread, [x, y], constraints=[level <= 1], maximize=True), best).is_global
    assert not proven(Problem(sp.log(spread) / level, [x, y], constraints=[sp.Eq(level, 1)]), best).is_global


def test_a_list_of_terms():
    proven(Problem([(x - 0.1) ** 2, (3 * x - 1) ** 2, x], x, weights=[1, 2, 3]), [R(46, 190)])


def test_the_median_is_proven_unless_it_is_a_range():
    assert proven(Problem(abs(x - a), x, {a: VALUES}), [sorted(EXACT)[10]]).is_global
    for point in (np.sort(VALUES[:20])[9], np.median(VALUES[:20])):
        assert not shom.verify(Problem(abs(x - a), x, {a: VALUES[:20]}), [point])


def test_hubers_loss_is_convex_but_a_truncated_one_is_not():
    data, r = {a: [*VALUES, 50.0]}, x - a
    huber = sp.Piecewise((r**2, abs(r) <= 2), (4 * abs(r) - 4, True))
    assert proven(Problem(huber, x, data), [MEAN + R(2, 21)]).is_global
    for outside, shift in ((4, 0), (4 * abs(r) - 5, R(2, 21))):
        loss = sp.Piecewise((r**2, abs(r) <= 2), (outside, True))
        assert not proven(Problem(loss, x, data), [MEAN + shift]).is_global


def test_one_concave_row_spoils_convexity():
    data = {a: [2, 1], b: [-1, 20]}
    assert not proven(Problem(b * sp.exp(a * x) - 9 * x, x, data), [0]).is_global
    assert proven(Problem(abs(b) * sp.exp(a * x) - 11 * x, x, data), [0]).is_global


def test_each_with_one_active_row_and_with_a_tie():
    def lowest(values):
        return Problem(x, x, constraints=[shom.each(x >= a, {a: values})])

    assert proven(lowest(VALUES), [max(EXACT)]).is_global
    message = shom.verify(lowest([*VALUES, VALUES.max()]), [VALUES.max()]).message
    assert f"x >= a (row {VALUES.argmax()}), x >= a (row 21)" in message
    assert not shom.verify(lowest(VALUES), [1.0])


def test_a_row_that_only_the_refined_point_breaks():
    problem = Problem((x - 1) ** 2, x, constraints=[shom.each(x >= a, {a: [0.0, 1.001]})])
    proof = shom.verify(problem, [1.01])
    assert proof.lower[0] == 1.001 or "holds only by rounding: x >= a (row 1)" in proof.message


def test_gathered_variables_under_a_chain_of_constraints():
    v = sp.IndexedBase("v", shape=(4,))
    fit = shom.total((v[k] - a) ** 2, {k: [0, 1, 2, 3, 3], a: [1, 4, 3, 5, 8]})
    problem = Problem(fit, v, constraints=[shom.each(v[k + 1] >= v[k], {k: range(3)})])
    assert proven(problem, [1, R(7, 2), R(7, 2), R(13, 2)]).is_global


def test_rows_that_have_only_a_limit():
    deviance = Problem(b * sp.log(b / x) + x, x, {b: [0, 1, 4]})
    proven(deviance, [R(5, 3)])
    proven(Problem((a**x - b) ** 2, x, {a: [0, 2], b: [1, 8]}), [3])
    proven(Problem((sp.sqrt(a * x) - b) ** 2, x, {a: [0, 1], b: [1, 3]}), [9])


def test_a_row_that_is_undefined_counts_unless_its_weight_is_zero():
    term, data = (x - 1) ** 2 + b * sp.log(x - a), {a: [0.0, 5.0], b: [0.0, 0.0]}
    assert not shom.verify(Problem(term, x, data), [1])
    proven(Problem(term, x, data, weights=[1, 0]), [1])


def test_terms_that_are_linear_or_constant():
    objective = shom.mean(a * x, {a: VALUES}) + shom.mean(a, {a: VALUES}) * x**2
    proven(Problem(objective, x), [R(-1, 2)])


def test_a_minimax_fit_with_typed_decimals():
    problem = Problem(y, [x, y], constraints=[shom.each(abs(x - 0.1 * a) <= y, {a: VALUES})])
    assert proven(problem, [(max(EXACT) + min(EXACT)) / 20, (max(EXACT) - min(EXACT)) / 20]).is_global

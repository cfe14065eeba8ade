"""Proven constants against mpmath, where rounding matters."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import shom_model as shom
from shom_model.intervals.eigenvalues import largest_eigenvalue
from shom_model.problem.problem import instance_of
from shom_model.surrogates.certified import block_constants, term_constants
from shom_model.surrogates.metric import Metric


def logistic(rows):
    x, a = shom.vector("x", rows.shape[1]), shom.vector("a", rows.shape[1])
    return shom.Problem(sp.log(1 + sp.exp(a.dot(x))) - a.dot(x) / 3, x, {a: rows})


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 6), st.integers(-250, 250))
def test_the_largest_eigenvalue_is_bounded_closely(seed, size, exponent):
    factor = np.random.default_rng(seed).normal(size=(size, size))
    matrix = factor @ factor.T * 10.0**exponent
    with mpmath.workdps(60):
        true = max(mpmath.eigsy(mpmath.matrix(matrix.tolist()), eigvals_only=True))
        assert true <= float(largest_eigenvalue(matrix)) <= true * (1 + 1e-12)


def test_a_wrong_guess_only_loosens_the_bound(monkeypatch):
    monkeypatch.setattr(np.linalg, "eigh", lambda _: (np.array([0.1, 0.2]), np.eye(2)))
    assert largest_eigenvalue(np.array([[2.0, 1.0], [1.0, 2.0]])) >= 3


@pytest.mark.parametrize("size", [4, 8, 9])
def test_constants_hold_in_an_ill_conditioned_metric(size):
    rows, matrix = np.random.default_rng(size).normal(size=(5, size)), linalg.hilbert(size)
    terms, weights = instance_of(logistic(rows)).terms, np.ones((5, 1))
    found = term_constants(terms, Metric(matrix), weights, 2)
    (together,) = block_constants([terms.everything], Metric(matrix), weights, 2)
    with mpmath.workdps(60):
        exact_rows = mpmath.matrix(rows.tolist())
        products = exact_rows * mpmath.inverse(mpmath.matrix(matrix.tolist())) * exact_rows.T / 5
        for k in range(5):
            assert products[k, k] <= float(found[k]) <= 1.1 * products[k, k]
        assert max(mpmath.eigsy(products, eigvals_only=True)) <= float(together)


def test_a_metric_that_rounding_swamps_is_refused():
    problem = logistic(np.random.default_rng(0).normal(size=(30, 12)))
    with pytest.raises(shom.OptionError, match="too close to singular"):
        shom.solve(problem, constants="certified", metric=linalg.hilbert(12))


def test_fewer_rows_than_variables_still_get_proven_constants():
    problem = logistic(np.random.default_rng(0).normal(size=(20, 200)))
    step = next(shom.steps(problem, constants="certified", solver="newton"))
    assert problem.value(step.x) < 0.99 * np.log(2)

"""Values, gradients and Hessians of random formulas, as a term and as a penalty, against mpmath."""

import mpmath as mp
import numpy as np
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import shom_model as shom
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.either_storage import dense

x, a, b = shom.vector("x", 2), shom.vector("a", 2), sp.Symbol("b", real=True)
UNARY = [
    *(sp.sin, sp.cos, sp.atan, sp.asinh, sp.tanh, sp.erf, sp.erfc, sp.Abs),
    lambda u: 1 / sp.cosh(u),
    lambda u: u**2,
    lambda u: 0.3 * u - 1.5,
    lambda u: sp.exp(-(u**2)),
    lambda u: sp.log(1 + sp.exp(u)),
    lambda u: sp.log(sp.cosh(u)),
    lambda u: 1 / (2 + sp.exp(-u)),
    lambda u: (1 + u**2) ** 0.37,
    lambda u: (2 + sp.sin(u)) ** b,
    lambda u: sp.loggamma(1 + u**2),
    lambda u: sp.Piecewise((u**3, (x[0] > -0.21) & (x[1] < b)), (-u, True)),
]
BINARY = [
    lambda u, v: u + v,
    lambda u, v: u - 2 * v,
    lambda u, v: u * v,
    lambda u, v: u / (1 + v**2),
    lambda u, v: sp.Max(u, v + 0.123, evaluate=False),
    lambda u, v: sp.log(1 + sp.exp(u) + 2 * sp.exp(v)),
    lambda u, v: (sp.exp(u) - 3) / (sp.exp(u) + sp.exp(v)),
]
LEAVES = [x[0], x[1], a.dot(x), b * a.dot(x), a.dot(x) - b, x[0] - x[1] / 3, sp.expand((b - a.dot(x)) ** 2)]


def formulas(depth):
    if not depth:
        return st.sampled_from(LEAVES)
    inner = formulas(depth - 1)
    return st.one_of(
        st.builds(lambda f, u: f(u), st.sampled_from(UNARY), inner),
        st.builds(lambda f, u, v: f(u, v), st.sampled_from(BINARY), inner, formulas(max(depth - 2, 0))),
    )


@settings(max_examples=40)
@given(formulas(2) | formulas(3), st.integers(0, 1000))
def test_derivatives_match_mpmath(formula, seed):
    point, row, (label, _) = np.random.default_rng(seed).uniform(-1, 1, (3, 2))
    function = sp.lambdify([*x, *a, b], formula, "mpmath")
    with mp.workdps(30):
        wanted = [
            float(mp.diff(lambda *v: function(*v, *map(mp.mpf, (*row, label))), point.tolist(), orders))
            for orders in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        ]
    (batch,) = instance_of(shom.Problem(formula, x, {a: [row], b: [label]})).terms.everything.batches()
    partials = batch.partials(point, 2)
    found = [batch.total(partials[()]), *batch.gradient(partials), *batch.hessian(partials).ravel()]
    np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)
    penalty = instance_of(shom.Problem(0, x, penalty=formula, parameters={a: row, b: label})).penalty.at(
        point
    )
    found = [*penalty.values, *penalty.gradient(np.ones(1)), *dense(penalty.hessian(np.ones(1))).ravel()]
    np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-10)

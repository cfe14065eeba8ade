"""Problems built around an optimum that is known exactly, and near misses that have none.

In coordinates u = M (x − x*), each limited u_i becomes c_i = u_i + bend · u_0², and the objective is a sum of
functions of one c_i or one free u_j. So what is optimal can be read off.
"""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import shom_model as shom

MISSES = {
    "flat saddle": lambda u, tiny: -tiny * u**2 - u**4,
    "inflection": lambda u, tiny: u**3,
    "slope": lambda u, tiny: u**3 + tiny * u,
    "line": lambda u, tiny: 0,
    "cusp": lambda u, tiny: -tiny * sp.Abs(u) - u**2,
    "weak kink": lambda u, tiny: sp.Abs(u) - (1 + tiny) * u - u**2,
    "step": lambda u, tiny: sp.Piecewise((u**2 + tiny, u >= 0), (u**2, True)),
}
SMOOTH = (
    lambda u: u**2 + u**3,
    lambda u: sp.exp(u) - u - 1,
    lambda u: 1 - sp.cos(u),
    lambda u: sp.log(1 + u**2),
)


def planted(seed, miss=None, tiny=0):
    """The problem, x*, the objective there, and a point near it."""
    generator = np.random.default_rng(seed)

    def number(low=1, high=9):
        return sp.Rational(int(generator.integers(low, high)), 7)

    kinds = ["free", *generator.choice(["free", "equality", "inequality", "kink"], generator.integers(0, 3))]
    kinds += [miss] if miss else []
    size, sign = len(kinds), int(generator.choice([1, -1]))
    x, best = shom.vector("x", size + 1), [*(number(-20, 20) for _ in kinds), sp.Rational(3, 4)]
    lower = sp.Matrix(np.tril(generator.integers(-2, 3, (size, size)), -1)) + sp.eye(size)
    u = lower * lower.T * (x - sp.Matrix(best))[:size, :]
    objective, constraints = number() + (x[size] - best[size]) * (number() + u[0]), [u[0] ** 2 <= number()]
    value = objective.subs(x[size], best[size])
    for j, kind in enumerate(kinds):
        c = u[j] + number(-9) * u[0] ** 2
        if kind == "free":
            objective += number() * SMOOTH[generator.integers(len(SMOOTH))](u[j])
        elif kind == "kink":
            objective += sp.Abs(c) + number(-6, 7) * c - c**2
        elif kind in MISSES:
            objective += MISSES[kind](u[j], tiny)
        else:
            objective += (-tiny if kind == "wrong sign" else number()) * c - c**2
            constraints.append(sp.Eq(c, 0) if kind == "equality" else c >= 0)
            constraints += [c <= -tiny] if kind == "infeasible" else []
    problem = shom.Problem(
        sign * objective, x, constraints=constraints, bounds={x[size]: (0.75, None)}, maximize=sign < 0
    )
    near = np.array(best, dtype=float) + generator.choice([0, 1e-12, 1e-7]) * generator.normal(size=size + 1)
    return problem, best, sign * value, near


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_box_holds_the_planted_optimum(seed):
    problem, best, value, near = planted(seed)
    proof = shom.verify(problem, near)
    assert proof.holds, proof.message
    for entry, low, high, given_entry in zip(best, proof.lower, proof.upper, near, strict=True):
        assert sp.Rational(low) <= entry <= sp.Rational(high)
        assert high - low < 1e-12
        assert abs(entry - sp.Rational(given_entry)) <= sp.Rational(proof.distance)
    assert sp.Rational(proof.objective[0]) <= value <= sp.Rational(proof.objective[1])
    assert not proof.is_global


@pytest.mark.parametrize("miss", [*MISSES, "wrong sign", "infeasible"])
@settings(max_examples=2)
@given(st.integers(0, 10**6), st.integers(3, 40))
def test_a_near_miss_is_never_proven(miss, seed, digits):
    problem, _, _, near = planted(seed, miss, sp.Rational(1, 10**digits))
    assert not shom.verify(problem, near).holds

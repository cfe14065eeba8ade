"""Poles and growth: what is refused, and in which words."""

import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.bounds import remainder
from shom_model.bounds.lipschitz import lipschitz

t, u, y = sp.symbols("t u y", real=True)
x, a = shom.vector("x", 6), shom.vector("a", 6)
FEATURES = np.random.default_rng(0).normal(size=(50, 6))


def test_poisson_on_all_of_space():
    problem = shom.Problem(sp.exp(a.dot(x)) - y * a.dot(x), x, {a: FEATURES, y: np.arange(50)})
    for _ in range(2):  # the second answer is the remembered one
        with pytest.raises(
            shom.BoundError, match=r"third derivative .* grows .* a·x → \+∞.*`bounds`.*adaptive"
        ):
            lipschitz(problem, 2)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (t**2 + 1e-30 / (t - sp.Rational(1, 3)), "pole"),
        (sp.tan(t), r"tan\(t\) has a pole, or may be undefined, near t = -?1.5708"),
        (sp.log(t - 5), "undefined"),
        (sp.atan(1 / t), "1/t has a pole"),
        (sp.atan2(t, -2), "undefined"),
        (sp.Piecewise((t**2, t > 0)), "undefined"),
        (abs(t) ** 1.5, "second derivative of the term grows .* near t = 0"),
    ],
    ids=str,
)
def test_singular_places_are_refused(term, message):
    with pytest.raises(shom.BoundError, match=message):
        lipschitz(shom.Problem(term, t, bounds={t: (-2, 2)}), 1)


def test_a_sphere_is_bounded_on_its_ball():
    with pytest.raises(shom.BoundError, match="pole"):
        lipschitz(shom.Problem(1 / (t**2 + u**2), [t, u], constraints=[sp.Eq(t**2 + u**2, 1)]), 1)


def test_a_narrow_spike_far_away_is_found():
    term = sp.cos(t) + sp.exp(-((1e4 * (t - 12345)) ** 2)) / 1000
    assert lipschitz(shom.Problem(term, t), 1).per_term[0] == pytest.approx(2e5, rel=0.01)


def test_a_spent_budget_leaves_a_looser_bound_that_still_holds(monkeypatch):
    monkeypatch.setattr(remainder, "OPERATIONS", 1)
    problem = shom.Problem(sp.log(1 + t**2), t, bounds={t: (-3, 3)})
    assert lipschitz(problem, 3).per_term[0] > 2 * 12


def test_a_bad_order_is_refused():
    with pytest.raises(shom.OptionError, match="order"):
        lipschitz(shom.Problem(sp.cos(t), t), 0)


@pytest.mark.parametrize("term", [sp.log(sp.sqrt(1 + t**2) + t), sp.log(sp.pi / 2 - sp.atan(t))], ids=str)
def test_cancellation_far_out_is_not_called_a_pole(term):
    with pytest.raises(shom.BoundError, match=r"could not be shown to have a value (as|near) t"):
        lipschitz(shom.Problem(term, t), 1)


def test_a_distant_pole_is_named_with_its_place():
    with pytest.raises(shom.BoundError, match="near t = 1000,"):
        lipschitz(shom.Problem(1 / (t**2 - 10**6), t, bounds={t: (0, None)}), 1)

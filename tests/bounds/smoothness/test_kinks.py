"""How many derivatives are continuous, and the words in which a kink is refused."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.bounds.lipschitz import lipschitz
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.problem.problem import instance_of

t, u, y, delta = sp.symbols("t u y delta", real=True)
x, a = shom.vector("x", 6), shom.vector("a", 6)
FEATURES = np.random.default_rng(0).normal(size=(50, 6))
SMOOTH = 4


def huber(residual, width, step=0):
    return sp.Piecewise(
        (residual**2 / 2, abs(residual) <= width), (width * (abs(residual) - width / 2) + step, True)
    )


def continuous(term, variables=(t, u), data=None, **options):
    kink = first_kink(instance_of(shom.Problem(term, variables, data, **options)), SMOOTH)
    return kink.continuous if kink else SMOOTH


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (sp.sign(t), -1),
        (sp.Piecewise((5, sp.Eq(t, 2)), (t**2, True)), -1),
        (sp.Piecewise((1, (t > 1) & (t < 1 + 1e-12)), (0, True)), -1),
        (huber(t, 1.345, 1e-11), -1),
        (huber(t, 1e-9, 1e-28), -1),
        (t**2 + 1e-20 * sp.Heaviside(t), -1),
        (1e8 + 1e-12 * sp.Heaviside(t), -1),
        (sp.cosh(sp.Piecewise((t**4 + 1e-9, t > 0), (0, True))), -1),
        ((1 + 1e-9 * sp.Heaviside(t)) * sp.exp(-1e-9 * sp.Heaviside(t)), -1),
        (1e-9 * sp.Heaviside(t) + sp.exp(-1e-9 * sp.Heaviside(t)), -1),
        (sp.Heaviside(t) * sp.exp(t) + sp.Heaviside(-t) * (1 + t), 1),
        (sp.exp(t + 1e-20 * abs(t)), 0),
        (abs(t), 0),
        (t**2 + 1e-20 * abs(t), 0),
        (sp.sqrt(abs(t - 1)), 0),
        (sp.Max(t, u), 0),
        (abs(sp.sin(t)), 0),
        (sp.sqrt(t**2 + u**2), 0),
        (huber(t, 1), 1),
        (huber(t, 1.345), 1),
        (huber(3 * t - 0.1, 1e6 / 7), 1),
        (huber(2 - t * sp.exp(u), 0.3), 1),
        (sp.Piecewise((t**2 / 2, t**2 <= 2), (sp.sqrt(2) * abs(t) - 1, True)), 1),
        (sp.Max(0, 1 - t) ** 2, 1),
        (sp.Max(0, 1 - t * u) ** 2 + sp.Min(0, u) ** 4, 1),
        (abs(t - 3) ** 1.5, 1),
        (sp.Piecewise((sp.exp(t) - 1, t < 0), (t, True)), 1),
        (abs(t) ** 3, 2),
        ((1 + abs(t)) * sp.exp(-abs(t)), 2),
        (sp.Piecewise((1 - (1 - (t / 4.685) ** 2) ** 3, abs(t) < 4.685), (1, True)), 2),
        (sp.Piecewise((t**2.5, t > 0), (0, True)), 2),
        ((t**2 + u**2) ** 1.5, 2),
        (sp.cos(abs(t)), SMOOTH),
        (abs(t**2 - t + 1), SMOOTH),
        (sp.sqrt(1 + t**2), SMOOTH),
    ],
    ids=str,
)
def test_the_number_of_continuous_derivatives(term, expected):
    assert continuous(term) == expected


def test_only_kinks_in_the_region_count():
    assert continuous(abs(t - y), t, {y: [-1.0, 5.0]}, bounds={t: (0, 4)}) == SMOOTH
    assert continuous(abs(t - y), t, {y: [-1.0, 3.0]}, bounds={t: (0, 4)}) == 0
    assert continuous(huber(t, 2), t, constraints=[t**2 <= 1]) == SMOOTH


def test_a_break_in_the_data_alone_is_no_kink():
    term = sp.Piecewise((sp.log(y) * sp.cos(t), y > 0), (abs(y) * t**2, True))
    found = lipschitz(shom.Problem(term, t, {y: [-3.0, math.e]}), 1)
    assert found.per_term == pytest.approx([6, 1])


def test_each_row_must_join_its_own_pieces():
    widths = np.random.default_rng(0).uniform(0.1, 9, 20_000)
    assert continuous(huber(t - y, delta), t, {y: widths[::-1], delta: widths}) == 1
    steps = np.where(np.arange(20_000) == 19_000, 1e-9, 0)
    kink = first_kink(instance_of(shom.Problem(huber(t, delta, y), t, {y: steps, delta: widths})), 2)
    assert kink.continuous == -1
    assert "row 19000" in kink.description


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (sp.Max(0, abs(t) - delta) ** 3, 2),
        (sp.Max(0, abs(t) - y) ** 3, 0),  # the last row's negative width bares the kink of |t|
        (sp.Piecewise((t**2, t < y), (y * abs(y), True)), -1),
    ],
    ids=str,
)
def test_many_rows_are_judged_by_the_signs_of_their_data(term, expected):
    widths = np.linspace(1, 2, 9000)
    assert continuous(term, t, {delta: widths, y: np.append(widths[1:], -1)}) == expected


def test_a_kink_in_a_list_names_its_term():
    kink = first_kink(instance_of(shom.Problem([sp.cos(t), t**2, abs(u - 2)], [t, u])), 1)
    assert (
        kink.description == "|u - 2| has no continuous first derivative at u - 2 = 0, in term 2 of the list."
    )


@pytest.mark.parametrize(
    ("term", "order", "expected"),
    [(huber(t, 1.345), 1, 1), (sp.Max(0, 1 - t) ** 2, 1, 2), (abs(t) ** 3, 2, 6)],
    ids=str,
)
def test_a_kinked_loss_works_up_to_its_order(term, order, expected):
    problem = shom.Problem(term, t)
    assert lipschitz(problem, order).formula == expected
    assert lipschitz(problem, order).per_term == pytest.approx([expected])
    with pytest.raises(shom.BoundError, match=f"highest order that is smooth enough is {order}"):
        lipschitz(problem, order + 1)


def test_the_message_names_the_smallest_guilty_part():
    term = sp.cos(a.dot(x)) + sp.exp(abs(a.dot(x) - y))
    with pytest.raises(shom.BoundError, match=r"^\|.*a·x.*\| has no continuous first derivative at .*a·x"):
        lipschitz(shom.Problem(term, x, {a: FEATURES, y: np.arange(50)}), 2)


def test_a_term_without_breaks_imports_nothing():
    script = """
import sys, sympy as sp, shom_model as shom
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.problem.problem import instance_of
t = sp.Symbol("t")
instance = instance_of(shom.Problem(sp.sqrt(1 + t**2) + sp.log(1 + sp.exp(t)), t, constraints=[t**4 <= 1]))
before = set(sys.modules)
assert first_kink(instance, 3) is None
assert not set(sys.modules) - before
assert "shom_model.bounds.smoothness.propagation" not in before
"""
    subprocess.run([sys.executable, "-c", script], check=True)

"""The reasons that a derivation gives, the methods that it names, and what it makes of several sums."""

import numpy as np
import pytest
import sympy as sp
from gallery import FEATURES, LABELS, PAPER, derived, error_rates, ridge_logistic, rosenbrock
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sparse_problems import H, loop_of_poses, pose_graph

import shom_model as shom
from shom_model.derivation.pieces import Cutter
from shom_model.method.step import surrogate_of
from shom_model.notation.cases import disjoint_cases
from shom_model.problem.problem import instance_of

x, y, z = sp.symbols("x y z", real=True)
c = sp.Symbol("c", positive=True)
W, A = shom.vector("w", 4), shom.vector("a", 4)
PROVEN = {"constants": "certified", "metric": "identity"}


def words(problem, order, sections=None, **options):
    return " ".join(str(shom.derive(problem, order, sections=sections, **options)).split())


def with_scale(term):
    return shom.Problem(term, x, parameters={c: 2})


HUBER = sp.Piecewise((x**2 / 2, abs(x) <= c), (c * abs(x) - c**2 / 2, True))
TUKEY = sp.Piecewise((c**2 / 6 * (1 - (1 - x**2 / c**2) ** 3), abs(x) <= c), (c**2 / 6, True))


@pytest.mark.parametrize(
    ("problem", "order", "expected"),
    [
        (rosenbrock, 1, "∈ [0, 4800] + [−1200, 400] + 2 = [−1198, 5202]"),
        (rosenbrock, 2, "2400 u ∈ [−4800, 4800]"),
        (lambda: shom.Problem(sp.sin(x), x), 2, "−1 ≤ cos(x) ≤ 1"),
        (lambda: shom.Problem(y * sp.sin(x) + sp.cos(2 * x), x, {y: [1, -3]}), 1, "|φ″(x)| ≤ |y| + 4"),
        (lambda: with_scale(HUBER), 1, "|x| ≤ c 1 1 |x| > c 0 0"),
        (lambda: with_scale(TUKEY), 1, "1, at x = 0 |x| > c 0 0"),
        (lambda: with_scale(x**2 / (c**2 + x**2)), 1, "sup|φ″(x)| = 2/c²"),
        (lambda: with_scale(HUBER), 2, "At x = c, φ″(x) jumps from 1 to 0."),
        (
            lambda: shom.Problem(x**4, x),
            2,
            "24 x The region lets x → ∞, and this is a polynomial of degree 1",
        ),
        (lambda: shom.Problem(x**4, x, bounds={x: (None, 0)}), 2, "lets x → −∞"),
    ],
)
def test_the_supremum_is_worked_by_hand(problem, order, expected):
    assert expected in words(problem(), order, "supremum")


def test_the_weights_of_several_forms_give_the_constant():
    text, frobenius = words(rosenbrock(), 1, ["taylor", "lipschitz"]), np.linalg.norm([5202, 800, 800, 200])
    assert "f(θ) − T(θ) = 1/2 ∂_u²φ(ξ) s_u² + ∂_u∂_vφ(ξ) s_u s_v + 1/2 ∂_v²φ(ξ) s_v²" in text
    assert "5202 |s_u|² + 1600 |s_u| |s_v| + 200 |s_v|²" in text
    assert f"s_u {frobenius**0.5:.3f}"[:-1] in text


@pytest.mark.parametrize(
    ("problem", "order", "options", "name"),
    [
        (lambda: shom.Problem(sp.sin(x), x), 1, {}, "is gradient descent"),
        (rosenbrock, 1, PROVEN, "projected gradient descent"),
        (ridge_logistic, 1, {}, "proximal gradient"),
        (ridge_logistic, 1, PAPER, "MISO"),
        (ridge_logistic, 2, {}, "Nesterov and Polyak's cubic regularisation"),
        (ridge_logistic, 1, {"surrogate": "proximal"}, "the proximal point method"),
        (error_rates, 1, {}, "moving balls"),
    ],
)
def test_the_classical_method_is_named(problem, order, options, name):
    assert name in words(problem(), order, "method", **options)


def holds(chain, value):
    numbers = [float(part.subs(x, value)) for part in chain[::2]]
    return all(sp.Rel(*numbers[k : k + 2], sign) for k, sign in enumerate(chain[1::2]))


LIMITS = st.tuples(st.sampled_from(["<", "<=", ">", ">="]), st.integers(-2, 2), st.booleans())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(LIMITS, min_size=1, max_size=3))
def test_cases_never_overlap_and_keep_their_values(limits):
    pieces = [
        ((k + 2) * x, sp.Rel(abs(x) if is_even else x, end, sign))
        for k, (sign, end, is_even) in enumerate(limits)
    ]
    term = sp.Piecewise(*pieces, (x**2, True), evaluate=False)
    assume(isinstance(term, sp.Piecewise))
    terms = instance_of(shom.Problem(term, x)).terms
    outer = terms.outer
    cut, cases = Cutter(outer, []).cases(outer.expression), disjoint_cases(term)
    for value in np.arange(-3, 3.5, 0.5):
        if all(len(chain) > 1 for _, where in cases for chain in where):
            found = [piece for piece, where in cases if where and all(holds(chain, value) for chain in where)]
            assert len(found) <= 1
            assert float((found or [cases[-1][0]])[0].subs(x, value)) == float(term.subs(x, value))
        if cut:
            t = terms.batch(range(1)).arguments(np.array([value]))[0][0]
            own = next(case for case in cut if t < case.end or (t == float(case.end) and case.is_closed))
            assert float(own.value.subs(outer.arguments[0], t)) == float(term.subs(x, value))


def test_sections_and_a_fragment():
    notes = shom.derive(ridge_logistic(), sections=["lipschitz", "derivatives"])
    assert notes.latex(fragment=True).count(r"\section{") == 2
    assert "document" not in notes.latex(fragment=True)
    assert "1. The derivatives" in str(notes)
    for sections, message in (("bounds", "'lipschitz'"), ([], "some of"), ("step", "`at`")):
        with pytest.raises(shom.OptionError, match=message):
            shom.derive(ridge_logistic(), sections=sections)
    with pytest.raises(shom.ShomError, match="4"):
        shom.derive(ridge_logistic(), at=[1, 2])


def test_the_formulas_as_sympy():
    notes = derived("logistic")
    ((t, form),) = notes.forms.items()
    assert notes.phi == sp.log(1 + sp.exp(t))
    assert sp.simplify(notes.derivatives[t, t, t] - notes.phi.diff(t, 3)) == 0
    assert len(form.free_symbols) == 9

    notes = shom.derive(rosenbrock(), 2, **PROVEN)
    solvers = surrogate_of(next(shom.steps(rosenbrock(), [-1.2, 1], **PROVEN)))
    values = {"u": 0.3, "v": 2, "ubar": -1.2, "vbar": 1, "M": shom.lipschitz(rosenbrock(), 2).per_term[0]}
    shown = notes.surrogate.subs({symbol: values[symbol.name] for symbol in notes.surrogate.free_symbols})
    assert float(shown) == pytest.approx(solvers.value(np.array([0.3, 2])))


def test_a_mean_in_a_constraint():
    notes = shom.derive(error_rates(), 2, **PROVEN)
    text = " ".join(str(notes).split())
    for expected in (
        "subject to f_2(w) ≤ 0.7",
        "subject to g_2(w) ≤ 0.7",
        "Sum 2 (alarms): the surrogate",
        "every iterate is feasible",
    ):
        assert expected in text
    assert "Stationarity." not in text
    assert r"\frac{1}{17}\sum_{i=1}^{17}" in error_rates()._repr_latex_().partition("subject to")[2]
    assert list(notes.formulas["alarms"].forms.values()) == [shom.vector("a", 2).dot(shom.vector("w", 2))]


def test_only_added_sums_get_a_surrogate_and_each_from_its_own_side():
    fit, spread = (
        shom.mean(sp.cos(A.dot(W) - y), {A: FEATURES, y: LABELS}),
        shom.mean(sp.sin(A.dot(W)), {A: FEATURES}),
    )
    problem = shom.Problem(3 * fit + spread**2, W, constraints=[spread >= 0.1, sp.Eq(fit, 0.5)])
    text = words(problem, 1, **PROVEN)
    assert "G_k(w) = 3 g_1(w) + ψ(w) subject to g_2(w) ≥ 0.1 f_1(w) = 0.5" in text
    assert "ψ(w) = f_2(w)²" in text
    assert "g_(2,i)(w) = T_(2,i)(w) − 1/2 M_(2,i)" in text
    text = words(shom.Problem(fit, W, constraints=[fit >= 0.1]), 1, "subproblem")
    assert "G_k(w) = g_1(w) subject to g̃_1(w) ≥ 0.1" in text
    assert "No sum is added" in words(shom.Problem(fit / (2 + spread), W), 2, "subproblem")


@pytest.mark.parametrize(
    "problem",
    [
        lambda: shom.Problem(sp.S(3), x, penalty=x**2),
        lambda: shom.Problem(W.dot(W), W, constraints=[shom.mean(sp.cos(A.dot(W)), {A: FEATURES}) <= 1]),
    ],
)
def test_a_constant_term_and_a_plain_objective_beside_a_sum(problem):
    page = shom.derive(problem(), 1, at=[0.1] * len(problem().variables), **PROVEN).html()
    assert "better than the start" in page


def test_each_is_one_line():
    rows = shom.each(A.dot(W) - y <= z, {A: FEATURES, y: LABELS})
    problem = shom.Problem(z + W.dot(W), [W, z], constraints=rows)
    assert "aᵀw − y ≤ z for each of the 40 rows of a, y" in words(problem, 2, "problem")
    assert "for each of the 40 rows" in problem._repr_latex_()


def test_a_pose_graph_is_derived_in_its_own_indices():
    problem, start = pose_graph(*loop_of_poses(80))
    text = words(problem, 2, at=start, surrogate="taylor")
    for expected in (
        "= X_j − X_i",
        "∑_(n=1)^N f_n(θ)",
        "X_0 = 0",
        "each term measures the step in its own forms",
    ):
        assert expected in text
    assert any(form.has(H) for form in shom.derive(problem, 1).forms.values())


@pytest.mark.parametrize(
    "term", [sp.Max(0, x - y) ** 2 + abs(x * y), 1 / (x**2 - 1), HUBER.subs(c, y**2 + 1)]
)
def test_no_sympy_source_is_quoted(term):
    with pytest.raises(shom.BoundError) as refusal:
        shom.lipschitz(shom.Problem(term, [x, y]), 2)
    assert not any(source in str(refusal.value) for source in ("**", "Abs(", "Max(", "Piecewise("))


def test_the_choice_of_the_surrogate_is_explained():
    notes = shom.derive(rosenbrock(), 1, surrogate="auto", metric="identity")
    text = " ".join(str(notes).split())
    for expected in (
        "keeps the squares, because",
        "g(θ) = T[r_1]² + 100 T[r_2]² +",
        "the Levenberg-Marquardt method",
    ):
        assert expected in text
    values = {"u": 0, "v": 2, "ubar": -1, "vbar": 1, "M": 3}
    shown = notes.surrogate.subs({symbol: values[symbol.name] for symbol in notes.surrogate.free_symbols})
    assert shown == 1 + 100 * (2 * 1 + 1) ** 2 + 3
    linear = shom.Problem((x - y) ** 2, x, {y: [1, 2]})
    assert "because the residuals are linear" in words(linear, 2, "surrogate", surrogate="auto")

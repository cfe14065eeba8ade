"""Standard errors against NIST's certified ones, statsmodels, mpmath and closed forms."""

import re

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import NIST_MODELS, curve_fit, nist_file
from scipy import sparse
from shared_data import shared_file
from shom_model.templates import linear, logistic, poisson, quantile, robust, softmax

import shom_model as shom

a, b, c, x, y, g = sp.symbols("a b c x y g")
GENERATOR = np.random.default_rng(0)
FEATURES = GENERATOR.normal(size=(60, 2)) * [1, 30]
DESIGN = sm.add_constant(FEATURES, prepend=False)
SCORES = DESIGN @ [0.8, -0.01, 0.3]
XS, YS = FEATURES[:, 0], SCORES + GENERATOR.normal(size=60) * (1 + abs(FEATURES[:, 0]))
WEIGHTS = GENERATOR.integers(1, 4, 60)
LINE = {x: XS, y: YS}
STRAIGHT = sm.OLS(YS, DESIGN[:, [0, 2]]).fit()
GLMS = {
    "linear": (linear, YS, sm.families.Gaussian()),
    "logistic": (logistic, 1.0 * (YS > 0), sm.families.Binomial()),
    "poisson": (poisson, GENERATOR.poisson(np.exp(SCORES)), sm.families.Poisson()),
}


def fitted(problem, start=None, kind=None, **options):
    return shom.statistics(problem, shom.solve(problem, start, **options), kind)


def table(values, features=FEATURES):
    return shom.Table({"x": features, "y": values})


@pytest.mark.parametrize("name", NIST_MODELS)
def test_nists_certified_errors(name):
    (ys, xs), _, certified = nist_file(name)
    text = shared_file(f"nist/{name}.dat").read_text()
    errors = [float(line.split()[5]) for line in re.findall(r"^\s*b\d+ =.*", text, re.MULTILINE)]
    found = fitted(curve_fit(NIST_MODELS[name], ys, xs, np.ones(len(errors))), certified * (1 + 1e-7))
    assert found.standard_errors == pytest.approx(errors, rel=1e-5, abs=0)
    assert found.residual_error == pytest.approx(float(re.search(r"Standard Deviation: +(\S+)", text)[1]))


@pytest.mark.parametrize("name", GLMS)
def test_both_kinds_match_statsmodels(name):
    template, values, family = GLMS[name]
    problem = template.build(table(values), l2=0)
    result, peer = shom.solve(problem), sm.GLM(values, DESIGN, family)
    usual = peer.fit(tol=1e-13, use_t=name == "linear")
    found = shom.statistics(problem, result)
    assert found.kind == ("least_squares" if name == "linear" else "likelihood")
    assert found.covariance == pytest.approx(usual.cov_params(), rel=1e-6)
    assert found.intervals(0.9) == pytest.approx(usual.conf_int(0.1), rel=1e-6)
    assert found.table().p_value.to_numpy() == pytest.approx(usual.pvalues, rel=1e-5)
    sandwich = peer.fit(tol=1e-13, cov_type="HC0").cov_params()
    assert shom.statistics(problem, result, "sandwich").covariance == pytest.approx(sandwich, rel=1e-6)


def test_the_normal_likelihood_of_a_line_to_maximise():
    problem = shom.Problem(
        -sp.log(c) - (y - a * x - b) ** 2 / (2 * c**2),
        [a, b, c],
        LINE,
        maximize=True,
        bounds={c: (0.1, None)},
    )
    errors = fitted(problem, [0, 0, 1], "likelihood").standard_errors
    assert errors == pytest.approx([*STRAIGHT.bse * np.sqrt(58 / 60), np.sqrt(STRAIGHT.ssr / 60 / 120)])


def test_weights_are_precisions_for_squares_and_counts_for_a_likelihood():
    problem, peer = linear.build(table(YS)).replace(weights=WEIGHTS), sm.WLS(YS, DESIGN, WEIGHTS)
    found = fitted(problem)
    assert [*found.standard_errors, found.residual_error**2] == pytest.approx(
        [*peer.fit().bse, peer.fit().scale]
    )
    assert fitted(problem, kind="sandwich").standard_errors == pytest.approx(peer.fit().HC0_se)
    in_term = fitted(shom.Problem(g * (y - a * x) ** 2, a, LINE | {g: WEIGHTS - 1}))
    used = WEIGHTS > 1
    assert in_term.standard_errors == pytest.approx(sm.WLS(YS[used], XS[used], WEIGHTS[used] - 1).fit().bse)
    _, counts, family = GLMS["poisson"]
    repeated = sm.GLM(counts.repeat(WEIGHTS), DESIGN.repeat(WEIGHTS, axis=0), family).fit(tol=1e-13)
    problem = poisson.build(table(counts, sparse.csr_array(FEATURES))).replace(weights=WEIGHTS)
    assert fitted(problem).standard_errors == pytest.approx(repeated.bse)


@settings(max_examples=6)
@given(st.integers(-8, 8), st.integers(-8, 8), st.sampled_from(["least_squares", "sandwich"]))
def test_errors_follow_the_units(x_power, y_power, kind):
    problem = shom.Problem((y - a * x - b) ** 2, [a, b], {x: XS * 10.0**x_power, y: YS * 10.0**y_power})
    expected = (STRAIGHT.HC0_se if kind == "sandwich" else STRAIGHT.bse) * 10.0 ** np.array(
        [y_power - x_power, y_power]
    )
    assert fitted(problem, kind=kind).standard_errors == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_parabola_in_years_keeps_its_digits():
    years = np.arange(2000.0, 2012)
    with mpmath.workdps(60):
        design, values = mpmath.matrix(np.vander(years, 3)), mpmath.matrix(YS[:12])
        inverse = (design.T * design) ** -1
        best = inverse * design.T * values
        expected = [
            float(mpmath.norm(values - design * best) * mpmath.sqrt(inverse[k, k] / 9)) for k in range(3)
        ]
    problem = shom.Problem((y - a * x**2 - b * x - c) ** 2, [a, b, c], {x: years, y: YS[:12]})
    assert fitted(problem, list(map(float, best))).standard_errors == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", ["least_squares", "sandwich", "likelihood"])
def test_what_the_data_cannot_tell_apart_is_named(kind):
    found = fitted(shom.Problem((y - a * b * x - c) ** 2 / 2, [a, b, c], LINE), [1, 2, 0], kind)
    slope, constant = {"least_squares": STRAIGHT.bse, "sandwich": STRAIGHT.HC0_se}.get(
        kind, STRAIGHT.bse / np.sqrt(STRAIGHT.scale)
    )
    assert found.standard_errors == pytest.approx([np.inf, np.inf, constant])
    assert "do not determine a, b:" in str(found)
    assert found.evaluate([a * b, a + b]).standard_error == pytest.approx([slope, np.inf])
    assert np.isfinite(found.covariance).sum() == 1


def test_a_column_that_is_the_sum_of_others_is_named():
    found = fitted(linear.build(table(YS, np.column_stack([FEATURES, FEATURES @ [0.1, 0.7], 0 * XS]))))
    assert found.marks == ("not identified",) * 4 + ("",)
    assert found.standard_errors[-1] == pytest.approx(sm.OLS(YS, DESIGN).fit().bse[-1])


@pytest.mark.parametrize(
    ("limit", "mark"), [({"bounds": {b: (2, None)}}, "on a bound"), ({"constraints": [b >= 2]}, "fixed by")]
)
def test_a_parameter_at_its_limit_is_marked_and_held(limit, mark):
    found = fitted(shom.Problem((y - a * x - b) ** 2, [a, b], LINE, **limit))
    assert found.standard_errors == pytest.approx([sm.OLS(YS - 2, XS).fit().bse[0], np.nan], nan_ok=True)
    assert re.search(rf"\n  b +2 +{mark}", str(found))


@pytest.mark.parametrize("kind", ["sandwich", "likelihood"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_curved_constraint_equals_its_parametrisation(kind, sign):
    def problem(slope, constant, variables, **more):
        term = sign * (y - slope * x - constant) ** 2
        return shom.Problem(term, variables, LINE, maximize=sign < 0, **more)

    on_circle = fitted(problem(a, b, [a, b], constraints=[a**2 + b**2 <= 0.25]), kind=kind)
    circle = [sp.cos(c) / 2, sp.sin(c) / 2]
    by_angle = fitted(problem(*circle, c), [0.3], kind).evaluate(circle)
    assert on_circle.standard_errors == pytest.approx(by_angle.standard_error)


def test_ridge_has_its_textbook_covariance_and_a_note():
    found = fitted(linear.build(table(YS), l2=0.5, intercept=False))
    hat = np.linalg.solve(FEATURES.T @ FEATURES + 30 * np.eye(2), FEATURES.T)
    variance = np.sum((YS - FEATURES @ hat @ YS) ** 2) / (60 - np.trace(FEATURES @ hat))
    assert found.covariance == pytest.approx(variance * hat @ hat.T)
    assert "penalty biases" in found.notes[0]


def test_a_ridge_inside_the_term_is_no_observation():
    inside = fitted(shom.Problem((y - a * x) ** 2 + a**2, a, LINE))
    apart = fitted(shom.Problem((y - a * x) ** 2, a, LINE, penalty=a**2), kind="sandwich")
    assert (inside.kind, inside.standard_errors) == ("sandwich", pytest.approx(apart.standard_errors))


def test_softmax_determines_only_differences_between_classes():
    classes = np.digitize(YS, [-0.5, 1])
    found, W = fitted(softmax.build(table(classes), l2=0)), sp.IndexedBase("W")
    errors = found.evaluate([W[k, j] - W[0, j] for k in (1, 2) for j in (0, 1)]).standard_error
    assert errors == pytest.approx(sm.MNLogit(classes, DESIGN).fit(disp=0).bse[:2].T.ravel())
    assert found.parameter_count == 6


def test_hubers_loss_has_the_sandwich_of_its_score():
    problem = robust.build(table(YS), scale=1)
    result = shom.solve(problem)
    residuals = YS - DESIGN @ result.x
    bread = np.linalg.inv(DESIGN.T @ (DESIGN * (abs(residuals) < 1.35)[:, None]))
    scores = DESIGN * residuals.clip(-1.35, 1.35)[:, None]
    assert shom.statistics(problem, result).covariance == pytest.approx(bread @ scores.T @ scores @ bread)
    assert np.isfinite(fitted(robust.build(table(YS)), robust.start(table(YS))).standard_errors).all()


def test_several_sums_a_list_and_a_second_residual_pool_their_rows():
    square, halves = (y - a * x - b) ** 2, [{x: XS[rows], y: YS[rows]} for rows in (slice(20), slice(20, 60))]
    pairs = {x: XS[:30], y: YS[:30], c: XS[30:], g: YS[30:]}
    for problem in (
        shom.Problem(sum(shom.total(square, half) for half in halves), [a, b]),
        shom.Problem([square.subs({x: u, y: v}) for u, v in zip(XS, YS, strict=True)], [a, b]),
        shom.Problem(square + (g - a * c - b) ** 2, [a, b], pairs),
    ):
        found = fitted(problem)
        assert [*found.standard_errors, found.degrees_of_freedom] == pytest.approx([*STRAIGHT.bse, 58])


def test_two_means_are_two_samples():
    objective = shom.mean((y - a) ** 2, {y: YS[:20]}) + 3 * shom.mean((y - b) ** 2, {y: YS[20:]})
    found = fitted(shom.Problem(objective, [a, b]), kind="sandwich")
    assert found.evaluate(a - b).standard_error ** 2 == pytest.approx(YS[:20].var() / 20 + YS[20:].var() / 40)
    assert "independent" in found.notes[0]


def test_text_labels_and_active_rows_of_each():
    frame = pd.DataFrame({"g": ["low", "mid", "top"] * 20, "y": YS + np.tile([0, 6, 3], 20)})
    level, k = sp.IndexedBase("level"), sp.Symbol("k", integer=True)
    rising = shom.each(level[k + 1] >= level[k], {k: range(2)})
    numbered = {g: np.arange(60) % 3, y: frame.y}
    found = fitted(shom.Problem((y - level[g]) ** 2, level, numbered, constraints=[rising]))
    pooled = sm.OLS(frame.y, np.eye(2)[1 * (frame.g != "low")]).fit()
    assert found.standard_errors == pytest.approx(pooled.bse.iloc[[0, 1, 1]].tolist())
    found = fitted(shom.Problem((y - level[g]) ** 2, level, frame))
    peer = sm.OLS.from_formula("y ~ g", frame).fit()
    assert found.evaluate(level["top"] - level["low"]) == pytest.approx(
        (peer.params.iloc[2], peer.bse.iloc[2])
    )
    new = pd.DataFrame({"g": ["top", "mid"]})
    assert found.evaluate(level[g], new).standard_error == pytest.approx(peer.get_prediction(new).se_mean)


@pytest.mark.parametrize("kind", ["least_squares", "sandwich"])
def test_a_level_for_each_of_many_groups(kind):
    """The Hessians are sparse here, and the constant repeats the levels."""
    generator, level = np.random.default_rng(1), sp.IndexedBase("level")
    groups, (xs, ys) = np.arange(660) % 220, generator.normal(size=(2, 660))
    found = fitted(
        shom.Problem((y - a * x - b - level[g]) ** 2, [a, b, level], {g: groups, x: xs, y: ys}), kind=kind
    )
    peer = sm.OLS(ys, np.column_stack([xs, np.eye(220)[groups]])).fit()
    expected = peer.HC0_se if kind == "sandwich" else peer.bse
    assert found.evaluate([a, b + level[0], b]).standard_error == pytest.approx([*expected[:2], np.inf])


def test_the_band_of_a_line():
    found, grid = fitted(shom.Problem((y - a * x - b) ** 2, [a, b], LINE)), np.linspace(-3, 3, 5)
    peer = STRAIGHT.get_prediction(sm.add_constant(grid, prepend=False))
    values, errors = found.evaluate(a * x + b, {x: grid})
    assert [*values, *errors] == pytest.approx([*peer.predicted_mean, *peer.se_mean])


MEAN_SQUARE = shom.mean((y - a * x) ** 2, LINE, name="misfit")


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: linear.build(table(YS), l1=0.1), {}, "ℓ1"),
        (lambda: shom.Problem((y - a * x - b) ** 2, [a, b], LINE, penalty=sp.sqrt(a**2 + b**2)), {}, "kink"),
        (
            lambda: shom.Problem(MEAN_SQUARE, [a, b], constraints=[abs(a) + abs(b) <= 0.1]),
            {},
            "constraint with",
        ),
        (lambda: quantile.build(table(YS)), quantile.OPTIONS, "continuous slope"),
        (lambda: shom.Problem(sp.log(MEAN_SQUARE), a), {}, "misfit stands inside a function"),
        (
            lambda: shom.Problem(MEAN_SQUARE, a, constraints=[shom.mean((a * x) ** 2, LINE) <= 0.01]),
            {},
            "active",
        ),
        (lambda: shom.Problem((a - 1) ** 2, a), {}, "has none"),
        (lambda: shom.Problem((y - a * x - b) ** 2, [a, b], {x: [1, 2], y: [3, 5]}), {}, "are 2 for 2"),
        (lambda: shom.Problem(sp.cosh(y - a), a, {y: YS}), {"kind": "least_squares"}, "no sum of squared"),
        (lambda: shom.Problem(MEAN_SQUARE / 2, a), {"kind": "likelihood"}, "misfit has a factor"),
        (lambda: shom.Problem(MEAN_SQUARE, a), {"kind": "robust"}, "must be one of"),
        (lambda: shom.Problem(sp.cosh(y - a), a, {y: YS}), {"callback": lambda _: True}, "ended as stopped"),
    ],
)
def test_where_the_errors_do_not_apply(problem, options, message):
    with pytest.raises(shom.ShomError, match=message):
        fitted(problem(), **options)


def test_the_result_of_other_data_is_refused():
    problem = shom.Problem((y - a * x) ** 2, a, LINE)
    with pytest.raises(shom.OptionError, match="other data"):
        shom.statistics(problem.replace(data={y: YS + 1}), shom.solve(problem))

"""Each template against scikit-learn, NIST or a planted answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import OPTIMA, nist_file
from scipy import optimize, special, stats
from shared_data import shared_file
from shom_model.templates import curve_fit, logistic, phase_retrieval, poisson, quantile, robust, softmax
from sklearn import linear_model
from sklearn.datasets import load_iris

import shom_model as shom


def columns(name, target=None):
    table = shom.read(shared_file(name))
    target = table.target_name(target)
    return table, table.matrix(exclude=target), table[target]


def solved(problem, start=None, **options):
    result = shom.solve(problem, start, **options)
    assert result.success
    return result


@pytest.mark.parametrize("name", ["heart_scale", "mushrooms.gz", "w1a.gz"])
def test_logistic_matches_scikit_learn(name):
    table, X, y = columns(f"libsvm/{name}")
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    margins = np.where(y == y.max(), 1, -1) * peer.decision_function(X)
    result = solved(logistic.build(table))
    expected = np.logaddexp(0, -margins).mean() + np.sum(peer.coef_**2) / (2 * len(y))
    assert result.objective == pytest.approx(expected, rel=1e-10)
    report = logistic.report(table, result)
    assert list(report["coefficients"].values()) == pytest.approx(peer.coef_[0], abs=1e-6)
    assert report["training_accuracy"] == peer.score(X, y)


def test_logistic_penalties_without_an_intercept():
    table, _, _ = columns("libsvm/heart_scale")
    ridge = solved(logistic.build(table, l2=1e-3, intercept=False))
    assert ridge.objective == pytest.approx(OPTIMA["heart_scale"], rel=1e-12)
    lasso = solved(logistic.build(table, l1=0.02, intercept=False))
    assert lasso.objective == pytest.approx(0.4629125304123256, rel=1e-10)
    assert np.flatnonzero(lasso.x == 0).tolist() == [0, 3, 4, 9]


@settings(max_examples=10)
@given(st.lists(st.text("abcé -"), min_size=2, max_size=2, unique=True) | st.just([7, -2.5]))
def test_the_label_that_sorts_last_is_positive(labels):
    low, high = sorted(labels)
    problem = logistic.build(shom.Table({"x": [1.0, -2.0], "y": [high, low]}), l2=0)
    assert problem.value([1, 0]) == pytest.approx(np.logaddexp(0, [-1, -2]).mean())


def test_softmax_matches_scikit_learn():
    X, y = load_iris(return_X_y=True)
    table = shom.Table({"x": X, "label": np.array(["a", "b", "c"])[y]})
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    loss = -special.log_softmax(peer.decision_function(X), axis=1)[np.arange(150), y].mean()
    result = solved(softmax.build(table))
    assert result.objective == pytest.approx(loss + np.sum(peer.coef_**2) / 300, rel=1e-10)
    report = softmax.report(table, result)
    assert report["intercept"] == pytest.approx(peer.intercept_ - peer.intercept_.mean(), abs=1e-6)
    assert report["coefficients"]["x3"] == pytest.approx(peer.coef_[:, 2], abs=1e-6)


@pytest.mark.parametrize("l2", [0, 0.1])
def test_poisson_matches_scikit_learn(l2):
    table, X, y = columns("tables/randhie.csv.gz", "mdvis")
    peer = linear_model.PoissonRegressor(alpha=l2, solver="newton-cholesky", tol=1e-12).fit(X, y)
    mean = peer.predict(X)
    expected = np.mean(mean - y * np.log(mean)) + l2 / 2 * peer.coef_ @ peer.coef_
    assert solved(poisson.build(table, "mdvis", l2=l2)).objective == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("level", "l1"), [(0.5, 0), (0.9, 0), (0.25, 10)])
def test_quantile_matches_scikit_learn(level, l1):
    table, X, y = columns("tables/engel.csv", "foodexp")
    peer = linear_model.QuantileRegressor(quantile=level, alpha=l1).fit(X, y)
    r = y - peer.predict(X)
    expected = np.maximum(level * r, (level - 1) * r).mean() + l1 * abs(peer.coef_).sum()
    result = solved(quantile.build(table, "foodexp", level, l1=l1), **quantile.OPTIONS)
    assert result.objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("name", "target"), [("engel", "foodexp"), ("stackloss", "stackloss")])
def test_huber_with_a_fitted_scale_matches_scikit_learn(name, target):
    table, X, y = columns(f"tables/{name}.csv", target)
    peer = linear_model.HuberRegressor(alpha=0, tol=1e-10, max_iter=1000).fit(X, y)
    expected = peer.scale_ * (1 + 2 * special.huber(1.35, (y - peer.predict(X)) / peer.scale_).mean())
    result = solved(robust.build(table, target), robust.start(table, target))
    assert expected * (1 - 1e-6) <= result.objective <= expected * (1 + 1e-12)


def test_huber_with_a_given_scale_matches_scipy():
    table, X, y = columns("tables/stackloss.csv", "stackloss")
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    peer = optimize.least_squares(
        lambda v: y - X @ v[:3] - v[3], np.zeros(4), loss="huber", f_scale=2.7, **tight
    )
    assert solved(robust.build(table, "stackloss", scale=2)).x == pytest.approx(peer.x, rel=1e-5)


def test_cauchy_is_the_maximum_likelihood_despite_gross_outliers():
    generator = np.random.default_rng(0)
    x = generator.normal(size=200)
    y = 3 * x - 1 + 0.1 * generator.normal(size=200) + 1e3 * (np.arange(200) < 40)
    table = shom.Table({"x": x, "y": y})
    result = solved(robust.build(table, loss="cauchy"), robust.start(table))
    assert result.x[:2] == pytest.approx([3, -1], abs=0.03)
    assert result.x[1:] == pytest.approx(stats.cauchy.fit(y - result.x[0] * x), abs=1e-4)


@pytest.mark.parametrize("magnitudes", [False, True])
def test_phase_retrieval_recovers_the_signal(magnitudes):
    generator = np.random.default_rng(1)
    sensing, signal = generator.normal(size=(160, 30)) * np.logspace(-1, 1, 30), generator.normal(size=30)
    table = shom.Table({"a": sensing, "y": abs(sensing @ signal) ** (1 if magnitudes else 2)})
    start = phase_retrieval.start(table, magnitudes=magnitudes)
    assert abs(np.corrcoef(sensing @ start, sensing @ signal)[0, 1]) > 0.7
    x = solved(phase_retrieval.build(table, magnitudes=magnitudes), start).x
    assert x * np.sign(x @ signal) == pytest.approx(signal, abs=1e-7)


@pytest.mark.parametrize("column", ["x", "lambda", "E", "N", "pi", "B1"])
def test_curve_fit_gives_nists_certified_values(column):
    (y, x), _, certified = nist_file("Misra1a")
    table = shom.Table({"y": y, column: x})
    given = {"model": f"b1*(1-exp(-b2*{column}^1))", "b2": 1e-4, "b1": 500}
    result = solved(curve_fit.build(table, **given), curve_fit.start(table, **given))
    report = curve_fit.report(table, result, **given)
    assert report["parameters"] == pytest.approx({"b1": certified[0], "b2": certified[1]}, rel=1e-7)
    assert report["residual_sum_of_squares"] == pytest.approx(1.2455138894e-01, rel=1e-9)


@pytest.mark.parametrize(
    ("template", "given", "message"),
    [
        (logistic, {}, "two classes, but 'y' has 3"),
        (logistic, {"target": "two", "l2": -1}, "at least 0"),
        (softmax, {"target": "one"}, "1 different value in"),
        (poisson, {}, "'y' is -1 in row 2"),
        (quantile, {"quantile": 50}, "between 0 and 1"),
        (robust, {"loss": "tukey"}, "huber or cauchy"),
        (robust, {"scale": 0}, "scale above 0"),
        (curve_fit, {}, "--set model="),
        (curve_fit, {"model": "a*tow", "a": 1}, "given for tow"),
        (curve_fit, {"model": "a*two", "a": 1, "b": 1}, "does not depend on b"),
        (curve_fit, {"model": "a*e^(-two)", "a": 1}, r"write exp\(\.\.\.\)"),
        (curve_fit, {"model": "a*two", "a": 1, "a.low": 0}, "NAME.min"),
        (curve_fit, {"model": "2*two"}, "no parameter"),
        (curve_fit, {"model": "a*Y", "a": 1}, "the column that it predicts"),
    ],
)
def test_refusals(template, given, message):
    with pytest.raises(shom.ShomError, match=message):
        template.build(shom.Table({"one": [1, 1, 1], "two": [0, 1, 0], "y": [2, -1, 3]}), **given)


def test_thousands_of_classes_are_refused_at_once():
    with pytest.raises(shom.DataError, match="8,000 classes"):
        softmax.build(shom.Table({"x": np.arange(40_000), "y": np.arange(40_000) % 8000}))

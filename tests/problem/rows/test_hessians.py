import numpy as np
import pytest
import sympy as sp
from problems import OPTIMA, labelled, logistic, ridge, seeded
from scikit_peer import logistic_regression
from scipy.special import expit

import shom_model as shom
from shom_model.method.planning import sum_plan
from shom_model.method.step import surrogate_of
from shom_model.problem.problem import instance_of
from shom_model.problem.rows import hessians
from shom_model.problem.rows.batch import Batch


@pytest.fixture(autouse=True)
def small_hessians_count_as_costly(monkeypatch):
    monkeypatch.setattr(hessians, "_LEAST_PRODUCTS", 0)


def whole_batch(problem):
    terms = instance_of(problem).terms
    return terms.batch(range(terms.count))


def logistic_hessian(features, x):
    margins = features @ x
    return features.T @ (features * (expit(margins) * expit(-margins))[:, None]) / len(features)


@pytest.fixture
def hessian_rows(monkeypatch):
    """How many rows each product for a Hessian takes."""
    rows, hessian = [], Batch.hessian

    def counted(batch, partials):
        rows.append(np.count_nonzero(np.broadcast_to(partials[0, 0], batch.count)))
        return hessian(batch, partials)

    monkeypatch.setattr(Batch, "hessian", counted)
    return rows


def test_a_sample_misses_no_rare_feature():
    features, labels = seeded(5000, 6)
    features[3:, 0] = 0
    batch, x = whole_batch(logistic(features, labels)), np.full(6, 0.1)
    found = hessians.sampled_hessian(0.1, batch, batch.partials(x, 2))
    ratios = np.linalg.eigvals(np.linalg.solve(logistic_hessian(features, x), found)).real
    assert ratios == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("distance", [1e-3, 3e-2, 1.0])
def test_a_correction_from_below_never_exceeds_the_hessian(distance, maximize):
    features, labels = seeded(300, 4)
    x, a, b = shom.vector("x", 4), shom.vector("a", 4), sp.Symbol("b")
    problem = shom.Problem(sp.cos(a.dot(x) - b), x, {a: features, b: labels}, maximize=maximize)

    def hessian(point):
        bends = np.cos(features @ point - labels) * (1 if maximize else -1)
        return features.T @ (features * bends[:, None]) / 300

    batch, old = whole_batch(problem), np.array([0.3, -0.5, 0.2, 0.9])
    correction = hessians.Correction(old, 0.05, from_below=True)
    found = correction.factor * hessian(old) + correction(batch, batch.partials(old + distance, 2))
    shortfall = np.linalg.eigvalsh(hessian(old + distance) - found)
    assert shortfall.min() > 0
    assert shortfall.max() < 0.1 * np.linalg.norm(features, 2) ** 2 / 300


def test_a_correction_that_cancels_is_refused():
    correction = hessians.Correction(np.zeros(2), 0.01)
    assert correction.applied(np.eye(2), np.diag([0.0, 1e-20 - 1])) is None
    assert correction.applied(np.eye(2), np.diag([0.0, -0.5])) == pytest.approx(np.diag([1, 0.5]))


def test_a9a_takes_fewer_hessians_than_newtons_method(hessian_rows):
    features, labels = labelled("a9a")
    result = shom.solve(logistic(features, labels, ridge(1 / len(labels))), solver="newton")
    assert result.success
    assert result.objective == pytest.approx(OPTIMA["a9a"], abs=1e-14)
    assert sum(hessian_rows) <= 7 * len(labels)


@pytest.mark.parametrize(
    "options", [{"surrogate": "taylor"}, {"batch_size": 9000}, {"constants": "certified"}, {"constants": 1.0}]
)
def test_other_options_keep_exact_hessians(options):
    features, labels = seeded(9000, 20)
    step = next(shom.steps(logistic(features, labels), **options))
    hessian = surrogate_of(step).polynomial.hessian(step.x)
    assert hessian == pytest.approx(logistic_hessian(features, np.zeros(20)), abs=1e-13)


@pytest.mark.parametrize("batch_size", [9000, 27_000])
def test_a_resumed_run_keeps_its_hessians_and_its_iterates(tmp_path, monkeypatch, hessian_rows, batch_size):
    monkeypatch.setattr(sum_plan, "chosen_batch_size", lambda *_, **__: batch_size)
    features, labels = seeded(27_000, 20)
    problem, path = logistic(features, labels, ridge(1e-3)), tmp_path / "run.npz"
    steps = list(shom.steps(problem, solver="newton"))
    assert sum(hessian_rows) < (steps[-1].epochs - 1) * len(labels)
    peer = logistic_regression(C=1e3 / len(labels), fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    assert steps[-1].result().x == pytest.approx(peer.fit(features, labels).coef_[0], rel=1e-8)
    for stop in (0, len(steps) - 3):
        shom.solve(problem, solver="newton", checkpoint=path, callback=lambda step, k=stop: step.k == k)
    resumed = [step.x for step in shom.steps(problem, solver="newton", checkpoint=path)]
    assert np.array_equal(resumed, [step.x for step in steps[-2:]])


def test_a_kept_hessian_hides_no_slight_saddle():
    """The last variable has no slope while it is 0, and the penalty just outweighs its curvature there."""
    features, labels = seeded(4500, 20)
    features, labels = np.vstack([features, features * np.append(np.ones(19), -1)]), np.tile(labels, 2)
    convex = shom.solve(logistic(features, labels, ridge(1e-2)), surrogate="taylor", solver="newton")
    bend = 1.0002 * (logistic_hessian(features, convex.x)[-1, -1] + 1e-2)
    problem = logistic(features, labels, lambda x: ridge(1e-2)(x) - bend / 2 * x[19] ** 2 + x[19] ** 4 / 10)
    result = shom.solve(problem, np.append(convex.x[:-1] * 0.999, 0), metric="identity")
    assert result.success
    assert result.objective < convex.objective - 1e-10


def test_separable_data_is_still_found_out():
    features, _ = seeded(9000, 20)
    features[:, 0] = np.arange(9000) < 5
    labels = np.where(features[:, 0] > 0, 1.0, seeded(9000, 20)[1])
    with pytest.warns(shom.ConvergenceWarning, match="no finite optimum"):
        assert shom.solve(logistic(features, labels), solver="newton").status == "unbounded"

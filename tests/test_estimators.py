import pickle

import numpy as np
import pytest
from scikit_peer import logistic_regression
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from shom_model.estimators import ShomICA, ShomLogisticRegression

X, Y = load_iris(return_X_y=True)


# The checks are about the interface, and one component takes a fraction of the time of all.
@parametrize_with_checks([ShomLogisticRegression(), ShomICA(1, kind="sub")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("labels", [np.array(["a", "b", "c"])[Y], Y == 1])
@pytest.mark.parametrize("parameters", [{"C": 0.1, "class_weight": "balanced"}, {"fit_intercept": False}])
def test_logistic_regression_matches_scikit_learn(labels, parameters):
    weights = np.arange(150) % 4
    ours = ShomLogisticRegression(**parameters).fit(sparse.csr_array(X), labels, weights)
    peer = logistic_regression(solver="newton-cholesky", tol=1e-12, **parameters)
    peer.fit(X.repeat(weights, axis=0), labels.repeat(weights))
    ours = pickle.loads(pickle.dumps(ours))
    assert ours.coef_ == pytest.approx(peer.coef_, abs=1e-6)
    assert ours.predict_proba(X) == pytest.approx(peer.predict_proba(X), abs=1e-7)
    assert ours.predict(X).tolist() == peer.predict(X).tolist()


def test_the_lasso_meets_its_optimality_conditions():
    model = ShomLogisticRegression(0.1, l1_ratio=1).fit(X, Y == 2)
    gradient, w = 0.1 * X.T @ (model.predict_proba(X)[:, 1] - (Y == 2)), model.coef_[0]
    assert 0 < np.count_nonzero(w) < 4
    assert gradient[w != 0] == pytest.approx(-np.sign(w[w != 0]))
    assert abs(gradient[w == 0]).max() < 1


def test_separable_data_without_a_penalty_warns():
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        ShomLogisticRegression(np.inf).fit(X, Y == 0)


def test_ica_unmixes_and_mixes_again_despite_a_repeated_channel():
    generator = np.random.default_rng(0)
    sources = np.column_stack([generator.uniform(size=2000), generator.laplace(size=2000)])
    signals = sources @ [[1, 2, 2], [1, -1, -1]] + 7
    model = ShomICA().fit(signals)
    found = model.transform(signals)
    assert abs(np.corrcoef(found.T, sources.T)[:2, 2:]).max(axis=0).min() > 0.995
    assert model.inverse_transform(found) == pytest.approx(signals)
    assert model.get_feature_names_out().tolist() == ["shomica0", "shomica1"]

"""The methods that the paper compares with, as iterators of their points."""

import itertools
import math
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning

from benchmarks.cases import Logistic
from benchmarks.fastica import fastica_step
from benchmarks.paper.traces import Point

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from scikit_peer import logistic_regression


def row_norms(case: Logistic) -> np.ndarray:
    return np.sqrt((case.features * case.features).sum(axis=1))


def saga_steps(case: Logistic, batch_size: int) -> tuple[float, float]:
    """1/(3 L) for the largest L of one term, and 1/L for the expected L of a batch.

    The paper states no step, so both a cautious and a long one are run.
    """
    count, gram = len(case.labels), case.features.T @ case.features
    single = row_norms(case).max() ** 2 / 4
    whole = np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)[-1] / (4 * count)
    share = (count - batch_size) / (batch_size * (count - 1))
    batch = share * single + (1 - share) * whole
    return float(1 / (3 * (single + case.strength))), float(1 / (batch + case.strength))


def minibatch_saga(case: Logistic, batch_size: int, step: float) -> Iterator[Point]:
    """Like SHOM it begins with a whole pass, and then draws a new uniform subset each step."""
    generator, (count, size) = np.random.default_rng(0), case.features.shape
    x, slopes = np.zeros(size), -case.labels / 2
    mean = case.features.T @ slopes / count
    for k in itertools.count(1):
        rows = generator.choice(count, batch_size, replace=False)
        features, labels = case.features[rows], case.labels[rows]
        fresh = -labels * special.expit(-labels * (features @ x))
        change = features.T @ (fresh - slopes[rows])
        x = x - step * (change / batch_size + mean + case.strength * x)
        mean, slopes[rows] = mean + change / count, fresh
        yield Point(1 + k * batch_size / count, x)


def scikit_learn_saga(case: Logistic, max_epochs: int) -> Iterator[Point]:
    """One term a step. It shows no iterates, so each point is a new fit with 15% more epochs."""
    strength, epochs = 1 / (case.strength * len(case.labels)), 0
    while epochs < max_epochs:
        epochs = min(math.floor(1.15 * epochs) + 1, max_epochs)
        model = logistic_regression(
            C=strength, fit_intercept=False, solver="saga", tol=0, max_iter=epochs, random_state=0
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(case.features, case.labels)
        yield Point(epochs, model.coef_.ravel(), restarted=True)


def fastica(white: np.ndarray, x: np.ndarray) -> Iterator[Point]:
    for passes in itertools.count(1):
        x = fastica_step(white, x)[1]
        yield Point(passes, x)

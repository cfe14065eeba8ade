"""scikit-learn estimators, over the templates `logistic`, `softmax` and `ica`."""

import warnings
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from shom_model.errors import DataError
from shom_model.method.result import Result
from shom_model.method.solve import steps
from shom_model.problem.problem import Problem
from shom_model.table import Table
from shom_model.templates import ica, logistic, softmax

__all__ = ["ShomICA", "ShomLogisticRegression"]


def _solve(estimator: Any, problem: Problem, start: Any, seed: int) -> Result:
    # Not `solve`, which swallows Ctrl-C: a grid search must stop, not go on with half a fit.
    options = {"order": estimator.order, "tol": estimator.tol, "max_epochs": estimator.max_epochs}
    for step in steps(
        problem, start, **{"seed": seed, "progress": False, **options, **(estimator.options or {})}
    ):
        last = step
    return last.result()


def _warn_unless_converged(results: list[Result]) -> None:
    if failed := [result for result in results if not result.success]:
        warnings.warn(f"{failed[0].status}: {failed[0].message}", ConvergenceWarning, stacklevel=3)


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


class ShomLogisticRegression(ClassifierMixin, BaseEstimator):
    """Logistic regression, multinomial for three or more classes, with `LogisticRegression`'s objective:

    C Σ weight_i loss_i + (1 − l1_ratio)/2 ‖w‖² + l1_ratio ‖w‖₁.

    Args:
        C: The inverse strength of the penalty; `numpy.inf` for none.
        l1_ratio: From 0, for ℓ2 alone, to 1, for ℓ1 alone.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        class_weight: None, "balanced", or a dict from labels to weights.
        order, tol, max_epochs: As for `shom.solve`.
        options: A dict of its other options.
        random_state: The seed of the partition into batches.

    Attributes:
        classes_: The labels, in sorted order.
        coef_: A row of coefficients for each class; with two classes, one row, for the second.
        intercept_: One for each row of `coef_`.
        n_iter_: The number of steps, as an array of one.
        result_: The solver's `Result`.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        order: int = 2,
        tol: float = 1e-8,
        max_epochs: float = 3000,
        options: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.order = order
        self.tol = tol
        self.max_epochs = max_epochs
        self.options = options
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _weights(self, y: np.ndarray, sample_weight: Any) -> np.ndarray:
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != y.shape or weights.min() < 0 or not weights.any():
            raise DataError(f"sample_weight must be {len(y)} weights, none negative and not all zero.")
        classes, labels = np.unique(y, return_inverse=True)
        if self.class_weight == "balanced":
            totals = np.bincount(labels, weights)
            return weights * totals.sum() / (np.count_nonzero(totals) * np.where(totals, totals, 1)[labels])
        return weights * compute_class_weight(self.class_weight, classes=classes, y=y)[labels]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X`, dense or sparse, and their labels `y`."""
        check_scalar(self.C, "C", Real, min_val=0, max_val=np.inf, include_boundaries="right")
        check_scalar(self.l1_ratio, "l1_ratio", Real, min_val=0, max_val=1)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        weights = self._weights(y, sample_weight)
        if not weights.all():  # a class without weight would need an intercept of −∞
            X, y, weights = (values[np.flatnonzero(weights)] for values in (X, y, weights))
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise DataError("At least two classes are needed, but the data with weight hold only one class.")

        table = Table({"x": X, "y": labels}, target="y")
        template, strength = logistic if len(classes) == 2 else softmax, 1 / (self.C * weights.sum())
        penalties = {"l1": strength * self.l1_ratio, "l2": strength * (1 - self.l1_ratio)}
        problem = template.build(table, intercept=self.fit_intercept, **penalties).replace(weights=weights)
        result = _solve(self, problem, None, _seed(self.random_state))
        _warn_unless_converged([result])

        rows = 1 if len(classes) == 2 else len(classes)
        self.classes_, self.result_, self.n_iter_ = classes, result, np.array([result.iterations])
        self.coef_ = result.x[: rows * X.shape[1]].reshape(rows, -1).copy()
        self.intercept_ = result.x[-rows:].copy() if self.fit_intercept else np.zeros(rows)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of each class; with two classes, the log-odds of the second."""
        check_is_fitted(self, "coef_")
        scores = validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, computed without underflow."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return special.log_expit(np.column_stack([-scores, scores]))
        return special.log_softmax(scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """For each row, the probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)]


class ShomICA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Independent component analysis by deflation, for flat and peaked sources alike.

    Args:
        n_components: By default as many as the rank of the centred data.
        n_dimensions: The principal directions kept by the whitening; by default 10, or `n_components`
            if that is more. `FastICA` keeps `n_components`.
        contrast: "logcosh", "exp" or "kurtosis".
        alpha: The slope in log cosh(alpha t)/alpha, from 1 to 2.
        kind: The sources to look for: "both", "sub" or "super" (Gaussian).
        n_init: The random starts for each component and kind.
        order, tol, max_epochs: As for `shom.solve`.
        options: A dict of its other options.
        random_state: The seed of the starts.

    Attributes:
        components_: The sources are `(X - mean_) @ components_.T`, and have variance 1.
        mixing_: The matrix that turns the sources back into centred signals.
        mean_: The mean of each column of `X`.
        n_iter_: The most steps that a component took.
        results_: The solver's `Result` for each component.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_dimensions: int | None = None,
        contrast: str = "logcosh",
        alpha: float = 1.0,
        kind: str = "both",
        n_init: int = 1,
        order: int = 2,
        tol: float = 1e-8,
        max_epochs: float = 3000,
        options: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.n_dimensions = n_dimensions
        self.contrast = contrast
        self.alpha = alpha
        self.kind = kind
        self.n_init = n_init
        self.order = order
        self.tol = tol
        self.max_epochs = max_epochs
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`, which has a row for each sample. `y` is ignored."""
        for name in ("n_components", "n_dimensions", "n_init"):
            if getattr(self, name) is not None or name == "n_init":
                check_scalar(getattr(self, name), name, Integral, min_val=1)
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        seed = _seed(self.random_state)
        report = ica.run(
            Table(X, source="X"),
            lambda problem, start: _solve(self, problem, start, seed),
            components=self.n_components or ica.whiten(X, self.n_dimensions or X.shape[1])[2].shape[1],
            contrast=self.contrast,
            alpha=self.alpha,
            kind=self.kind,
            dimensions=self.n_dimensions,
            starts=self.n_init,
            seed=seed,
        )
        _warn_unless_converged(report["results"])
        self.components_, self.mixing_, self.mean_ = report["unmixing"], report["mixing"], report["mean"]
        self.results_, self.n_iter_ = report["results"], max(r.iterations for r in report["results"])
        return self

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def transform(self, X: Any) -> np.ndarray:
        """The sources."""
        check_is_fitted(self, "components_")
        return (validate_data(self, X, dtype=np.float64, reset=False) - self.mean_) @ self.components_.T

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The signals that these sources make."""
        check_is_fitted(self, "components_")
        return check_array(X, dtype=np.float64) @ self.mixing_.T + self.mean_

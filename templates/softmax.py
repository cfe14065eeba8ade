"""Softmax (multinomial logistic) regression for any number of classes.

Minimise  mean [log Σ_k exp(s_k) − s_y] + l2/2 ‖W‖² + l1 ‖W‖₁,  where s = W a + c are the scores of the
classes in sorted order, and y is the row's class. l2 is 1/N unless l1 or l2 is given.
"""

from typing import Any

import numpy as np
import sympy as sp
from scipy import special

import shom_model as shom

MOST_CLASSES = 1000
"""Each class adds a score to the formula, and the work grows with their square."""


def build(
    table: shom.Table,
    target: str | None = None,
    l2: float | None = None,
    l1: float = 0,
    intercept: bool = True,
) -> shom.Problem:
    target = table.target_name(target)
    features = table.matrix(exclude=target)
    kinds, labels = np.unique(table[target], return_inverse=True)
    if len(kinds) < 2 or len(kinds) > max(20, len(table) / 2):
        raise shom.DataError(
            f"{target!r} has {len(kinds)} different value{'s' * (len(kinds) > 1)} in {len(table)} rows, "
            "so it does not hold classes. Check the target."
        )
    if len(kinds) > MOST_CLASSES:
        raise shom.DataError(
            f"{target!r} has {len(kinds):,} classes, and softmax takes at most {MOST_CLASSES:,}. Check the "
            "target, or merge the rare classes. For a count or a measurement, use poisson or linear."
        )
    if l2 is None:
        l2 = 0 if l1 else sp.Rational(1, len(table))
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")

    W, a, c = sp.IndexedBase("W"), sp.IndexedBase("a"), sp.IndexedBase("c")
    j, k, y = sp.symbols("j k y", integer=True)
    columns, classes = (j, 0, features.shape[1] - 1), (k, 0, len(kinds) - 1)
    score = sp.Sum(W[k, j] * a[j], columns) + (c[k] if intercept else 0)
    penalty = l2 * sp.Sum(W[k, j] ** 2, columns, classes) / 2 + l1 * sp.Sum(abs(W[k, j]), columns, classes)
    if intercept:
        # Adding one number to every intercept changes nothing. This picks those that sum to 0, at no cost.
        penalty += sp.Sum(c[k], classes) ** 2 / 2
    return shom.Problem(
        sp.log(sp.Sum(sp.exp(score), classes)) - score.subs(k, y),
        variables=[W, c] if intercept else [W],
        data={a: features, y: labels},
        penalty=penalty,
        likelihood=True,
    )


def report(
    table: shom.Table, result: shom.Result, target: str | None = None, intercept: bool = True
) -> dict[str, Any]:
    target = table.target_name(target)
    classes = np.unique(table[target])
    W, c = result["W"].reshape(len(classes), -1), result["c"] if intercept else np.zeros(len(classes))
    predicted = classes[np.argmax(table.matrix(exclude=target) @ W.T + c, axis=1)]
    return {
        "classes": classes,
        "training_accuracy": np.mean(predicted == table[target]),
        "intercept": c,
        "coefficients": dict(zip(table.features(exclude=target), W.T, strict=True)),
    }


def class_names(classes: Any) -> list[str]:
    return [name if isinstance(name, str) else f"{name:.15g}" for name in np.asarray(classes).tolist()]


def names(table: shom.Table, target: str | None = None, intercept: bool = True) -> list[str]:
    target = table.target_name(target)
    classes, features = class_names(np.unique(table[target])), table.features(exclude=target)
    slopes = [f"{name}: {feature}" for name in classes for feature in features]
    return slopes + [f"{name}: intercept" for name in classes] * intercept


def defaults(table: shom.Table, l1: float = 0) -> dict[str, Any]:
    return {"l2": 0 if l1 else "1/N"}


def log_probabilities(table: shom.Table, report: dict[str, Any]) -> np.ndarray:
    coefficients = report["coefficients"]
    scores = table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]
    return special.log_softmax(scores, axis=1)


def predict(table: shom.Table, report: dict[str, Any]) -> dict[str, np.ndarray]:
    """The likeliest class, and the probability of each."""
    classes, logs = np.array(report["classes"]), log_probabilities(table, report)
    headings = [f"probability[{name}]" for name in class_names(classes)]
    return {"prediction": classes[logs.argmax(axis=1)]} | dict(zip(headings, np.exp(logs.T), strict=True))


def log_likelihood(table: shom.Table, report: dict[str, Any], target: str | None = None) -> np.ndarray:
    observed = np.searchsorted(report["classes"], table[table.target_name(target)])
    return log_probabilities(table, report)[np.arange(len(table)), observed]

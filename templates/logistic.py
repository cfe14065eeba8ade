"""Logistic regression for two classes, with ℓ2 and ℓ1 penalties.

Minimise  mean log(1 + exp(−b (a·w + c))) + l2/2 ‖w‖² + l1 ‖w‖₁,  where b is +1 for the label that sorts
last and −1 for the other. l2 is 1/N unless l1 or l2 is given.
"""

from typing import Any

import numpy as np
import sympy as sp
from scipy import special

import shom_model as shom


def build(
    table: shom.Table,
    target: str | None = None,
    l2: float | None = None,
    l1: float = 0,
    intercept: bool = True,
) -> shom.Problem:
    target = table.target_name(target)
    features, labels = table.matrix(exclude=target), table[target]
    classes = np.unique(labels)
    if len(classes) != 2:
        raise shom.DataError(
            f"Logistic regression needs two classes, but {target!r} has {len(classes)}: "
            f"{', '.join(map(repr, classes[:5].tolist()))}{', …' * (len(classes) > 5)}. "
            "Check the target; the softmax template takes more classes."
        )
    if l2 is None:
        l2 = 0 if l1 else sp.Rational(1, len(table))
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    b, c, j = sp.symbols("b c j")
    columns = (j, 0, features.shape[1] - 1)
    score = sp.Sum(a[j] * w[j], columns) + (c if intercept else 0)
    return shom.Problem(
        sp.log(1 + sp.exp(-b * score)),
        variables=[w, c] if intercept else [w],
        data={a: features, b: np.where(labels == classes[1], 1.0, -1.0)},
        penalty=l2 * sp.Sum(w[j] ** 2, columns) / 2 + l1 * sp.Sum(abs(w[j]), columns),
        likelihood=True,
    )


def report(
    table: shom.Table, result: shom.Result, target: str | None = None, intercept: bool = True
) -> dict[str, Any]:
    target = table.target_name(target)
    classes, w, c = np.unique(table[target]), result["w"], result["c"] if intercept else 0.0
    is_second = table.matrix(exclude=target) @ w + c > 0
    return {
        "classes": classes,
        "training_accuracy": np.mean(is_second == (table[target] == classes[1])),
        "intercept": c,
        "coefficients": dict(zip(table.features(exclude=target), w, strict=True)),
    }


def names(table: shom.Table, target: str | None = None, intercept: bool = True) -> list[str]:
    return [*table.features(exclude=table.target_name(target)), *["intercept"] * intercept]


def defaults(table: shom.Table, l1: float = 0) -> dict[str, Any]:
    return {"l2": 0 if l1 else "1/N"}


def log_odds(table: shom.Table, report: dict[str, Any]) -> np.ndarray:
    coefficients = report["coefficients"]
    return table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]


def predict(table: shom.Table, report: dict[str, Any]) -> dict[str, np.ndarray]:
    """The likelier class, and the probability of the class that sorts last."""
    classes, scores = np.array(report["classes"]), log_odds(table, report)
    return {"prediction": classes[(scores > 0).astype(int)], "probability": special.expit(scores)}


def log_likelihood(table: shom.Table, report: dict[str, Any], target: str | None = None) -> np.ndarray:
    signs = np.where(table[table.target_name(target)] == report["classes"][1], 1, -1)
    return special.log_expit(signs * log_odds(table, report))

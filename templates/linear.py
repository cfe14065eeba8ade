"""Linear regression by least squares, with ℓ2 (ridge) and ℓ1 (lasso) penalties.

Minimise  mean (y − a·w − c)²/2 + l2/2 ‖w‖² + l1 ‖w‖₁.
"""

from typing import Any

import numpy as np
import sympy as sp

import shom_model as shom


def build(
    table: shom.Table, target: str | None = None, l2: float = 0, l1: float = 0, intercept: bool = True
) -> shom.Problem:
    target = table.target_name(target)
    features, values = table.matrix(exclude=target), table.numbers(target)
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    y, c, j = sp.symbols("y c j")
    columns = (j, 0, features.shape[1] - 1)
    residual = y - sp.Sum(a[j] * w[j], columns) - (c if intercept else 0)
    return shom.Problem(
        residual**2 / 2,
        variables=[w, c] if intercept else [w],
        data={a: features, y: values},
        penalty=l2 * sp.Sum(w[j] ** 2, columns) / 2 + l1 * sp.Sum(abs(w[j]), columns),
    )


def report(
    table: shom.Table, result: shom.Result, target: str | None = None, intercept: bool = True
) -> dict[str, Any]:
    features = table.features(exclude=table.target_name(target))
    return {
        "intercept": result["c"] if intercept else 0.0,
        "coefficients": dict(zip(features, result["w"], strict=True)),
    }


def names(table: shom.Table, target: str | None = None, intercept: bool = True) -> list[str]:
    return [*table.features(exclude=table.target_name(target)), *["intercept"] * intercept]


def predict(table: shom.Table, report: dict[str, Any]) -> np.ndarray:
    coefficients = report["coefficients"]
    return table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]

"""Quantile regression; by default the median, or least absolute deviations.

Minimise  mean max(q r, (q − 1) r) + l2/2 ‖w‖² + l1 ‖w‖₁,  where r = y − a·w − c and q is the quantile.
"""

from typing import Any

import numpy as np
import sympy as sp

import shom_model as shom

# The loss has a kink, so it has no Taylor polynomial. The proximal surrogate keeps it as it is.
OPTIONS = {"surrogate": "proximal"}


def build(
    table: shom.Table,
    target: str | None = None,
    quantile: float = 0.5,
    l2: float = 0,
    l1: float = 0,
    intercept: bool = True,
) -> shom.Problem:
    target = table.target_name(target)
    features = table.matrix(exclude=target)
    if not 0 < quantile < 1:
        raise shom.OptionError(f"The quantile must lie between 0 and 1, not at {quantile:g}.")
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    y, c, q, j = sp.symbols("y c q j")
    columns = (j, 0, features.shape[1] - 1)
    residual = y - sp.Sum(a[j] * w[j], columns) - (c if intercept else 0)
    return shom.Problem(
        sp.Max(q * residual, (q - 1) * residual),
        variables=[w, c] if intercept else [w],
        data={a: features, y: table.numbers(target)},
        penalty=l2 * sp.Sum(w[j] ** 2, columns) / 2 + l1 * sp.Sum(abs(w[j]), columns),
        parameters={q: quantile},
    )


def report(
    table: shom.Table, result: shom.Result, target: str | None = None, intercept: bool = True
) -> dict[str, Any]:
    names = table.features(exclude=table.target_name(target))
    return {
        "intercept": result["c"] if intercept else 0.0,
        "coefficients": dict(zip(names, result["w"], strict=True)),
    }


def names(table: shom.Table, target: str | None = None, intercept: bool = True) -> list[str]:
    return [*table.features(exclude=table.target_name(target)), *["intercept"] * intercept]


def predict(table: shom.Table, report: dict[str, Any]) -> np.ndarray:
    coefficients = report["coefficients"]
    return table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]

"""Poisson regression for counts, with the logarithmic link.

Minimise  mean [exp(t) − y t] + l2/2 ‖w‖² + l1 ‖w‖₁,  where t = a·w + c is the log of the expected count.
"""

from typing import Any

import numpy as np
import sympy as sp
from scipy import special

import shom_model as shom


def build(
    table: shom.Table, target: str | None = None, l2: float = 0, l1: float = 0, intercept: bool = True
) -> shom.Problem:
    target = table.target_name(target)
    features, counts = table.matrix(exclude=target), table.numbers(target)
    if counts.min() < 0:
        row = np.argmax(counts < 0)
        raise shom.DataError(
            f"A count cannot be negative, but {target!r} is {counts[row]:g} in row {row + 1}."
        )
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    y, c, j = sp.symbols("y c j")
    columns = (j, 0, features.shape[1] - 1)
    t = sp.Sum(a[j] * w[j], columns) + (c if intercept else 0)
    return shom.Problem(
        sp.exp(t) - y * t,
        variables=[w, c] if intercept else [w],
        data={a: features, y: counts},
        penalty=l2 * sp.Sum(w[j] ** 2, columns) / 2 + l1 * sp.Sum(abs(w[j]), columns),
        likelihood=True,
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
    """The expected count."""
    coefficients = report["coefficients"]
    return np.exp(table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"])


def log_likelihood(table: shom.Table, report: dict[str, Any], target: str | None = None) -> np.ndarray:
    counts, expected = table.numbers(table.target_name(target)), predict(table, report)
    return special.xlogy(counts, expected) - expected - special.gammaln(counts + 1)

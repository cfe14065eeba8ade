"""Linear regression that outliers do not pull away: Huber's loss, or Cauchy's.

With z = (y − a·w − c)/s, minimise the mean of one of these, plus l2/2 ‖w‖² + l1 ‖w‖₁:

    huber    s + s H(z),  where H(z) is z² up to |z| = threshold, and goes on as a straight line
    cauchy   log s + log(1 + z²),  which all but ignores gross outliers, and is not convex

The scale s of the residuals is fitted too, unless `scale` gives it.
"""

from typing import Any

import numpy as np
import sympy as sp

import shom_model as shom


def build(
    table: shom.Table,
    target: str | None = None,
    loss: str = "huber",
    threshold: float = 1.35,
    scale: float | None = None,
    l2: float = 0,
    l1: float = 0,
    intercept: bool = True,
) -> shom.Problem:
    target = table.target_name(target)
    features, values = table.matrix(exclude=target), table.numbers(target)
    if min(l1, l2) < 0:
        raise shom.OptionError("The penalties l1 and l2 must be at least 0.")
    if threshold < 1 or (scale is not None and scale <= 0):
        raise shom.OptionError("The threshold must be at least 1, and the scale above 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    y, c, j = sp.symbols("y c j")
    s, k = sp.symbols("s k", positive=True)
    columns = (j, 0, features.shape[1] - 1)
    z = (y - sp.Sum(a[j] * w[j], columns) - (c if intercept else 0)) / s
    losses = {
        "huber": s + s * sp.Piecewise((z**2, abs(z) <= k), (2 * k * abs(z) - k**2, True)),
        "cauchy": sp.log(s) + sp.log(1 + z**2),
    }
    if loss not in losses:
        raise shom.OptionError(f"The loss must be {' or '.join(losses)}, not {loss!r}.")
    return shom.Problem(
        losses[loss],
        variables=[w] + [c] * intercept + [s] * (scale is None),
        data={a: features, y: values},
        penalty=l2 * sp.Sum(w[j] ** 2, columns) / 2 + l1 * sp.Sum(abs(w[j]), columns),
        # Where most rows fit exactly, the best scale is 0, and z would be 0/0.
        bounds={s: (1e-9 * spread(values), None)} if scale is None else None,
        parameters={k: threshold} | ({} if scale is None else {s: scale}),
    )


def spread(values: np.ndarray) -> float:
    return float(np.median(abs(values - np.median(values))) or np.std(values) or 1)


def start(
    table: shom.Table, target: str | None = None, scale: float | None = None, intercept: bool = True
) -> dict[str, float]:
    values = table.numbers(table.target_name(target))
    return ({"c": np.median(values)} if intercept else {}) | ({"s": spread(values)} if scale is None else {})


def report(
    table: shom.Table,
    result: shom.Result,
    target: str | None = None,
    scale: float | None = None,
    intercept: bool = True,
) -> dict[str, Any]:
    names = table.features(exclude=table.target_name(target))
    return {
        "scale": result["s"] if scale is None else scale,
        "intercept": result["c"] if intercept else 0.0,
        "coefficients": dict(zip(names, result["w"], strict=True)),
    }


def names(
    table: shom.Table, target: str | None = None, scale: float | None = None, intercept: bool = True
) -> list[str]:
    features = table.features(exclude=table.target_name(target))
    return [*features, *["intercept"] * intercept, *["scale"] * (scale is None)]


def predict(table: shom.Table, report: dict[str, Any]) -> np.ndarray:
    coefficients = report["coefficients"]
    return table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]

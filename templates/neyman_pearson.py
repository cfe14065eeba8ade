"""Classification with a limit on one kind of error, after Neyman and Pearson.

Minimise the mean logistic loss on the `positive` class plus l2/2 ‖w‖², with the mean loss on the other class
at most `limit`. At most limit / log 2 of that class are then false alarms. By default the positive class is
the label that sorts last, and l2 is 1/N.
"""

from typing import Any

import numpy as np
import sympy as sp

import shom_model as shom


def _classes(table: shom.Table, target: str, positive: str | None) -> tuple[Any, Any]:
    """The negative label and the positive one."""
    classes = np.unique(table[target]).tolist()
    if len(classes) != 2:
        raise shom.DataError(f"This template needs two classes, but {target!r} has {len(classes)}.")
    spellings = [{str(label), *([] if isinstance(label, str) else [f"{label:g}"])} for label in classes]
    if positive is not None and not any(str(positive) in own for own in spellings):
        raise shom.OptionError(f"`positive` must be {classes[0]!r} or {classes[1]!r}, not {positive!r}.")
    first, last = classes
    return (last, first) if str(positive) in spellings[0] else (first, last)


def build(
    table: shom.Table,
    target: str | None = None,
    limit: float = 0.2,
    positive: str | None = None,
    l2: float | None = None,
) -> shom.Problem:
    target = table.target_name(target)
    features, is_positive = (
        table.matrix(exclude=target),
        table[target] == _classes(table, target, positive)[1],
    )
    if limit <= 0 or (l2 is not None and l2 < 0):
        raise shom.OptionError("`limit` must be above 0, and the penalty l2 at least 0.")

    w, a = sp.IndexedBase("w"), sp.IndexedBase("a")
    c, j = sp.symbols("c j")
    columns = (j, 0, features.shape[1] - 1)
    score = sp.Sum(a[j] * w[j], columns) + c
    misses = shom.mean(sp.log(1 + sp.exp(-score)), {a: features[is_positive]}, name="misses")
    alarms = shom.mean(sp.log(1 + sp.exp(score)), {a: features[~is_positive]}, name="alarms")
    ridge = (sp.Rational(1, len(table)) if l2 is None else l2) * sp.Sum(w[j] ** 2, columns) / 2
    return shom.Problem(misses, [w, c], penalty=ridge, constraints=[alarms <= limit])


def start(table: shom.Table, limit: float = 0.2) -> dict[str, float]:
    """An intercept at which the loss on the other class is half its limit."""
    return {"c": min(float(np.log(np.expm1(min(limit, 2) / 2))), 0.0)}


def report(
    table: shom.Table, result: shom.Result, target: str | None = None, positive: str | None = None
) -> dict[str, Any]:
    target = table.target_name(target)
    classes = _classes(table, target, positive)
    is_positive = table[target] == classes[1]
    is_flagged = table.matrix(exclude=target) @ result["w"] + result["c"] > 0
    return {
        "classes": np.array(classes),
        "miss_rate": np.mean(~is_flagged[is_positive]),
        "false_alarm_rate": np.mean(is_flagged[~is_positive]),
        "intercept": result["c"],
        "coefficients": dict(zip(table.features(exclude=target), result["w"], strict=True)),
    }


def names(table: shom.Table, target: str | None = None) -> list[str]:
    return [*table.features(exclude=table.target_name(target)), "intercept"]


def defaults(table: shom.Table) -> dict[str, Any]:
    return {"l2": "1/N"}


def predict(table: shom.Table, report: dict[str, Any]) -> dict[str, np.ndarray]:
    """The class, and the score, which is positive for the positive class. It is no probability's log-odds."""
    coefficients = report["coefficients"]
    scores = table.matrix(coefficients) @ np.array([*coefficients.values()]) + report["intercept"]
    return {"prediction": np.array(report["classes"])[(scores > 0).astype(int)], "score": scores}

"""Nonlinear least squares for a formula given as text.

Minimise  mean (y − model)².  Each name in the model is a column of the data, or a parameter with a start:

    shom solve curve_fit data.csv --target y --set model="b1*(1-exp(-b2*x))" --set b1=500 --set b2=1e-4
"""

from typing import Any

import numpy as np
import sympy as sp

import shom_model as shom
from shom_model.files import parse_formula


def build(table: shom.Table, /, target: str | None = None, model: str = "", **starts: float) -> shom.Problem:
    if not model.strip():
        raise shom.OptionError(
            'Give the formula and its starts, as in --set model="a*x^b" --set a=1 --set b=1.'
        )
    target = table.target_name(target)
    curve = parse_formula(model, names=[*starts, *(["pi"] if "pi" in table else [])])
    symbols = {symbol.name: symbol for symbol in sorted(curve.free_symbols, key=str)}
    if unused := [name for name in starts if name not in symbols]:
        raise shom.OptionError(f"The model {model!r} does not depend on {', '.join(unused)}.")
    # A start wins over a column, so the parameter `a` can stand beside the column `A`.
    columns = [name for name in symbols if name not in starts]
    if unknown := [name for name in columns if name not in table]:
        raise shom.ModelError(
            f"Neither a column nor a start is given for {', '.join(unknown)}. Give each parameter a start, "
            f"as in --set {unknown[0]}=1. The columns are {', '.join(table.columns[:30])}."
        )
    if not starts:
        raise shom.ModelError(f"The model {model!r} has no parameter to fit. Give one a start with --set.")
    if target in starts or target in map(table.resolve, columns):
        raise shom.ModelError(f"The model cannot use {target!r}, which is the column that it predicts.")

    y = sp.Symbol(target, real=True)
    return shom.Problem(
        (y - curve) ** 2,
        variables=[symbols[name] for name in starts],
        data={y: table.numbers(target)} | {symbols[name]: table.numbers(name) for name in columns},
    )


def start(table: shom.Table, /, target: str | None = None, model: str = "", **starts: float) -> list[float]:
    return list(starts.values())


def report(
    table: shom.Table, result: shom.Result, /, target: str | None = None, model: str = "", **starts: float
) -> dict[str, Any]:
    return {
        "residual_sum_of_squares": len(table) * result.objective,
        "parameters": dict(zip(starts, result.x, strict=True)),
    }


def example(target: str | None = None, model: str = "", **starts: float) -> shom.Table:
    """Columns for every name without a start, so that the formula can be derived without data."""
    names = {symbol.name for symbol in parse_formula(model).free_symbols} if model.strip() else set()
    columns = [target or "y", *sorted(names - set(starts))]
    return shom.Table({name: np.linspace(1, 2, 20) for name in columns}, target=columns[0])

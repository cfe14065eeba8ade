"""Nonlinear least squares for a formula given as text.

Minimise  mean (y − model)².  Each name in the model is a column of the data, or a parameter with a start:

    shom solve curve_fit data.csv --target y --set model="b1*(1-exp(-b2*x))" --set b1=500 --set b2=1e-4

To bound a parameter, add --set b2.min=0 or --set b1.max=600.
"""

import textwrap
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

import shom_model as shom
from shom_model.files import evaluate_formula, parse_formula


def starts_and_bounds(settings: dict[str, float]) -> tuple[dict[str, float], dict[str, tuple[Any, Any]]]:
    limits = [name for name in settings if name.endswith((".min", ".max")) and name[:-4] in settings]
    starts = {name: value for name, value in settings.items() if name not in limits}
    return starts, {n[:-4]: (settings.get(f"{n[:-4]}.min"), settings.get(f"{n[:-4]}.max")) for n in limits}


def curve_of(table: shom.Table, model: str, parameters: Any) -> sp.Expr:
    return parse_formula(model, names=[*parameters, *(["pi"] if "pi" in table else [])])


def build(table: shom.Table, /, target: str | None = None, model: str = "", **starts: float) -> shom.Problem:
    if not model.strip():
        raise shom.OptionError(
            'Give the formula and its starts, as in --set model="a*x^b" --set a=1 --set b=1.'
        )
    target = table.target_name(target)
    starts, bounds = starts_and_bounds(starts)
    curve = curve_of(table, model, starts)
    symbols = {symbol.name: symbol for symbol in sorted(curve.free_symbols, key=str)}
    if unused := [name for name in starts if name not in symbols]:
        hint = " A bound is NAME.min or NAME.max, beside the start NAME." * ("." in "".join(unused))
        raise shom.OptionError(f"The model {model!r} does not depend on {', '.join(unused)}.{hint}")
    # A start wins over a column, so the parameter `a` can stand beside the column `A`.
    columns = [name for name in symbols if name not in starts]
    if unknown := [name for name in columns if name not in table]:
        if euler := [name for name in unknown if name in ("e", "E") and is_raised(symbols[name], curve)]:
            raise shom.ModelError(
                f"{euler[0]} is a name like any other here. For Euler's number write exp(...) in place of "
                f"{euler[0]}^(...)."
            )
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
        bounds={symbols[name]: limits for name, limits in bounds.items()},
    )


def is_raised(symbol: sp.Symbol, curve: sp.Expr) -> bool:
    return any(power.base == symbol and not power.exp.is_number for power in curve.atoms(sp.Pow))


def start(table: shom.Table, /, target: str | None = None, model: str = "", **starts: float) -> list[float]:
    return list(starts_and_bounds(starts)[0].values())


def report(
    table: shom.Table, result: shom.Result, /, target: str | None = None, model: str = "", **starts: float
) -> dict[str, Any]:
    return {
        "residual_sum_of_squares": len(table) * result.objective,
        "parameters": dict(zip(starts_and_bounds(starts)[0], result.x, strict=True)),
    }


def predict(table: shom.Table, report: dict[str, Any], /, model: str = "") -> np.ndarray:
    parameters = report["parameters"]
    curve = curve_of(table, model, parameters)
    columns = {
        s.name: table.numbers(s.name) for s in sorted(curve.free_symbols, key=str) if s.name not in parameters
    }
    return np.broadcast_to(evaluate_formula(curve, columns | parameters), len(table))


def plot(
    table: shom.Table,
    report: dict[str, Any],
    figure: Any,
    /,
    target: str | None = None,
    model: str = "",
    statistics: shom.Statistics | None = None,
) -> None:
    """The data with the curve and its band, above the residuals. With several columns, against the fit."""
    target, parameters = table.target_name(target), report["parameters"]
    curve, values, fitted = (
        curve_of(table, model, parameters),
        table.numbers(target),
        predict(table, report, model),
    )
    columns = [symbol for symbol in curve.free_symbols if symbol.name not in parameters]
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    dots = {
        "s": 18 if len(table) < 300 else 4,
        "color": "0.25",
        "linewidths": 0,
        "rasterized": len(table) > 5000,
    }
    across = table.numbers(columns[0].name) if len(columns) == 1 else fitted
    above.scatter(across, values, label="data", zorder=3, **dots)
    is_wide = len(columns) == 1 and across.min() > 0 and across.max() > 100 * np.median(across)
    grid = (np.geomspace if is_wide else np.linspace)(across.min(), across.max(), 600)
    line = evaluate_formula(curve, parameters | {columns[0].name: grid}) if len(columns) == 1 else grid
    above.plot(grid, line, color="C0", label="fit", zorder=4 if len(table) > 300 else 2)
    if len(columns) == 1 and statistics is not None and np.isfinite(line).any():
        errors = np.full(len(grid), np.nan)
        errors[np.isfinite(line)] = statistics.evaluate(curve, {columns[0]: grid[np.isfinite(line)]})[1]
        reach = special.stdtrit(statistics.degrees_of_freedom, 0.975) * errors
        band = {"color": "C0", "alpha": 0.25, "linewidth": 0, "label": "95% confidence band"}
        above.fill_between(grid, line - reach, line + reach, **band)
    below.axhline(0, color="C0", linewidth=1)
    below.scatter(across, values - fitted, zorder=3, **dots)
    below.set(xscale="log" if is_wide else "linear", ylabel="residual")
    # A dollar sign in a name is no mathematics.
    below.set_xlabel(
        table.resolve(columns[0].name) if len(columns) == 1 else f"fitted {target}", parse_math=False
    )
    above.set_ylabel(target, parse_math=False)
    above.set_title(textwrap.fill(f"{target} = {model}", 70), parse_math=False, fontsize="medium")
    above.legend()


def example(target: str | None = None, model: str = "", **starts: float) -> shom.Table:
    """Columns for every name without a start, so that the formula can be derived without data."""
    names = {symbol.name for symbol in parse_formula(model).free_symbols} if model.strip() else set()
    columns = [target or "y", *sorted(names - set(starts))]
    return shom.Table({name: np.linspace(1, 2, 20) for name in columns}, target=columns[0])

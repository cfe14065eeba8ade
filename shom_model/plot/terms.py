"""Plots of one term along a line: its Taylor polynomials, its surrogates, and the error between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from shom_model.errors import OptionError
from shom_model.plot.drawing import axes, legend, variable_label
from shom_model.plot.line import TermLine, regulariser, steepest
from shom_model.problem.problem import Problem
from shom_model.problem.taylor import checked_order
from shom_model.symbolic.evaluation.numeric import EPSILON


def _orders(orders: int | Sequence[int]) -> list[int]:
    return [
        checked_order(order) for order in (orders if isinstance(orders, list | tuple | range) else [orders])
    ]


def surrogates(
    problem: Problem,
    at: Any = None,
    direction: Any = None,
    *,
    orders: int | Sequence[int] = (1, 2, 3),
    term: int = 0,
    of: Any = None,
    radius: float | None = None,
    constants: Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term along a line through the anchor `at`, with Taylor polynomials (dashed) and surrogates (solid).

    By default the anchor is zero, the line is that along which the term changes fastest, and it runs as
    far as the polynomials and surrogates can still be told from spikes.
    A surrogate's M is the proven Lipschitz constant, or `constants[order]`. With neither, it is left out.
    Of several sums, `of` chooses one, by itself or by its name.
    """
    line, orders = TermLine(problem, at, direction, term, of), _orders(orders)
    if constants is not None and not isinstance(constants, Mapping):
        raise OptionError(
            f"`constants` must be a dict from orders to numbers, such as {{2: 1.0}}, not {constants!r}."
        )
    used = {p: constants[p] if constants and p in constants else line.constant(p) for p in orders}
    distances = np.union1d(np.linspace(*line.span(radius, used), 401), [0.0])
    is_single = line.instance.size == 1
    places = line.at[0] + line.direction[0] * distances if is_single else distances
    ax, values = axes(ax), line.values(distances)
    ax.plot(places, values, color="black", linewidth=2.6, label="term")
    for k, order in enumerate(orders):
        polynomial = line.taylor(order, distances)
        constant = used[order]
        label = f"$p = {order}$"
        dashed = f"{label} (no bound)" if constant is None else f"_Taylor polynomial, {label}"
        ax.plot(places, polynomial, f"C{k}--", linewidth=1.1, label=dashed)
        if constant is not None:
            surrogate = polynomial + line.instance.terms.sign * regulariser(constant, order, distances)
            ax.plot(places, surrogate, f"C{k}-", linewidth=1.7, label=f"surrogate, {label}")
    ax.plot([], [], "--", color="0.35", linewidth=1.1, label="Taylor polynomials")
    ax.plot(
        places[distances == 0],
        values[distances == 0],
        "o",
        color="black",
        markerfacecolor="white",
        label="anchor",
    )
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    if high > low:  # the polynomials would otherwise dwarf the term
        room = 0.0 if radius else steepest(used, np.abs(distances).max())
        below, above = (0.25 * (high - low), max(0.6 * (high - low), room))[:: int(line.instance.terms.sign)]
        ax.set_ylim(low - below, high + above)
    ax.margins(x=0)
    ax.set(xlabel=variable_label(problem, 0) if is_single else "distance from the anchor", ylabel="value")
    legend(ax)
    return ax


def taylor_error(
    problem: Problem,
    at: Any = None,
    direction: Any = None,
    *,
    orders: int | Sequence[int] = (1, 2, 3),
    term: int = 0,
    of: Any = None,
    radius: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's Taylor error on log-log axes, where its slope is p + 1, under the proven bound (dashed).

    The arguments are those of `surrogates`. The slope is higher where the next derivative is zero at `at`.
    """
    line, orders = TermLine(problem, at, direction, term, of), _orders(orders)
    reach = max(line.span(radius, {})[::-1], key=abs)
    distances = reach * np.logspace(-3.5, 0, 141)
    ax, values, sizes = axes(ax), line.values(distances), np.abs(distances)
    ax.set(xscale="log", yscale="log", xlim=(sizes[0], sizes[-1]))
    for k, order in enumerate(orders):
        errors = np.abs(values - line.taylor(order, distances))
        scale = np.abs(values) + np.abs(line.taylor(1, np.zeros(1))) + np.abs(values[-1] - values[0])
        is_real = errors > 100 * EPSILON * scale
        first = np.flatnonzero(is_real)[:20]
        slope = (
            f"slope {np.polyfit(np.log(sizes[first]), np.log(errors[first]), 1)[0]:.2f}"
            if len(first) > 1
            else "exact"
        )
        ax.plot(sizes[is_real], errors[is_real], f"C{k}-", label=f"$p = {order}$: {slope}")
        if constant := line.constant(order):
            bound = regulariser(constant, order, distances)
            ax.plot(sizes, bound, f"C{k}--", linewidth=1.1, label=f"_bound, $p = {order}$")
    if any(line.constant(order) for order in orders):
        ax.plot([], [], "--", color="0.35", linewidth=1.1, label="proven bounds")
    ax.set(xlabel="distance from the anchor", ylabel="error of the Taylor polynomial")
    ax.grid(alpha=0.25)
    legend(ax, loc="lower right")
    return ax

"""Plots of one term along a line: its Taylor polynomials, its surrogates, and the error between them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from shom_model.bounds.lipschitz import lipschitz
from shom_model.bounds.region import region_of, row_inputs
from shom_model.errors import BoundError, OptionError
from shom_model.plot.drawing import axes, legend, variable_label
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.taylor import checked_order
from shom_model.problem.values import as_point
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats
from shom_model.symbolic.outer import taylor_weight

_REACH = 3.0
"""By default a line runs until the term's arguments have changed by this much."""


class _Line:
    """One term at `at + distance · direction`, with a direction of length 1."""

    def __init__(self, problem: Problem, at: Any, direction: Any, term: int) -> None:
        self.problem, self.term, self.instance = problem, term, instance_of(problem)
        instance = self.instance
        if (
            isinstance(term, bool)
            or not isinstance(term, int | np.integer)
            or not 0 <= term < instance.terms.count
        ):
            raise OptionError(f"`term` must be a row from 0 to {instance.terms.count - 1}, not {term!r}.")
        self.at = np.zeros(instance.size) if at is None else as_point(instance.layout, at, "at")
        self.batch = batch = instance.terms.batch(range(term, term + 1))
        if direction is not None:
            way = as_point(instance.layout, direction, "direction")
        elif instance.size == 1 or not batch.designs:
            way = np.ones(instance.size)
        else:  # where the term's linear forms grow fastest
            way = np.sum([design.full_matrix(instance.size).toarray()[0] for design in batch.designs], axis=0)
            way = way if way.any() else np.ones(instance.size)
        if not way.any():
            raise OptionError("`direction` is zero. Give a vector along which to plot.")
        self.direction = way / np.linalg.norm(way)
        self.forms, self.changes = (
            np.ravel(v) for v in (batch.arguments(self.at), batch.changes(self.direction))
        )
        if not np.isfinite(self.values(np.zeros(1))).all():
            raise OptionError("The term is not finite at the anchor. Give an `at` inside its domain.")

    def span(self, radius: float | None) -> tuple[float, float]:
        """The distances to plot: as far as `radius`, and only where the Lipschitz bound is proven."""
        if radius is None:
            radius = _REACH / (np.abs(self.changes).max(initial=0) or 1.0)
        elif not (isinstance(radius, int | float | np.number) and 0 < radius < np.inf):
            raise OptionError(f"`radius` must be a positive number, not {radius!r}.")
        low, high = -float(radius), float(radius)
        ranges = row_inputs(self.instance)
        for start, change, values in zip(self.forms, self.changes, ranges, strict=False):
            ends = values.ends[:, self.term % values.ends.shape[1]]
            if not ends[0] <= start <= ends[1]:
                raise OptionError(
                    f"The anchor is outside the problem's region, {region_of(self.instance)}. Give an `at` "
                    "inside it."
                )
            if change:
                near, far = sorted((ends - start) / change)
                low, high = max(low, near), min(high, far)
        if low >= high:
            raise OptionError(
                "The line leaves the problem's region at once. Give another `at` or `direction`."
            )
        return low, high

    def values(self, distances: Floats) -> Floats:
        forms = [start + change * distances for start, change in zip(self.forms, self.changes, strict=True)]
        return self.batch.outer.evaluate(0, forms, self.batch.constants)[()] + 0 * distances

    def taylor(self, order: int, distances: Floats) -> Floats:
        total = np.zeros_like(distances)
        for index, value in self.batch.partials(self.at, order).items():
            total += (
                value * taylor_weight(index) * np.prod(self.changes[list(index)]) * distances ** len(index)
            )
        return total

    def constant(self, order: int) -> float | None:
        try:
            return float(lipschitz(self.problem, order).per_term[self.term])
        except BoundError:
            return None


def _orders(orders: int | Sequence[int]) -> list[int]:
    return [
        checked_order(order) for order in (orders if isinstance(orders, list | tuple | range) else [orders])
    ]


def _regulariser(constant: float, order: int, distances: Floats) -> Floats:
    return constant * np.abs(distances) ** (order + 1) / math.factorial(order + 1)


def surrogates(
    problem: Problem,
    at: Any = None,
    direction: Any = None,
    *,
    orders: int | Sequence[int] = (1, 2, 3),
    term: int = 0,
    radius: float | None = None,
    constants: Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term along a line through the anchor `at`, with Taylor polynomials (dashed) and surrogates (solid).

    By default the anchor is zero, and the line is that along which the term's linear forms change fastest.
    A surrogate's M is the proven Lipschitz constant, or `constants[order]`. With neither, it is left out.
    """
    line, orders = _Line(problem, at, direction, term), _orders(orders)
    if constants is not None and not isinstance(constants, Mapping):
        raise OptionError(
            f"`constants` must be a dict from orders to numbers, such as {{2: 1.0}}, not {constants!r}."
        )
    distances = np.union1d(np.linspace(*line.span(radius), 401), [0.0])
    is_single = line.instance.size == 1
    places = line.at[0] + line.direction[0] * distances if is_single else distances
    ax, values = axes(ax), line.values(distances)
    ax.plot(places, values, color="black", linewidth=2.6, label="term")
    for k, order in enumerate(orders):
        polynomial = line.taylor(order, distances)
        constant = constants[order] if constants and order in constants else line.constant(order)
        label = f"$p = {order}$"
        dashed = f"{label} (no bound)" if constant is None else f"_Taylor polynomial, {label}"
        ax.plot(places, polynomial, f"C{k}--", linewidth=1.1, label=dashed)
        if constant is not None:
            surrogate = polynomial + line.instance.sign * _regulariser(constant, order, distances)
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
        below, above = (0.25, 0.6)[:: int(line.instance.sign)]
        ax.set_ylim(low - below * (high - low), high + above * (high - low))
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
    radius: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A term's Taylor error on log-log axes, where its slope is p + 1, under the proven bound (dashed).

    The arguments are those of `surrogates`. The slope is higher where the next derivative is zero at `at`.
    """
    line, orders = _Line(problem, at, direction, term), _orders(orders)
    reach = max(line.span(radius)[::-1], key=abs)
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
            bound = _regulariser(constant, order, distances)
            ax.plot(sizes, bound, f"C{k}--", linewidth=1.1, label=f"_bound, $p = {order}$")
    if any(line.constant(order) for order in orders):
        ax.plot([], [], "--", color="0.35", linewidth=1.1, label="proven bounds")
    ax.set(xlabel="distance from the anchor", ylabel="error of the Taylor polynomial")
    ax.grid(alpha=0.25)
    legend(ax, loc="lower right")
    return ax

"""Plots of where a run goes: its iterates over the contours, and an animation of its steps."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from shom_model.errors import OptionError
from shom_model.plot.drawing import axes, legend, observed, variable_label
from shom_model.plot.observation import KEPT_SURROGATES, Observation
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.numeric import Floats

Window = tuple[tuple[float, float], tuple[float, float]]
_GRID, _FRAME_GRID = 71, 41
_MOST_CURVES = 10
_VISIBLE = 0.07
"""The share of a frame's width that a step must cross, for its surrogate to be more than a speck."""
_STILL = 1e-7
"""A relative step below this shows rounding, not the surrogate."""
_ZOOMED = 0.25
"""The share that it crosses once the frame has zoomed in."""
_ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "ncols": 5, "frameon": False}
"""A legend inside would hide a part of the path."""
_TIGHT = {"columnspacing": 0.9, "handlelength": 1.3, "handletextpad": 0.4}


def _window(run: Observation, window: Window | None) -> Floats:
    if window is not None:
        limits = np.array(window, dtype=float) if np.shape(np.array(window, dtype=object)) == (2, 2) else None
        if limits is None or not np.isfinite(limits).all() or (np.diff(limits) <= 0).any():
            raise OptionError(f"`window` must be ((left, right), (bottom, top)), not {window!r}.")
        return limits
    return _around(np.vstack([run.starts, run.optimum]))


def _around(points: Floats) -> Floats:
    low, high = points.min(axis=0), points.max(axis=0)
    widths = high - low if (high > low).any() else np.ones(len(low))
    # Variables of like size share one scale, so that a circle looks like one.
    widths = (
        np.full_like(widths, widths.max())
        if widths.min() > 0.05 * widths.max() or not widths.min()
        else widths
    )
    return (low + high)[:, None] / 2 + np.outer(widths, [-0.8, 0.8])


def _sampled(function: Callable[[Floats], Any], limits: Floats, size: int) -> tuple[Floats, Floats, Any]:
    across, up = (np.linspace(low, high, size) for low, high in limits)
    with np.errstate(all="ignore"):
        values = np.array([[function(np.array([x, y])) for x in across] for y in up])
    return across, up, np.ma.masked_invalid(values)


def _landscape(run: Observation, ax: Axes, limits: Floats, size: int = _GRID) -> None:
    """The contours, the edges of the constraints, and shaded what those forbid."""
    instance = instance_of(run.problem)
    across, up, values = _sampled(instance.value, limits, size)
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.04, 0.98, 13) ** 2))
    ax.contour(across, up, values, levels, colors="0.62", linewidths=0.7, linestyles="solid")
    shade: dict[str, Any] = {"alpha": 0.13, "zorder": 0}
    if len(instance.constraints):
        signs = np.isfinite(instance.row_upper) * 1.0 - np.isfinite(instance.row_lower)

        def edges(x: Floats) -> Floats:
            """The worst inequality, whose zeros outline what they all allow; then some equalities."""
            values = instance.constraints.at(x).values
            return np.append(
                (values * signs)[signs != 0].max(initial=-1e300), values[signs == 0][:_MOST_CURVES]
            )

        excess, *equalities = np.moveaxis(_sampled(edges, limits, size)[2], 2, 0)
        for row in (excess, *equalities):
            if row.min() < 0 < row.max():
                ax.contour(across, up, row, [0], colors="C3", linewidths=1.8)
        if excess.max() > 0:
            ax.contourf(across, up, excess, [0, np.inf], colors="C3", **shade)
    painters: list[Any] = [(ax.axvline, ax.axvspan), (ax.axhline, ax.axhspan)]
    for k, (edge, band) in enumerate(painters):
        for bound, outside in zip((instance.lower[k], instance.upper[k]), limits[k], strict=True):
            if limits[k, 0] < bound < limits[k, 1]:
                edge(bound, color="C3", linewidth=1.8)
                band(bound, outside, color="C3", linewidth=0, **shade)
    if len(instance.constraints) or np.isfinite([instance.lower, instance.upper]).any():
        ax.plot([], [], color="C3", linewidth=1.8, label="constraints")
    ax.plot(*run.optimum, "k*", markersize=12, zorder=5, label="optimum")
    ax.set(
        xlim=limits[0],
        ylim=limits[1],
        xlabel=variable_label(run.problem, 0),
        ylabel=variable_label(run.problem, 1),
    )
    if 0.25 < np.ptp(limits[0]) / np.ptp(limits[1]) < 4:
        ax.set_aspect("equal")


def _path(run: Observation, ax: Axes, step: int) -> None:
    points = np.vstack([run.starts[: step + 1], run.iterates[step]])
    ax.plot(*points.T, "C0.-", linewidth=1.2, zorder=4, label="iterates")
    anchors, shares = run.anchors(step)
    ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "C1", "linewidths": 1.6, "zorder": 6}
    ax.scatter(anchors[:, 0], anchors[:, 1], 30 + 260 * shares, label="_anchors", **ring)
    ax.scatter([], [], 50, label="anchors", **ring)


def iterates(
    run: Observation, *, step: int = -1, window: Window | None = None, ax: Axes | None = None
) -> Axes:
    """The path of a two-variable run up to `step`, over the contours and the constraints.

    The rings are that step's anchors, with areas that grow with their share of the terms.
    """
    count, size = observed(run).iterates.shape
    if size != 2:
        raise OptionError(
            f"`iterates` draws two variables, and this problem has {size}. Use `convergence` or `animation`."
        )
    if not isinstance(step, int | np.integer) or not -count <= step < count:
        raise OptionError(f"`step` must be one of the run's {count} steps, counted from 0, not {step!r}.")
    limits, ax = _window(run, window), axes(ax)
    _landscape(run, ax, limits)
    _path(run, ax, step % count)
    legend(ax, (), **_ABOVE, **_TIGHT)
    return ax


def _views(run: Observation, count: int) -> list[Floats]:
    """A window for each frame. It stays as long as the step can be seen in it, and then closes in."""
    view, views = _around(np.vstack([run.starts[:count], run.iterates[:count]])), []
    for start, end in zip(run.starts[:count], run.iterates, strict=False):
        share = np.max(np.abs(end - start) / np.ptp(view, axis=1))
        is_inside = ((view[:, 0] < [start, end]) & (view[:, 1] > [start, end])).all()
        if (share < _VISIBLE or not is_inside) and not np.allclose(start, end, rtol=_STILL, atol=0):
            view = end[:, None] + np.outer(np.ptp(view, axis=1) * share / _ZOOMED, [-0.5, 0.5])
        views.append(view)
    return views


def _plane_frame(run: Observation, ax: Axes, limits: Floats, step: int) -> None:
    """The surrogate's contours, one of them through the step's start, over those of the objective."""
    surrogate = run._surrogates[step]
    top, bottom = surrogate.value(run.starts[step]), surrogate.value(run.iterates[step])
    levels = np.unique(bottom + (top - bottom) * np.array([0.25, 1, 2.25]))
    _landscape(run, ax, limits, _FRAME_GRID)
    across, up, values = _sampled(surrogate.value, limits, _FRAME_GRID)
    ax.contour(across, up, values, levels, colors="C2", linewidths=1.3, linestyles="solid")
    ax.plot([], [], "C2-", label="surrogate")
    rows = [part.use.row for part in instance_of(run.problem).parts if part.use.row is not None]
    if rows:  # a sum in a constraint has a surrogate too, which outlines the set that this step may use
        exact = surrogate.exact
        _, _, edges = _sampled(lambda x: exact.rows.at(exact.lift(x)).values[rows], limits, _FRAME_GRID)
        for edge in np.moveaxis(edges, 2, 0):
            if edge.min() < 0 < edge.max():
                ax.contour(across, up, edge, [0], colors="C2", linewidths=1.8, linestyles="dashed")
    _path(run, ax, step)


def _line_frame(run: Observation, ax: Axes, limits: Floats, step: int) -> None:
    """The objective and the surrogate along the line through the step."""
    instance, start, end = instance_of(run.problem), run.starts[step], run.iterates[step]
    if instance.size == 1:
        places = np.linspace(max(limits[0, 0], instance.lower[0]), min(limits[0, 1], instance.upper[0]), 201)
        points, marks, label = places[:, None], (start[0], end[0]), variable_label(run.problem, 0)
    else:
        places, marks, label = np.linspace(-1, 3, 101), (0, 1), "along the step, in units of its length"
        points = start + np.outer(places, end - start)
    with np.errstate(all="ignore"):
        values = np.ma.masked_invalid([run.problem.value(x) for x in points])
        model = np.ma.masked_invalid([instance.sign * run._surrogates[step].value(x) for x in points])
    known = [values.min(), values.max(), run.surrogate_at_start[step], run.surrogate_at_end[step]]
    margin = 0.15 * np.ptp(known) or 1.0
    ax.set(
        xlim=places[[0, -1]], ylim=(min(known) - margin, max(known) + margin), xlabel=label, ylabel="value"
    )
    heights = [run.surrogate_at_end[step], run.objective[step]]
    ax.plot(places, values, color="black", linewidth=2.4, label="objective")
    ax.plot(places, model, "C2-", linewidth=1.7, label="surrogate")
    ax.plot(marks[0], run.problem.value(start), "C1o", label="this iterate")
    ax.plot([marks[1]] * 2, heights, "C0o:", label="the next")


def animation(
    run: Observation,
    *,
    steps: int = 10,
    file: str | os.PathLike[str] | None = None,
    window: Window | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The first steps, a frame each: with two variables in the plane, otherwise along a line.

    Unless a `window` is given, the view closes in as the steps get short.
    `file` saves it as a GIF. For other formats, matplotlib's own object is the axes' `animation`.
    """
    run = observed(run)
    if not isinstance(steps, int | np.integer) or not 1 <= steps <= KEPT_SURROGATES:
        raise OptionError(f"`steps` must be a whole number from 1 to {KEPT_SURROGATES}, not {steps!r}.")
    if file is not None and Path(file).suffix.lower() != ".gif":
        raise OptionError(f"`file` must end in .gif, which {os.fspath(file)!r} does not.")
    count, shown = min(steps, len(run.iterates)), axes(ax)
    frame = _plane_frame if run.iterates.shape[1] == 2 else _line_frame
    views = _views(run, count) if window is None or frame is _line_frame else [_window(run, window)] * count

    def draw(step: int) -> list[Artist]:
        shown.clear()
        frame(run, shown, views[step], step)
        box = {"facecolor": "white", "edgecolor": "none"}
        shown.text(
            0.5, 0.96, f"step {step}", transform=shown.transAxes, ha="center", va="top", bbox=box, zorder=7
        )
        legend(shown, (), **_ABOVE, **_TIGHT)
        return []

    draw(0)
    movie = FuncAnimation(shown.figure.figure, draw, count, interval=900)
    shown.animation = movie  # type: ignore[attr-defined]
    if file is not None:
        movie.save(Path(file), writer="pillow")
    return shown

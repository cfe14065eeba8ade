"""The runs as figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from PIL import Image

from benchmarks.paper.classification import GAP
from benchmarks.paper.separation import ORDERS, SENSES, SLOPE, Separation, Setting
from benchmarks.paper.traces import Trace
from benchmarks.paper.variants import DEFAULT, PAPER, VARIANTS

_ORDER_STYLES: dict[int, dict[str, Any]] = {
    1: {"color": "#0072B2", "linewidth": 3.2},  # wide to narrow, so that equal curves all show
    2: {"color": "#E69F00", "linewidth": 2.1},
    3: {"color": "#CC3377", "linewidth": 1.2},
}
_RIVAL_DASHES = (":", "--", "-")


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file about a third of the size."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(256, Image.Quantize.MEDIANCUT).save(path)


def _grid(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, 2.7 * rows + 0.6), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _curve(ax: Axes, trace: Trace, target: float, against: str = "epochs", **style: Any) -> None:
    work = np.maximum.accumulate(getattr(trace, against))  # the times of separate fits are noisy
    ax.semilogy(work, np.maximum(trace.errors, target), **style)
    ax.set_xlabel("CPU seconds" if against == "seconds" else against)


def _finish(figure: Figure, grid: np.ndarray) -> Figure:
    for ax in grid.flat:
        ax.grid(color="0.92")
        ax.minorticks_off()
        ax.xaxis.set_major_formatter("{x:g}")
        if ax.get_yscale() == "log":
            ax.yaxis.set_major_formatter(lambda value, _: f"1e{round(np.log10(value))}")
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)
    return figure


def orders(name: str, runs: Mapping[str, Mapping[int, Trace]], sagas: Mapping[str, Trace]) -> Figure:
    figure, grid = _grid(2, len(runs), sharex="row", sharey=True)
    for row, against in zip(grid, ("epochs", "seconds"), strict=True):
        row[0].set_ylabel("f − f*")
        for ax, traces in zip(row, runs.values(), strict=True):
            for order, trace in traces.items():
                _curve(ax, trace, GAP, against, label=f"order {order}", **_ORDER_STYLES[order])
            for (label, trace), dashes in zip(sagas.items(), _RIVAL_DASHES, strict=True):
                _curve(ax, trace, GAP, against, label=label, color="0.3", linestyle=dashes, linewidth=1)
            ax.set_xscale("log")
    grid[0, 0].set_ylim(bottom=GAP)
    for ax, variant in zip(grid[0], runs, strict=True):
        ax.set_title(f"{name}: {variant}", fontsize=11)
    return _finish(figure, grid)


def batches(runs: Mapping[tuple[int, str], Mapping[int, list[Trace]]]) -> Figure:
    """Each panel has its own scale, or the fixed constants' curves would be one flat line."""
    figure, grid = _grid(2, len(VARIANTS))
    for ax, sizes in zip(grid.flat, runs.values(), strict=True):
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(sizes)))
        for (size, traces), colour in zip(sizes.items(), colours, strict=True):
            _curve(ax, traces[0], GAP, label=f"τ = {size:,}", color=colour)
    for ax, (order, variant) in zip(grid.flat, runs, strict=True):
        low, high = ax.get_ylim()
        ax.set_title(f"order {order}: {variant}", fontsize=11)
        ax.set(ylim=(max(low, GAP), high), yscale="linear" if high < 30 * low else "log")
    for ax in grid[:, 0]:
        ax.set_ylabel("f − f*")
    return _finish(figure, grid)


def slopes(runs: Mapping[Setting, list[Trace]], fastica: Trace, title: str) -> Figure:
    figure, grid = _grid(len(SENSES), len(VARIANTS), sharex=True, sharey=True)
    for (sense, variant, order), traces in runs.items():
        ax = grid[list(SENSES).index(sense), VARIANTS.index(variant)]
        _curve(ax, traces[0], SLOPE, label=f"order {order}", **_ORDER_STYLES[order])
        ax.set_title(f"{sense}: {variant}", fontsize=11)
    for ax in grid.flat:
        _curve(ax, fastica, SLOPE, label="FastICA", color="0.3", linewidth=1, zorder=1.8)
        ax.set(xscale="log", ylim=(SLOPE, 1), ylabel="gradient along the sphere")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.label_outer()
    figure.suptitle(title)
    return _finish(figure, grid)


def images(scene: Separation, runs: Mapping[Setting, list[Trace]], fastica: Trace) -> Figure:
    shown = [(sense, DEFAULT, order) for sense in reversed(SENSES) for order in ORDERS] + [
        ("maximise", PAPER, 2)
    ]
    traces = {f"{sense}, order {p}\n{v}": runs[Setting(sense, v, p)][0] for sense, v, p in shown}
    figure, grid = _grid(1, 1 + len(shown))
    colours = colormaps["RdBu_r"].with_extremes(bad="yellow")
    figure.set_figheight(min(0.7 + 1.75 * scene.shape[0] / scene.shape[1], 8))
    for ax, (title, trace) in zip(grid.flat, {"FastICA": fastica, **traces}.items(), strict=True):
        ax.imshow(scene.image(trace), cmap=colours, norm=CenteredNorm(), interpolation="nearest")
        ax.set(xticks=[], yticks=[], xlabel=f"mean G = {scene.contrast(trace):.4f}")
        ax.set_title(title, fontsize=10)
    return figure

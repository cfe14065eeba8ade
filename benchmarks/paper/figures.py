"""The runs as figures."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper.classification import GAP
from benchmarks.paper.separation import SENSES, SLOPE, Separation, Setting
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
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _grid(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, 2.7 * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _curve(ax: Axes, trace: Trace, target: float, against: str = "epochs", **style: Any) -> None:
    ax.semilogy(getattr(trace, against), np.maximum(trace.errors, target), **style)
    ax.set_xlabel("CPU seconds" if against == "seconds" else against)


def _finish(figure: Figure, grid: np.ndarray, target: float, top: float) -> Figure:
    for ax in grid.flat:
        ax.set_ylim(target, top)
        ax.grid(color="0.92")
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, fontsize=9)
    return figure


def orders(name: str, runs: Mapping[str, Mapping[int, Trace]], sagas: Mapping[str, Trace]) -> Figure:
    figure, grid = _grid(2, len(runs), sharex="row", sharey=True)
    for row, against in zip(grid, ("epochs", "seconds"), strict=True):
        row[0].set_ylabel("$f - f^*$")
        for ax, traces in zip(row, runs.values(), strict=True):
            for order, trace in traces.items():
                _curve(ax, trace, GAP, against, label=f"order {order}", **_ORDER_STYLES[order])
            for (label, trace), dashes in zip(sagas.items(), _RIVAL_DASHES, strict=True):
                _curve(ax, trace, GAP, against, label=label, color="0.3", linestyle=dashes, linewidth=1)
            ax.set_xscale("log")
    for ax, variant in zip(grid[0], runs, strict=True):
        ax.set_title(f"{name}: {variant}", fontsize=11)
    return _finish(figure, grid, GAP, 1e3)


def batches(runs: Mapping[tuple[int, str], Mapping[int, list[Trace]]]) -> Figure:
    """Each panel has its own scale, or the fixed constants' curves would be one flat line."""
    figure, grid = _grid(2, len(VARIANTS))
    for ax, sizes in zip(grid.flat, runs.values(), strict=True):
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(sizes)))
        for (size, traces), colour in zip(sizes.items(), colours, strict=True):
            _curve(ax, traces[0], GAP, label=f"τ = {size:,}", color=colour)
    ranges = [ax.get_ylim() for ax in grid.flat]
    _finish(figure, grid, GAP, 1)
    for ax, (order, variant), (low, high) in zip(grid.flat, runs, ranges, strict=True):
        ax.set_title(f"order {order}: {variant}", fontsize=11)
        ax.set(ylim=(max(low, GAP), high), yscale="linear" if high < 30 * low else "log")
    for ax in grid[:, 0]:
        ax.set_ylabel("$f - f^*$")
    return figure


def slopes(runs: Mapping[Setting, list[Trace]], fastica: Trace, dimensions: int) -> Figure:
    figure, grid = _grid(len(SENSES), len(VARIANTS), sharex=True, sharey=True)
    for (sense, variant, order), traces in runs.items():
        ax = grid[list(SENSES).index(sense), VARIANTS.index(variant)]
        _curve(ax, traces[0], SLOPE, label=f"order {order}", **_ORDER_STYLES[order])
        ax.set_title(f"{sense}: {variant}", fontsize=11)
    for ax in grid.flat:
        _curve(ax, fastica, SLOPE, label="FastICA", color="0.3", linewidth=1, zorder=1.8)
        ax.set(xscale="log", ylabel="gradient along the sphere")
        ax.label_outer()
    figure.suptitle(f"ICA in {dimensions} dimensions")
    return _finish(figure, grid, SLOPE, 1)


def images(scenes: Sequence[tuple[Separation, Mapping[Setting, list[Trace]], Trace]]) -> Figure:
    shown = [
        ("minimise", DEFAULT, 1),
        ("minimise", DEFAULT, 2),
        ("maximise", DEFAULT, 2),
        ("maximise", PAPER, 2),
    ]
    figure, grid = _grid(len(scenes), 1 + len(shown))
    for row, (scene, runs, fastica) in zip(grid, scenes, strict=True):
        traces = {f"{sense}, order {p}\n{v}": runs[Setting(sense, v, p)][0] for sense, v, p in shown}
        for ax, (title, trace) in zip(row, {"FastICA": fastica, **traces}.items(), strict=True):
            ax.imshow(scene.source(trace).reshape(scene.shape), cmap="gray_r", interpolation="nearest")
            ax.set(xticks=[], yticks=[], xlabel=f"mean G = {scene.contrast(trace):.4f}")
            ax.set_title(title, fontsize=10)
        row[0].set_ylabel(f"{scene.dimensions} dimensions")
    return figure

"""Plots of how fast runs converge, and of the theory on one run."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from shom_model.errors import OptionError
from shom_model.method.result import Result
from shom_model.plot.drawing import axes, legend, literal, observed
from shom_model.plot.observation import Observation
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats

_MARKED_UP_TO = 40


def _labelled(runs: Any) -> list[tuple[str, Any]]:
    if isinstance(runs, Mapping):
        pairs = [(literal(label), run) for label, run in runs.items()]
    elif isinstance(runs, list | tuple):
        pairs = [(f"run {k}", run) for k, run in enumerate(runs, 1)]
    else:
        pairs = [("", runs)]
    if not pairs:
        raise OptionError("There is no run to plot.")
    return pairs


def _marker(count: int) -> dict[str, Any]:
    return {"marker": "o" if count <= _MARKED_UP_TO else "", "markersize": 4}


def _positive(values: Floats) -> Floats:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    *,
    optimum: float | None = None,
    against: Literal["epochs", "iterations", "seconds"] = "epochs",
    ax: Axes | None = None,
) -> Axes:
    """The objective's gap on a log scale, for one result, a list, or a dict from labels to results.

    The gap is to `optimum`, or else to the best value of all the runs. A gap within rounding error is drawn
    at the size of that error.
    """
    runs = [(label, run.result if isinstance(run, Observation) else run) for label, run in _labelled(results)]
    for _, run in runs:
        if not isinstance(run, Result):
            raise OptionError(f"`convergence` plots what `solve` returns, not a {type(run).__name__}.")
        if not run.history:
            raise OptionError(f"This run took no step, so there is nothing to plot. {run.message}")
    if against not in ("epochs", "iterations", "seconds"):
        raise OptionError(f"`against` must be 'epochs', 'iterations' or 'seconds', not {against!r}.")
    if optimum is not None and not (isinstance(optimum, int | float | np.number) and np.isfinite(optimum)):
        raise OptionError(f"`optimum` must be the optimal value, a finite number, not {optimum!r}.")
    values = [np.array([record.objective for record in run.history]) for _, run in runs]
    sign = -1.0 if runs[0][1]._declaration.maximize else 1.0
    finite = np.concatenate([*values, [run.objective for _, run in runs]])
    finite = finite[np.isfinite(finite)]
    target = sign * np.min(sign * finite) if optimum is None else optimum
    floor = 4 * EPSILON * (abs(target) or EPSILON * np.abs(finite).max() or 1.0)
    ax, lines = axes(ax), []
    for (label, run), objectives in zip(runs, values, strict=True):
        work = [getattr(record, against) for record in run.history]
        gaps = _positive(np.maximum(np.abs(objectives - target), floor))
        lines += ax.semilogy(work, gaps, label=label, **_marker(len(gaps)))
    ax.set(xlabel=against, ylabel=f"gap to the {'best value found' if optimum is None else 'optimal value'}")
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=against != "seconds"))
    ax.grid(alpha=0.25)
    if runs[0][0]:
        legend(ax, lines)
    return ax


def descent(run: Observation, *, steps: int = 12, ax: Axes | None = None) -> Axes:
    """The objective and the surrogate in the first steps. New anchors and each solve lower the latter."""
    run = observed(run)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise OptionError(f"`steps` must be a whole number from 1 up, not {steps!r}.")
    ax, k = axes(ax), np.arange(min(steps, len(run.iterates)))
    begin, end = run.surrogate_at_start[k], run.surrogate_at_end[k]
    gap = np.full(len(k), np.nan)
    verb = "maximising" if instance_of(run.problem).sign < 0 else "minimising"
    ax.plot(
        np.ravel([k, k + 1, gap], "F"),
        np.ravel([begin, end, gap], "F"),
        "C0o-",
        markersize=4,
        label=f"surrogate, while {verb} it",
    )
    drops = np.ravel([k[1:], k[1:], gap[1:]], "F"), np.ravel([end[:-1], begin[1:], gap[1:]], "F")
    ax.plot(*drops, color="C1", linewidth=2.5, label="surrogate, as anchors move")
    values = [run.problem.value(run.starts[0]), *run.objective[k]]
    ax.plot(range(len(values)), values, "ks--", markersize=4, linewidth=1, label="objective")
    ax.set(xlabel="iterate $k$", ylabel="value")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def lyapunov(run: Observation, *, ax: Axes | None = None) -> Axes:
    """The paper's two Lyapunov functions and, under uniform draws, the rate 1 − τ/N of their expectation."""
    run = observed(run)
    ax, power = axes(ax), run.order + 1
    half = f"{power}/2" if power % 2 else power // 2
    # Below these, rounding in the objective and in the optimum decides the values.
    value_floor = (100 * EPSILON * abs(run.problem.value(run.optimum))) ** (power / 2)
    distance_floor = (1e-9 * np.linalg.norm(run.optimum)) ** power
    curves = (
        (run.lyapunov_values, value_floor, rf"$\Phi_k$: mean of $|F(\bar x_i) - F^*|^{{{half}}}$"),
        (
            run.lyapunov_distances,
            distance_floor,
            rf"$\mathcal{{W}}_k$: mean of $\|\bar x_i - x^*\|^{{{power}}}$",
        ),
    )
    for values, floor, label in curves:
        ax.plot(np.where(values > floor, values, np.nan), label=label, **_marker(len(values)))
    if run.lyapunov_distances[0] > 0:
        ax.set_yscale("log")
    if run._drawn_share and run._drawn_share < 1:
        k = np.arange(len(run.iterates))
        limits = ax.get_ylim()
        rate = run.lyapunov_distances[0] * (1 - run._drawn_share) ** k
        ax.plot(k, rate, "k:", label=r"$(1 - \tau/N)^k$: the floor for the mean of many runs")
        ax.set_ylim(limits)
    ax.set(xlabel="step $k$", ylabel="Lyapunov function")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.25)
    legend(ax, loc="lower left")
    return ax


def local_order(
    runs: Observation | Sequence[Observation] | Mapping[Any, Observation], *, ax: Axes | None = None
) -> Axes:
    """Each epoch's error against the one before, on log-log axes. The slope is the order of convergence."""
    pairs = [(label, observed(run)) for label, run in _labelled(runs)]
    ax, lines = axes(ax), []
    for label, run in pairs:
        label = label if isinstance(runs, Mapping) else f"$p = {run.order}$"
        slope = (
            f"slope {run.local_order:.2f}" if np.isfinite(run.local_order) else "too few steps for a slope"
        )
        errors = run.errors
        lines += ax.plot(errors[:-1], errors[1:], label=f"{label}: {slope}", **_marker(len(errors)))
    errors = np.concatenate([run.errors for _, run in pairs])
    ends = [errors.min(), errors.max()] if len(errors) else [0.1, 1]
    ax.loglog(ends, ends, "k:", linewidth=1, label="no progress")
    ax.set(xlabel="distance from the optimum", ylabel="distance an epoch later")
    ax.grid(alpha=0.25)
    legend(ax, lines)
    return ax

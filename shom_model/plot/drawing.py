"""What all plots share: their axes, and labels in which the user's text stays text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from shom_model.errors import OptionError
from shom_model.notation.names import WORD, name_latex
from shom_model.plot.observation import Observation
from shom_model.problem.problem import Problem
from shom_model.problem.symbols import name_of


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a caller with own axes has no need of

        ax = pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise OptionError(f"`ax` must be matplotlib axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def observed(run: Any) -> Observation:
    if not isinstance(run, Observation):
        raise OptionError(
            f"This plot needs every step, which a {type(run).__name__} does not have. "
            "Pass what `shom.plot.observe(problem, x0, ...)` returns."
        )
    return run


def literal(text: object) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def variable_label(problem: Problem, position: int) -> str:
    name = name_of(problem.variables[position])
    letter = name_latex(name)
    return literal(name) if WORD.search(letter.partition("_{")[0]) or not letter.isascii() else f"${letter}$"


def legend(ax: Axes, handles: Sequence[Artist] = (), **options: Any) -> None:
    """Of what is labelled on the axes, and of `handles` even if a label starts with an underscore."""
    shown: Any = list(dict.fromkeys([*handles, *ax.get_legend_handles_labels()[0]]))
    options.setdefault("fontsize", "small")
    box = ax.legend(shown, [" "] * len(shown), **options)
    for text, handle in zip(box.get_texts(), shown, strict=True):
        text.set_text(str(handle.get_label()))

"""The ways in which SHOM is run, and the constants that the paper states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import shom_model as shom
from benchmarks.paper.traces import Point

PAPER, CERTIFIED, BLOCKS, DEFAULT = "paper's constants", "certified", "certified blocks", "default"
VARIANTS = (PAPER, CERTIFIED, BLOCKS, DEFAULT)


def options_of(variant: str, paper_constant: float) -> dict[str, Any]:
    algorithm = {"sampling": "uniform", "metric": "identity"}
    choices: dict[str, dict[str, Any]] = {
        PAPER: {"constants": paper_constant, **algorithm},
        CERTIFIED: {"constants": "certified", **algorithm},
        BLOCKS: {"constants": "certified"},
        DEFAULT: {},
    }
    return {"solver": "newton", **choices[variant]}


def logistic_constant(norms: np.ndarray, order: int, as_printed: bool = False) -> float:
    """M_p = p · max L_p. The printed L_3 of term i sums over i, which is read as a misprint."""
    third = 2 / 3 * (np.sum(norms**4) if as_printed else norms**4)
    return float(order * np.max({1: norms**2 / 4, 2: norms**3 / 3, 3: third}[order]))


def ica_constant(norms: np.ndarray, order: int) -> float:
    return float(1.1 * np.max({1: (1 + norms**2) * norms**2, 2: (3 * norms + norms**3) * norms**3}[order]))


def shom_points(problem: shom.Problem, x0: np.ndarray | None, **options: Any) -> Iterator[Point]:
    for step in shom.steps(problem, x0, progress=False, **options):
        yield Point(step.epochs, step.x)

"""The paper's splitting: a copy of the step for each older anchor, reconciled by ADMM."""

import math
from dataclasses import replace

import numpy as np

from shom_model.subproblem.newton import minimise, solution_at
from shom_model.subproblem.solution import ACCURACY, VALUE_ERROR, Solution
from shom_model.subproblem.sphere import sphere_of
from shom_model.surrogates.anchors import NormPower
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, TINY, Floats

_MAX_ROUNDS, _ROOT_STEPS = 500, 50
"""Of ADMM, and of Newton's method for a length. Both end far sooner unless rounding keeps them going."""
_LEAST_REACH = 0.01
"""Of the squared step. A copy of length 0 has no curvature, and would get no penalty."""
_POINT_ERROR = 8 * EPSILON
"""The relative change of x that is only rounding."""


def shrunk_lengths(lengths: Floats, ratios: Floats, order: int) -> Floats:
    """The root r ≥ 0 of r + ratio · r^order = length, for each anchor."""
    with np.errstate(divide="ignore", invalid="ignore"):
        roots = np.fmin(lengths, (lengths / ratios) ** (1 / order))
    for _ in range(_ROOT_STEPS):  # Newton's method falls to the root of a convex function from above
        change = (roots + ratios * roots**order - lengths) / (1 + order * ratios * roots ** (order - 1))
        roots = roots - change
        if np.all(change <= EPSILON * roots):
            break
    return roots


class AdmmSolver:
    saved = ()
    deadline = np.inf

    def __init__(self, exact: ExactPart) -> None:
        self.sphere = sphere_of(exact)

    def solve(self, surrogate: Surrogate, start: Floats, must_descend: bool = True) -> Solution:
        (regulariser,) = surrogate.regularisers
        assert isinstance(regulariser, NormPower)  # the plan refuses any other
        older = (regulariser.points != start).any(axis=1) & (regulariser.weights > 0)
        near, far = (
            replace(regulariser, points=regulariser.points[part], weights=regulariser.weights[part])
            for part in (~older, older)
        )
        x = (
            self._split(surrogate, near, far, start)
            if older.any()
            else minimise(surrogate, start, self.sphere)
        )
        before = surrogate.value(start)
        if not surrogate.value(x) <= before + VALUE_ERROR * abs(before):  # ADMM itself promises no descent
            return replace(solution_at(surrogate, start, self.sphere), failure="ADMM found no descent")
        return solution_at(surrogate, x, self.sphere)

    def _split(self, surrogate: Surrogate, near: NormPower, far: NormPower, start: Floats) -> Floats:
        metric, order = far.metric, far.power - 1
        pulls = far.weights / math.factorial(order)
        x, copies = start, start - far.points
        duals = (pulls * metric.squared_norms(copies) ** ((order - 1) / 2))[:, None] * copies
        for _ in range(_MAX_ROUNDS):
            # Each penalty ρ is its anchor's curvature, with which ADMM contracts by about half a round.
            reach = np.maximum(metric.squared_norms(copies), _LEAST_REACH * metric.squared_norms(x - start))
            penalties = pulls * math.sqrt(order) * np.maximum(reach, TINY) ** ((order - 1) / 2)
            targets = far.points + copies - duals / penalties[:, None]
            coupling = NormPower(
                (penalties @ targets / penalties.sum())[None], penalties.sum(keepdims=True), 2, metric
            )
            previous, x = x, minimise(replace(surrogate, regularisers=(near, coupling)), x, self.sphere)
            wanted = x - far.points + duals / penalties[:, None]
            lengths = np.sqrt(metric.squared_norms(wanted))
            shrink = shrunk_lengths(lengths, pulls / penalties, order) / np.where(lengths > 0, lengths, 1)
            old_copies, copies = copies, shrink[:, None] * wanted
            gaps = x - far.points - copies
            duals = duals + penalties[:, None] * gaps
            error = max(
                metric.squared_norms(v).max() for v in (gaps, copies - old_copies, (x - previous)[None])
            )
            rounding = _POINT_ERROR**2 * metric.squared_norms(x)
            if error <= ACCURACY**2 * metric.squared_norms(x - start) + rounding:
                break
        return x

"""A face of the feasible set: which rows and bounds hold with equality.

An interior point ends near its face, never on it. Solving again on the face gives exact zeros and full
accuracy, and the last step's face is the best guess for the next.
"""

from dataclasses import dataclass

import numpy as np

from shom_model.subproblem.scaling import Scaling
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.numeric import Floats, Integers

UNKNOWN: Integers = np.zeros(0, dtype=np.intp)
_SLACK = 1e-10
"""The violation, or the multiplier of the wrong sign, that counts as none, in the subproblem's units."""
_OWN_SHARE = 1e-8
"""No violation may exceed this share of the limit's own numbers, however large the step's units."""
_STEP_SHARE = 1e-6
"""The numbers of a limit without a constant can all vanish, so it also gets this much in those units."""
_SLACK_NOISES, _FEASIBLE_SLACKS = 10, 100
"""The slack is at least this many rounding errors; a point within this many slacks counts as feasible."""
NEAR = 1e-4
"""In the step's units. A solver that stops this near a limit or a cone's apex was heading for it."""
_LONGER = 1 + 1e-9
"""A multiplier is longer than a subgradient only beyond the accuracy of the solve."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """The rows and then the variables as one list of limits, at a candidate point, in the step's units."""

    below: Floats
    """The distance above each lower limit."""
    above: Floats
    multipliers: Floats
    """Positive where a lower limit holds the point."""
    margins: Floats
    """The violation that is negligible beside the limit's own numbers, whatever the step's units."""
    tolerance: float

    @property
    def is_feasible(self) -> bool:
        return bool(
            np.all(
                np.minimum(self.below, self.above)
                >= -np.minimum(_FEASIBLE_SLACKS * self.tolerance, self.margins)
            )
        )


def limits(exact: ExactPart) -> tuple[Floats, Floats]:
    return np.concatenate([exact.row_lower, exact.lower]), np.concatenate([exact.row_upper, exact.upper])


def conditions(
    exact: ExactPart, z: Floats, gradient: Floats, multipliers: Floats, scaling: Scaling
) -> Conditions:
    rows, (lower, upper) = exact.rows.at(z), limits(exact)
    values, units = np.concatenate([rows.values, z]), np.concatenate([scaling.rows, scaling.variables])
    pulls = np.concatenate([multipliers, gradient - rows.gradient(multipliers)])
    below, above = (
        np.where(np.isfinite(end), gap / units, np.inf)
        for end, gap in ((lower, values - lower), (upper, upper - values))
    )
    margins = _OWN_SHARE * np.concatenate([rows.magnitudes, np.abs(z)]) / units
    margins += _STEP_SHARE * (np.concatenate([exact.rows.offset, 0 * z]) == 0)
    return Conditions(
        below, above, pulls * units / scaling.objective, margins, max(_SLACK, _SLACK_NOISES * scaling.noise)
    )


def guessed(exact: ExactPart, found: Conditions, least_pull: float = 0.0) -> Integers:
    """−1 where the lower limit holds, 1 the upper, 0 neither: a limit holds if its pull exceeds its slack."""
    sides = np.zeros(len(found.below), dtype=np.intp)
    sides[found.above < np.maximum(-found.multipliers, least_pull)] = 1
    sides[found.below < np.maximum(found.multipliers, least_pull)] = -1
    for cone in exact.cones:
        at_apex = found.below[len(exact.rows) + cone.variable] < NEAR
        sides[len(exact.rows) + cone.variable] = -at_apex.astype(int)
        sides[cone.row] *= not at_apex
    return sides


def strongest(exact: ExactPart, sides: Integers, found: Conditions) -> Integers:
    """With no more limits than variables. Of thousands of rows, many that are slack still seem to pull."""
    lower, upper = limits(exact)
    held = np.flatnonzero((sides != 0) & (lower < upper))
    room = max(len(exact.lower) - np.count_nonzero(lower == upper), 0)
    kept = sides.copy()
    kept[held[np.argsort(-np.abs(found.multipliers[held]))[room:]]] = 0
    return kept


def face_limits(exact: ExactPart, sides: Integers) -> tuple[Floats, Floats]:
    """Limits that hold as equalities. The others are dropped, so that IPOPT needs no barrier."""
    lower, upper = limits(exact)
    held = np.where((sides < 0) | (lower == upper), lower, np.where(sides > 0, upper, np.nan))
    for cone in exact.cones:
        if sides[len(exact.rows) + cone.variable]:
            held[cone.apex.start : cone.apex.stop] = 0.0
    return np.where(np.isnan(held), -np.inf, held), np.where(np.isnan(held), np.inf, held)


def corrected(exact: ExactPart, sides: Integers, found: Conditions) -> Integers:
    """The face with violated limits added, and those that pull the wrong way released."""
    lower, upper = limits(exact)
    better = np.where((lower < upper) & (sides * found.multipliers > found.tolerance), 0, sides)
    free = (sides == 0) & (lower < upper)
    allowed = np.minimum(found.tolerance, found.margins)
    better[free & (found.below < -allowed)] = -1
    better[free & (found.above < -allowed)] = 1
    for cone in exact.cones:
        better[cone.row] *= not better[len(exact.rows) + cone.variable]
    return better


def leaves_an_apex(
    exact: ExactPart, sides: Integers, z: Floats, gradient: Floats, multipliers: Floats
) -> bool:
    """Whether a cone is held at its apex by a multiplier that is longer than any subgradient."""
    left = gradient - exact.rows.at(z).gradient(multipliers) if exact.cones else gradient
    return any(
        np.linalg.norm(multipliers[cone.apex]) > left[cone.variable] * _LONGER
        for cone in exact.cones
        if sides[len(exact.rows) + cone.variable]
    )


def pinned(exact: ExactPart, sides: Integers, z: Floats) -> Floats:
    """x with the last rounding errors removed from the variables that sit on a kink or a bound."""
    lower, upper = face_limits(exact, sides)
    x = z[: exact.size].copy()
    for pin in exact.pins:
        if all(lower[row] == upper[row] for row in pin.rows):
            x[pin.variable] = pin.value
    return np.clip(x, exact.lower[: exact.size], exact.upper[: exact.size])

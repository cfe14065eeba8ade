"""Feasible points at which a run may begin, the nearest to the user's point first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shom_model.method.starting.projector import Projector
from shom_model.surrogates.scales import data_lengths, known_lengths
from shom_model.symbolic.evaluation.numeric import Floats


class Try(NamedTuple):
    spread: float
    """The size of a random step from the user's point, in lengths."""
    lengths: str = "known"
    """Those that x0 and the constraints suggest; "plain" ones, if those mislead; or those of the "data"."""
    is_rising: bool = False
    """Whether the steps are positive and increasing, as scale parameters and cut points want them."""


NEAR_TRIES = (
    Try(0.0),
    Try(1e-2),
    Try(0.3, "data", is_rising=True),
    Try(1e-2, "plain"),
    Try(0.3, is_rising=True),
    Try(1.0, "plain"),
)
_FAR_TRIES = (
    *(Try(spread, "data") for spread in (1e-2, 1.0)),
    *(Try(spread) for spread in (1.0, 3.0, 30.0)),
    *(Try(spread, is_rising=True) for spread in (1e3, 1e6, 1e9, 1e12, 1e16)),
)
"""IPOPT takes long to fail from these, so only Gauss-Newton steps are tried until some point is feasible."""
_SHARE_OF_BOX = 1 / 8
"""The largest spread between two bounds. A step reflected at one then stays clear of the other."""


def _tried_point(
    projector: Projector, x0: Floats, attempt: Try, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """A point, and the lengths in which to move it to the feasible set."""
    instance = projector.instance
    if attempt.lengths == "data":  # a start of 1 is far too large for the factor on an income
        lengths = data_lengths(instance)
        x0 = np.clip(np.clip(x0, -lengths, lengths), instance.lower, instance.upper)
    elif attempt.lengths == "plain":
        lengths = 1 + np.abs(x0)
    else:
        lengths = np.nan_to_num(known_lengths(instance, x0), nan=1.0)
    shares = generator.normal(size=len(x0))
    steps = np.minimum(attempt.spread * lengths, _SHARE_OF_BOX * (instance.upper - instance.lower))
    steps *= np.sort(np.abs(shares)) if attempt.is_rising else shares
    is_outside = (x0 + steps < instance.lower) | (x0 + steps > instance.upper)
    return np.where(is_outside, x0 - steps, x0 + steps), np.maximum(lengths, np.abs(steps))


def candidates(
    projector: Projector, x0: Floats, seed: int, tries: tuple[Try, ...] = NEAR_TRIES + _FAR_TRIES
) -> Iterator[Floats]:
    """Each is followed by a point inside the set, since many formulas are not finite on its edge."""
    x0 = np.clip(x0, projector.instance.lower, projector.instance.upper)
    generator, has_found = np.random.default_rng(seed), False
    for attempt in tries:
        x, lengths = _tried_point(projector, x0, attempt, generator)
        found = projector.nearest(x, lengths) if has_found or attempt in NEAR_TRIES else None
        found = projector.far_off(x, lengths) if found is None else found
        if found is not None:
            has_found = True
            yield found
            inside = projector.inside(found, lengths) if projector.exact.is_constrained else None
            if inside is not None:
                yield inside
        if projector.is_late:
            return

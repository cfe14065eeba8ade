"""Which constraints cannot hold together, once no feasible point was found."""

from dataclasses import replace

import numpy as np

from shom_model.method.starting.candidates import NEAR_TRIES, candidates
from shom_model.method.starting.projector import Projector
from shom_model.problem.symbols import listing
from shom_model.symbolic.evaluation.numeric import Floats

_MOST_ROWS_TO_SIFT = 30
"""Each costs a search for a feasible point."""
_SIFTING_TRIES = NEAR_TRIES[:2]
"""x0 itself, and a point beside it in case a constraint is flat there."""
_NEARLY_TIGHT = 1e-4
"""Relative to a row's summands. IPOPT stops short of its limits when it finds no feasible point."""


def _has_point(
    projector: Projector, x0: Floats, seed: int, kept: np.ndarray, with_bounds: bool = True
) -> bool:
    """Whether a point is found that meets the rows `kept`."""
    exact, instance = projector.exact, projector.instance
    is_gone = np.append(~kept, np.zeros(len(exact.rows) - len(kept), dtype=bool))
    exact = replace(
        exact,
        row_lower=np.where(is_gone, -np.inf, exact.row_lower),
        row_upper=np.where(is_gone, np.inf, exact.row_upper),
    )
    if not with_bounds:
        free = np.full(instance.size, np.inf)
        instance = replace(instance, declaration=replace(instance.declaration, lower=-free, upper=free))
        lower = np.append(-free, exact.lower[instance.size :])
        exact = replace(exact, lower=lower, upper=np.full(len(lower), np.inf))
    relaxed = Projector(instance, exact, projector.deadline)
    return next(candidates(relaxed, x0, seed, _SIFTING_TRIES), None) is not None


def conflict(projector: Projector, x0: Floats, seed: int) -> str:
    """The suspects are the rows that are broken or tight where the violation is least.

    Each of them is cleared for good if the rest still conflict.
    """
    instance = projector.instance
    rows = instance.declaration.constraints.rows
    closest = np.clip(x0 if projector.closest is None else projector.closest, instance.lower, instance.upper)
    broken, there = projector.violated(closest), instance.constraints.at(closest)
    suspects = broken | (np.abs(there.values) <= _NEARLY_TIGHT * there.magnitudes)
    if suspects.all() or _has_point(projector, x0, seed, suspects):
        suspects[:] = True
    if suspects.sum() > _MOST_ROWS_TO_SIFT:
        names = listing(rows[k] for k in np.flatnonzero(broken).tolist())
        return f"the {len(rows)} constraints, of which the closest point found breaks {names}"
    for k in np.flatnonzero(suspects):
        suspects[k] = False
        suspects[k] = not suspects.any() or projector.is_late or _has_point(projector, x0, seed, suspects)
    culprits = [str(rows[k]) for k in np.flatnonzero(suspects).tolist()]
    is_bounded = np.isfinite([instance.lower, instance.upper]).any()
    if is_bounded and (projector.is_late or _has_point(projector, x0, seed, suspects, with_bounds=False)):
        culprits.append("the bounds")
    return " and ".join(culprits)

"""Multipliers that are fit to be the witness of optimality at the lifted point z."""

import numpy as np

from shom_model.method.normals import Normals
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.numeric import Floats

_WORTH_REMOVING = 1e-10
"""The share of the multipliers that must cancel. To remove less would only add rounding error."""
_CANCELS = 1e-12
"""What that part may add to the gradient, relative to the multipliers."""


def admissible(
    exact: ExactPart, z: Floats, multipliers: Floats, margins: Floats, gradient: Floats
) -> tuple[Floats, np.ndarray]:
    """With those of slack rows, wrong signs and overlong subgradients cut off; and the tight rows."""
    rows = exact.rows.at(z)
    at_lower, at_upper = rows.values - exact.row_lower <= margins, exact.row_upper - rows.values <= margins
    kept = np.where(np.where(multipliers > 0, at_lower, at_upper), multipliers, 0.0)
    tight = at_lower | at_upper
    left = gradient - rows.gradient(kept) if exact.cones else gradient
    for cone in exact.cones:
        pull = multipliers[cone.apex]
        if pull.any() and (np.abs(rows.values[cone.apex]) <= margins[cone.apex]).all():
            kept[cone.apex] = pull * min(1.0, max(left[cone.variable], 0.0) / float(np.linalg.norm(pull)))
            tight[cone.apex] = True
    return kept, tight


def refitted(exact: ExactPart, z: Floats, multipliers: Floats, gradient: Floats, units: Floats) -> Floats:
    """Corrected by least squares, on the same rows, so that they balance the gradient at z."""
    rows, fitted = exact.rows.at(z), multipliers.copy()
    active = (multipliers != 0) | (exact.row_lower == exact.row_upper)
    if active.any():
        normals, left = Normals(rows.jacobian[active], units), gradient - rows.gradient(multipliers)
        if normals.are_finite and np.isfinite(left).all():
            fitted[active] += normals.multipliers_for(left)
    return fitted


def shortest(exact: ExactPart, z: Floats, multipliers: Floats, units: Floats) -> Floats:
    """Without the part that redundant equalities cancel, which can be huge and would loosen the test."""
    equalities, shortened = exact.row_lower == exact.row_upper, multipliers.copy()
    if equalities.sum() < 2:
        return multipliers
    jacobian, own = exact.rows.at(z).jacobian[equalities], multipliers[equalities]
    normals = Normals(jacobian, units)
    length = np.linalg.norm(normals.sizes * own)
    if normals.are_finite and 0 < length < np.inf:
        idle = own - normals.multipliers_for(own @ jacobian)
        cancels = np.linalg.norm(units * (idle @ jacobian)) <= _CANCELS * length
        if cancels and np.linalg.norm(normals.sizes * idle) > _WORTH_REMOVING * length:
            shortened[equalities] -= idle
    return shortened

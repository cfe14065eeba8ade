"""The covariance H⁻¹ M H⁻¹ of an optimum, in the directions that the active constraints leave free.

H is the Hessian of the Lagrangian, and M the covariance of the objective's gradient. The kinds differ in M.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from shom_model.errors import ModelError
from shom_model.inference.moments import Moments, moments
from shom_model.method.result import Result, active_rows
from shom_model.problem.instance import Instance
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, STEEP, Floats
from shom_model.symbolic.squares import Squares

# Curvatures are compared in units that give H a diagonal of ones.
_WEAK = 1e-6
"""Below this a curvature has lost many digits to rounding, and may be only the solver's tolerance."""
_ROUNDING = 1e-13
"""Below this nothing is left of it, unless a second pass computes it again."""
_ROUNDING_AFTER_SECOND_PASS = 1e-22
"""Columns that agree to eleven digits are taken to be the same."""
_SECOND_PASS_UP_TO = 300
"""Variables. That pass makes every row dense."""
_NO_SCATTER = 1e-4
"""No row's gradient reaches into a direction whose scatter is below this share of its curvature."""
_INVOLVED = 1e-5
"""A flat direction is known to about this share of its length."""


@dataclass(frozen=True, eq=False)
class Covariance:
    factor: Floats
    """F, with covariance F Fᵀ. Variances from it suffer no cancellation."""
    flat: Floats
    """A column for each direction in which the objective does not change."""
    is_held: np.ndarray
    """The variables that a bound or the constraints leave no freedom."""
    parameter_count: float
    degrees_of_freedom: float
    residual_sum: float

    def errors(self, gradients: Any) -> Floats:
        """The delta method, for each row of gradients. A slope along a flat direction makes it infinite."""
        moves = np.abs(gradients @ self.flat) > _INVOLVED * (abs(gradients) @ np.abs(self.flat))
        return np.where(moves.any(axis=1), np.inf, np.linalg.norm(gradients @ self.factor, axis=1))


class _Axes(NamedTuple):
    """Directions along which H is diagonal, with that diagonal, and the sums and the penalty along them."""

    directions: Floats
    curvatures: Floats
    scatter: Floats
    penalty: Floats
    rounding: Any


def on_bounds(instance: Instance, result: Result) -> np.ndarray:
    return (result.x <= instance.lower) | (result.x >= instance.upper) | (result.bound_multipliers != 0)


def _tangents(normals: Floats, units: Floats, is_free: np.ndarray) -> Floats:
    """An orthonormal basis, in these units, of the steps that keep every active limit."""
    steps = np.eye(len(units))[:, is_free]
    if not len(normals) or not is_free.any():
        return steps
    normals = (normals * units)[:, is_free]
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    triangle = np.linalg.qr(normals / np.where(lengths > 0, lengths, 1), mode="r")
    return steps @ linalg.null_space(triangle, 1e-10)


class _Expansion:
    """The Lagrangian to second order at the solution."""

    def __init__(self, parts: Sequence[Instance], squares: Sequence[Squares | None], result: Result) -> None:
        self.parts, self.squares, self.x = parts, squares, result.x
        instance, active = parts[0], list(active_rows(result))
        self.penalty = dense(instance.penalty.at(self.x).hessian(np.ones(1)))
        self.exact, normals = self.penalty, np.zeros((0, instance.size))
        if active:
            rows, multipliers = instance.constraints.at(self.x), np.zeros(len(instance.constraints))
            multipliers[active] = instance.sign * np.array(list(active_rows(result).values()))
            self.exact, normals = (
                self.penalty - dense(rows.hessian(multipliers)),
                dense(rows.jacobian[active]),
            )
        self.sums = self.moments(None)
        is_free = ~on_bounds(instance, result)
        # A variable on its bound may have an infinite slope there, which concerns no other.
        self.hessian, self.scatter, self.exact, self.penalty = matrices = [
            np.where(is_free & is_free[:, None], matrix, 0.0)
            for matrix in (self.sums.curvature + self.exact, self.sums.scatter, self.exact, self.penalty)
        ]
        if not all((np.abs(matrix) < STEEP).all() for matrix in matrices):
            raise ModelError("Standard errors need second derivatives, which are not finite here.")
        sizes = np.abs(self.sums.curvature.diagonal() * is_free) + np.abs(self.exact.diagonal())
        self.units = 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))
        self.tangents = _tangents(normals, self.units, is_free)

    def moments(self, basis: Floats | None) -> Moments:
        pairs = zip(self.parts, self.squares, strict=True)
        found = (moments(part.terms, own, self.x, basis) for part, own in pairs)
        return Moments._make(map(sum, zip(*found, strict=True)))

    def axes(self) -> _Axes:
        """Forming H squares the data's condition number. A second pass, along the first axes, undoes that."""
        basis = self.units[:, None] * self.tangents
        curvatures, turn = np.linalg.eigh(basis.T @ self.hessian @ basis)
        basis = basis @ turn
        scatter, largest = basis.T @ self.scatter @ basis, np.abs(curvatures).max(initial=1.0)
        floor, summands = _ROUNDING * largest, np.zeros(len(curvatures))
        if 0 < len(curvatures) <= _SECOND_PASS_UP_TO and np.abs(curvatures).min() < _WEAK:
            scaled = basis / np.sqrt(np.maximum(np.abs(curvatures), EPSILON))
            again = self.moments(scaled)
            if np.isfinite(again.curvature).all():
                curvatures, turn = np.linalg.eigh(again.curvature + scaled.T @ self.exact @ scaled)
                basis, scatter = scaled @ turn, turn.T @ again.scatter @ turn
                floor, summands = (
                    _ROUNDING_AFTER_SECOND_PASS * largest,
                    np.diag(turn.T @ again.summands @ turn),
                )
        lengths = np.linalg.norm(basis / self.units[:, None], axis=0)
        basis, scatter = basis / lengths, scatter / np.outer(lengths, lengths)
        rounding = floor + _ROUNDING * summands / lengths**2
        return _Axes(basis, curvatures / lengths**2, scatter, basis.T @ self.penalty @ basis, rounding)

    def is_flat(self, axes: _Axes) -> np.ndarray:
        """Along a curved valley, as of a·b, the curvature is not 0 but as small as the gradient."""
        sizes = np.abs(axes.curvatures)
        usual_scatter = np.abs(self.scatter.diagonal()) @ axes.directions**2
        is_unseen = axes.scatter.diagonal() <= _NO_SCATTER * sizes * usual_scatter
        is_valley = (sizes < _WEAK) & is_unseen & (axes.penalty.diagonal() < sizes / 2)
        return is_valley | (sizes <= axes.rounding)


def covariance(
    parts: Sequence[Instance], squares: Sequence[Squares | None], result: Result, unit: float | None
) -> Covariance:
    """That of least squares if `squares` are given, of a likelihood if its `unit` is, else the sandwich."""
    expansion = _Expansion(parts, squares, result)
    axes, sums = expansion.axes(), expansion.sums
    is_flat = expansion.is_flat(axes)
    if (axes.curvatures[~is_flat] < 0).any():
        raise ModelError("Standard errors need an optimum, but the objective bends the wrong way here.")
    # Along the remaining axes, scaled so, H is the identity, and the covariance is M.
    kept, scales = np.ix_(~is_flat, ~is_flat), 1 / np.sqrt(axes.curvatures[~is_flat])
    information = np.eye(len(scales)) - axes.penalty[kept] * np.outer(scales, scales)
    count = round(float(np.trace(information)), 6)
    freedom = sums.observations - count
    if freedom < 0.5 and unit is None:
        raise ModelError(
            f"Standard errors need more observations than parameters, but there are {sums.observations} "
            f"for {len(scales)}, so no scatter is left to measure."
        )
    if squares[0] is not None:
        middle = 2 * sums.residual_sum / freedom * information
    else:
        middle = axes.scatter[kept] * np.outer(scales, scales) if unit is None else unit * information
    variances, turn = np.linalg.eigh(middle)
    factor = (axes.directions[:, ~is_flat] * scales) @ (turn * np.sqrt(np.maximum(variances, 0)))
    flat = axes.directions[:, is_flat]
    flat = np.where(np.abs(flat / expansion.units[:, None]) > _INVOLVED, flat, 0.0)
    is_held = np.linalg.norm(expansion.tangents, axis=1) < 1e-10
    factor[is_held] = 0.0
    return Covariance(factor, flat, is_held, count, freedom, sums.residual_sum)

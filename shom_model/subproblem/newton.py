"""A direct solver for subproblems without constraints or on a sphere: Newton's method on LAPACK."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve

from shom_model.subproblem.solution import ACCURACY, Solution
from shom_model.subproblem.sphere import Sphere, sphere_of
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.polynomial import add_matrices
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats

_SHIFTS = (1e-14, 1e-6, 1e-3, 1e-1, 10.0)
"""Shares of the natural curvatures that are added to a sparse Hessian, until its step leads downhill."""
_LEAST_EIGENVALUE = 1e-10
"""Relative to the largest. It keeps the step finite where the Hessian is singular."""
_MOST_STEPS = 200
_STEP_SHARES, _SUFFICIENT_DECREASE = 0.5 ** np.arange(60), 1e-4
"""Armijo's line search, which halves the step until it is lost in rounding."""


def _hessian(surrogate: Surrogate, x: Floats) -> Floats | sparse.csr_array:
    """Dense, a diagonal, or sparse if neither the model nor the penalty is dense."""
    model, objective = surrogate.model_hessian(x), surrogate.exact.objective
    if objective.separable_quadratic is not None:
        return add_matrices(model, objective.separable_quadratic[1])
    penalty = objective.at(x).hessian(np.ones(1))
    return add_matrices(model, sparse.csr_array(penalty) if sparse.issparse(model) else penalty)


def _descent(hessian: Floats | sparse.csr_array, gradient: Floats, natural: Floats) -> Floats:
    """Newton's step, with the Hessian made positive definite if it is not."""
    if sparse.issparse(hessian):
        for shift in _SHIFTS:
            step = -spsolve(hessian + sparse.diags_array(shift * natural), gradient)
            if gradient @ step < 0:
                return step
        return _descent(hessian.diagonal(), gradient, natural)
    if hessian.ndim == 1:
        return -gradient / np.where(hessian == 0, natural, np.abs(hessian))
    _, step, failed = lapack.dposv(hessian.T, -gradient)
    if not failed or not np.isfinite(hessian).all():
        return step
    units = np.sqrt(natural)
    values, vectors = np.linalg.eigh(hessian / units / units[:, None])
    floor = _LEAST_EIGENVALUE * np.abs(values).max() or 1.0
    return -vectors @ (gradient / units @ vectors / np.maximum(np.abs(values), floor)) / units


def _step_on_sphere(
    hessian: Floats | sparse.csr_array, gradient: Floats, x: Floats, sphere: Sphere, natural: Floats
) -> Floats:
    normal = (x - sphere.centre) / sphere.radius
    if hessian.ndim == 1 and hessian[0] > 0 and np.ptp(hessian) == 0:  # order 1: project the free minimiser
        target = x - gradient / hessian[0]
        return sphere.nearest(target) - x if (target != sphere.centre).any() else 0 * x
    pull = gradient @ normal
    tangent = gradient - pull * normal
    if hessian.ndim == 1 or sparse.issparse(hessian):
        shift = np.full(len(x), -pull / sphere.radius)
        hessian = hessian + (shift if hessian.ndim == 1 else sparse.diags_array(shift))
        step, across = _descent(hessian, tangent, natural), _descent(hessian, normal, natural)
        return step - across * (normal @ step) / (normal @ across)
    hessian = add_matrices(hessian, np.full(len(x), -pull / sphere.radius))
    column = hessian @ normal
    # The Hessian within the tangent plane, and any positive curvature across it.
    column -= normal * (normal @ column + np.abs(hessian.diagonal()).mean()) / 2
    step = _descent(
        hessian - np.outer(column, normal) - np.outer(normal, column),
        tangent,
        np.full(len(x), natural.mean()),
    )
    return step - normal * (normal @ step)


def minimise(surrogate: Surrogate, x: Floats, sphere: Sphere | None) -> Floats:
    """Descend from x to a stationary point. At order 1 with a quadratic penalty the first step is exact."""
    natural, value, longest, last = surrogate.scales.curvatures, surrogate.lifted_value(x), 0.0, 0.0
    is_quadratic = surrogate.is_quadratic and sphere is None
    for _ in range(_MOST_STEPS):
        gradient, hessian = surrogate.lifted_gradient(x), _hessian(surrogate, x)
        step = (
            _step_on_sphere(hessian, gradient, x, sphere, natural)
            if sphere
            else _descent(hessian, gradient, natural)
        )
        slope = min(float(gradient @ step), 0.0)
        rounding = 8 * EPSILON * (abs(value) + np.abs(gradient) @ np.abs(x))
        for length in _STEP_SHARES:
            trial = sphere.nearest(x + length * step) if sphere else x + length * step
            trial_value = surrogate.lifted_value(trial)
            if trial_value <= value + _SUFFICIENT_DECREASE * length * slope + rounding:
                break
        else:
            break
        moved = float(np.sqrt(natural @ (trial - x) ** 2))
        x, value, longest = trial, trial_value, max(longest, moved)
        # Newton's method squares the error, so the next step would be about moved³ / last².
        if length == 1 and (is_quadratic or moved**3 <= ACCURACY * longest * last**2):
            break
        last = moved
        if moved <= 4 * EPSILON * np.sqrt(natural @ x**2):
            break
    return x


def solution_at(surrogate: Surrogate, x: Floats, sphere: Sphere | None) -> Solution:
    if sphere is None:
        return Solution(x, np.zeros(0))
    pull = surrogate.lifted_gradient(x) @ (x - sphere.centre) / (sphere.curvature * sphere.radius**2)
    return Solution(x, np.array([pull]))


class NewtonSolver:
    saved = ()
    deadline = np.inf

    def __init__(self, exact: ExactPart) -> None:
        self.sphere = sphere_of(exact)

    def solve(self, surrogate: Surrogate, start: Floats, must_descend: bool = True) -> Solution:
        return solution_at(surrogate, minimise(surrogate, start, self.sphere), self.sphere)

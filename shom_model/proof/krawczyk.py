"""A box with exactly one solution of a face's KKT equations F(z) = 0, where z holds unknowns and multipliers.

Floating point only guesses the centre z̃ and an inverse R. If |R F(z̃)| + |I − R F′(Z)| r < r for the box
Z = z̃ ± r, then z − R F(z) maps Z into itself and contracts it, and every matrix in F′(Z) is invertible.
"""

from dataclasses import dataclass

import numpy as np
from flint import arb

from shom_model.proof.diagnosis import NEARLY_SINGULAR, why_singular
from shom_model.proof.equations import Equations
from shom_model.proof.exact.matrices import Enclosure, above_fixed_point, equilibrating_scales, upward
from shom_model.proof.failure import Stage, Unproven
from shom_model.proof.lifting import Face, as_balls, length, value_of
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats

_NEWTON_STEPS, _BOXES = 12, 4
_FURTHEST = 0.1
"""Newton's method may move the point by this share of its largest entry, or of 1. More is no refinement."""
_SINGULAR = 1e15
"""The condition number at which doubles give no inverse."""
_SLIGHT = 1e-4
"""If the relative step times the condition number is below this, F′ serves for one more step."""


def _first_multipliers(equations: Equations) -> Floats:
    jacobian = equations.jacobian.middle
    slope = equations.residual(_point(np.zeros(len(jacobian)))).middle[: equations.width]
    if not (len(jacobian) and np.isfinite(jacobian).all() and np.isfinite(slope).all()):
        return np.zeros(len(jacobian))
    sizes = np.abs(jacobian).max(axis=1)
    sizes[sizes == 0] = 1
    return np.linalg.lstsq(jacobian.T / sizes, -slope)[0] / sizes


def _point(values: Floats) -> Enclosure:
    return Enclosure(values, np.zeros_like(values))


def _inverse(face: Face, matrix: Floats) -> tuple[Floats, Floats, float]:
    """An approximate inverse, the equilibrating scales, and the condition number in those."""
    scales = equilibrating_scales(matrix)
    try:
        inverse = np.linalg.inv(matrix * scales * scales[:, None])
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrix, np.inf)
    if not (condition := np.abs(inverse).sum(axis=1).max()) < _SINGULAR:
        raise Unproven(Stage.EXISTENCE, why_singular(face, matrix, []))
    return inverse * scales * scales[:, None], scales, condition


def _refined(face: Face, x: Floats) -> tuple[Floats, Floats, Equations, Enclosure]:
    """Newton's method, until rounding hides its step. Gives z̃, R, F at z̃, and F′ near z̃."""
    width, z, is_stale = len(face.unknowns), np.pad(x, (0, len(face.kinks))), True
    for count in range(_NEWTON_STEPS):
        equations = Equations(face, _point(z[:width]), 2 if is_stale else 1)
        z = z if count else np.append(z, _first_multipliers(equations))
        if is_stale:
            matrix = equations.derivative(_point(z[width:]))
            inverse, scales, condition = _inverse(face, matrix.middle)
        residual, size = equations.residual(_point(z[width:])), np.abs(z / scales).max()
        step, noise = inverse @ residual.middle, np.abs(inverse) @ residual.radius
        floor = EPSILON * (np.abs(z) + EPSILON * condition * scales * size)
        if (np.abs(step) <= 2 * (noise + floor)).all() or count == _NEWTON_STEPS - 1:
            break
        is_stale = not is_stale or condition * np.abs(step / scales).max() > _SLIGHT * size
        z = z - step
        moves = np.abs(z[: len(x)] - x)
        if not moves.max() <= _FURTHEST * max(1.0, np.abs(x).max()):
            name = face.model.graph.names[int(np.argmax(moves))]
            far = f"the point is not close to a KKT point: Newton's method moves {name} by {moves.max():.2g}"
            is_singular = condition > NEARLY_SINGULAR
            raise Unproven(Stage.NEWTON, why_singular(face, matrix.middle, []) if is_singular else far)
    return z, inverse, equations, matrix


@dataclass(frozen=True, eq=False)
class Root:
    """The one solution in the box on which `equations` and `matrix` are enclosed."""

    centre: Equations
    equations: Equations
    matrix: Enclosure
    box: Enclosure
    solution: Enclosure
    """Inside the box, even once its ends are rounded outward."""
    multipliers: Enclosure
    """Holds the λ of every point of the box where ∇f + Jᵀλ = 0, whether or not c = 0 there."""

    @property
    def objective(self) -> arb:
        """It equals the Lagrangian there, whose mean value form is tight, since its gradient is nearly 0."""
        width = self.equations.width
        multipliers = _point(self.box.middle[width:])
        steps = Enclosure(np.zeros((width, 1)), self.solution.radius[:width, None])
        change = self.equations.residual(multipliers)[:width] @ steps
        return value_of(self.centre.lagrangian(multipliers), self.centre.values) + as_balls(change)[0]


class Imprecise(Unproven):
    """The test failed although the matrix looked invertible, so more precision may help."""


def _contraction(inverse: Enclosure, matrix: Enclosure) -> Floats:
    return (Enclosure.exactly(np.eye(len(inverse.middle))) + -(inverse @ matrix)).magnitude


def _all_multipliers(
    box: Enclosure, width: int, inverse: Enclosure, residual: Enclosure, matrix: Enclosure
) -> Enclosure:
    """With S the block of R that maps gradients to multipliers, λ − λ̃ = −S ∇L(x, λ̃) + (I − S Jᵀ)(λ − λ̃)."""
    block = inverse[width:, :width]
    change = (block @ matrix[:width, :width]) @ Enclosure(np.zeros(width), box.radius[:width])
    offset = (block @ residual[:width] + change).magnitude
    radius = above_fixed_point(offset, _contraction(block, matrix[:width, width:]))
    return Enclosure(box.middle[width:], np.full(len(offset), np.inf) if radius is None else radius)


def find_root(face: Face, x: Floats) -> Root:
    z, guess, centre, matrix = _refined(face, x)
    width, size, inverse = len(face.unknowns), len(x), Enclosure.exactly(guess)
    residual = centre.residual(_point(z[width:]))
    step, margin = (inverse @ residual).magnitude, 4 * np.spacing(np.abs(z))
    contraction, least = _contraction(inverse, matrix), np.zeros(len(z))
    for _ in range(_BOXES):
        radius = above_fixed_point(2 * np.maximum(step + margin, least), contraction)
        if radius is None:
            break
        box = Enclosure(z, radius)
        try:
            equations = Equations(face, box[:width])
        except Unproven as failure:
            raise Imprecise(failure.stage, failure.reason) from None
        matrix = equations.derivative(box[width:])
        contraction = _contraction(inverse, matrix)
        image = upward(step + contraction @ radius, len(z))
        # Each s must be able to take its value ‖u‖ anywhere in the box.
        sizes = (length(value_of(u, equations.values) for u in kink.vector) for kink in face.kinks.values())
        least[size:width] = upward(Enclosure.of_balls(sizes).magnitude + np.abs(z[size:width]))
        if (upward(image + margin) < radius).all() and (least < radius).all():
            multipliers = _all_multipliers(box, width, inverse, residual, matrix)
            return Root(centre, equations, matrix, box, Enclosure(z, image), multipliers)
    guilty = np.flatnonzero(~(contraction.diagonal() < 0.5)).tolist()
    is_well_conditioned = (
        np.linalg.cond(guess / np.outer(*[equilibrating_scales(matrix.middle)] * 2)) < NEARLY_SINGULAR
    )
    raise Imprecise(Stage.EXISTENCE, why_singular(face, matrix.middle, guilty if is_well_conditioned else []))

"""Newton's step and the directions without positive curvature, along the active constraints.

Both come from the eigenvectors of the Lagrangian's Hessian in a space of tangent directions. For a dense
Hessian that is the whole tangent space. For a sparse one it is a small Krylov space of the inverse, which
holds Newton's step and the directions of least curvature.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.method.normals import KktSystem, Normals
from shom_model.symbolic.evaluation.either_storage import scaled
from shom_model.symbolic.evaluation.numeric import EPSILON, TINY, Floats

_INVERTIBLE = 1e-280
"""The least curvature that may set a variable's unit: products of two such units must not overflow."""
_EIGENVALUE_ERROR = 4 * EPSILON
"""Relative to the largest eigenvalue."""
_TILT_ERROR = 8 * EPSILON
"""The relative error of the arguments of a term."""
_CLEAR = 100
"""A curvature has a sure sign from this many times its rounding error."""
_DOUBTFUL = 1e-6
"""Of the natural curvature. On the way to an inflection it is still positive, by about the tolerance."""
_FADING_STEPS = 100
"""An inflection lies two of Newton's steps ahead, but the curvature need not fall evenly on the way."""
_SINGULAR = 1e-10
"""With a unit diagonal, a smaller eigenvalue is doubtful too, however small the natural curvature."""
_LEAST_SHIFT = 1e-8
"""Added to a unit diagonal, and given to the rows: elimination without pivoting loses half the digits."""
_SHIFT_RATIO = 4.0
"""The shift comes this near to the most negative eigenvalue, so that inverse iteration singles it out."""
_KRYLOV_DEPTH = 10
"""Solves for each start of the Krylov space."""
_NEWTON_DEPTH = 3
"""Solves that give Newton's step with a Hessian that is off by a doubtful curvature."""
_NEW = 1e-7
"""The share of a vector that must lie outside the space so far. Less is mostly rounding error."""
_LITTLE_CANCELLED = 0.7
"""A vector that keeps this share of its length is orthogonal to rounding, as usual in Gram-Schmidt."""
_CORNER_STARTS, _POWER_STEPS = 32, 100
"""The effort for a way down from a corner. To be sure of finding one is NP-hard."""


@dataclass(frozen=True, eq=False)
class Curvature:
    step: Floats
    """Newton's, with each curvature taken as positive."""
    doubts: list[Floats] = field(default_factory=list)
    """Directions in which the curvature is negative or vanishes."""
    downhills: list[Floats] = field(default_factory=list)
    """Directions in which it is negative beyond rounding."""
    is_curved: bool = True
    """Whether it is positive beyond rounding in every direction."""


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The Lagrangian to second order. `hessian` and `jacobian`, that of the held rows, are dense or CSR."""

    gradient: Floats
    errors: Floats
    """What rounding and the multipliers' errors may have added to each entry of the gradient."""
    hessian: Any
    jacobian: Any
    free: np.ndarray
    """The variables that may move."""
    bound_sides: Floats
    """1 where a variable is at its upper bound, −1 at its lower one."""
    sizes: Floats
    natural: Floats
    """The curvature that the scales expect of each variable."""
    travel: Floats
    """The way here from where the scales were first taken."""

    def analysed(self) -> Curvature:
        directions, curvatures, error = self._eigenvectors()
        if not len(curvatures):
            return Curvature(np.zeros(len(self.free)))
        slopes = self._sure_slopes(directions, curvatures, error)
        step = -directions @ (slopes / np.maximum(np.abs(curvatures), error))
        naturals = self.natural @ directions**2
        doubtful = curvatures <= np.maximum(_DOUBTFUL * naturals, _SINGULAR)
        doubtful |= self._is_fading(directions, np.maximum(curvatures, error), naturals)
        if not doubtful.any():
            return Curvature(step)
        flat = directions[:, doubtful] / np.sqrt(naturals[doubtful])
        is_saddle = curvatures[0] < -_CLEAR * error
        downhills = [flat[:, 0], -flat[:, 0], *self._inwards()] if is_saddle else []
        return Curvature(
            step, _with_mixtures(flat), downhills, curvatures[0] > max(_CLEAR * error, _SINGULAR)
        )

    def _is_fading(self, directions: Floats, curvatures: Floats, naturals: Floats) -> np.ndarray:
        """Where the curvature, falling as it has on the way here, would be gone in a few of Newton's steps.

        That finds an inflection even if the natural curvature was taken near it, and is itself small.
        """
        ahead = np.abs(self.gradient @ directions) / curvatures
        # A direction's leading variable tells the way behind: traces of others may have come much further.
        leading = np.argmax(self.natural[:, None] * directions**2, axis=0)
        behind = np.abs(self.travel[leading] / directions[leading, np.arange(len(leading))])
        return (ahead < behind) & (curvatures / naturals * behind < _FADING_STEPS * ahead)

    def is_doubtful(self, direction: Floats) -> bool:
        """Whether the curvature is negative or vanishes along its free part, tangent or not."""
        way = direction * self.free
        least = np.maximum(_DOUBTFUL * self.natural, _SINGULAR * np.abs(self.hessian.diagonal()))
        return not way @ (self.hessian @ way) > least @ way**2

    def _eigenvectors(self) -> tuple[Floats, Floats, float]:
        """Tangent directions as columns, their curvatures from the least up, and the error of those."""
        free, diagonal = np.flatnonzero(self.free), np.abs(self.hessian.diagonal())
        is_own_unit = (diagonal > _INVERTIBLE) & (not self.jacobian.shape[0])
        units = 1 / np.sqrt(np.where(is_own_unit, diagonal, diagonal + self.natural))[free]
        hessian = scaled(self.hessian[np.ix_(free, free)], units, units)
        normals, basis, largest = Normals(self.jacobian[:, free], units), None, 1.0
        if len(free) and sparse.issparse(hessian):
            largest = max(_eigenvalue_bound(hessian), 1.0)
            doubt = np.maximum(_DOUBTFUL * self.natural[free] * units**2, _SINGULAR)
            basis = _krylov_basis(hessian, normals, units * self.gradient[free], largest, doubt)
        elif len(free) and len(normals):
            basis = normals.tangents()
        reduced = hessian if basis is None else basis.T @ (hessian @ basis)
        if not reduced.shape[0]:
            return np.zeros((len(self.free), 0)), np.zeros(0), 0.0
        curvatures, vectors = np.linalg.eigh(reduced)
        directions = np.zeros((len(self.free), len(curvatures)))
        directions[free] = units[:, None] * (vectors if basis is None else basis @ vectors)
        return directions, curvatures, _EIGENVALUE_ERROR * max(np.abs(curvatures).max(), largest)

    def _sure_slopes(self, directions: Floats, curvatures: Floats, error: float) -> Floats:
        """The slope along each direction, or 0 where rounding can explain it."""
        slopes, bends = self.gradient @ directions, abs(self.hessian) @ self.sizes
        # Rounding inside a term tilts a direction in proportion to the root of its curvature, if it has any.
        tilts = np.where(
            np.abs(curvatures) > _CLEAR * error,
            np.sqrt(np.abs(curvatures) * (self.sizes @ bends)),
            bends @ np.abs(directions),
        )
        return np.where(np.abs(slopes) <= self.errors @ np.abs(directions) + _TILT_ERROR * tilts, 0, slopes)

    def _inwards(self) -> list[Floats]:
        """A direction of negative curvature that crosses no bound, if projected power iteration finds one."""
        units = self.free / np.sqrt(np.abs(self.hessian.diagonal()) + self.natural)
        hessian, bound_sides = scaled(self.hessian, units, units), self.bound_sides
        starts, shift = np.flatnonzero(self.free * bound_sides)[:_CORNER_STARTS], _eigenvalue_bound(hessian)
        ways = -bound_sides * (starts[:, None] == np.arange(len(bound_sides)))
        for _ in range(_POWER_STEPS):
            ways = shift * ways - ways @ hessian
            ways = np.where(ways * bound_sides > 0, 0.0, ways)
            ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), TINY)
        curvatures = np.sum(ways * (ways @ hessian), axis=1)
        return [units * ways[np.argmin(curvatures)]] if np.any(curvatures < 0) else []


def _eigenvalue_bound(matrix: Any) -> float:
    """Gershgorin's."""
    return float(abs(matrix).sum(axis=1).max())


def _with_mixtures(flat: Floats) -> list[Floats]:
    """The first column, and random mixtures of all.

    A mixture comes first: it breaks every symmetry of the point at once, as a network's zero weights need.
    """
    shares = np.random.default_rng(0).normal(size=(flat.shape[1], 2 * (flat.shape[1] > 1)))
    mixtures = flat @ np.hstack([shares, np.vstack([-shares[:1], shares[1:]])])  # a product wants either sign
    return [*mixtures.T[:1], flat[:, 0], *mixtures.T[1:]]


def _if_convex(hessian: Any, normals: Normals) -> KktSystem | None:
    try:
        system = KktSystem(hessian, normals.matrix, _LEAST_SHIFT)
    except RuntimeError:
        return None
    return system if system.is_convex else None


def _convexified(hessian: Any, normals: Normals, largest: float) -> KktSystem:
    """The system of H + shift · I, with nearly the least shift that makes it convex along the rows."""
    identity = sparse.eye_array(hessian.shape[0])
    # A minimum needs only the first try, and a minimum that is not isolated little more.
    low, high, shift, found = _LEAST_SHIFT, 2 * largest, _LEAST_SHIFT, None
    while high > _SHIFT_RATIO * low:
        if system := _if_convex(hessian + shift * identity, normals):
            high, found = shift, system
        else:
            low = shift
        shift = np.sqrt(low * high)
    return found or KktSystem(hessian + high * identity, normals.matrix, _LEAST_SHIFT)


def _krylov_basis(hessian: Any, normals: Normals, gradient: Floats, largest: float, doubt: Floats) -> Floats:
    """Orthonormal tangent columns, from repeated solves that start at the gradient and at random vectors.

    If the Hessian is convex even without the curvature `doubt`, only Newton's step is left to find.
    """
    starts: list[tuple[Floats, Any]] = [(gradient, 1.0)]
    depth, system = _NEWTON_DEPTH, _if_convex(hessian - sparse.diags_array(doubt), normals)
    if system is None:
        # The weights single out a variable whose curvature has vanished, which its own unit would hide.
        first, second = np.random.default_rng(0).normal(size=(2, len(gradient)))
        starts += [(first, 1.0), (second, doubt)]
        depth, system = _KRYLOV_DEPTH, _convexified(hessian, normals, largest)
    basis = np.zeros((0, len(gradient)))
    for vector, weights in starts:
        for _ in range(depth):
            vector = system.solve(top=weights * vector)[0]
            for _ in range(2):  # the second round removes the rounding error of the first
                length = np.linalg.norm(vector)
                vector = normals.tangent_part(vector - (basis @ vector) @ basis)
                vector = vector if np.linalg.norm(vector) > _NEW * length else 0 * vector
                if np.linalg.norm(vector) >= _LITTLE_CANCELLED * length:
                    break
            if not np.linalg.norm(vector) > 0:
                break
            vector = vector / np.linalg.norm(vector)
            basis = np.vstack([basis, vector])
    return basis.T

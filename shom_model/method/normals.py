"""Least-squares problems with the gradients of the active rows: dense if they are few, else sparse."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from shom_model.caching import cached_property
from shom_model.symbolic.evaluation.either_storage import dense, scaled
from shom_model.symbolic.evaluation.numeric import Floats

_DENSE_ENTRIES = 100_000
"""Up to this size, a singular value decomposition of the gradients takes about 0.1 s."""
_REDUNDANT = 1e-12
"""A combination of unit gradients that is shorter than this counts as zero."""
_PARALLEL = 1e-10
"""A unit direction that changes the rows by less than this counts as tangent to them."""
_TANGENT = 1e-12
"""A unit direction that changes the rows by less is worth no projection. A refined solve gets this near."""
_REFINEMENTS = 4
"""Each multiplies the error of a sparse solve by about ε / `give`, which is at most 1e-4."""
_SETTLED = 1e-8
"""After a relative correction this small, the next would be about its square."""
_HUB = 10
"""Times √n neighbours. Minimum degree takes n² time on such a variable, which COLAMD sets aside."""
_SMALL_SUPERNODES = {"relax": 1, "panel_size": 4}
"""SuperLU's defaults suit factors with large dense blocks, and cost a third more on chains and maps."""


class KktSystem:
    """The sparse matrix [[H, Aᵀ], [A, 0]], factorised with −`give` · I for the 0, so that rows may repeat.

    Without pivoting, SuperLU's factors are L and D Lᵀ, and the signs in D are those of the eigenvalues.
    A zero pivot raises RuntimeError.
    """

    def __init__(self, hessian: Any, normals: Any, give: float) -> None:
        self.size, self.count = hessian.shape[0], normals.shape[0]
        normals, corner = sparse.csr_array(normals), sparse.eye_array(self.count, format="csr")
        # SciPy joins blocks quickly only if all are there, and in one format.
        blocks = [[sparse.csr_array(hessian), normals.T.tocsr()], [normals, -give * corner]]
        self.matrix, self.give = sparse.block_array(blocks, format="csr"), give
        has_hub = np.diff(self.matrix.indptr).max() > _HUB * np.sqrt(self.size + self.count)
        self.factors = splu(
            self.matrix.T,
            permc_spec="COLAMD" if has_hub else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
            **_SMALL_SUPERNODES,
        )

    @property
    def is_convex(self) -> bool:
        """Whether H is positive definite along the rows: then only the rows give negative eigenvalues."""
        is_symmetric = np.array_equal(self.factors.perm_r, self.factors.perm_c)
        return is_symmetric and np.count_nonzero(self.factors.U.diagonal() > 0) == self.size

    def solve(self, top: Any = 0.0, bottom: Any = 0.0) -> tuple[Floats, Floats]:
        right = np.append(np.broadcast_to(top, self.size), np.broadcast_to(bottom, self.count))
        found = self.factors.solve(right, "T")  # twice as fast as "N", and the matrix is symmetric
        for _ in range(_REFINEMENTS if self.count else 0):
            left = right - self.matrix @ found
            left[self.size :] -= self.give * found[self.size :]
            change = self.factors.solve(left, "T")
            found += change
            if np.abs(change).max() <= _SETTLED * np.abs(found).max():
                break
        return found[: self.size], found[self.size :]


class Normals:
    """Rows of a Jacobian J, with each variable in its own unit and each row of length 1, as `matrix`.

    A variable whose unit is 0 stays where it is.
    """

    def __init__(self, jacobian: Any, units: Floats) -> None:
        matrix = dense(jacobian) if np.prod(jacobian.shape) <= _DENSE_ENTRIES else jacobian
        matrix = scaled(matrix, np.ones(matrix.shape[0]), units)
        self.units = units
        lengths = np.sqrt((matrix * matrix).sum(axis=1))
        self.sizes: Floats = np.where(lengths == 0, 1.0, lengths)
        self.matrix = scaled(matrix, 1 / self.sizes, np.ones(len(units)))
        self.are_finite = bool(np.isfinite(self.sizes).all())

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def _system(self) -> KktSystem:
        return KktSystem(sparse.eye_array(len(self.units)), self.matrix, _REDUNDANT)

    def step_for(self, changes: Floats) -> Floats:
        """The shortest step h with J h nearest to `changes`."""
        if isinstance(self.matrix, np.ndarray):
            return self.units * np.linalg.lstsq(self.matrix, changes / self.sizes, _REDUNDANT)[0]
        return self.units * self._system.solve(bottom=changes / self.sizes)[0]

    def multipliers_for(self, gradient: Floats) -> Floats:
        """The shortest λ with Jᵀλ nearest to `gradient`."""
        if isinstance(self.matrix, np.ndarray):
            return np.linalg.lstsq(self.matrix.T, self.units * gradient, _REDUNDANT)[0] / self.sizes
        return self._system.solve(top=self.units * gradient)[1] / self.sizes

    def tangents(self) -> Floats:
        """An orthonormal basis of the null space of `matrix`, as dense columns."""
        return linalg.null_space(dense(self.matrix), _PARALLEL)

    def tangent_part(self, vector: Floats) -> Floats:
        """The projection onto that null space, with no basis."""
        is_tangent = np.linalg.norm(self.matrix @ vector) <= _TANGENT * np.linalg.norm(vector)
        return vector if is_tangent else self._system.solve(top=vector)[0]

"""The one constraint that needs no IPOPT: a sphere, onto which a point projects in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(frozen=True, eq=False)
class Sphere:
    """The row curvature · (‖x − centre‖² − radius²) / 2 = 0."""

    centre: Floats
    radius: float
    curvature: float

    def nearest(self, x: Floats) -> Floats:
        return self.centre + (x - self.centre) * (self.radius / np.linalg.norm(x - self.centre))


def sphere_of(exact: ExactPart) -> Sphere | None:
    """The feasible set, if it is exactly one sphere."""
    bounded = np.isfinite(exact.lower).any() or np.isfinite(exact.upper).any()
    if (
        bounded
        or len(exact.rows) != 1
        or not exact.rows.is_quadratic
        or exact.row_lower[0] != exact.row_upper[0]
    ):
        return None
    origin, one = exact.rows.at(np.zeros(exact.size)), np.ones(1)
    hessian = sparse.csr_array(origin.hessian(one))
    curvature = float(hessian[0, 0])
    if not curvature or (hessian - curvature * sparse.eye_array(exact.size)).count_nonzero():
        return None
    centre = -origin.gradient(one) / curvature
    square = centre @ centre - 2 * origin.values[0] / curvature
    return Sphere(centre, float(np.sqrt(square)), curvature) if square > 0 else None

"""What is wrong with a KKT matrix, in the user's symbols. No proof rests on this, so doubles will do."""

import numpy as np
from scipy.linalg import null_space

from shom_model.problem.symbols import listing
from shom_model.proof.exact.matrices import equilibrating_scales
from shom_model.proof.lifting import Face
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats

NEARLY_SINGULAR = 1e7
"""The condition number from which a failure is blamed on the matrix."""
_INVOLVED = 0.05
"""The share of a vector's largest entry from which a message names an entry."""


def _equilibrated(matrix: Floats) -> Floats:
    scales = equilibrating_scales(matrix)
    return matrix * scales * scales[:, None]


def _involved(vectors: Floats) -> list[int]:
    """The rows in which some column is large."""
    sizes = np.abs(vectors).max(axis=1, initial=0.0)
    return np.flatnonzero(sizes > _INVOLVED * sizes.max(initial=0.0)).tolist()


def _dependent(face: Face, equations: list[int]) -> str:
    names = list(dict.fromkeys(map(face.equation_name, equations)))
    if len(equations) == 1:
        return f"the constraints are dependent: the gradient of {names[0]} vanishes"
    return f"the active constraints are dependent, or nearly so: {listing(names)}"


def why_singular(face: Face, matrix: Floats, guilty: list[int]) -> str:
    """Blames the constraints or the Hessian. `guilty` are entries of z that are known to be involved."""
    width, scaled = len(face.unknowns), _equilibrated(matrix)
    rows = scaled[width:, :width]
    sizes, mixtures = np.linalg.eigh(rows @ rows.T)
    if (is_null := sizes <= sizes.max(initial=0.0) / NEARLY_SINGULAR**2).any():
        return _dependent(face, _involved(mixtures[:, is_null]))
    if guilty and guilty[-1] >= width:
        return _dependent(face, [k - width for k in guilty if k >= width])
    if not guilty:
        values, vectors = np.linalg.eigh(scaled)
        guilty = _involved(vectors[:width, np.abs(values) <= 10 * np.abs(values).min() + 1e3 * EPSILON])
    names = listing(face.model.graph.names[k] for k in guilty if k < face.model.size)
    where = " along the active constraints" if face.equations else ""
    return f"the Hessian is singular{where}, or too nearly so, in {names}"


def why_indefinite(face: Face, matrix: Floats) -> str:
    """Names the variables along which the objective curves the wrong way."""
    model, width, scaled = face.model, len(face.unknowns), _equilibrated(matrix)
    tangents = null_space(scaled[width:, :width]) if len(scaled) > width else np.eye(width)
    curvatures, directions = np.linalg.eigh(tangents.T @ scaled[:width, :width] @ tangents)
    names = listing(model.graph.names[k] for k in _involved((tangents @ directions[:, :1])[: model.size]))
    opposite = "minimum" if model.instance.sign < 0 else "maximum"
    kind = opposite if (curvatures < 0).all() else "saddle"
    return f"the point is a {kind}: the objective improves along a path in {names}"

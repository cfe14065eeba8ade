"""What is known of a problem's convexity, as the assumptions of the paper's results ask for it."""

from dataclasses import dataclass

import numpy as np

from shom_model.problem.instance import Instance
from shom_model.proof.convexity import Convexity
from shom_model.proof.failure import Unproven
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.graph import Linear
from shom_model.symbolic.evaluation.graph_derivatives import Functions

_LARGEST_HESSIAN = 1000
_ROUNDING = 1e-12


@dataclass(frozen=True)
class KnownConvexity:
    """False means "not proven"."""

    has_convex_terms: bool = False
    """Those of every sum that is majorised, with its sign."""
    has_convex_penalty: bool = False
    has_strongly_convex_penalty: bool = False
    obstacle: str = "inequality"
    """The kind of constraint that keeps the feasible set from being proven convex, or ""."""


def _is_sphere(instance: Instance, value: Linear) -> bool:
    """This only chooses a word, so floating point will do."""
    function = Functions(instance.graph, [value])
    if not function.is_quadratic or function.size > _LARGEST_HESSIAN:
        return False
    values = np.linalg.eigvalsh(dense(function.constant_hessian))
    tolerance = _ROUNDING * np.abs(values).max()
    bent = values[np.abs(values) > tolerance]
    return len(bent) > 1 and bool(np.ptp(bent) < tolerance)


def _obstacle(instance: Instance, convexity: Convexity) -> str:
    if all(value.is_affine for is_equality, value in convexity.constraints if is_equality):
        return "" if convexity.has_convex_set else "inequality"
    rows = zip(instance.declaration.constraints.rows, instance.constraints.outputs, strict=True)
    equalities = (value for row, value in rows if row.relation == "==" and row.formula is None)
    return "sphere" if any(_is_sphere(instance, value) for value in equalities) else "equality"


def known_convexity(instance: Instance) -> KnownConvexity:
    try:
        convexity = Convexity(instance)
    except Unproven:
        return KnownConvexity(obstacle="inequality" if len(instance.constraints) else "")
    uses = [use for use in instance.reading.uses if use.formula != instance.declaration.placeholder]
    sums, penalty, is_strong = convexity.parts({use.formula for use in uses if use.row is None})
    terms = all(sums[u.formula].is_convex if u.terms.sign > 0 else sums[u.formula].is_concave for u in uses)
    return KnownConvexity(terms, bool(penalty.is_convex), is_strong, _obstacle(instance, convexity))

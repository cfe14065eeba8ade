"""What makes a root of the KKT equations a strict local minimum, and the only KKT point of its box."""

from dataclasses import replace

from shom_model.problem.symbols import listing
from shom_model.proof.diagnosis import why_indefinite
from shom_model.proof.exact.matrices import eigenvalue_signs
from shom_model.proof.exact.model import side
from shom_model.proof.failure import Stage, Unproven
from shom_model.proof.krawczyk import Root
from shom_model.proof.lifting import as_balls, length, value_of


def prove_slack(root: Root) -> None:
    """Every constraint that is not active holds strictly on the whole box."""
    face, model = root.equations.face, root.equations.face.model
    others = sorted(set(range(len(model.constraints))) - set(face.active))
    tight = [k for k in others if not value_of(model.constraints[k].value, root.equations.values) < 0]
    names = [model.constraints[k].name for k in tight]
    for row, rows in model.slack_rows:
        values = rows.values_on(root.box[: model.size])
        names += [replace(row, row=k) for k in rows.chosen[~(side(row) * values.middle + values.radius < 0)]]
    if names:
        reason = "a constraint is broken at the nearest stationary point, or holds only by rounding"
        raise Unproven(Stage.SLACK, f"{reason}: {listing(names)}", frozenset(tight))


def prove_signs(root: Root) -> None:
    """Each active inequality has a positive multiplier, and each kink a subgradient with room to spare."""
    face, multipliers = root.equations.face, as_balls(root.multipliers)
    margins = {
        j: multipliers[j] for j, k in enumerate(face.active) if not face.model.constraints[k].is_equality
    }
    first = len(face.active)
    for kink in face.kinks.values():
        # The multiplier of s = 0 is minus the weight of s in the Lagrangian.
        margins[first] = -multipliers[first] - length(multipliers[first + 1 : first + len(kink.equations)])
        first += len(kink.equations)
    if wrong := [j for j, margin in margins.items() if margin < 0]:
        reason = f"the objective improves on leaving {listing(map(face.equation_name, wrong))}"
        raise Unproven(Stage.SIGNS, reason, frozenset(face.active[j] for j in wrong if j < len(face.active)))
    if weak := [j for j, margin in margins.items() if not margin > 0]:
        is_kink = weak[0] >= len(face.active)
        what = "a subgradient has no slack" if is_kink else "an active constraint has a zero multiplier"
        raise Unproven(Stage.SIGNS, f"{what}: {listing(map(face.equation_name, weak))}")


def prove_curvature(root: Root) -> None:
    """The Hessian of the Lagrangian is positive definite along the active constraints, on the whole box.

    That is so if the KKT matrix K has one positive eigenvalue for each unknown, and the rest negative.
    """
    signs = eigenvalue_signs(root.matrix)
    if signs is None:
        raise Unproven(Stage.CURVATURE, "the Hessian is too nearly singular to show that it is definite")
    if (signs > 0).sum() != root.equations.width:
        raise Unproven(Stage.CURVATURE, why_indefinite(root.equations.face, root.matrix.middle))

"""The verdict of a check: small tests in a fixed order, of which the first that applies decides."""

import numpy as np

from shom_model.method.result import Status
from shom_model.method.stopping.divergence import variable_names
from shom_model.method.stopping.ending import Ending, GoOn, Restart, Verdict
from shom_model.method.stopping.findings import Findings
from shom_model.method.stopping.probes import leaves_range

_WORTH_A_RESTART = 1e-6
"""The gain since the last start, relative to the objective, that may have made its scales misleading."""


def _running_off_along_a_valley(findings: Findings) -> Verdict | None:
    course, state = findings.course, findings.state
    if course is None or not course.is_endless:
        return None if course is None else Restart(course.last.x, course.last.value)
    limit = state.instance.sign * course.last.value if abs(course.last.value) > course.last.margin else 0
    ways = [f"with growing {variable_names(state, course.growing)}"] if course.growing.any() else []
    if course.lead.factor < 1:
        name = state.instance.layout.variable(course.lead.variable)
        ways.append(f"as {name} goes to {course.lead.origin:g}, where it is not defined")
    return Ending(
        Status.UNBOUNDED,
        "There is no finite optimum this way: the objective only approaches a limit, about "
        f"{limit:.6g}, {' and '.join(ways)}. Perfectly separable data do that, and so does a model whose "
        "best fit is a simpler one. Add a small ridge penalty, or bounds; for a nonconvex problem, try "
        "another `x0`.",
        findings.optimality,
    )


def _still_under_way(findings: Findings) -> Verdict | None:
    if findings.is_accurate or findings.is_stuck:
        return None
    return GoOn() if all(found is None for found in (*findings.far_out, findings.flat.lower)) else None


def _halted_by_rounding_far_out(findings: Findings) -> Verdict | None:
    is_unfinished = findings.better_point is not None or findings.error > findings.tol**0.5
    if is_unfinished and findings.divergence.is_near(findings.state):
        return findings.divergence.unbounded(findings.state)
    return None


def _on_a_saddle_or_plateau(findings: Findings) -> Verdict | None:
    return None if findings.better_point is None else Restart(findings.better_point)


def _optimum_at_infinity(findings: Findings) -> Verdict | None:
    ray, _ = findings.far_out
    if ray is None:
        return None
    return Ending(
        Status.UNBOUNDED,
        "There is no finite optimum this way: the objective only approaches a limit with growing "
        f"{variable_names(findings.state, ray != 0)}, as it does for perfectly separable data. "
        "Add a small ridge penalty, or bounds; for a nonconvex problem, try another `x0`.",
        findings.optimality,
    )


def _stuck_with_old_scales(findings: Findings) -> Verdict | None:
    has_moved = findings.drop > _WORTH_A_RESTART * findings.optimality.size
    if has_moved and findings.may_restart and not findings.is_roughly_accurate:
        return Restart(findings.state.x, findings.state.value)
    return None


def _stalled(findings: Findings) -> Verdict | None:
    if findings.is_settled:
        return None
    failure, found = findings.failure, findings.optimality
    facts = f"The KKT residual is {found.residual:.1e}"
    if found.residual <= findings.tol:
        longest = np.max(found.step_sizes)
        names = variable_names(findings.state, findings.moving | (found.step_sizes == longest))
        facts += f", but Newton's step in {names} is not yet small ({findings.error:.0e}, relatively)"
    cause = f"the subproblem solver failed ({failure})" if failure else "the steps stopped making progress"
    return Ending(
        Status.STALLED,
        f"{facts}, and {cause}. Try another `x0`, a looser `tol`, or bounds that keep the variables where "
        "the formulas are smooth.",
        found,
    )


def _flat_by_rounding(findings: Findings) -> Verdict | None:
    found, state, sums = findings.optimality, findings.state, findings.plan.instance.objective_terms
    # A term with pieces can be truly level, and any point there is a local minimum.
    has_pieces = any(terms.outer.has_pieces for terms in sums)
    is_saturated = findings.flat.is_saturated and not has_pieces
    is_lost = (findings.idle & (found.effects == 0)).any() and any(leaves_range(t, state.x) for t in sums)
    if not (is_saturated or is_lost):
        return None
    return Ending(
        Status.STALLED,
        "A part of the term rounds to zero here, so it does not respond to "
        f"{variable_names(state, findings.idle)}. Start nearer the data with `x0`, or try `shom.multistart`.",
        found,
    )


_TESTS = (
    _running_off_along_a_valley,
    _still_under_way,
    _halted_by_rounding_far_out,
    _on_a_saddle_or_plateau,
    _optimum_at_infinity,
    _stuck_with_old_scales,
    _stalled,
    _flat_by_rounding,
)


def verdict(findings: Findings) -> Verdict:
    """The run has converged if none of the tests applies."""
    for test in _TESTS:
        if (answer := test(findings)) is not None:
            return answer
    message = f"The optimality conditions hold to {findings.tol:g}.{findings.plan.note}"
    if not findings.optimality.has_hessian:
        message += (
            " The Hessian is too large to examine, so unless the problem is convex this may be a saddle."
        )
    return Ending(Status.CONVERGED, message, findings.optimality)

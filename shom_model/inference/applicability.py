"""Which fits have standard errors, and of which kind. All others are refused with the reason."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.break_points import is_break, subexpressions
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.errors import ModelError, OptionError
from shom_model.method.planning.choice import squares_in
from shom_model.method.result import Result
from shom_model.problem.instance import Instance
from shom_model.problem.reading import has_bare_kink
from shom_model.problem.sums import DataSum
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.squares import Squares
from shom_model.symbolic.usage import usage

KINDS = ("least_squares", "sandwich", "likelihood")
MOST_VARIABLES = 5000
"""The work takes about ten dense matrices, which at this size is 2 GB."""
_PIECES = (Magnitude, Larger, Branch)
_RESAMPLE = "Refit on resampled rows (a bootstrap) instead."


def objective_parts(instance: Instance) -> list[Instance]:
    """The problem with each sum that is added to its objective in focus."""
    return [part for part in instance.parts if part.use.row is None]


def refuse_unless_solution(instance: Instance, result: Result) -> None:
    if not isinstance(result, Result):
        raise OptionError(f"Expected the `Result` of `solve`, not a {type(result).__name__}.")
    if not result.success:
        raise OptionError(
            f"Standard errors describe an optimum, but the run ended as {result.status}, not converged."
        )
    # The absolute part is for an exact fit, whose objective is all rounding.
    if len(result.x) != instance.size or not np.isclose(
        instance.sign * instance.value(result.x), result.objective, rtol=1e-6, atol=1e-14
    ):
        raise OptionError("The result belongs to another problem, or to other data. Solve this one first.")
    if instance.size > MOST_VARIABLES:
        raise ModelError(f"Standard errors are computed for at most {MOST_VARIABLES:,} variables.")


def refuse_what_has_no_errors(instance: Instance, active: Sequence[int]) -> None:
    """The errors come from how the optimum moves with each row, which must be smooth and by added sums."""
    declaration, graph = instance.declaration, instance.graph
    if all(part.terms.count == 1 for part in objective_parts(instance)) and not instance.penalty.sources:
        raise ModelError(
            "Standard errors measure the scatter among rows of data, and the objective has none."
        )
    if _has_kink(graph, instance.penalty.outputs, with_norms=True):
        raise ModelError(
            "Standard errors do not apply under a penalty with a kink, such as ℓ1: it sets estimates to "
            "exactly 0, so they are far from normal. Fit without that penalty."
        )
    for source in instance.penalty.sources:
        sums = (k for k in declaration.sums if instance.written_terms(k) is getattr(source, "terms", None))
        name = declaration.formulas[next(sums)].name
        raise ModelError(
            f"Standard errors need the objective's sums to be added, but {name} stands inside a function or "
            f"a product. {_RESAMPLE}"
        )
    for row in {
        id(row.source): row for row in map(declaration.constraints.rows.__getitem__, active)
    }.values():
        if row.source.has(DataSum):
            raise ModelError(
                f"Standard errors would miss the scatter of the sum in the active constraint {row}. "
                f"{_RESAMPLE}"
            )
    if _has_kink(graph, [instance.constraints.outputs[k] for k in active], with_norms=False):
        raise ModelError(
            "Standard errors do not apply under an active constraint with a kink, such as ‖x‖₁ ≤ 1."
        )


def _has_kink(graph: Graph, outputs: Sequence[Linear], with_norms: bool) -> bool:
    nodes = filter(None, map(graph.node, graph.needed(outputs)))
    return any(n.operation[0] in _PIECES or (with_norms and graph.norm_arguments(n)) for n in nodes)


def refuse_kinked_term(part: Instance) -> None:
    """The Hessian of |r| is 0 on almost every row, and says nothing of the curvature of their mean."""
    outer = part.terms.outer
    nodes = subexpressions(outer.expression)
    if any(isinstance(node, _PIECES) and is_break(outer, node) for node in nodes):
        kink = first_kink(part, 1)
        if kink is not None and (kink.is_certain or has_bare_kink(outer, outer.expression)):
            raise ModelError(
                f"Standard errors need a term with a continuous slope, and this one has a kink. {_RESAMPLE}"
            )


def squares_of(part: Instance) -> Squares | None:
    """The residuals, if the term is nothing but their squares."""
    terms, squares = part.terms, squares_in(part.terms)
    if not squares.parts or terms.outer.depends_on(squares.rest):
        return None
    if part.declaration.listed:
        return squares
    # A ridge written into the term is a square too, but no observation.
    data = {s.args[0] if s.is_Indexed else s for a in part.data for s in a.symbols or (a.base,)}
    summands = sp.Add.make_args(part.declaration.formula.normal_terms[0])
    found = (usage([summand]) for summand in summands if not summand.is_number)
    return squares if all(data & (used.symbols | used.subscripts) for used in found) else None


def is_least_squares(instance: Instance) -> bool:
    return all(map(squares_of, objective_parts(instance)))


def likelihood_unit(instance: Instance) -> float:
    """The objective per unit of the summed negative log-likelihood: 1/N for a mean, and 1 for a total."""
    units = []
    for part in objective_parts(instance):
        written = instance.written_terms(part.use.formula)
        if not np.isclose(part.terms.weight, written.weight):
            raise ModelError(
                f"{part.declaration.formula.name} has a factor, so it is unclear what the log-likelihood is. "
                'Move the factor into the term or leave it out, or use kind="sandwich".'
            )
        units.append(weight_unit(part))
    if not np.allclose(units, units[0], atol=0):
        raise ModelError(
            "Means over different numbers of rows do not add up to a log-likelihood. "
            'Write each with `shom.total`, or use kind="sandwich".'
        )
    return units[0]


def weight_unit(part: Instance) -> float:
    """What a row of weight 1 counts for in the objective."""
    return part.terms.weight / (part.terms.count if part.weights is None else float(np.sum(part.weights)))

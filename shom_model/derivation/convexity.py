"""Convexity where a simple rule proves or disproves it. Anything else is left undecided."""

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.problem.instance import Instance
from shom_model.symbolic.atoms import Branch, Larger, LogCosh, LogNormalCdf, LogSumExp, Magnitude, Softplus
from shom_model.symbolic.evaluation.graph import LARGER, MAGNITUDE, SQUARE, Graph, Linear
from shom_model.symbolic.evaluation.graph_derivatives import Functions, dense
from shom_model.symbolic.outer import Outer

_LARGEST_HESSIAN = 1000
_ROUNDING = 1e-12


def _is_affine(graph: Graph, value: Linear) -> bool:
    return all(graph.node(position) is None for position in value.weights)


def _curvatures(graph: Graph, value: Linear) -> np.ndarray | None:
    """The eigenvalues of the Hessian of a quadratic, relative to the largest."""
    function = Functions(graph, [value])
    if not function.is_quadratic or function.size > _LARGEST_HESSIAN:
        return None
    values = np.linalg.eigvalsh(dense(function.constant_hessian))
    return values / (np.abs(values).max() or 1.0)


def is_convex(graph: Graph, value: Linear) -> bool:
    for position, weight in value.weights.items():
        node = graph.node(position)
        if node is None:
            continue
        inner = node.arguments if node.operation in (MAGNITUDE, SQUARE) else graph.norm_arguments(node)
        is_maximum = node.operation == LARGER and all(is_convex(graph, part) for part in node.arguments)
        if weight < 0 or not (is_maximum or (inner and all(_is_affine(graph, part) for part in inner))):
            curvatures = _curvatures(graph, value)
            return curvatures is not None and curvatures.min() >= -_ROUNDING
    return True


def is_strongly_convex(graph: Graph, value: Linear) -> bool:
    """Whether it is convex, and either a definite quadratic or has every variable's square in it."""
    nodes = (graph.node(position) for position, weight in value.weights.items() if weight > 0)
    squares = (node.arguments[0].weights for node in nodes if node and node.operation == SQUARE)
    curvatures = _curvatures(graph, value)
    if curvatures is not None:
        return bool(curvatures.min() > _ROUNDING)
    squared = {next(iter(weights)) for weights in squares if len(weights) == 1}
    is_plain_sum = min(value.weights.values(), default=0) >= 0
    return is_plain_sum and squared >= set(range(graph.input_count)) and is_convex(graph, value)


def feasible_set(instance: Instance) -> tuple[bool | None, str]:
    """Whether the paper's assumption of a convex feasible set is met, and the constraint that decides."""
    graph, verdict = instance.graph, (True, "")
    for row, value in zip(instance.declaration.constraints.rows, instance.constraints.outputs, strict=True):
        if row.formula is not None:  # the first row of an `each` speaks for all
            signs = {"<=": [1], ">=": [-1], "==": [1, -1]}[row.relation] * (not row.row)
            if not all(has_convex_terms(instance.about(row.formula), sign) for sign in signs):
                verdict = (None, "equality" if row.relation == "==" else "inequality")  # type: ignore[assignment]
            continue
        if row.relation == "==" and not _is_affine(graph, value):
            curvatures = _curvatures(graph, value)
            bent = np.abs(curvatures) > _ROUNDING if curvatures is not None else None
            is_sphere = bent is not None and bent.sum() > 1 and np.ptp(curvatures[bent]) < _ROUNDING  # type: ignore[index]
            return False, "sphere" if is_sphere else "equality"
        if row.relation != "==" and not is_convex(graph, value.times(1.0 if row.relation == "<=" else -1.0)):
            verdict = (None, "inequality")  # type: ignore[assignment]
    return verdict


def _is_nonnegative(expression: sp.Expr) -> bool:
    if isinstance(expression, Branch):
        return all(map(_is_nonnegative, expression.args[1:]))
    signs = {Softplus: 1, LogCosh: 1, LogNormalCdf: -1}
    known: dict[sp.Expr, sp.Expr] = {}
    for node in subexpressions(expression):
        if node.is_Symbol:
            known[node] = sp.Dummy(real=True)
        elif type(node) in signs and node.args[0] == 2:
            known[node] = signs[type(node)] * sp.Dummy(positive=True)
        elif isinstance(node, Branch) and _is_nonnegative(node):
            known[node] = sp.Dummy(nonnegative=True)
    return bool(expression.xreplace(known).is_nonnegative)


def _is_composed_convex(outer: Outer, node: sp.Expr) -> bool:
    """Sums with positive numbers, maxima and log-sum-exp of convex functions, and |affine|."""

    def is_affine(part: sp.Expr) -> bool:
        moving = [factor for factor in part.args if outer.depends_on(factor)]
        is_linear = part.is_Add or (part.is_Mul and len(moving) == 1)
        return not moving or bool(is_linear and all(map(is_affine, moving)))

    if is_affine(node) or (isinstance(node, Magnitude) and is_affine(node.args[0])):
        return True
    if node.is_Pow and node.exp.is_Integer and node.exp.is_even and node.exp > 0:
        return is_affine(node.base)
    number, rest = node.as_coeff_Mul()
    if node.is_Mul:
        return bool(number > 0 and number != 1) and _is_composed_convex(outer, rest)
    return isinstance(node, sp.Add | Larger | LogSumExp) and all(
        _is_composed_convex(outer, a) for a in node.args
    )


def has_convex_terms(instance: Instance, sign: int) -> bool:
    """Whether every term of the formula in focus is proven convex; concave, for the sign −1."""
    for outer in {split.outer for split in instance.declaration.splits}:
        if len(subexpressions(outer.expression)) > 2000:
            return False
        if _is_composed_convex(outer, sign * outer.expression):
            continue
        second = outer.derivatives(2).get((0, 0), sp.S.Zero) if len(outer.arguments) == 1 else None
        if second is None or not _is_nonnegative(sign * second) or first_kink(instance, 1):
            return False
    return True

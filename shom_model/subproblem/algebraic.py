"""Subproblems and whole problems as fully algebraic Pyomo models, to print, to save or for another solver."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from shom_model.problem.instance import Instance
from shom_model.pyomo_bridge.to_pyomo import feasible_set_model, pyomo_expressions, weighted_sum
from shom_model.surrogates.anchors import NormPower
from shom_model.surrogates.exact import ExactPart, exact_part
from shom_model.surrogates.polynomial import Quadratic, RowPolynomial
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import taylor_weight


def lifted_model(exact: ExactPart, name: str = "y") -> pyo.ConcreteModel:
    """The user's variables as `name`, one `u` for each kink, and the constraints `rows`."""
    limits = (exact.row_lower, exact.row_upper, exact.lower, exact.upper)
    return feasible_set_model(exact.rows, *limits, name, auxiliary_count=len(exact.heights))


def lifted_variables(model: pyo.ConcreteModel, name: str = "y") -> list[Any]:
    return [variable for part in (name, "u") for variable in (model.component(part) or {}).values()]


def _products(matrix: Any, variables: list[Any], offsets: Floats) -> list[Any]:
    """matrix @ variables + offsets."""
    matrix = sparse.csr_array(matrix)
    return [
        weighted_sum(matrix.data[start:stop], [variables[k] for k in matrix.indices[start:stop]], offset)
        for start, stop, offset in zip(matrix.indptr[:-1], matrix.indptr[1:], offsets, strict=True)
    ]


def _quadratic(part: Quadratic, y: list[Any]) -> Any:
    curvature = sparse.diags_array(part.curvature) if part.curvature.ndim == 1 else part.curvature
    halfway_slopes = _products(curvature / 2, y, part.slope - curvature @ part.centre / 2)
    return part.constant + pyo.quicksum(
        (v - float(c)) * s for v, c, s in zip(y, part.centre, halfway_slopes, strict=True)
    )


def _row_polynomial(part: RowPolynomial, y: list[Any]) -> Any:
    terms = []
    for batch, partials, steps in part.parts:
        matrices = [design.full_matrix(len(y)) for design in batch.designs]
        forms = [_products(m, y, step - m @ part.centre) for m, step in zip(matrices, steps, strict=True)]
        for index, values in partials.items():
            for row, coefficient in enumerate((batch.weights * values * taylor_weight(index)).tolist()):
                if coefficient:
                    terms.append(coefficient * pyo.prod(forms[j][row] ** index.count(j) for j in set(index)))
    return pyo.quicksum(terms)


def _norm_power(part: NormPower, y: list[Any]) -> Any:
    # A sum of squares cannot round below zero, as an expanded quadratic under the root could.
    root = part.metric.root
    whitened = _products(root, y, np.zeros(len(y)))
    return pyo.quicksum(
        float(coefficient)
        * pyo.quicksum((w - float(c)) ** 2 for w, c in zip(whitened, root @ point, strict=True))
        ** (part.power / 2)
        for coefficient, point in zip(part.coefficients, part.points, strict=True)
        if coefficient
    )


def _finished(exact: ExactPart, name: str, x: Floats, sign: float, approximation: Any) -> pyo.ConcreteModel:
    model = lifted_model(exact, name)
    z = lifted_variables(model, name)
    for variable, value in zip(z, np.nan_to_num(exact.lift(x)).tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    total = (
        approximation(z[: exact.size])
        + pyomo_expressions(exact.objective.graph, exact.objective.outputs, z)[0]
    )
    model.objective = pyo.Objective(expr=sign * total, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return model


def subproblem_model(surrogate: Surrogate, x: Floats, sign: float) -> pyo.ConcreteModel:
    """Starts at x, or just off it if that is an anchor: there ‖h‖³ has a Hessian of 0/0 for other solvers."""
    exact, lengths = surrogate.exact, surrogate.scales.lengths
    nudge = 1e-9 * (np.abs(x) + lengths)
    if any((np.abs(x - part.points) <= nudge / 2).all(axis=1).any() for part in surrogate.regularisers):
        x = np.clip(
            np.where(x + nudge <= exact.upper[: len(x)], x + nudge, x - nudge), exact.lower[: len(x)], None
        )

    def approximation(y: list[Any]) -> Any:
        part = surrogate.polynomial
        polynomial = _quadratic(part, y) if isinstance(part, Quadratic) else _row_polynomial(part, y)
        return polynomial + sum(_norm_power(part, y) for part in surrogate.regularisers)

    return _finished(exact, "y", x, sign, approximation)


def problem_model(instance: Instance) -> pyo.ConcreteModel:
    start = np.clip(np.zeros(instance.size), instance.lower, instance.upper)
    return _finished(exact_part(instance, with_terms=True), "x", start, instance.sign, lambda _: 0.0)

"""Subproblems and whole problems as fully algebraic Pyomo models, to print, to save or for another solver."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from shom_model.problem.instance import Instance
from shom_model.pyomo_bridge.to_pyomo import (
    feasible_set_model,
    pyomo_expressions,
    weighted_sum,
    written_functions,
)
from shom_model.surrogates.anchors import NormPower
from shom_model.surrogates.exact import ExactPart, exact_part
from shom_model.surrogates.form_norm import FormPower
from shom_model.surrogates.polynomial import Polynomial, PolynomialSum, Quadratic, RowPolynomial
from shom_model.surrogates.residual.compressed import CompressedSquares
from shom_model.surrogates.residual.rows import RowSquares
from shom_model.surrogates.surrogate import ModelSource, SumModel, Surrogate
from shom_model.symbolic.evaluation.graph import Graph
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index, taylor_weight

_NUDGE = 1e-9
"""The relative move off an anchor: far above rounding, and too small to matter as a start."""


def lifted_model(exact: ExactPart, name: str = "y") -> pyo.ConcreteModel:
    """The user's variables as `name`, one `u` for each kink, and the constraints `rows`."""
    limits = (exact.row_lower, exact.row_upper, exact.lower, exact.upper)
    return feasible_set_model(
        exact.rows, *limits, name, partial(_source, exact), auxiliary_count=len(exact.heights)
    )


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


def _written(indices: Iterable[Index], derivatives: Floats, steps: Sequence[Any]) -> Any:
    """The polynomial in `steps` with these partial derivatives at 0."""
    return pyo.quicksum(
        value * taylor_weight(index) * pyo.prod(steps[j] ** index.count(j) for j in set(index))
        for index, value in zip(indices, derivatives.tolist(), strict=True)
        if value
    )


def _row_polynomial(part: RowPolynomial, y: list[Any]) -> Any:
    terms = []
    for batch, polynomials, steps in part.parts:
        rest, *residuals = polynomials if isinstance(part, RowSquares) else [polynomials]
        matrices = [design.full_matrix(len(y)) for design in batch.designs]
        forms = [_products(m, y, step - m @ part.centre) for m, step in zip(matrices, steps, strict=True)]
        for partials in (rest, *residuals):
            weights = batch.weights if partials is rest else np.sqrt(np.abs(batch.weights))
            for row, *own in zip(np.transpose([weights * v for v in partials.values()]), *forms, strict=True):
                written = _written(partials, row, own)
                terms.append(written if partials is rest else written**2)
    return pyo.quicksum(terms)


def _compressed_squares(part: CompressedSquares, y: list[Any]) -> Any:
    steps = [v - c for v, c in zip(y, part.centre.tolist(), strict=True)]
    rest, *residuals = (_written(part.basis.indices, row, steps) for row in (part.rest, *part.factor))
    return rest + pyo.quicksum(residual**2 for residual in residuals)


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


def _form_power(part: FormPower, y: list[Any]) -> Any:
    terms = []
    for (rows, stack, c), offsets in zip(part.metric.chunks, part.offsets, strict=True):
        starts = np.broadcast_to(offsets, c.shape).ravel() - stack.matrix @ part.points[0]
        changes = iter(_products(stack.matrix, y, starts))
        for weight, factors in zip(part.weights[rows].tolist(), c.tolist(), strict=True):
            squares = [factor * change**2 for factor, change in zip(factors, changes, strict=False) if factor]
            if weight and squares:
                terms.append(weight / math.factorial(part.power) * pyo.quicksum(squares) ** (part.power / 2))
    return pyo.quicksum(terms)


def _polynomial(part: Polynomial, y: list[Any]) -> Any:
    if isinstance(part, PolynomialSum):
        return sum(_polynomial(own, y) for own in part.parts)
    return _POLYNOMIALS[type(part)](part, y)


_POLYNOMIALS: dict[type, Any] = {
    Quadratic: _quadratic,
    RowPolynomial: _row_polynomial,
    RowSquares: _row_polynomial,
    CompressedSquares: _compressed_squares,
}


def _sum_model(model: SumModel, y: list[Any]) -> Any:
    powers = (
        _norm_power(p, y) if isinstance(p, NormPower) else _form_power(p, y) for p in model.regularisers
    )
    return _polynomial(model.polynomial, y) + sum(powers)


def _source(exact: ExactPart, source: Any, y: Sequence[Any]) -> list[Any]:
    if isinstance(source, ModelSource):
        return [_sum_model(source.model, list(y))]
    graph = Graph(len(y), (exact.lower, exact.upper))
    return pyomo_expressions(graph, source.written_out(graph), y)


def _finished(exact: ExactPart, name: str, x: Floats, sign: float, approximation: Any) -> pyo.ConcreteModel:
    model = lifted_model(exact, name)
    z = lifted_variables(model, name)
    for variable, value in zip(z, np.nan_to_num(exact.lift(x)).tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    total = approximation(z[: exact.size]) + written_functions(exact.objective, z, partial(_source, exact))[0]
    model.objective = pyo.Objective(expr=sign * total, sense=pyo.minimize if sign > 0 else pyo.maximize)
    return model


def subproblem_model(surrogate: Surrogate, x: Floats, sign: float) -> pyo.ConcreteModel:
    """Starts at x, or just off it if that is an anchor: there ‖h‖³ has a Hessian of 0/0 for other solvers."""
    exact, lengths = surrogate.exact, surrogate.scales.lengths
    nudge = _NUDGE * (np.abs(x) + lengths)
    if any((np.abs(x - part.points) <= nudge / 2).all(axis=1).any() for part in surrogate.regularisers):
        nudge *= 1 + np.arange(len(x)) / len(x)  # or a form such as x[i] − x[j] might not move
        x = np.clip(
            np.where(x + nudge <= exact.upper[: len(x)], x + nudge, x - nudge), exact.lower[: len(x)], None
        )

    return _finished(exact, "y", x, sign, partial(_sum_model, surrogate))


def problem_model(instance: Instance) -> pyo.ConcreteModel:
    start = np.clip(np.zeros(instance.size), instance.lower, instance.upper)
    return _finished(exact_part(instance, with_terms=True), "x", start, instance.sign, lambda _: 0.0)

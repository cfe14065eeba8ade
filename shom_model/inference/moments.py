"""One pass over the rows: the curvature of the objective's sums, and the scatter of their gradients."""

import copy
import operator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from shom_model.problem.rows.batch import Batch, Design, Partials
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Outer, outer_function
from shom_model.symbolic.squares import Squares


class Moments(NamedTuple):
    """Of a sum Σ ω_i f_i. Several sums add up entry by entry."""

    curvature: Floats
    """Σ ω_i ∇²f_i; for squares f = r², the Gauss-Newton matrix 2 Σ ω_i ∇r_i ∇r_iᵀ."""
    summands: Any
    """In a basis, the size of the parts that cancel in `curvature`: its rounding error is a share of this."""
    scatter: Floats
    """Σ ω_i² (∇f_i − their mean)(∇f_i − their mean)ᵀ; for squares, the same as `curvature`."""
    observations: int
    """The rows, or the residuals, of positive weight."""
    residual_sum: float = 0.0
    """Σ ω_i r_i²."""


def added(first: Any, second: Any) -> list[Any]:
    return list(map(operator.add, first, second))


def moments(terms: Terms, squares: Squares | None, x: Floats, basis: Floats | None) -> Moments:
    """In the coordinates z of x + basis · z, if a basis is given."""
    if squares is not None:
        outer = squares.outer
        weights = [outer_function(w, len(outer.arguments), len(outer.constants)) for w, _ in squares.parts]
        job = partial(_of_squares, list(zip(weights, squares.functions[1:], strict=True)), x, basis)
        curvature, count, total = reduce(added, terms.everything.map(job))
        return Moments(curvature, curvature, curvature, count, total)
    found = reduce(added, terms.everything.map(partial(_of_terms, x, basis)))
    curvature, summands, products, gradient, weighted, squared_weights, count = found
    mean = gradient / (terms.sign * terms.weight)
    cross = np.outer(weighted, mean)
    scatter = products - cross - cross.T + squared_weights * np.outer(mean, mean)
    return Moments(curvature, summands, scatter, count)


def _with_forms(batch: Batch, designs: list[Design], basis: Floats | None) -> Batch:
    """The batch with other linear forms, as functions of the coordinates in the basis."""
    other = copy.copy(batch)
    vars(other).pop("stack", None)
    other.designs = designs
    if basis is not None:
        other.variable_count, other.is_sparse = basis.shape[1], False
        other.designs = [Design(slice(None), d.matrix @ basis[d.support], d.scale, 0.0) for d in designs]
    return other


def _products(batch: Batch, partials: Partials, factors: Any, basis: Floats | None) -> Floats:
    """Σ ω_i factor_i ∇f_i ∇f_iᵀ. Each gradient is whole before it is squared, so its parts cancel exactly."""
    if len(batch.designs) == 1:
        gradients, factors = batch.designs[0], factors * partials.get((0,), 0.0) ** 2
    else:
        gradients = Design(slice(None), batch.jacobian(partials), 1.0, 0.0)
    return dense(_with_forms(batch, [gradients], basis).hessian({(0, 0): factors}))


@np.errstate(all="ignore")
def _of_terms(x: Floats, basis: Floats | None, batch: Batch) -> list[Any]:
    partials, weights = batch.partials(x, 2), batch.weights
    turned = _with_forms(batch, batch.designs, basis)
    apart: Partials = {
        i: np.abs(v) * np.sign(weights) for i, v in partials.items() if len(i) == 2 and i[0] == i[1]
    }
    return [
        dense(turned.hessian(partials)),
        0.0 if basis is None else turned.hessian(apart),
        _products(batch, partials, weights, basis),
        turned.gradient(partials),
        turned.gradient({index: weights * values for index, values in partials.items()}),
        weights @ weights,
        np.count_nonzero(weights),
    ]


@np.errstate(all="ignore")
def _of_squares(
    squares: list[tuple[Outer, Outer]], x: Floats, basis: Floats | None, batch: Batch
) -> list[Any]:
    """`squares` are pairs of a weight and a residual that has taken it in."""
    own, t = copy.copy(batch), batch.arguments(x)
    own.weights = np.abs(batch.weights)
    sums: list[Any] = [0.0, 0, 0.0]
    for weight, residual in squares:
        partials = own.evaluate(1, t, residual)
        count = np.count_nonzero((own.weights > 0) & (own.evaluate(0, t, weight)[()] != 0))
        sums = added(sums, [_products(own, partials, 2.0, basis), count, own.total(partials[()] ** 2)])
    return sums

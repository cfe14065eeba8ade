"""The Pyomo arithmetic of a tape or a graph."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import pyomo.environ as pyo
import sympy as sp
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from shom_model.errors import ModelError
from shom_model.symbolic import atoms
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats
from shom_model.symbolic.evaluation.sources import Source
from shom_model.symbolic.evaluation.tape import Arithmetic


def _softplus(order: int, t: Any) -> Any:
    return (1 + pyo.tanh(t / 2)) / 2 if order else pyo.log(1 + pyo.exp(t))


def _branch(condition: Any, above: Any, otherwise: Any) -> Any:
    if isinstance(condition, float):
        return above if condition > 0 else otherwise
    return pyo.Expr_if(condition <= 0, otherwise, above)


def _sinc(order: int, t: Any) -> Any:
    series = sum((-1) ** k / math.factorial(2 * k + 1) * t ** (2 * k) for k in range(1, 6)) + 1
    is_near = t**2 <= 0.01  # where the series is exact to rounding
    # Solvers evaluate both pieces, so the other one must not divide by 0.
    return pyo.Expr_if(is_near, series, pyo.sin(t) / pyo.Expr_if(is_near, 1, t))


def _atan2(y: Any, x: Any) -> Any:
    return 2 * pyo.atan(y / (pyo.sqrt(x**2 + y**2) + x))


_SPELLINGS: dict[Any, Callable[..., Any]] = {
    "number": lambda value: float(NUMPY["number"](value)),
    "power": lambda exponent, base: base ** (int(exponent) if exponent.is_Integer else float(exponent)),
    "log1p": lambda u: pyo.log(1 + u),
    sp.Add: lambda *terms: pyo.quicksum(terms),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.Pow: operator.pow,
    sp.atan2: _atan2,
    atoms.Softplus: _softplus,
    atoms.LogCosh: lambda order, t: pyo.tanh(t) if order else pyo.log(pyo.cosh(t)),
    atoms.Sinc: _sinc,
    atoms.LogSumExp: lambda *terms: pyo.log(pyo.quicksum(map(pyo.exp, terms))),
    atoms.Branch: _branch,
    atoms.Magnitude: abs,
    atoms.Larger: lambda first, second: _branch(first - second, first, second),
}
_SPELLINGS |= {
    getattr(sp, name): getattr(pyo, name)
    for name in (
        "exp",
        "log",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "asinh",
        "acosh",
        "atanh",
    )
}


def _spelling(key: Any) -> Callable[..., Any]:
    def spell(*operands: Any) -> Any:
        if key != "number" and all(isinstance(value, int | float | sp.Number) for value in operands):
            return float(NUMPY[key](*operands))
        if key not in _SPELLINGS:
            name = "erfc" if key is atoms.LogNormalCdf else key.__name__
            raise ModelError(
                f"Pyomo has no function {name}, so this cannot be written as an algebraic model."
            )
        return _SPELLINGS[key](*operands)

    return spell


PYOMO: Arithmetic = {key: _spelling(key) for key in NUMPY}


def weighted_sum(weights: Sequence[float], terms: Sequence[Any], constant: float = 0.0) -> Any:
    """Σ weight · term + constant, as a Pyomo expression or, with no term, a float."""
    pairs = [(float(weight), term) for weight, term in zip(weights, terms, strict=True) if weight]
    if not pairs:
        return float(constant)
    if all(getattr(term, "is_variable_type", bool)() for _, term in pairs):
        return LinearExpression([*map(MonomialTermExpression, pairs), float(constant)])
    return pyo.quicksum((weight * term for weight, term in pairs), start=float(constant))


WriteSource = Callable[[Source, Sequence[Any]], list[Any]]
"""Gives the values of a source as Pyomo expressions in the variables."""


def pyomo_expressions(
    graph: Graph, outputs: Sequence[Linear], inputs: Sequence[Any], given: Mapping[int, Any] | None = None
) -> list[Any]:
    def combine(value: Linear, values: Mapping[int, Any]) -> Any:
        return weighted_sum(list(value.weights.values()), [values[k] for k in value.weights], value.constant)

    return graph.replay(outputs, PYOMO, combine, {**dict(enumerate(inputs)), **(given or {})})


def written_functions(functions: Functions, inputs: Sequence[Any], write: WriteSource) -> list[Any]:
    given: dict[int, Any] = {}
    for key, source in functions.sources.items():
        given |= zip(
            functions.graph.sources[key], write(source, inputs[: source.variable_count]), strict=True
        )
    return pyomo_expressions(functions.graph, functions.outputs, inputs, given)


def _optional(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def feasible_set_model(
    rows: Functions,
    row_lower: Floats,
    row_upper: Floats,
    lower: Floats,
    upper: Floats,
    name: str,
    write: WriteSource,
    auxiliary_count: int = 0,
) -> pyo.ConcreteModel:
    """A model with the bounded variable `name` and the constraint `rows`, both indexed from 0.

    The last `auxiliary_count` inputs become the variable `u`. A row without limits is inactive.
    """
    model = pyo.ConcreteModel()
    model.add_component(name, pyo.Var(range(len(lower) - auxiliary_count)))
    if auxiliary_count:
        model.u = pyo.Var(range(auxiliary_count))
    variables = list(model.component_data_objects(pyo.Var))
    for variable, low, high in zip(variables, lower.tolist(), upper.tolist(), strict=True):
        variable.bounds = _optional(low), _optional(high)
    bodies = written_functions(rows, variables, write)

    limits = list(zip(map(_optional, row_lower.tolist()), map(_optional, row_upper.tolist()), strict=True))

    def row(_: Any, k: int) -> Any:
        body = bodies[k]
        if isinstance(body, float):  # Pyomo refuses a relation of numbers, such as a matrix equation's 0 = 0
            body = LinearExpression([MonomialTermExpression((0.0, variables[0])), body])
        return (None, body, 0.0) if limits[k] == (None, None) else (limits[k][0], body, limits[k][1])

    model.rows = pyo.Constraint(range(len(rows)), rule=row)
    for k in range(len(rows)):
        if limits[k] == (None, None):
            model.rows[k].deactivate()
    return model

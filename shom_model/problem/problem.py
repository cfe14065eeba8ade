"""The public `Problem`: a declaration, checked once."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import ModelError
from shom_model.problem.declaring.binding import bind, rebind
from shom_model.problem.declaring.declare import declare
from shom_model.problem.instance import Instance
from shom_model.problem.points import as_point
from shom_model.problem.statement import statement
from shom_model.symbolic.brief import brief


class Problem:
    """Minimise objective(x) + penalty(x), or maximise objective(x) − penalty(x), under constraints.

    `Problem(term, x, data)` is short for `Problem(mean(term, data), x)`.

    Args:
        term: The objective, as a SymPy expression in the variables and in sums from `mean` and `total`.
            Or f_i, whose mean is the objective: one expression in `data`, or a list f_1 … f_N written out.
        variables: A symbol, a vector or matrix of symbols, a `MatrixSymbol`, an `IndexedBase`,
            or a list of these. Their order, matrices row by row, is the order of `result.x`.
        data: Arrays with N rows, keyed by symbol, vector or name; row i belongs to f_i. A DataFrame or a
            `Table` binds its columns by name. Arrays are not copied, so leave them unchanged.
        penalty: A function of the variables that is kept exact in every step. It may be nonsmooth.
        constraints: SymPy relations (`Eq`, `<=`, `>=`), `Eq` between matrices, `each`, and nested lists
            of these. They may hold sums too.
        bounds: `{symbol or vector: (low, high)}`, with None for an open end.
        parameters: Fixed numbers or arrays, keyed like `data`, that stay symbolic in derivations.
        weights: N nonnegative numbers, for a weighted mean.
        maximize: Whether to maximise.
        likelihood: Whether each term is the negative log-likelihood of its row (to maximise, the
            log-likelihood). It only makes that the default kind of `statistics`.
    """

    __slots__ = ("_instance",)

    def __init__(
        self,
        term: Any,
        variables: Any,
        data: Any = None,
        *,
        penalty: Any = 0,
        constraints: Any = (),
        bounds: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        weights: Any = None,
        maximize: bool = False,
        likelihood: bool = False,
    ) -> None:
        for name, value in (("maximize", maximize), ("likelihood", likelihood)):
            if not isinstance(value, int | np.bool_) or value not in (True, False):
                raise ModelError(f"`{name}` must be True or False, not {value!r}.")
        try:
            declaration, columns, fixed = declare(
                term, variables, data, weights, penalty, constraints, bounds, parameters, bool(maximize)
            )
            declaration = dataclasses.replace(declaration, is_likelihood=bool(likelihood))
            self._instance = bind(declaration, columns, fixed)
        except RecursionError:
            raise ModelError("The formula is nested too deeply: about 100 levels is the limit.") from None

    @property
    def variables(self) -> tuple[sp.Expr, ...]:
        """The symbol of each entry of x."""
        return tuple(array.element(k) for array in self._instance.layout.variables for k in range(array.size))

    def value(self, x: Any) -> float:
        """The objective at `x`, a sequence or a dict keyed by variables. Constraints are not looked at."""
        return self._instance.sign * self._instance.value(as_point(self._instance.layout, x, "x"))

    def replace(
        self, *, data: Any = None, parameters: Mapping[Any, Any] | None = None, weights: Any = None
    ) -> "Problem":
        """The same formulas with other numbers. What is not given stays, and no symbolic work is repeated.

        Where several sums have the same data symbol, or could take the weights, key by the sum or by its
        name: `data={"alarms": {a: rows}}`, `weights={"alarms": w}`. An `each` is keyed by itself.
        """
        problem = object.__new__(Problem)
        problem._instance = rebind(self._instance, data, parameters, weights)
        return problem

    def __repr__(self) -> str:
        instance, declared = self._instance, self._instance.declaration
        goal = brief(declared.written_objective)
        if declared.placeholder is None:
            goal = f"the mean of {brief(declared.written_terms[0])}{', …' if declared.listed else ''}"
        return (
            f"<Problem: {'maximise' if instance.sign < 0 else 'minimise'} {goal}; "
            f"terms: {instance.term_count}, variables: {instance.size}, "
            f"constraints: {len(instance.constraints)}>"
        )

    def _repr_latex_(self) -> str:
        return f"$${statement(self._instance)}$$"


def instance_of(problem: Problem) -> Instance:
    """The inside of a problem, for the rest of the package."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a `shom.Problem`, not a {type(problem).__name__}.")
    return problem._instance

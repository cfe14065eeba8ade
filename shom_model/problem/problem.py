"""The public `Problem`: a declaration, checked once."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.problem.constraints import Constraints
from shom_model.problem.instance import Declaration, Instance
from shom_model.problem.listed import ListedTerms
from shom_model.problem.symbols import as_expression, build_layout, elements_of, listing, name_of
from shom_model.problem.values import as_numbers, as_point, box, data_values, parameter_values
from shom_model.symbolic.layout import BASES, Array, Layout, brief, leaves
from shom_model.symbolic.normal import normalise
from shom_model.symbolic.split import split


class Problem:
    """Minimise mean f_i(x) + penalty(x), or maximise mean f_i(x) − penalty(x), under constraints.

    Args:
        term: f_i as one SymPy expression in the variables and the data, or a list f_1 … f_N written out.
        variables: A symbol, a vector or matrix of symbols, a `MatrixSymbol`, an `IndexedBase` with a shape,
            or a list of these. Their order, matrices row by row, is the order of `result.x`.
        data: Arrays with N rows, keyed by symbol, vector or name; row i belongs to f_i. A DataFrame or a
            `Table` binds its columns by name. Arrays are not copied, so leave them unchanged.
        penalty: A function of the variables that is kept exact in every step. It may be nonsmooth.
        constraints: SymPy relations (`Eq`, `<=`, `>=`), `Eq` between matrices, and nested lists of these.
        bounds: `{symbol or vector: (low, high)}`, with None for an open end.
        parameters: Fixed numbers or arrays, keyed like `data`, that stay symbolic in derivations.
        weights: N nonnegative numbers, for a weighted mean.
        maximize: Whether to maximise.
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
    ) -> None:
        is_list = isinstance(term, list | tuple)
        written = tuple(as_expression(part, "The term") for part in (term if is_list else [term]))
        if not written:
            raise ModelError("The list of terms is empty.")
        if is_list and data is not None:
            raise ModelError(
                "A list of terms takes no `data`. Write one term for all rows, or use `parameters`."
            )
        if maximize not in (True, False):
            raise ModelError(f"`maximize` must be True or False, not {maximize!r}.")
        written_penalty = as_expression(penalty, "The penalty")
        try:
            terms, penalty = [normalise(part) for part in written], normalise(written_penalty)
            relations = Constraints(constraints)
            parameter_pairs = _pairs(parameters, "parameters")
            layout, data_pairs = _declare(variables, data, parameter_pairs, terms, penalty, relations)
            splits = tuple(split(part, layout) for part in terms)
        except RecursionError:
            raise ModelError("The formula is nested too deeply: about 100 levels is the limit.") from None
        listed = ListedTerms(splits, layout.variable_count) if is_list else None
        lower, upper = box(layout, {} if bounds is None else bounds)
        declaration = Declaration(
            layout, written, splits, listed, written_penalty, penalty, relations, lower, upper, bool(maximize)
        )
        given = zip(layout.arrays[len(layout.variables) :], data_pairs + parameter_pairs, strict=True)
        self._instance = _bind(
            Instance(declaration, {}, {}, weights), {array: pair[1] for array, pair in given}
        )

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
        """The same formulas with other numbers. What is not given stays, and no symbolic work is repeated."""
        old = self._instance
        if _is_table(data):
            data = {array.name: data[array.name] for array in old.data if array.name in data}
            if len(data) < len(old.data):
                raise DataError(f"The table lacks {listing(a.name for a in old.data if a.name not in data)}.")
        values = {_find(key, old.data, "data"): entries for key, entries in _pairs(data, "data")}
        values |= {_find(key, old.parameters, "parameters"): v for key, v in _pairs(parameters, "parameters")}
        problem = object.__new__(Problem)
        kept = Instance(
            old.declaration, old.data, old.parameters, old.weights if weights is None else weights
        )
        problem._instance = _bind(kept, values)
        return problem

    def __repr__(self) -> str:
        instance = self._instance
        return (
            f"<Problem: {'maximise' if instance.sign < 0 else 'minimise'} the mean of "
            f"{brief(instance.declaration.written_terms[0])}{', …' if instance.declaration.listed else ''}; "
            f"terms: {instance.terms.count}, variables: {instance.size}, constraints: {len(instance.constraints)}>"
        )


def instance_of(problem: Problem) -> Instance:
    """The inside of a problem, for the rest of the package."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a `shom.Problem`, not a {type(problem).__name__}.")
    return problem._instance


def _is_table(data: Any) -> bool:
    return hasattr(data, "columns") and not isinstance(data, Mapping)


def _pairs(values: Any, what: str) -> list[tuple[Any, Any]]:
    if values is not None and not isinstance(values, Mapping):
        raise DataError(
            f"`{what}` must be a dict from symbols to their values, not a {type(values).__name__}."
        )
    return [(key, as_numbers(entries, key)) for key, entries in (values or {}).items()]


def _declare(
    variables: Any,
    data: Any,
    parameters: list[tuple[Any, Any]],
    terms: list[sp.Expr],
    penalty: sp.Expr,
    relations: Constraints,
) -> tuple[Layout, list[tuple[Any, Any]]]:
    """The layout, and the data as pairs of a key and its numbers, in the layout's order."""
    others = [penalty, *(side for row in relations.rows for side in (row.left, row.right))]
    parameter_shapes = [(key, values.shape) for key, values in parameters]
    if _is_table(data):
        taken = build_layout(variables, [], parameter_shapes, terms, others, complete=False)
        free = sorted(leaves(terms[0]) - taken.places.keys() - taken.bases.keys(), key=name_of)
        missing = [name_of(symbol) for symbol in free if name_of(symbol) not in data]
        if missing or not free:
            cause = f"has no column {listing(missing)}" if missing else "has no column that the term uses"
            raise DataError(f"The table {cause}. Its columns are {listing(data.columns, 12)}.")
        data = {symbol: data[name_of(symbol)] for symbol in free}
    pairs = _pairs(data, "data")
    shapes = [(key, values.shape[1:]) for key, values in pairs]
    return build_layout(variables, shapes, parameter_shapes, terms, others), pairs


def _find(key: Any, arrays: Mapping[Array, Any], what: str) -> Array:
    symbols = None if isinstance(key, (str, *BASES)) else elements_of(key)[0]
    for array in arrays:
        if array.symbols == symbols or (symbols is None and array.name == str(key)):
            return array
    known = listing(array.name for array in arrays) or "none"
    raise DataError(f"{brief(key, 40)} is not among this problem's {what}, which are: {known}.")


def _bind(instance: Instance, values: Mapping[Array, Any]) -> Instance:
    """The instance with these values in place of its own, all checked."""
    data = {array: data_values(array, v) for array, v in values.items() if array.role == "data"}
    parameters = {array: parameter_values(array, v) for array, v in values.items() if array.role != "data"}
    bound = Instance(
        instance.declaration,
        {**instance.data, **data},
        {**instance.parameters, **parameters},
        instance.weights,
    )
    _ = bound.terms, bound.penalty, bound.constraints  # so that their errors come now, not in a run
    return bound

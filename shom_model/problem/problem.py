"""The public `Problem`: a declaration, checked once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.notation.latex_vectors import Notation, aligned, statement
from shom_model.problem.constraints import Constraints
from shom_model.problem.declaring.arrays import build_layout, named, variable_arrays
from shom_model.problem.declaring.tables import is_table, table_data, table_values
from shom_model.problem.declaring.undefined import defined, feature_arrays
from shom_model.problem.instance import Declaration, Instance
from shom_model.problem.rows.listed import ListedTerms
from shom_model.problem.symbols import as_expression, elements_of, is_sequence, key_name, listing
from shom_model.problem.values import as_numbers, as_point, box, check_labels, data_values, parameter_values
from shom_model.symbolic.layout import BASES, ELEMENTS, Array, Layout, brief
from shom_model.symbolic.rewriting.normal import normalise
from shom_model.symbolic.split import split
from shom_model.symbolic.usage import Usage, refuse_if_too_large, usage


class Problem:
    """Minimise mean f_i(x) + penalty(x), or maximise mean f_i(x) − penalty(x), under constraints.

    Args:
        term: f_i as one SymPy expression in the variables and the data, or a list f_1 … f_N written out.
        variables: A symbol, a vector or matrix of symbols, a `MatrixSymbol`, an `IndexedBase`,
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
        is_list = is_sequence(term)
        written = tuple(as_expression(part, "The term") for part in (term if is_list else [term]))
        if not written:
            raise ModelError("The list of terms is empty.")
        if is_list and data is not None:
            raise ModelError(
                "A list of terms takes no `data`. Write one term for all rows, or use `parameters`."
            )
        if not isinstance(maximize, int | np.bool_) or maximize not in (True, False):
            raise ModelError(f"`maximize` must be True or False, not {maximize!r}.")
        written_penalty = as_expression(0 if penalty is None else penalty, "The penalty")
        try:
            terms, penalty = [normalise(part) for part in written], normalise(written_penalty)
            relations = Constraints(constraints)
            layout, values = _declare(variables, data, parameters, terms, penalty, relations)
            relations.refuse_what_pyomo_lacks(layout)
            splits = tuple(split(part, layout) for part in terms)
            listed = ListedTerms(splits, layout.variable_count) if is_list else None
            lower, upper = box(layout, {} if bounds is None else bounds)
            declaration = Declaration(
                layout,
                written,
                splits,
                listed,
                written_penalty,
                penalty,
                relations,
                lower,
                upper,
                bool(maximize),
            )
            self._instance = _bind(Instance(declaration, {}, {}, weights), values)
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
        """The same formulas with other numbers. What is not given stays, and no symbolic work is repeated."""
        old = self._instance
        if is_table(data):
            values = {a: as_numbers(table_values(data, a.name, a.symbols), a.name) for a in old.data}
        else:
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
            f"terms: {instance.terms.count}, variables: {instance.size}, "
            f"constraints: {len(instance.constraints)}>"
        )

    def _repr_latex_(self) -> str:
        instance, declared = self._instance, self._instance.declaration
        notation, relations = Notation(instance.layout), [row.source for row in declared.constraints.rows]
        formulas = declared.written_terms, instance.terms.count, declared.written_penalty
        goal = statement(notation, *formulas, instance.weights is not None, declared.maximize)
        return f"$${aligned([goal, *notation.conditions(relations, instance.lower, instance.upper)])}$$"


def instance_of(problem: Problem) -> Instance:
    """The inside of a problem, for the rest of the package."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a `shom.Problem`, not a {type(problem).__name__}.")
    return problem._instance


def _pairs(values: Any, what: str) -> list[tuple[Any, Any]]:
    if values is not None and not isinstance(values, Mapping):
        raise DataError(
            f"`{what}` must be a dict from symbols to their values, not a {type(values).__name__}."
        )
    return [(key, as_numbers(entries, key)) for key, entries in (values or {}).items()]


def _without_values(in_terms: Usage, variables: list[Array], parameter_keys: list[Any]) -> set[sp.Basic]:
    """What a table must supply: the term's other symbols, and the labels that index anything but data."""
    given = [s for array in variables for s in array.symbols or (array.base,)]
    given += [
        s for key in parameter_keys for s in ((key,) if isinstance(key, BASES) else elements_of(key)[0])
    ]
    taken = {symbol.args[0] if isinstance(symbol, ELEMENTS) else symbol for symbol in given}
    rows = {e.args[1] for base, uses in in_terms.elements.items() if base not in taken for e, _ in uses}
    return (in_terms.symbols | (in_terms.subscripts - rows)) - taken


def _declare(
    variables: Any, data: Any, parameters: Any, terms: list[sp.Expr], penalty: sp.Expr, relations: Constraints
) -> tuple[Layout, dict[Array, Any]]:
    """The layout, and the numbers of its data and parameters."""
    others = [penalty, *(side for row in relations.rows for side in (row.left, row.right))]
    refuse_if_too_large(sp.Tuple(*others), "The penalty with the constraints")
    used, elsewhere = usage([*terms, *others]), usage(others)
    arrays = variable_arrays(variables, used)

    def keyed(values: Any, what: str, role: str) -> list[tuple[Any, Any]]:
        return [(named(k, used, role) if isinstance(k, str) else k, v) for k, v in _pairs(values, what)]

    fixed = keyed(parameters, "parameters", "parameter")
    if is_table(data):
        data = table_data(data, _without_values(usage(terms), arrays, [key for key, _ in fixed]))
    rows = keyed(data, "data", "data")
    layout = build_layout(
        arrays, [(k, v.shape[1:]) for k, v in rows], [(k, v.shape) for k, v in fixed], used, elsewhere
    )
    return layout, {
        array: v for array, (_, v) in zip(layout.arrays[len(arrays) :], rows + fixed, strict=True)
    }


def _find(key: Any, arrays: Mapping[Array, Any], what: str) -> Array:
    symbols = None if isinstance(key, (str, *BASES)) else elements_of(key)[0]
    for array in arrays:
        if array.symbols == symbols or (symbols is None and array.name == str(key)):
            return array
    known = listing(array.name for array in arrays) or "none"
    raise DataError(f"{key_name(key)} is not among this problem's {what}, which are: {known}.")


def _bind(instance: Instance, values: Mapping[Array, Any]) -> Instance:
    """The instance with these values in place of its own, all checked."""
    features = feature_arrays(instance.declaration)
    data = {a: data_values(a, v, a not in features) for a, v in values.items() if a.role == "data"}
    parameters = {array: parameter_values(array, v) for array, v in values.items() if array.role != "data"}
    bound = Instance(
        instance.declaration,
        {**instance.data, **data},
        {**instance.parameters, **parameters},
        instance.weights,
    )
    check_labels(bound.layout, bound.data)
    return defined(bound)

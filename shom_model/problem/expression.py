"""Any expression in a problem's variables, at one point: for `evaluate`, with or without errors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.problem.declaration import Declaration
from shom_model.problem.declaring.binding import bind
from shom_model.problem.declaring.declare import declare
from shom_model.problem.declaring.tables import is_table
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.sums import DataSum
from shom_model.problem.symbols import as_expression, elements_of, is_sequence, name_of, stem_and_number
from shom_model.symbolic.brief import brief
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import BASES, Array, Layout, base_of
from shom_model.symbolic.rewriting.matrices import MATRIX_VALUED
from shom_model.symbolic.rewriting.normal import normalise
from shom_model.symbolic.usage import usage

OfGradients = Callable[[Any], Floats]
"""Gives a number for each row of a dense or CSR matrix of gradients."""


def evaluated(
    declaration: Declaration,
    parameters: Mapping[Array, Floats],
    x: Floats,
    expression: Any,
    data: Any,
    of_gradients: OfGradients | None = None,
) -> list[Any]:
    """The values, and then what `of_gradients` makes of their gradients. The rows of `data` come first."""
    entries, shape = _entries(expression, declaration.layout)
    found = []
    for entry in entries:
        own = None if data is None else _columns_used(entry, data, declaration.layout)
        instance = _instance(declaration, parameters, entry, own)
        if own is not None:
            chunks = instance.terms.everything.map(partial(_on_rows, x, of_gradients))
            found.append(np.hstack(list(chunks)))
        else:
            found.append(np.repeat(_as_whole(instance, x, of_gradients), _row_count(data), axis=1))
    values = np.stack(found, axis=-1).reshape(len(found[0]), *([] if data is None else [-1]), *shape)
    return [part if part.ndim else float(part) for part in values]


def _entries(expression: Any, layout: Layout) -> tuple[list[sp.Basic], tuple[int, ...]]:
    """The scalars of a list, a vector or a matrix, and its shape. A column is flat, as in `result[v]`."""
    if isinstance(expression, sp.IndexedBase) and expression in layout.bases:
        array = layout.bases[expression]
        return [array.element(k) for k in range(array.size)], array.shape
    if is_sequence(expression):
        items = list(expression)
        shape: tuple[int, ...] = (len(items),)
    elif isinstance(expression, MATRIX_VALUED) and expression.shape != (1, 1):
        items = (expression.as_explicit() if expression.is_MatrixExpr else expression).flat()
        shape = tuple(map(int, expression.shape[:1] if expression.shape[1] == 1 else expression.shape))
    else:
        items, shape = [expression], ()
    if not items:
        raise ModelError("There is no expression to evaluate: the list is empty.")
    return [as_expression(item, "What is evaluated") for item in items], shape


def _columns_used(expression: sp.Basic, data: Any, layout: Layout) -> Any:
    """The data without the columns that the expression has no use for; None if it has use for none."""
    if not (is_table(data) or isinstance(data, Mapping)):
        raise DataError(
            f"`data` must be a dict from symbols to columns, or a table, not a {type(data).__name__}."
        )
    used = usage([normalise(expression)])
    if sums := [symbol for symbol in used.symbols if isinstance(symbol, DataSum)]:
        raise ModelError(f"{sums[0]} has its own rows, so evaluate it without `data`.")
    symbols = used.symbols | used.subscripts
    if is_table(data):
        known = {base_of(s) for a in layout.arrays if a.role != "data" for s in a.declared}
        has_label = any(name_of(symbol) in data for symbol in used.subscripts)
        return data if has_label or used.symbols - known else None
    names = {name for symbol in symbols for name in (name_of(symbol), stem_and_number(name_of(symbol))[0])}

    def is_used(key: Any) -> bool:
        if isinstance(key, (str, *BASES)):
            return str(key) in names
        return any(name_of(base_of(symbol)) in names for symbol in elements_of(key)[0])

    return {key: values for key, values in data.items() if is_used(key)} or None


def _row_count(data: Any) -> int:
    if data is None or is_table(data):
        return 1 if data is None else len(data)
    shape = np.shape(next(iter(data.values()))) if data else ()
    if not shape:
        raise DataError("`data` has no rows. Give each symbol a column of values.")
    return shape[0]


def _instance(
    declaration: Declaration, parameters: Mapping[Array, Floats], expression: sp.Basic, data: Any
) -> Instance:
    """The problem whose objective is the expression, over the same variables and parameters."""
    if data is None:
        symbols = usage([normalise(expression)]).symbols
        of_rows = (a for f in declaration.formulas for a in f.layout.arrays if a.role == "data")
        for array in (a for a in of_rows if not symbols.isdisjoint(map(base_of, a.declared))):
            raise DataError(
                f"{brief(expression)} uses {array.name}, which has a value for each row. Give those rows as "
                "`data`: new ones, or the problem's own."
            )
    declared, columns, _ = declare(expression, (), data, None, 0, (), None, None, False, within=declaration)
    return bind(declared, columns, {a: v.reshape(a.shape) for a, v in parameters.items()})


@np.errstate(all="ignore")
def _on_rows(x: Floats, of_gradients: OfGradients | None, batch: Batch) -> Floats:
    partials = batch.partials(x, 0 if of_gradients is None else 1)
    values = np.broadcast_to(partials[()], batch.count)
    if of_gradients is None:
        return values[None]
    return np.array([values, of_gradients(batch.jacobian(partials)) if batch.designs else 0 * values])


@np.errstate(all="ignore")
def _gradient(x: Floats, batch: Batch) -> Floats:
    return batch.gradient(batch.partials(x, 1))


def _as_whole(instance: Instance, x: Floats, of_gradients: OfGradients | None) -> Floats:
    if of_gradients is None:
        return np.array([[instance.value(x)]])
    gradient = instance.penalty.at(x).gradient(np.ones(1))
    for terms in instance.objective_terms:
        gradient = gradient + sum(terms.everything.map(partial(_gradient, x)))
    return np.array([[instance.value(x)], of_gradients(gradient[None])])

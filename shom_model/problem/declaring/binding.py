"""Numbers put into a declaration, at first and by `Problem.replace`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from shom_model.errors import DataError
from shom_model.problem.declaration import Declaration, RowFormula
from shom_model.problem.declaring.declare import Values, naming, pairs
from shom_model.problem.declaring.labels import as_indices, check_labels
from shom_model.problem.declaring.tables import is_table, table_values
from shom_model.problem.declaring.undefined import defined, feature_arrays, refuse_undefined_coefficients
from shom_model.problem.instance import Instance, RowData
from shom_model.problem.sums import DataSum, Each
from shom_model.problem.symbols import elements_of, key_name, listing
from shom_model.problem.values import as_numbers, data_values, parameter_values, row_count
from shom_model.symbolic.layout import BASES, Array


def bind(declaration: Declaration, data: Sequence[Values], parameters: Values) -> Instance:
    """The first instance of a declaration, with each formula's data and the weights that it was given."""
    empty = [RowData({}, getattr(formula.owner, "weights", None)) for formula in declaration.formulas]
    return _checked_instance(declaration, empty, data, parameters)


def _checked_instance(
    declaration: Declaration, kept: Sequence[RowData], new: Sequence[Values], parameters: Values
) -> Instance:
    """The instance with the `new` data in place of those `kept`."""
    parameters = {array: parameter_values(array, values) for array, values in parameters.items()}
    rows, counts = [], []
    for formula, old, values in zip(declaration.formulas, kept, new, strict=True):
        with naming(formula.owner, formula.is_written):
            features = feature_arrays(formula)
            checked = {array: data_values(array, v, array not in features) for array, v in values.items()}
            rows.append(RowData({**old.data, **checked}, old.weights))
            counts.append(row_count(rows[-1].data))
            check_labels(formula.layout, rows[-1].data)
    declaration = replace(declaration, constraints=declaration.constraints.with_counts(counts))
    instance = Instance(declaration, tuple(rows), parameters)
    for k, formula in enumerate(declaration.formulas):
        with naming(formula.owner, formula.is_written):
            instance = defined(instance.about(k))
    refuse_undefined_coefficients(instance)
    return instance.parts[0]


def _matches(key: Any, array: Array) -> bool:
    if isinstance(key, (str, *BASES)):
        return array.name == str(key)
    return array.symbols == elements_of(key)[0]


def _find(key: Any, arrays: Mapping[Array, Any], what: str) -> Array:
    for array in arrays:
        if _matches(key, array):
            return array
    known = listing(array.name for array in arrays) or "none"
    raise DataError(f"{key_name(key)} is not among this problem's {what}, which are: {known}.")


def _called(instance: Instance, key: Any) -> list[int]:
    """The formulas of a sum or of an `each`, given itself or its name."""
    owners = [formula.owner for formula in instance.declaration.formulas]
    if isinstance(key, str):
        return [k for k in instance.declaration.sums if getattr(owners[k], "label", None) == key]
    found = [k for k, owner in enumerate(owners) if isinstance(key, DataSum | Each) and owner == key]
    if not found and isinstance(key, DataSum | Each):
        raise DataError(f"{key} is no part of this problem.")
    return found


def _only(instance: Instance, candidates: list[int], what: str, argument: str) -> list[int]:
    """Those of one owner. The problem's own term comes before the sums that were written into it."""
    formulas = instance.declaration.formulas
    candidates = [k for k in candidates if not formulas[k].is_written] or candidates
    owners = dict.fromkeys(formulas[k].owner for k in candidates)
    if len(owners) > 1:
        raise DataError(
            f"{what} could belong to {listing(owners)}. Say which, by the object or its `name`: "
            f"{argument}={{the_sum: …}}."
        )
    return candidates


def _column(formula: RowFormula, array: Array, values: Any) -> Any:
    names = formula.layout.label_names.get(array)
    return as_numbers(as_indices(values, names, array.name) if names else values, array.name)


def _new_data(instance: Instance, k: int, data: Any) -> Values:
    formula, old = instance.declaration.formulas[k], instance.rows[k].data
    with naming(formula.owner, formula.is_written):
        if is_table(data):
            given = {array: table_values(data, array.name, array.symbols) for array in old}
        else:
            given = {_find(key, old, "data"): values for key, values in pairs(data, "data")}
        return {array: _column(formula, array, values) for array, values in given.items()}


def _data_by_formula(instance: Instance, data: Any) -> list[Values]:
    new: list[Values] = [{} for _ in instance.rows]
    with_data = [k for k, rows in enumerate(instance.rows) if rows.data]
    if is_table(data):
        for k in _only(instance, with_data, "The table", "data"):
            new[k] = _new_data(instance, k, data)
        return new
    for key, values in pairs(data, "data"):
        called = _called(instance, key)
        if called and (isinstance(key, DataSum | Each) or isinstance(values, Mapping) or is_table(values)):
            for k in called:
                new[k] |= _new_data(instance, k, values)
            continue
        _find(key, {array: None for rows in instance.rows for array in rows.data}, "data")
        holders = [k for k in with_data if any(_matches(key, array) for array in instance.rows[k].data)]
        for k in _only(instance, holders, key_name(key), "data"):
            new[k] |= _new_data(instance, k, {key: values})
    return new


def _weights_by_formula(instance: Instance, weights: Any) -> dict[int, Any]:
    sums = instance.declaration.sums
    if not isinstance(weights, Mapping):
        return (
            {} if weights is None else dict.fromkeys(_only(instance, sums, "`weights`", "weights"), weights)
        )
    found = {}
    for key, values in weights.items():
        called = [k for k in _called(instance, key) if k in sums]
        if not called:
            names = listing(instance.declaration.formulas[k].name for k in sums)
            raise DataError(f"{key} is not among this problem's sums, which are: {names}.")
        found[called[0]] = values
    return found


def rebind(instance: Instance, data: Any, parameters: Any, weights: Any) -> Instance:
    new, weights = _data_by_formula(instance, data), _weights_by_formula(instance, weights)
    kept = [RowData(rows.data, weights.get(k, rows.weights)) for k, rows in enumerate(instance.rows)]
    given = {
        _find(key, instance.parameters, "parameters"): as_numbers(values, key)
        for key, values in pairs(parameters, "parameters")
    }
    return _checked_instance(instance.declaration, kept, new, {**instance.parameters, **given})

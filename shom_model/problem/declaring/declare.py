"""The arguments of `Problem` as a `Declaration`: every sum found, and every symbol given its place."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from shom_model.caching import cached_property
from shom_model.errors import BoundError, DataError, ModelError
from shom_model.problem.constraints import Constraints
from shom_model.problem.declaration import Declaration, RowFormula
from shom_model.problem.declaring import arrays, labels
from shom_model.problem.declaring.tables import is_table, table_data
from shom_model.problem.points import box
from shom_model.problem.rows.listed import ListedTerms
from shom_model.problem.sums import DataSum, Each
from shom_model.problem.symbols import as_expression, elements_of, is_sequence
from shom_model.problem.values import as_numbers
from shom_model.symbolic.layout import BASES, Array, Layout, base_of
from shom_model.symbolic.rewriting.normal import normalise
from shom_model.symbolic.split import split
from shom_model.symbolic.usage import Usage, refuse_if_too_large, usage

Values = dict[Array, Any]


@contextmanager
def naming(owner: DataSum | Each, is_written: bool) -> Iterator[None]:
    """Say which sum an error is about, unless it is the plain term of the problem."""
    try:
        yield
    except (ModelError, DataError, BoundError) as error:
        if not is_written:
            raise
        raise type(error)(f"In {owner}: {error}") from None


def pairs(values: Any, what: str) -> list[tuple[Any, Any]]:
    if values is not None and not isinstance(values, Mapping):
        raise DataError(
            f"`{what}` must be a dict from symbols to their values, not a {type(values).__name__}."
        )
    return [(key, list(v) if isinstance(v, Iterator) else v) for key, v in (values or {}).items()]


@dataclass(eq=False)
class _Draft:
    """A formula over rows whose symbols have no places yet."""

    owner: DataSum | Each
    written: tuple[sp.Basic, ...]
    normal: tuple[sp.Expr, ...]
    data: Any
    is_written: bool = True
    is_list: bool = False
    columns: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def used(self) -> Usage:
        return usage(self.normal)

    def find_columns(self, taken: set[sp.Basic]) -> None:
        """`taken` are the variables and the parameters. A table supplies the formula's other symbols."""
        used, data = self.used, self.data
        if is_table(data):
            rows = {e.args[1] for base, uses in used.elements.items() if base not in taken for e, _ in uses}
            data = table_data(data, (used.symbols | (used.subscripts - rows)) - taken)
        self.columns = {
            arrays.named(key, used, "data") if isinstance(key, str) else key: values
            for key, values in pairs(data, "data")
        }


def _sums_in(used: Usage) -> list[DataSum]:
    return sorted((s for s in used.symbols if isinstance(s, DataSum)), key=lambda s: s.dummy_index)


def _objective(term: Any, data: Any, weights: Any) -> tuple[sp.Basic, sp.Expr, _Draft]:
    """The objective over sums, as written and in normal form, and the sum that `Problem` adds itself."""
    is_list = is_sequence(term)
    written = tuple(as_expression(part, "The term") for part in (term if is_list else [term]))
    if not written:
        raise ModelError("The list of terms is empty.")
    if is_list and data is not None:
        raise ModelError("A list of terms takes no `data`. Write one term for all rows, or use `parameters`.")
    normal = tuple(map(normalise, written))
    own = DataSum(written[0], None, weights, "objective", False)
    draft = _Draft(own, written, normal, data, False, is_list)
    inner = _sums_in(draft.used)
    if not inner:
        return own, own, draft
    if is_list or data is not None or weights is not None:
        raise ModelError(
            f"The term is averaged over the problem's own rows, so {inner[0]} would be a sum inside a sum. "
            "Write each part of the objective with `shom.mean`, and leave out `data` and `weights`."
        )
    zero = DataSum(sp.S.Zero, None, None, "objective", False)
    return written[0], normal[0], _Draft(zero, (sp.S.Zero,), (sp.S.Zero,), None, False)


def _drafts(sums: list[DataSum], relations: Constraints) -> list[_Draft]:
    drafts = []
    for owner in sums:
        with naming(owner, True):
            drafts.append(_Draft(owner, (owner.term,), (normalise(owner.term),), owner.data))
    for row in relations.written:
        if row.each is not None:
            drafts.append(_Draft(row.each, (row.source,), (row.left - row.right,), row.each.data))
    for draft in drafts:
        for inner in _sums_in(draft.used):
            raise ModelError(
                f"{inner} stands inside {draft.owner}, but a formula over rows cannot hold another sum. Give "
                "that value a variable m of its own, and add the constraint `Eq(m, the sum)`."
            )
    names = [owner.label for owner in sums if owner.label]
    for name in (name for name in names if names.count(name) > 1):
        raise ModelError(f"Two sums have the name {name!r}. Give each its own.")
    return drafts


def _symbols_of(keys: list[Any]) -> set[sp.Basic]:
    symbols = (s for key in keys for s in ((key,) if isinstance(key, BASES) else elements_of(key)[0]))
    return {base_of(symbol) for symbol in symbols}


def _read_columns(
    drafts: list[_Draft], used: Usage, known: list[Array]
) -> tuple[dict[labels.Axis, labels.Names], dict[Any, int]]:
    """Turn every column into numbers. Gives the labels of axes, and the lengths that the data need.

    The `known` arrays keep the labels that they have.
    """
    kept = {(a.base, k): a.names[-1 - k] if a.names else () for a in known for k in range(len(a.shape))}
    found = []
    names: dict[labels.Axis, labels.Names] = {}
    for draft in drafts:
        with naming(draft.owner, draft.is_written):
            for key, axes in labels.indexed_axes(draft.used).items():
                length = max(labels.fixed_length(axis, used) or 0 for axis in axes)
                if key in draft.columns and (settled := sorted(axes & kept.keys(), key=str)):
                    if own := kept[settled[0]]:
                        draft.columns[key] = labels.as_indices(draft.columns[key], own, key)
                        names |= dict.fromkeys(axes, own)
                elif key in draft.columns and (own := labels.names_in(draft.columns[key], key, length) or ()):
                    found.append((draft, key, axes, own))
    names |= labels.shared_names([(axes, own) for _, _, axes, own in found], used)
    for draft, key, axes, _ in found:
        draft.columns[key] = labels.numbered(draft.columns[key], names[min(axes, key=str)], key)
    lengths = {axis: len(own) for axis, own in names.items()}
    for draft in drafts:
        with naming(draft.owner, draft.is_written):
            draft.columns = {key: as_numbers(values, key) for key, values in draft.columns.items()}
        for axis, length in labels.lengths_by_data(draft.used, draft.columns):
            if labels.fixed_length(axis, used) is None:
                lengths[axis] = max(length, lengths.get(axis, 0))
    return names, lengths


def _refuse_stray_data(drafts: list[_Draft], data: list[list[Array]], elsewhere: Usage) -> None:
    """A symbol of one formula's data has no value in any other place."""
    owners = {
        symbol: (array, draft)
        for draft, own in zip(drafts, data, strict=True)
        for array in own
        for symbol in array.declared
    }
    places: list[tuple[Usage, set[Any], Any]] = [(elsewhere, set(), None)]
    places += [
        (draft.used, {s for array in own for s in array.declared}, draft.owner)
        for draft, own in zip(drafts, data, strict=True)
    ]
    for used, own_symbols, user in places:
        symbols = used.symbols | used.subscripts | {e for uses in used.elements.values() for e, _ in uses}
        for array, draft in (owners[s] for s in sorted((symbols - own_symbols) & owners.keys(), key=str)):
            other = "" if user is None else f" and not of {user}"
            where = f"data of {draft.owner}{other}" if draft.is_written or other else "data"
            raise ModelError(
                f"{array.name} is {where}, with one value a row, so it has no value outside that sum. Use it "
                "inside `shom.mean`, `shom.total` or `shom.each` with its data, or give a fixed value in "
                "`parameters`."
            )


def _formula(draft: _Draft, layout: Layout) -> RowFormula:
    splits = tuple(split(term, layout) for term in draft.normal)
    listed = ListedTerms(splits, layout.variable_count) if draft.is_list else None
    return RowFormula(draft.owner, draft.is_written, layout, draft.written, draft.normal, splits, listed)


def declare(
    term: Any,
    variables: Any,
    data: Any,
    weights: Any,
    penalty: Any,
    constraints: Any,
    bounds: Any,
    parameters: Any,
    maximize: bool,
    within: Declaration | None = None,
) -> tuple[Declaration, list[Values], Values]:
    """The declaration, the data of each of its formulas, and the parameters.

    An expression is declared `within` a problem, whose variables and parameters it takes as they are.
    """
    written_objective, objective, own = _objective(term, data, weights)
    written_penalty = as_expression(0 if penalty is None else penalty, "The penalty")
    penalty, relations = normalise(written_penalty), Constraints(constraints)
    sides = [side for row in relations.written if row.each is None for side in (row.left, row.right)]
    refuse_if_too_large(sp.Tuple(objective, penalty, *sides), "The penalty with the constraints")
    elsewhere = usage([objective, penalty, *sides])
    sums = _sums_in(elsewhere)
    elsewhere.symbols -= set(sums)
    drafts = [own, *_drafts([owner for owner in sums if owner != own.owner], relations)]
    used = elsewhere.joined(draft.used for draft in drafts)
    fixed = {
        arrays.named(key, used, "parameter") if isinstance(key, str) else key: as_numbers(values, key)
        for key, values in pairs(parameters, "parameters")
    }
    known = [] if within is None else [array for array in within.layout.arrays if array.role != "data"]
    keys = [*arrays.variable_keys(variables), *(array.symbols or array.base for array in known)]
    for draft in drafts:
        with naming(draft.owner, draft.is_written):
            draft.find_columns(_symbols_of([*keys, *fixed]) if is_table(draft.data) else set())
    names, lengths = _read_columns(drafts, used, known)
    if within is None:
        unknowns = arrays.variable_arrays(keys, used, lengths, names)
        constants = arrays.valued_arrays("parameter", fixed, [], used, names)
    else:
        unknowns, constants = ([a for a in known if a.role == role] for role in ("variable", "parameter"))
    columns, others = [], [symbol for array in constants for symbol in array.symbols]
    for draft in drafts:
        with naming(draft.owner, draft.is_written):
            columns.append(arrays.valued_arrays("data", draft.columns, others, draft.used, names))
    arrays.refuse_repeats([*unknowns, *constants], columns, used)
    _refuse_stray_data(drafts, columns, elsewhere)
    arrays.refuse_unbound([*unknowns, *constants, *(array for own in columns for array in own)], used)
    formulas = []
    for draft, own_columns in zip(drafts, columns, strict=True):
        with naming(draft.owner, draft.is_written):
            layout = Layout([*unknowns, *own_columns, *constants])
            labels.find_labels(layout, draft.used, names)
            formulas.append(_formula(draft, layout))
    relations.number_formulas(first=len(drafts) - sum(row.each is not None for row in relations.written))
    lower, upper = box(formulas[0].layout, {} if bounds is None else bounds)
    goal = written_objective, objective, written_penalty, penalty
    placeholder = None if objective == own.owner else 0
    declaration = Declaration(tuple(formulas), *goal, relations, lower, upper, maximize, placeholder)
    values = [dict(zip(own, d.columns.values(), strict=True)) for own, d in zip(columns, drafts, strict=True)]
    return declaration, values, dict(zip(constants, fixed.values(), strict=within is None))

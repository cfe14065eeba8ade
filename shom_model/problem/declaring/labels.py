"""Columns of data that serve as indices: their ranges, and the numbering of text labels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import DataError, ModelError
from shom_model.problem.symbols import key_name, listing
from shom_model.problem.values import first_offender, offender
from shom_model.symbolic.brief import brief
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.layout import BASES, Array, Layout, base_of, is_leaf
from shom_model.symbolic.usage import Usage, span

Axis = tuple[sp.Basic, int]
"""An indexed base and one of its axes, counted from the last, since data may have a row index in front."""
Names = tuple[Any, ...]
"""The labels of an axis, sorted."""


def _subscripts(used: Usage) -> Iterator[tuple[Axis, sp.Basic, int, tuple[int, int]]]:
    """Each subscript that is step · label + a part whose span is known: its axis, and those three."""
    for base, uses in used.elements.items():
        for element, spans in uses:
            for axis, subscript in enumerate(element.args[:0:-1]):
                free = [part for part in sp.Add.make_args(subscript) if not span(part, spans)]
                if len(free) > 1:
                    raise ModelError(
                        f"An index of {brief(element)} has several symbols of the data. Make them one column."
                    )
                if free and not free[0].has(*spans):
                    step, label = free[0].as_coeff_Mul()
                    rest = span(subscript - free[0], spans)
                    if step.is_Integer and is_leaf(label) and rest:
                        yield (base, axis), label, int(step), rest


def indexed_axes(used: Usage) -> dict[sp.Basic, set[Axis]]:
    """For each key of data that may serve as an index, what it indexes."""
    found: dict[sp.Basic, set[Axis]] = {}
    for axis, label, _, _ in _subscripts(used):
        found.setdefault(base_of(label), set()).add(axis)
    return found


def fixed_length(axis: Axis, used: Usage) -> int | None:
    """The length of an axis by its base's own shape, or by a `Sum` that runs along it."""
    base, place = axis
    if base.shape is not None and place < len(base.shape) and sp.S(base.shape[-1 - place]).is_Integer:
        return int(base.shape[-1 - place])
    subscripts = ((element.args[-1 - place], spans) for element, spans in used.elements[base])
    ends = [span(subscript, spans) for subscript, spans in subscripts if not subscript.is_Integer]
    return max((end[1] + 1 for end in ends if end), default=None)


def names_in(values: Any, key: Any, length: int | None) -> Names | None:
    """The distinct labels of a text or categorical column; None for numbers that are indices already."""
    is_categorical = getattr(getattr(values, "dtype", None), "name", "") == "category"
    kind = "i" if isinstance(values, range) else getattr(getattr(values, "dtype", None), "kind", "O")
    if not is_categorical and kind not in "OUT":
        return None
    entries = np.asarray(values, dtype=object).ravel().tolist()
    try:
        distinct = set(entries)
    except TypeError:
        return None
    is_text = any(isinstance(entry, str) for entry in distinct)
    if not is_text and (not is_categorical or distinct <= set(range(length or len(distinct)))):
        return None
    for row, entry in enumerate(entries):
        if not (isinstance(entry, str) and entry if is_text else entry is not None and str(entry) != "nan"):
            raise DataError(
                f"{key_name(key)} holds labels, but {entry!r} in row {row}. Remove or label that row."
            )
    return tuple(sorted(distinct))


def shared_names(columns: Sequence[tuple[set[Axis], Names]], used: Usage) -> dict[Axis, Names]:
    """One numbering for all the axes that share a column, from all the columns that index them."""
    groups: list[tuple[set[Axis], set[Any]]] = []
    for axes, names in columns:
        linked = [group for group in groups if group[0] & axes]
        groups = [group for group in groups if group not in linked]
        groups.append((axes.union(*(g[0] for g in linked)), set(names).union(*(g[1] for g in linked))))
    found = {
        axis: tuple(sorted(names, key=lambda name: (isinstance(name, str), name)))
        for axes, names in groups
        for axis in axes
    }
    for axis, names in found.items():
        if (length := fixed_length(axis, used)) not in (None, len(names)):
            raise DataError(
                f"{axis[0]} has {length} entries, but the data index it with {len(names)} labels: "
                f"{listing(names)}. Leave out its shape, and the labels will give it."
            )
    return found


def numbered(values: Any, names: Names, key: Any) -> np.ndarray:
    """The position of each row's label."""
    positions = {name: k for k, name in enumerate(names)}
    entries = np.asarray(values, dtype=object).ravel().tolist()
    for row, entry in enumerate(entries):
        if entry not in positions:
            raise DataError(
                f"{key_name(key)} holds {entry!r} in row {row}, which is none of the labels that the problem "
                f"was declared with: {listing(names)}. Remove that row, or declare the problem again."
            )
    return np.array([positions[entry] for entry in entries], dtype=np.intp)


def as_indices(values: Any, names: Names, key: Any) -> Any:
    """A new column for an axis whose labels are settled. Numbers in place of text are indices already."""
    is_labelled = not isinstance(names[0], str) or names_in(values, key, len(names))
    return numbered(values, names, key) if is_labelled else values


def lengths_by_data(used: Usage, columns: Mapping[Any, Any]) -> Iterator[tuple[Axis, int]]:
    """How long the numbers in the columns need each axis to be."""
    for axis, label, step, (_, most) in _subscripts(used):
        values = columns.get(base_of(label))
        if values is not None and isinstance(axis[0], BASES) and axis[0].shape is None and values.size:
            farthest = float(values.max() if step > 0 else values.min())
            if math.isfinite(farthest):
                yield axis, step * int(farthest) + most + 1


def find_labels(layout: Layout, used: Usage, names: Mapping[Axis, Names]) -> None:
    """Note the data that serves as an index, with the values that keep it inside all that it indexes."""
    for (base, axis), label, step, (least, most) in _subscripts(used):
        shape = layout.bases[base].shape if base in layout.bases else ()
        if axis >= len(shape) or not (label in layout.places or base_of(label) in layout.bases):
            continue
        column = layout.locate(label, {})[0]
        if column.role != "data":
            continue
        low, high = sorted((-least / step, (shape[-1 - axis] - 1 - most) / step))
        old = layout.labels.get(label, range(math.ceil(low), math.floor(high) + 1))
        layout.labels[label] = range(max(old.start, math.ceil(low)), min(old.stop, math.floor(high) + 1))
        if (base, axis) in names:
            layout.label_names[column] = names[base, axis]
            if label in used.symbols and isinstance(names[base, axis][0], str):
                raise ModelError(
                    f"{label} holds text, so it can be an index, but not a number in the formula."
                )
            if (step, least, most) != (1, 0, 0):
                raise ModelError(f"{base} has labels for its index, so write {brief(label)} alone there.")


def _wrong_label(column: int, classes: range, start: int, piece: Any) -> Any:
    def is_wrong(entries: Any, _: Any) -> Any:
        return ~((entries >= classes.start) & (entries < classes.stop) & (entries % 1 == 0))

    with np.errstate(invalid="ignore"):
        return offender(is_wrong, start, dense(piece[:, [column]]))


def check_labels(layout: Layout, data: Mapping[Array, Any]) -> None:
    """Data that serves as an index must be one."""
    for label, classes in layout.labels.items():
        array, column = layout.locate(label, {})
        found = first_offender(partial(_wrong_label, column, classes), data[array])
        if found:
            raise DataError(
                f"{label} is {found[2]} in row {found[0]}, but as an index it must be a whole number from "
                f"{classes.start} to {classes.stop - 1}. Number the classes so, or give them as text."
            )

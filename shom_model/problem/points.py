"""Numbers for the variables, from sequences or from dicts keyed by symbols: a point, and the bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shom_model.errors import DataError, ModelError
from shom_model.problem.symbols import key_name, listing, variable_positions
from shom_model.problem.values import as_numbers, assumed_signs
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Layout


def _spread(values: Any, positions: np.ndarray, what: str) -> Floats:
    numbers = np.asarray(as_numbers(values, what), dtype=float)
    if numbers.size not in (1, positions.size):
        raise DataError(f"{what} has {numbers.size} numbers for {positions.size} variables.")
    if np.isnan(numbers).any():
        raise DataError(f"{what} holds NaN.")
    return np.broadcast_to(numbers.ravel(), positions.size)


def box(layout: Layout, bounds: Any) -> tuple[Floats, Floats]:
    """The lower and upper bound of each variable. Bounds that overlap all hold."""
    if not isinstance(bounds, Mapping):
        raise ModelError("`bounds` must be a dict such as {x: (0, None)}.")
    signs = np.concatenate([assumed_signs(array) for array in layout.variables])
    lower, upper = np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf)
    for key, pair in bounds.items():
        positions = variable_positions(layout, key).ravel()
        pair = pair.tolist() if isinstance(pair, np.ndarray) and pair.ndim == 1 else pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(
                f"The bounds of {key_name(key)} must be a pair (low, high), with None for an open end."
            )
        for limits, end, tighter, open_end in zip(
            (lower, upper), pair, (np.maximum, np.minimum), (-np.inf, np.inf), strict=True
        ):
            if isinstance(end, list | tuple):
                end = [open_end if entry is None else entry for entry in end]
            if end is not None:
                limits[positions] = tighter(
                    limits[positions], _spread(end, positions, f"The bound on {key_name(key)}")
                )
    empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(empty):
        found = listing(f"{layout.variable(k)} in ({lower[k]:g}, {upper[k]:g})" for k in empty.tolist())
        raise ModelError(f"The bounds are reversed or empty: {found}. Write (low, high).")
    return lower, upper


def strict_signs(layout: Layout) -> np.ndarray:
    return np.concatenate([assumed_signs(array, "positive", "negative") for array in layout.variables])


def as_point(layout: Layout, point: Any, what: str, rest: Any = 0.0) -> Floats:
    """A vector x from a sequence, or from a dict keyed by variables, which may leave out the `rest`."""
    x = np.zeros(layout.variable_count) + rest
    if isinstance(point, Mapping):
        for key, values in point.items():
            positions = variable_positions(layout, key).ravel()
            x[positions] = _spread(values, positions, f"{what} for {key_name(key)}")
    else:
        values = np.asarray(as_numbers(point, what), dtype=float)
        if values.size != len(x):
            raise DataError(f"{what} has {values.size} numbers, but there are {len(x)} variables.")
        x[:] = values.ravel()
    if not np.isfinite(x).all():
        position = int(np.argmin(np.isfinite(x)))
        raise DataError(f"{what} holds {x[position]} for {layout.variable(position)}. Give finite numbers.")
    return x

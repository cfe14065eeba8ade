"""A compiled model as the callbacks that cyipopt asks for, with exact first and second derivatives."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from shom_model.pyomo_bridge.compiled import Numbers
from shom_model.pyomo_bridge.parts import Part, Places
from shom_model.symbolic.evaluation.either_storage import distinct_places
from shom_model.symbolic.evaluation.numeric import Floats

_NOTHING = np.zeros(0)


def _joined(arrays: Sequence[Any], dtype: type = float) -> Any:
    return arrays[0] if len(arrays) == 1 else np.concatenate([np.zeros(0, dtype), *arrays])


def _stacked(places: Sequence[Places]) -> Places:
    return _joined([i for i, _ in places], np.intp), _joined([j for _, j in places], np.intp)


def _selector(chosen: Any) -> Any:
    return slice(None) if chosen.all() else np.flatnonzero(chosen)


class IpoptView:
    """What IPOPT sees of a model: the free variables, the rows with a limit, and their derivatives' entries.

    Idle variables follow the free ones where needed: with no more variables than equalities IPOPT
    refuses the problem or ignores the objective, even if the equalities are redundant.
    """

    def __init__(self, free: Any, kept: Any, equalities: int, jacobian: Places, hessian: Places) -> None:
        self.free, self.kept = _selector(free), _selector(kept)
        self.free_count, self.row_count = int(free.sum()), int(kept.sum())
        self.size = max(self.free_count, equalities + 1)
        self.idle_count = self.size - self.free_count
        columns, rows = np.cumsum(free) - 1, np.cumsum(kept) - 1

        self.jacobian_used = _selector(kept[jacobian[0]] & free[jacobian[1]])
        i, j = self.jacobian_places = jacobian[0][self.jacobian_used], jacobian[1][self.jacobian_used]
        # IPOPT refuses rows without any entry, as when all their variables are fixed: give it a zero.
        self.padding = np.zeros(int(self.row_count > 0 and not len(i)), dtype=np.intp)
        self.jacobian_structure = np.append(rows[i], self.padding), np.append(columns[j], self.padding)

        self.hessian_used = _selector(free[hessian[0]] & free[hessian[1]])
        # IPOPT would add up entries that repeat, but cyipopt hands each one over as a Python object.
        i, j = (side[self.hessian_used] for side in hessian)
        i, j, self.hessian_positions = distinct_places(i, j, len(free))
        self.hessian_places = i, j
        idle = np.arange(self.free_count, self.size)
        self.hessian_structure = np.append(columns[i], idle), np.append(columns[j], idle)


class Callbacks:
    """The model as IPOPT sees it: x = start + units · w on the free variables, and scaled rows and objective.

    IPOPT's own scaling leaves its other tolerances and its start in the user's units, so it is done here.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        ends = list(accumulate((part.row_count for part in parts), initial=0))
        self._spans = list(map(slice, ends, ends[1:]))
        self._hessian_places: list[Places] = []
        self._key: tuple[Any, ...] = ()

    def pose(self, numbers: Numbers) -> None:
        """Take the numbers of the next solve, and go to its start."""
        self.numbers, self._w = numbers, b""
        self.x = self.start = np.minimum(np.maximum(numbers.start, numbers.lower), numbers.upper)
        for part in self.parts:
            part.move(self.start)
        view = self.view = self._current_view()
        self._w = np.zeros(view.size).tobytes()
        self.factor, factors = 1 / numbers.objective_unit, 1 / numbers.row_units
        self._units, self.row_factors = numbers.units[view.free], factors[view.kept]
        self._jacobian_factors = factors[view.jacobian_places[0]] * numbers.units[view.jacobian_places[1]]
        self._hessian_factors = numbers.units[view.hessian_places[0]] * numbers.units[view.hessian_places[1]]

    def _current_view(self) -> IpoptView:
        """The last view, if it still holds."""
        numbers = self.numbers
        free = numbers.lower < numbers.upper
        kept = np.isfinite(numbers.row_lower) | np.isfinite(numbers.row_upper)
        equalities = int(np.count_nonzero(numbers.row_lower == numbers.row_upper))
        places = [pair for part in self.parts for pair in part.hessian_places()]
        key = free.tobytes(), kept.tobytes(), equalities, [id(rows) for rows, _ in places]
        if key == self._key:
            return self.view
        self._key, self._hessian_places = key, places  # holding the arrays keeps their ids from being reused
        jacobian = [
            (rows + span.start, columns)
            for part, span in zip(self.parts, self._spans, strict=True)
            for rows, columns in part.jacobian_places()
        ]
        self._jacobian_places = _stacked(jacobian)
        return IpoptView(free, kept, equalities, self._jacobian_places, _stacked(places))

    def limits(self) -> tuple[Floats, ...]:
        """The bounds of w and of the scaled rows."""
        numbers, view, idle = self.numbers, self.view, np.full(self.view.idle_count, np.inf)
        low, high = ((end - self.start)[view.free] / self._units for end in (numbers.lower, numbers.upper))
        rows = (end[view.kept] * self.row_factors for end in (numbers.row_lower, numbers.row_upper))
        return np.concatenate([low, -idle]), np.concatenate([high, idle]), *rows

    def first_multipliers(self) -> list[Floats]:
        """The guesses for the rows and, if there are any, the bounds. IPOPT's Lagrangian is f + λᵀg."""
        view, numbers = self.view, self.numbers
        bounds = [
            np.append(np.abs(side[view.free]) * self._units * self.factor, np.zeros(view.idle_count))
            for side in numbers.bound_multipliers
        ]
        return [-numbers.multipliers[view.kept] * self.factor / self.row_factors, *bounds]

    def model_multipliers(self, found: Floats) -> Floats:
        multipliers = np.zeros(len(self.numbers.multipliers))
        multipliers[self.view.kept] = -found * self.row_factors / self.factor
        return multipliers

    def move(self, w: Floats) -> None:
        if w.tobytes() != self._w:
            x = self.start.copy()
            x[self.view.free] += self._units * w[: self.view.free_count]
            self._w, self.x = w.tobytes(), np.minimum(np.maximum(x, self.numbers.lower), self.numbers.upper)
            for part in self.parts:
                part.move(self.x)

    def value(self) -> float:
        """The objective at `x`, in the model's own units. So are the three that follow."""
        return sum([part.objective() for part in self.parts])

    def slope(self) -> Floats:
        total = np.zeros(len(self.x))
        for part in self.parts:
            part.add_gradient(total)
        return total

    def row_values(self) -> Floats:
        return _joined([values for part in self.parts for values in part.values()])

    def row_slope(self, multipliers: Floats) -> Floats:
        """The gradient of multipliers · rows."""
        rows, columns = self._jacobian_places
        return np.bincount(columns, multipliers[rows] * self._jacobian_entries(), len(self.x)).astype(float)

    def _jacobian_entries(self) -> Floats:
        return _joined([values for part in self.parts for values in part.jacobian()])

    def objective(self, w: Floats) -> float:
        self.move(w)
        idle = w[self.view.free_count :]
        return self.factor * self.value() + (float(idle @ idle) / 2 if len(idle) else 0.0)

    def gradient(self, w: Floats) -> Floats:
        self.move(w)
        gradient = self.factor * self._units * self.slope()[self.view.free]
        return np.concatenate([gradient, w[self.view.free_count :]]) if self.view.idle_count else gradient

    def constraints(self, w: Floats) -> Floats:
        if not self.view.row_count:
            return _NOTHING
        self.move(w)
        return self.row_factors * self.row_values()[self.view.kept]

    def jacobianstructure(self) -> Places:
        return self.view.jacobian_structure

    def jacobian(self, w: Floats) -> Floats:
        if not len(self._jacobian_factors):
            return np.zeros(len(self.view.padding))
        self.move(w)
        return self._jacobian_entries()[self.view.jacobian_used] * self._jacobian_factors

    def hessianstructure(self) -> Places:
        """The lower triangle."""
        return self.view.hessian_structure

    def hessian(self, w: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self.move(w)
        view, weights = self.view, np.zeros(len(self.numbers.row_lower))
        weights[view.kept] = multipliers * self.row_factors
        parts = [
            values
            for part, span in zip(self.parts, self._spans, strict=True)
            for values in part.hessian(self.factor * objective_factor, weights[span])
        ]
        entries = (
            np.bincount(view.hessian_positions, _joined(parts)[view.hessian_used]) * self._hessian_factors
        )
        return np.append(entries, np.full(view.idle_count, objective_factor)) if view.idle_count else entries

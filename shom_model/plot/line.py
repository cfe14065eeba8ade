"""One term along a line, and the choice of a line and a length that show something."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from shom_model.bounds.lipschitz import bound_of
from shom_model.bounds.region import region_of, row_inputs
from shom_model.errors import BoundError, OptionError
from shom_model.problem.instance import Instance
from shom_model.problem.points import as_point
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.sums import BySum
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import taylor_weight

Constants = Mapping[int, float | None]
"""M for each order that has one."""

_REACH = 3.0
"""A line runs at most until the term's arguments have changed by this much, or by their own size."""
_RESEMBLANCE = 6.0
"""The factor by which the term's rise may differ from its parabola's: more means a pole or a plateau."""
_ROUNDING = 1e-12
_FEW_FORMS = 8
_NARROWEST = 0.3
"""The share of the line over which every surrogate should stay in the picture."""


def regulariser(constant: float, order: int, distances: Floats | float) -> Any:
    return constant * np.abs(distances) ** (order + 1) / math.factorial(order + 1)


def steepest(constants: Constants, radius: Floats | float) -> Any:
    """The height that a picture needs so that no surrogate is a needle in it."""
    heights = (regulariser(m, order, _NARROWEST * radius) for order, m in constants.items() if m)
    return reduce(np.maximum, heights, 0 * radius)


def _sum_of(instance: Instance, wanted: Any) -> Instance:
    """With that sum in focus, by default the first; and with the sign that its surrogate has in a run."""
    declared, found = instance.declaration, BySum()
    for part in (*instance.parts, *map(instance.about, declared.sums)):
        if part.declaration.focus != declared.placeholder:
            found.setdefault(part.declaration.formula.owner, part)
    try:
        return next(iter(found.values())) if wanted is None else found[wanted]
    except (KeyError, TypeError):
        names = ", ".join(map(str, found))
        raise OptionError(
            f"`of` must be one of the problem's sums, or its name: {names}. Not {wanted!r}."
        ) from None


class TermLine:
    """One term at `at + distance · direction`, with a direction of length 1."""

    def __init__(self, problem: Problem, at: Any, direction: Any, term: int, of: Any) -> None:
        self.term, self.instance = term, _sum_of(instance_of(problem), of)
        instance, count = self.instance, self.instance.terms.count
        if isinstance(term, bool) or not isinstance(term, int | np.integer) or not 0 <= term < count:
            raise OptionError(f"`term` must be a row from 0 to {count - 1}, not {term!r}.")
        self.at = np.zeros(instance.size) if at is None else as_point(instance.layout, at, "at")
        self.batch = batch = instance.terms.batch(range(term, term + 1))
        self.forms = np.ravel(batch.arguments(self.at))
        if not np.isfinite(batch.partials(self.at, 0)[()]).all():
            raise OptionError("The term is not finite at the anchor. Give an `at` inside its domain.")
        way = self._way() if direction is None else as_point(instance.layout, direction, "direction")
        if not way.any():
            raise OptionError("`direction` is zero. Give a vector along which to plot.")
        self.direction = way / np.linalg.norm(way)
        self.changes = np.ravel(batch.changes(self.direction))

    def _way(self) -> Floats:
        """That of the one form. With several, the gradient, tilted where the term is a parabola along it."""
        size, designs = self.instance.size, self.batch.designs
        if size == 1 or not designs:
            return np.ones(size)
        forms = [design.full_matrix(size).toarray()[0] for design in designs]
        found = self.batch.partials(self.at, 3 if len(forms) <= _FEW_FORMS else 2).items()
        partials = {i: np.nan_to_num(np.ravel(value)[0], posinf=0, neginf=0) for i, value in found}
        gradient = np.sum([partials.get((j,), 0.0) * form for j, form in enumerate(forms)], axis=0)
        moves = np.abs(np.array(forms) @ gradient) > _ROUNDING * np.linalg.norm(gradient) * np.linalg.norm(
            forms, axis=1
        )
        cubic = [index for index in partials if len(index) == 3]
        if gradient.any() and cubic and not any(moves[list(index)].all() for index in cubic):
            missing = forms[next(j for j in cubic[0] if not moves[j])]
            gradient += missing * np.linalg.norm(gradient) / (np.linalg.norm(missing) or 1.0)
        bent = forms[np.argmax([abs(partials.get((j, j), 0.0)) * (f @ f) for j, f in enumerate(forms)])]
        return next(way for way in [gradient] * (len(forms) > 1) + [bent, np.ones(size)] if way.any())

    def _inside(self) -> tuple[float, float]:
        """The distances over which the Lipschitz bound is proven."""
        low, high = -np.inf, np.inf
        for start, change, values in zip(self.forms, self.changes, row_inputs(self.instance), strict=False):
            ends = values.ends[:, self.term % values.ends.shape[1]]
            if not ends[0] <= start <= ends[1]:
                raise OptionError(
                    f"The anchor is outside the problem's region, {region_of(self.instance)}. Give an `at` "
                    "inside it."
                )
            if change:
                near, far = sorted((ends - start) / change)
                low, high = max(low, near), min(high, far)
        if low >= high:
            raise OptionError(
                "The line leaves the problem's region at once. Give another `at` or `direction`."
            )
        return low, high

    @np.errstate(all="ignore")
    def _radius(self, low: float, high: float, constants: Constants) -> float:
        """The longest at which the term still resembles its expansion, and no surrogate is a needle."""
        reaches = np.maximum(_REACH, np.abs(self.forms)) / np.abs(self.changes)
        longest = min(reaches.min() if self.changes.any() else _REACH, max(-low, high))
        slope, bend = (abs(self._coefficient(degree)) for degree in (1, 2))
        radii = longest * 0.8 ** np.arange(100)
        lines = np.linspace(np.maximum(low, -radii), np.minimum(high, radii), 101)
        values = self.values(lines.ravel()).reshape(lines.shape)
        rises, expected = np.ptp(values, axis=0), slope * radii + bend * radii**2
        # A pole can hide between the points of a longer line, so one spike rules out all longer ones.
        is_spike = ~(rises <= _RESEMBLANCE * expected + _ROUNDING * np.abs(values).max(axis=0))
        resembles = (radii < radii[is_spike].min(initial=np.inf)) & (expected < _RESEMBLANCE * rises)
        is_wide = steepest(constants, radii) <= 0.6 * rises
        return float(next(iter([*radii[resembles & is_wide], *radii[resembles], longest])))

    def span(self, radius: float | None, constants: Constants) -> tuple[float, float]:
        """The distances to plot: as far as `radius`, and only where the Lipschitz bound is proven."""
        if radius is not None and not (isinstance(radius, int | float | np.number) and 0 < radius < np.inf):
            raise OptionError(f"`radius` must be a positive number, not {radius!r}.")
        low, high = self._inside()
        radius = self._radius(low, high, constants) if radius is None else float(radius)
        return max(low, -radius), min(high, radius)

    def values(self, distances: Floats) -> Floats:
        forms = [start + change * distances for start, change in zip(self.forms, self.changes, strict=True)]
        return self.batch.evaluate(0, forms)[()] + 0 * distances

    def _coefficient(self, degree: int) -> float:
        """Of the Taylor polynomial in the distance."""
        partials = self.batch.partials(self.at, degree).items()
        return sum(
            np.ravel(value)[0] * taylor_weight(index) * np.prod(self.changes[list(index)])
            for index, value in partials
            if len(index) == degree
        )

    def taylor(self, order: int, distances: Floats) -> Floats:
        return sum((self._coefficient(k) * distances**k for k in range(order + 1)), 0 * distances)

    def constant(self, order: int) -> float | None:
        try:
            return float(bound_of(self.instance, order).per_term[self.term])
        except BoundError:
            return None

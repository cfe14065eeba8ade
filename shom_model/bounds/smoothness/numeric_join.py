"""Whether the pieces of a function of one variable join smoothly, for many rows of data at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.algebraic_join import proven_order
from shom_model.bounds.smoothness.break_points import (
    UndecidedError,
    slopes,
    smooth_cases,
    switches,
)
from shom_model.intervals.arithmetic import INTERVALS, ONE_PIECE
from shom_model.intervals.interval import Interval, between, choose, hull, point
from shom_model.intervals.search import Budget, middles
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.outer import Outer

_MOST_ROOT_OPERATIONS = 2_000_000
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class Join:
    """A place where two pieces meet, and the number of derivatives that are continuous there."""

    continuous: int
    row: int
    place: float
    is_slight: bool
    """Whether the values on its two sides agree to three digits."""


def _evaluate(expression: sp.Expr, outer: Outer, inputs: Sequence[Interval]) -> Interval:
    return Tape([expression], outer.arguments + outer.constants).run(INTERVALS, inputs)[0]


def _isolate(tape: Tape, inputs: Sequence[Interval], count: int) -> tuple[Integers, Interval]:
    """Narrow intervals around all zeros within the range of each row, by bisection."""
    rows, (low, high) = np.arange(count), np.broadcast_to(inputs[0].ends, (2, count))
    budget, reach = Budget(_MOST_ROOT_OPERATIONS * (1 + count / 512)), 1e30
    while True:
        budget.spend(tape, len(rows))
        if budget.left < 0:
            raise UndecidedError
        possible = tape.run(INTERVALS, [between(low, high), *(c[rows] for c in inputs[1:])])[0].contains(0)
        rows, low, high = (values[np.broadcast_to(possible, rows.shape)] for values in (rows, low, high))
        near = np.minimum(np.abs(low), np.abs(high))
        if (np.isinf(high - low) & (near > reach) & np.isfinite(near)).any():
            raise UndecidedError
        wide = ~(high - low <= 2 * EPSILON * near + 1e-45) | np.isinf(near)
        if not wide.any():
            break
        cut = middles(low[wide], high[wide])
        cut = np.where((near[wide] == 0) & (np.abs(cut) < 0.1), cut / 1024, cut)
        ends = high[wide]
        high[wide] = cut
        rows, low, high = np.append(rows, rows[wide]), np.append(low, cut), np.append(high, ends)
    if not len(rows):
        return rows, between(low, high)
    order = np.lexsort((low, rows))
    rows, low, high = rows[order], low[order], high[order]
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]) | (low[1:] > high[:-1])))
    roots = between(low[starts], np.maximum.reduceat(high, starts))
    if (roots.high - roots.low > 1e-12 * roots.magnitude + 1e-40).any():
        raise UndecidedError
    return rows[starts], roots


def _zeros(outer: Outer, inputs: Sequence[Interval], count: int) -> Iterator[tuple[Integers, Interval]]:
    """Rows, and for each an interval around a point where some operation may switch."""
    cases = dict.fromkeys(case for condition in switches(outer) for case in smooth_cases(outer, condition))
    seen = set()
    for case in cases:
        if not outer.depends_on(case) or -case in seen:
            continue
        seen.add(case)
        slope = slopes(outer, case)
        if slope is None:
            yield _isolate(Tape([case], outer.arguments + outer.constants), inputs, count)
            continue
        rate, start = (
            _evaluate(slope.get(0, sp.S.Zero), outer, inputs),
            _evaluate(case, outer, [point(0.0), *inputs[1:]]),
        )
        # Where the summands cancel, their rounding leaves the root less sure than its own digits.
        fixed = [part for part in sp.Add.make_args(case) if not outer.depends_on(part)]
        noise = EPSILON * sum(_evaluate(part, outer, inputs).magnitude for part in fixed[1:])
        root = Interval(np.broadcast_to(((between(-noise, noise) - start) / rate).ends, (2, count)))
        outside = (root.high < inputs[0].low) | (root.low > inputs[0].high) | (rate.magnitude == 0)
        rows = np.flatnonzero(~outside)
        yield rows, Interval(root.ends[:, rows])


def _middle(value: Interval) -> Floats:
    return np.where(value.contains(0), 0.0, value.low / 2 + value.high / 2)


def _agreement(
    outer: Outer, order: int, root: Interval, inputs: Sequence[Interval], steps: int = 2
) -> tuple[Integers, np.ndarray]:
    """The number of derivatives that are finite at each root and the same on both sides, to rounding;
    and whether the values nearly agree.

    Each side is enclosed on a strip that is `steps` floats from the root and 15 times as wide. The two
    enclosures, and the value that a solver computes at the root itself, may be a few widths apart.
    """
    span, constants = inputs[0], inputs[1:]
    numbers, middle = [value.low for value in constants], _middle(root)
    near = steps * (EPSILON * root.magnitude + 1e-40) + (root.high - root.low)
    derivatives = [outer.derivatives(k).get((0,) * k, sp.S.Zero) for k in range(order + 1)]
    tape = Tape(derivatives, outer.arguments + outer.constants)
    computed = outer.evaluate(order, [middle], numbers)
    exact = [point(computed.get((0,) * k, 0.0)) for k in range(order + 1)]
    sides = []
    for sign, edge, inside in ((-1, root.low, span.low < root.low), (1, root.high, span.high > root.high)):
        first, last = point(edge + sign * near), point(edge + 16 * sign * near)
        # Beyond the edge of the region, or of the function's domain, there is nothing to agree with.
        inside = inside & ~np.isnan(outer.evaluate(0, [last.low], numbers)[()])
        strip = tape.run(ONE_PIECE, [hull(first, last), *constants])
        gap = tape.run(INTERVALS, [hull(first, point(middle)), *constants])
        finite = (s.unless(np.isinf(g.magnitude)) for s, g in zip(strip, gap, strict=True))
        sides.append([choose(inside, side, own) for side, own in zip(finite, exact, strict=True)])
    agreed, continuous = np.isfinite(near), np.full(len(root), -1)
    for left, right, own in zip(*sides, exact, strict=True):
        whole = hull(hull(left, right), own)
        allowed = 8 * ((left.high - left.low) + (right.high - right.low)) + 4 * EPSILON * whole.magnitude
        agreed = agreed & (whole.high - whole.low <= allowed) & np.isfinite(allowed)
        continuous += agreed
    crowded = np.flatnonzero((continuous < order) & (sides[0][0].undefined | sides[1][0].undefined))
    if len(crowded) and steps == 2:  # another root may have fallen into a strip
        continuous[crowded] = _agreement(outer, order, root[crowded], [v[crowded] for v in inputs], 40)[0]
    values = hull(sides[0][0], sides[1][0])
    return continuous, np.broadcast_to(values.high - values.low < 1e-3 * values.magnitude, len(root))


def _distinct(inputs: Sequence[Interval]) -> Integers:
    """One row of each kind."""
    columns: list[Any] = [end for value in inputs if len(value) > 1 for end in value.ends]
    if not columns:
        return np.zeros(1, dtype=np.intp)
    labels = np.zeros(len(columns[0]), dtype=np.intp)
    for k, column in enumerate(columns):
        if k == 0 or not np.array_equal(column, columns[k - 1]):
            ranks = np.unique(column, return_inverse=True)[1]
            _, firsts, labels = np.unique(
                labels * len(column) + ranks, return_index=True, return_inverse=True
            )
    return np.sort(firsts)


def _worst(outer: Outer, order: int, inputs: Sequence[Interval]) -> Join | None:
    kinds = _distinct(inputs) if order >= 0 else np.arange(0)
    for start in range(0, len(kinds), _ROWS_AT_ONCE):
        chunk, found = kinds[start : start + _ROWS_AT_ONCE], []
        for rows, root in _zeros(outer, [value[chunk] for value in inputs], len(chunk)):
            if not len(rows):
                continue
            values = [value[chunk[rows]] for value in inputs]
            continuous, is_slight = _agreement(outer, order, root, values)
            k = int(continuous.argmin())
            found.append(
                Join(int(continuous[k]), int(chunk[rows[k]]), float(_middle(root)[k]), bool(is_slight[k]))
            )
        worst = min(found, key=lambda join: (join.continuous, -join.place), default=None)
        if worst and worst.continuous < order:
            lower = _worst(outer, worst.continuous, inputs) if start + len(chunk) < len(kinds) else None
            return lower or worst
    return None


@np.errstate(all="ignore")
def worst_join(outer: Outer, order: int, inputs: Sequence[Interval]) -> Join | None:
    """The least smooth join, if it falls short of `order`. `inputs` is the range, then the constants."""
    if max(map(len, inputs)) > _ROWS_AT_ONCE:
        proven = proven_order(outer, order, inputs[1:])
        early = _worst(outer, order, [value[:1024] for value in inputs]) if proven < order else None
        if proven == order or (early and early.continuous <= proven):
            return early
    return _worst(outer, order, inputs)

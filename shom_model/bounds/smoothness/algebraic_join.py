"""An algebraic proof that polynomial pieces join, for all data of given signs at once.

It spares a million rows, each with its own threshold, from being compared one by one.
"""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.break_points import (
    UndecidedError,
    slopes,
    smooth_cases,
    subexpressions,
    switches,
)
from shom_model.intervals.interval import Interval
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.outer import Outer

_MOST_NODES, _MOST_CONSTANTS, _MOST_DEGREE, _MOST_PATTERNS = 40, 4, 8, 9


def _sign(value: sp.Expr) -> int:
    value = sp.expand(value)
    if not (value.is_positive or value.is_negative or value == 0):
        raise UndecidedError
    return int(sp.sign(value))


def _piece(node: sp.Expr, t: sp.Symbol, root: sp.Expr, side: int, data: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """The polynomial that applies just left of the root (−1), at it (0), or just right of it (1)."""
    if not node.args:
        return data.get(node, node)
    parts = [_piece(part, t, root, side, data) for part in node.args]
    if not isinstance(node, Branch | Larger | Magnitude):
        return node.func(*parts)
    condition = parts[0] - parts[1] if isinstance(node, Larger) else parts[0]
    if condition.diff(t).has(t):
        raise UndecidedError
    above, otherwise = (parts[0], -parts[0]) if isinstance(node, Magnitude) else parts[-2:]
    return above if (_sign(condition.subs(t, root)) or side * _sign(condition.diff(t))) > 0 else otherwise


def _joined(outer: Outer, order: int, data: dict[sp.Expr, sp.Expr]) -> int:
    t, roots = outer.arguments[0], set()
    for condition in switches(outer):
        for case in smooth_cases(outer, condition):
            rates = slopes(outer, case)
            if rates is None:
                raise UndecidedError
            rate = _piece(rates.get(0, sp.S.Zero), t, sp.S.Zero, 0, data)
            if _sign(rate):
                roots.add(-_piece(case, t, sp.S.Zero, 0, data).subs(t, 0) / rate)
    for k in range(order + 1):
        derivative = outer.derivatives(k).get((0,) * k, sp.S.Zero)
        for root in roots:
            values = {sp.expand(_piece(derivative, t, root, side, data).subs(t, root)) for side in (-1, 0, 1)}
            if len(values) > 1 or not values.pop().is_finite:
                return k - 1
    return order


def proven_order(outer: Outer, order: int, constants: Sequence[Interval]) -> int:
    """A number of derivatives, up to `order`, that are continuous on the whole line; −1 if none is shown."""
    nodes = subexpressions(outer.expression)
    powers = [node for node in nodes if node.is_Pow]
    if (
        len(nodes) > _MOST_NODES
        or not 0 < len(constants) <= _MOST_CONSTANTS
        or not all(
            isinstance(n, sp.Atom | sp.Add | sp.Mul | sp.Pow | Branch | Larger | Magnitude) for n in nodes
        )
        or not all(node.exp.is_Integer and (node.exp > 0 or not outer.depends_on(node)) for node in powers)
        or sp.prod(abs(node.exp) for node in powers) > _MOST_DEGREE**2
    ):
        return -1
    codes = sum(3**k * (np.sign(value.low).astype(int) + 1) for k, value in enumerate(constants))
    patterns = np.flatnonzero(np.bincount(codes))
    if len(patterns) > _MOST_PATTERNS:
        return -1
    sizes = [sp.Dummy(positive=True) for _ in constants]
    try:
        for code in patterns.tolist():
            signed = ((code // 3**k % 3 - 1) * size for k, size in enumerate(sizes))
            order = _joined(outer, order, dict(zip(outer.constants, signed, strict=True)))
    except UndecidedError:
        return -1
    return order

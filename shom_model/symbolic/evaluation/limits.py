"""Values on the rows where floating point meets 0 · ∞, such as y log y at y = 0 or x e⁻ˣ at x = ∞.

An input that is 0 stands for ε, and one that is infinite for 1/ε. A value has the order p if its size is εᵖ
up to logarithms, so an exponentially small one has the order ∞. A product vanishes if the orders of its
factors add up to more than 0. What this does not settle stays NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from shom_model.symbolic.atoms import Branch, Larger, Magnitude, Softplus
from shom_model.symbolic.evaluation.numeric import NUMPY
from shom_model.symbolic.evaluation.tape import Tape

_SOME_POWER = (1e-6, 1e6)
"""The order of a sum that the data make 0: it outweighs a logarithm, and settles no quotient."""


@dataclass(frozen=True, eq=False)
class Limit:
    """A value on some rows, with an order between `low` and `high`."""

    value: Any
    low: Any
    high: Any
    from_data: Any
    """Where the data alone decide the value, for all variables nearby."""
    forms: frozenset[int]
    columns: frozenset[int]
    """The positions of the linear forms and of the constants that it depends on."""
    log_power: Any = 0.0
    """Where it is infinite, it grows at least like this power of log ε. So exp(−log² ε) beats every power."""


def _any(masks: Any) -> Any:
    return reduce(np.logical_or, masks, np.False_)


def _is_special(value: Any) -> Any:
    return (value == 0) | ~np.isfinite(value)


def _is_indeterminate(key: Any, parts: Sequence[Limit]) -> Any:
    """Where NumPy returns a number by convention, as 1 for (1 + 1/x)ˣ at x = ∞."""
    if key is sp.atan2:
        return np.isinf(parts[0].value) & np.isinf(parts[1].value)
    if key is sp.Pow:
        base, exponent = parts
        is_steep = base.from_data & ~np.isfinite(base.low + base.high) & exponent.from_data
        return np.where(exponent.value == 0, is_steep, np.isinf(exponent.value) & (np.abs(base.value) == 1))
    return False


def _is_simple_root(total: sp.Expr, parts: Sequence[Limit]) -> bool:
    """Whether a sum such as 1 − y or 1 − t can stand for ε itself."""
    forms = frozenset[int]().union(*(part.forms for part in parts))
    is_linear = all(term.as_coeff_Mul()[1].is_Atom for term in total.args)
    return is_linear and (not forms or len(total.free_symbols) == 1)


def _orders(node: sp.Expr, key: Any, parts: Sequence[Limit], value: Any) -> tuple[Any, Any]:
    """Bounds on the order where the value is 0 or infinite. NaN stands for no bound."""
    if not parts:
        return np.inf, np.inf  # the number 0, as in a piece of `Piecewise`
    first = parts[0]
    if key is sp.Add:
        if _is_simple_root(node, parts):
            return (np.where(value == 0, 1.0, -1.0),) * 2
        low = reduce(np.minimum, [part.low for part in parts])
        high = reduce(np.minimum, [part.high for part in parts])
        if not any(part.forms for part in parts):
            low = np.where((value == 0) & (first.value != 0), _SOME_POWER[0], low)
        return low, np.where(value == 0, np.inf, high)
    if key in ("power", sp.Pow):
        exponent = float(node.exp) if key == "power" else parts[1].value
        ends = first.low * exponent, first.high * exponent
        is_known = _is_special(first.value)
        return np.where(is_known, np.minimum(*ends), np.nan), np.where(is_known, np.maximum(*ends), np.nan)
    if key in (sp.log, "log1p"):
        is_power = _is_special(first.value) & np.isfinite(first.low + first.high)
        is_slow = np.isinf(value) & (is_power | (key == "log1p" and _is_simple_root(node.args[0], parts)))
        return (np.where(is_slow, 0.0, np.nan),) * 2
    if key in (sp.exp, sp.erfc, Softplus):
        is_steep = (first.high < 0) | (first.log_power > 1)
        low = np.where(is_steep & (value == 0), np.inf, np.nan)
        return low, np.where(is_steep & (key is sp.exp) & (value != 0), -np.inf, np.nan)
    if key in (Branch, Larger):
        above, otherwise = parts[-2:]
        is_above = first.value > (0 if key is Branch else otherwise.value)
        low, high = (
            np.where(is_above, above.low, otherwise.low),
            np.where(is_above, above.high, otherwise.high),
        )
        is_tie = key is Larger and first.value == otherwise.value
        return np.where(is_tie, np.minimum(first.low, low), low), np.where(is_tie, np.nan, high)
    return (first.low, first.high) if key is Magnitude else (np.nan, np.nan)


def _log_power(node: sp.Expr, key: Any, parts: Sequence[Limit]) -> Any:
    powers = [part.log_power for part in parts]
    if key is sp.log:
        return 1.0 * ((parts[0].low > 0) | (parts[0].high < 0))
    if key == "power":
        return powers[0] * max(float(node.exp), 0.0)
    return sum(powers) if key is sp.Mul else reduce(np.maximum, powers) if key is sp.Add else 0.0


def _from_data(key: Any, parts: Sequence[Limit], value: Any) -> Any:
    if key is Branch:
        condition, above, otherwise = parts
        taken = np.where(condition.value > 0, above.from_data, otherwise.from_data)
        return np.where(np.isnan(condition.value), condition.from_data, taken)
    swamps = (lambda v: ~np.isfinite(v)) if key is sp.Add else _is_special
    is_swamped = _is_special(value) & _any(part.from_data & swamps(part.value) for part in parts)
    return is_swamped | ~_any(~part.from_data for part in parts)


def _limit(
    value: Any, low: Any, high: Any, from_data: Any, forms: frozenset[int], columns: frozenset[int]
) -> Limit:
    special = _is_special(value)
    low = np.where(np.isnan(value), -np.inf, np.fmax(low, np.where(value == 0, 0.0, -np.inf)))
    high = np.where(np.isnan(value), np.inf, np.fmin(high, np.where(value == 0, np.inf, 0.0)))
    orders = np.where(special, low, 0.0), np.where(special, high, 0.0)
    return Limit(value, *orders, np.logical_or(from_data, not forms), forms, columns)


class _Rows:
    def __init__(self, t: Sequence[Any], fixed: Sequence[Any]) -> None:
        self.fixed_zeros = [(value == 0) & mask for value, mask in zip(t, fixed, strict=True)]
        self.passing_zeros = [(value == 0) & ~mask for value, mask in zip(t, fixed, strict=True)]

    def form(self, j: int, value: Any) -> Limit:
        low, high = (
            np.where(self.fixed_zeros[j], end, np.where(value == 0, 1.0, np.nan)) for end in _SOME_POWER
        )
        return _limit(value, low, high, False, frozenset([j]), frozenset())

    def product(self, factors: Sequence[Limit], value: Any) -> tuple[Any, Any, Any]:
        switches = [factor for factor in factors if not factor.forms]
        low: Any = 0.0
        high: Any = 0.0
        counted = [np.False_] * len(self.passing_zeros)
        for factor in factors:
            # A zero from the data switches off a function of the variables that does not use that datum.
            is_off = _any(s.value == 0 for s in switches if factor.forms and not s.columns & factor.columns)
            is_off = is_off & ~_any(self.fixed_zeros[j] for j in factor.forms)
            low, high = low + np.where(is_off, 0.0, factor.low), high + np.where(is_off, 0.0, factor.high)
            for j in factor.forms:
                counted[j] = counted[j] | (self.passing_zeros[j] & ~is_off & _is_special(factor.value))
        # Two variables can approach 0 at any relative speed, so s log t has no limit.
        is_settled = sum(counted) <= 1
        vanishes = _any(factor.value == 0 for factor in factors) & is_settled & (low > 0)
        value = np.where(vanishes & np.isnan(value), 0.0, value)
        # An overflow or underflow has nothing to do with ε.
        is_settled = is_settled & _any(_is_special(factor.value) for factor in factors)
        return value, np.where(is_settled, low, np.nan), np.where(is_settled, high, np.nan)

    def operate(self, node: sp.Expr, key: Any, constants: Sequence[Any], parts: Sequence[Limit]) -> Limit:
        value = NUMPY[key](*constants, *(part.value for part in parts))
        if key is sp.Mul:
            value, low, high = self.product(parts, value)
        else:
            value = np.where(_is_indeterminate(key, parts), np.nan, value)
            low, high = _orders(node, key, parts, value)
        forms = frozenset[int]().union(*(part.forms for part in parts))
        columns = frozenset[int]().union(*(part.columns for part in parts))
        if len(forms) == 1 and key in (sp.Add, "log1p"):  # as 1 − t at t = 1
            (j,) = forms
            self.passing_zeros[j] = self.passing_zeros[j] | (_is_special(value) & ~self.fixed_zeros[j])
        found = _limit(value, low, high, _from_data(key, parts, value), forms, columns)
        return replace(found, log_power=np.where(np.isinf(value), _log_power(node, key, parts), 0.0))


@np.errstate(all="ignore")
def limit(tape: Tape, t: Sequence[Any], constants: Sequence[Any], fixed: Sequence[Any]) -> Limit:
    """The first output of a tape. `fixed[j]` marks the rows on which the form t_j holds no variable."""
    rows = _Rows(t, fixed)
    values = [rows.form(j, value) for j, value in enumerate(t)]
    for k, value in enumerate(constants):
        order = np.where(value == 0, 1.0, -1.0)
        values.append(_limit(value, order, order, True, frozenset(), frozenset([k])))
    for key, numbers, slots in tape.instructions:
        if len(values) > tape.outputs[0]:
            break
        values.append(rows.operate(tape.nodes[len(values)], key, numbers, [values[k] for k in slots]))
    return values[tape.outputs[0]]

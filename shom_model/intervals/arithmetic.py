"""The interval arithmetic of a tape."""

from functools import partial, reduce

import sympy as sp
from flint import arb

from shom_model.intervals import elementary, families
from shom_model.intervals.interval import UNDEFINED, Interval, choose, hull, larger, product, total
from shom_model.intervals.sinc import sinc
from shom_model.symbolic import atoms
from shom_model.symbolic.evaluation.tape import Arithmetic


def _branch(condition: Interval, above: Interval, otherwise: Interval) -> Interval:
    either = hull(above, otherwise).unless(condition.undefined)
    return choose(condition.low > 0, above, choose(condition.high <= 0, otherwise, either))


def _decided_branch(condition: Interval, above: Interval, otherwise: Interval) -> Interval:
    return choose(condition.low > 0, above, choose(condition.high <= 0, otherwise, UNDEFINED))


def _log_add_exp(first: Interval, second: Interval) -> Interval:
    return larger(first, second) + families.softplus(0, -abs(first - second))


INTERVALS: Arithmetic = {
    **elementary.SHAPES,
    "number": elementary.number,
    "power": lambda exponent, base: elementary.power(elementary.as_fraction(exponent), base),
    sp.Add: lambda *terms: total(terms),
    sp.Mul: lambda *factors: product(factors),
    sp.Pow: elementary.general_power,
    sp.sin: partial(elementary.wave, arb.sin, 0.5),
    sp.cos: partial(elementary.wave, arb.cos, 0.0),
    sp.tan: elementary.tan,
    sp.atan2: elementary.atan2,
    sp.polygamma: elementary.polygamma,
    atoms.Softplus: families.softplus,
    atoms.LogCosh: families.log_cosh,
    atoms.LogNormalCdf: families.log_normal_cdf,
    atoms.Sinc: sinc,
    atoms.LogSumExp: lambda *terms: reduce(_log_add_exp, terms),
    atoms.Share: lambda term, whole: elementary.exp(term - whole).clipped(0, 1),
    atoms.Branch: _branch,
    atoms.Magnitude: abs,
    atoms.Larger: larger,
}

ONE_PIECE: Arithmetic = {**INTERVALS, atoms.Branch: _decided_branch}
"""Undefined wherever it is not certain which piece of a `Branch` applies."""

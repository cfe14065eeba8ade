"""The NumPy arithmetic of a tape, and the limits of floating point."""

import math
import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy import special

from shom_model.symbolic import atoms
from shom_model.symbolic.evaluation.tape import Arithmetic

Floats = NDArray[np.float64]
Integers = NDArray[np.intp]
EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
"""Stands in for a zero divisor."""
STEEP = 1e100
"""Stands in for an infinite slope, so that its product with an exact zero is zero, as for ‖h‖³ at 0."""
STEEP_FROM = 1e90
"""A derivative this large comes from `STEEP`, as at the tip of a norm, whatever factors it has met since."""
_FLAT_BEYOND = 40.0
"""From here on every derivative of log Φ rounds to 0, and the slope of log cosh to 1."""


def finite_or_zero(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0.0)


@cache
def _monomials(family: type, order: int) -> list[tuple[int, int, float]]:
    return [(i, j, float(c)) for (i, j), c in atoms.derivative_polynomial(family, order).terms()]


def _polynomial(family: type, order: int, u: Any, v: Any) -> Any:
    return reduce(operator.add, (c * u**i * v**j for i, j, c in _monomials(family, order)))


def softplus(order: int, t: Any) -> Any:
    decay = np.exp(-np.abs(t))
    if order == 0:
        return np.maximum(t, 0) + np.log1p(decay)
    total = 1 + decay
    if order == 2:
        return decay / total**2
    sigmoid = np.maximum(decay, t > 0) / total  # several times faster than `where`, or SciPy's expit
    if order == 1:
        return sigmoid
    return _polynomial(atoms.Softplus, order, sigmoid, np.maximum(decay, t < 0) / total)


def log_cosh(order: int, t: Any) -> Any:
    if order == 1:
        return np.tanh(t)
    size = np.abs(t)
    if order == 0:
        rise = np.expm1(np.minimum(size, _FLAT_BEYOND))  # cosh t − 1 = rise² / (2 + 2 rise)
        return np.log1p(rise**2 / (2 + 2 * rise)) + np.maximum(size - _FLAT_BEYOND, 0)
    decay = np.exp(-2 * size)
    slope = 4 * decay / (1 + decay) ** 2
    return slope if order == 2 else _polynomial(atoms.LogCosh, order, np.tanh(t), slope)


def _left_tail(order: int, t: Any) -> Any:
    """Derivatives of log Φ from the cumulants of U ≥ 0 with density ∝ exp(tu − u²/2), for t well below 0.

    log Φ(t) + t²/2 generates them, and the ratios of U's moments obey a stable continued fraction.
    """
    ratio, ratios = np.zeros_like(t), []
    for k in range(order + 90, 0, -1):
        ratio = k / (ratio - t)
        ratios.append(ratio)
    moments = [1.0, *np.cumprod(ratios[: -order - 1 : -1], axis=0)]
    cumulants = [0.0]
    for k in range(1, order + 1):
        lower = sum(math.comb(k - 1, j - 1) * cumulants[j] * moments[k - j] for j in range(1, k))
        cumulants.append(moments[k] - lower)
    return cumulants[order] - (order == 2)


def log_normal_cdf(order: int, t: Any) -> Any:
    if order == 0:
        return special.log_ndtr(t)
    t = np.minimum(t, _FLAT_BEYOND)
    ratio = math.sqrt(2 / math.pi) / special.erfcx(-t / math.sqrt(2))
    values = np.array(_polynomial(atoms.LogNormalCdf, order, ratio, t + ratio))
    far = t < -3  # t + ratio cancels out there
    if order > 1 and far.any():
        values[far] = _left_tail(order, t[far])
    return values


@cache
def _quadrature(order: int) -> tuple[Floats, Floats]:
    """Gauss's nodes in (0, 1), and the weights times sᵏ: exact to rounding for waves up to |t| = k + 1."""
    nodes, weights = special.roots_sh_legendre(order + 10)
    return nodes, weights * nodes**order


@np.errstate(all="ignore")
def sinc(order: int, t: Any) -> Any:
    """The k-th derivative is ∫₀¹ sᵏ cos⁽ᵏ⁾(ts) ds. The recurrence by parts is stable only for |t| > k."""
    t = np.asarray(t, dtype=float)
    waves = np.sin(t), np.cos(t)
    values = waves[0] / t
    for k in range(1, order + 1):
        values = ((1 if k % 4 < 2 else -1) * waves[k % 2] - k * values) / t
    values = np.where(np.isinf(t), 0.0, values)
    if order == 0:
        return np.where(t == 0, 1.0, values)
    near = np.abs(t) <= order + 1
    nodes, weights = _quadrature(order)
    wave = np.sin if order % 2 else np.cos
    values[near] = (-1) ** ((order + 1) // 2) * wave(t[near][:, None] * nodes) @ weights
    return values


def _log_sum_exp(*terms: Any) -> Any:
    return reduce(np.logaddexp, terms)


def _raising(exponent: sp.Expr) -> Callable[[Any], Any]:
    if exponent.is_Integer and 2 <= (count := exponent.p) <= 4:
        return lambda base: reduce(operator.mul, [base] * count)
    number = _number(exponent)
    return lambda base: np.power(base, number)


@cache
def _number(value: sp.Expr) -> np.float64:
    return np.float64(float(value) if value.is_extended_real else math.nan)


NUMPY: Arithmetic = {
    "number": _number,
    "power": lambda exponent, base: _raising(exponent)(base),
    "log1p": np.log1p,
    sp.Add: lambda *terms: reduce(operator.add, terms),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.Pow: np.power,
    sp.exp: np.exp,
    sp.log: np.log,
    sp.sin: np.sin,
    sp.cos: np.cos,
    sp.tan: np.tan,
    sp.asin: np.arcsin,
    sp.acos: np.arccos,
    sp.atan: np.arctan,
    sp.atan2: np.arctan2,
    sp.sinh: np.sinh,
    sp.cosh: np.cosh,
    sp.asinh: np.arcsinh,
    sp.acosh: np.arccosh,
    sp.atanh: np.arctanh,
    sp.erf: special.erf,
    sp.erfc: special.erfc,
    sp.loggamma: lambda u: np.where(u > 0, special.gammaln(u), np.nan),
    sp.polygamma: special.polygamma,
    atoms.Softplus: softplus,
    atoms.LogCosh: log_cosh,
    atoms.LogNormalCdf: log_normal_cdf,
    atoms.Sinc: sinc,
    atoms.LogSumExp: _log_sum_exp,
    atoms.Share: lambda term, total: np.exp(term - total),
    atoms.Branch: lambda condition, above, otherwise: np.where(
        condition > 0, above, np.where(condition <= 0, otherwise, np.nan)
    ),
    atoms.Magnitude: np.abs,
    atoms.Larger: np.maximum,
}


def numpy_function(key: Any, constants: tuple[Any, ...], arity: int) -> Callable[..., Any]:
    """`NUMPY[key]` with its constants read once: on few rows, reading SymPy's numbers costs the most."""
    if key == "number":
        number = _number(*constants)
        return lambda: number
    if key == "power":
        return _raising(*constants)
    if arity == 2 and key in (sp.Add, sp.Mul):
        return operator.add if key is sp.Add else operator.mul
    return partial(NUMPY[key], *constants)


def _product_where_zero_wins(*factors: Any) -> Any:
    return np.where(reduce(np.logical_or, [f == 0 for f in factors]), 0.0, reduce(operator.mul, factors))


ZERO_WINS: Arithmetic = {**NUMPY, sp.Mul: _product_where_zero_wins}
"""For derivatives where the function itself is finite: that of xᵇ in b is xᵇ log x, which is 0 at x = 0."""

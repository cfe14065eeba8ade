"""Exact numbers, and the rebuilding of nodes in ways that keep SymPy's exact arithmetic short."""

from collections.abc import Sequence
from fractions import Fraction

import sympy as sp

from shom_model.errors import ModelError

MAX_EXPONENT = 10_000
LARGEST_ROOT = 100
"""An exponent with a larger denominator becomes a float."""
_EXACT_BITS = 1000
"""A power of a number is kept exact only while its integers fit a float."""
_DIGITS = 40


def exact(number: sp.Expr) -> sp.Expr:
    """A float as the decimal that was typed, so that 0.5 and 1/2 are one spelling."""
    if not number.is_Float:
        return number
    decimal = Fraction(repr(float(number)))
    return sp.Rational(decimal.numerator, decimal.denominator)


def raised(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base ** exponent. SymPy would work out a rational's power to the last digit, however long it took."""
    if not exponent.is_Number or exponent is sp.nan:
        return sp.Pow(base, exponent)
    if abs(float(exponent)) > (1e300 if base.is_Number else MAX_EXPONENT):
        raise ModelError(
            f"The exponent {sp.Float(exponent, 3)} is past the limit of {MAX_EXPONENT:,}. "
            "Write the power as exp(k * log(u))."
        )
    if exponent.is_Rational and exponent.q > LARGEST_ROOT:
        exponent = sp.Float(exponent, _DIGITS)
    factor, rest = base.as_coeff_Mul()
    if factor.is_Rational and exponent.is_Rational:
        bits = max(abs(factor.p), factor.q).bit_length() - 1
        if bits * max(abs(exponent.p), exponent.q) > _EXACT_BITS:
            return sp.Float(abs(factor), _DIGITS) ** exponent * sp.Pow(sp.sign(factor) * rest, exponent)
    return sp.Pow(base, exponent)


def rebuilt(node: sp.Expr, arguments: Sequence[sp.Expr]) -> sp.Expr:
    """The operation of a node on other arguments."""
    if node.is_Pow:
        return raised(*arguments)
    # Evaluated, erfc(−t) would turn into 2 − erfc(t), which cancels, and loggamma(k) into a factorial.
    is_factorial = isinstance(node, sp.loggamma | sp.polygamma) and arguments[-1].is_Rational
    if isinstance(node, sp.erfc) or (is_factorial and abs(arguments[-1]) > 100):
        return node.func(*arguments, evaluate=arguments[-1] == 0)
    return node.func(*arguments)


def substitute(node: sp.Expr, rules: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """`xreplace` for the normal form: each shared subexpression once. `rules` grows as a memory."""
    if node not in rules:
        arguments = tuple(substitute(part, rules) for part in node.args)
        rules[node] = node if arguments == node.args else rebuilt(node, arguments)
    return rules[node]


def is_polynomial(value: sp.Expr) -> bool:
    """Whether it divides by nothing but numbers."""
    return not any(power.exp.is_negative and not power.is_number for power in value.atoms(sp.Pow))

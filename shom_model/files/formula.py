"""Formulas typed as text, such as "b1*(1-exp(-b2*x))", to SymPy. No part of the text is run as code."""

import difflib
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from shom_model.errors import ModelError
from shom_model.symbolic.evaluation.numeric import NUMPY
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.rewriting.normal import normalise

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>\{[^{}]*\}|`[^`]*`)
      | (?P<sign>\*\*|\S)""",
    re.VERBOSE,
)
_TYPOGRAPHY = str.maketrans("−–×·⋅÷", "--***/")
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹]")
_CLOSING = {"(": ")", "[": "]"}
_MAX_DEPTH = 40
# SymPy works out powers of fractions exactly, which for 9^9^9 takes hours. Longer numbers become floats.
_MAX_EXACT = 10_000

_TRIGONOMETRIC = [name + h for name in ("sin", "cos", "tan", "cot", "sec", "csc") for h in ("", "h")]
_ONE_ARGUMENT: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in ["exp", "sqrt", "erf", "erfc", "sinc", "sign", *_TRIGONOMETRIC]},
    **{prefix + name: getattr(sp, "a" + name) for name in _TRIGONOMETRIC for prefix in ("a", "arc")},
    "abs": sp.Abs,
    "ln": sp.log,
    "log2": lambda value: sp.log(value, 2),
    "log10": lambda value: sp.log(value, 10),
    "log1p": lambda value: sp.log(1 + value),
    "expm1": lambda value: sp.exp(value) - 1,
}
# Each function, with the least and the greatest number of its arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., sp.Expr], int, int]] = {
    **{name: (function, 1, 1) for name, function in _ONE_ARGUMENT.items()},
    "log": (sp.log, 1, 2),
    "atan2": (sp.atan2, 2, 2),
    "max": (sp.Max, 2, 20),
    "min": (sp.Min, 2, 20),
}


def parse_formula(text: str, names: Iterable[str] = ()) -> sp.Expr:
    """The formula as a SymPy expression, in which every name that is not called is a real `Symbol`.

    `^` and `**` are powers. `{dose rate}` is a name with spaces or signs in it. `pi` is the constant
    unless it is among `names`, the names that the caller has values for.
    """
    if not isinstance(text, str):
        raise ModelError(f"A formula must be text, not {text!r}.")
    return _Parser(text, set(names)).formula()


def evaluate_formula(formula: sp.Expr, values: Mapping[str, Any]) -> Any:
    """The value of a parsed formula, given a number or an array for each name; NaN where it is undefined."""
    symbols = sorted(formula.free_symbols, key=str)
    if missing := [symbol.name for symbol in symbols if symbol.name not in values]:
        raise ModelError(f"There is no value for {', '.join(missing)}.")
    inputs = [np.asarray(values[symbol.name], dtype=float) for symbol in symbols]
    with np.errstate(all="ignore"):
        return Tape([normalise(formula)], symbols).run(NUMPY, inputs)[0]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, text: str, names: set[str]) -> None:
        self.text = unicodedata.normalize("NFC", text)
        self.names = names
        self.depth = 0
        tokens = [
            _Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(self.text)
        ]
        tokens = [
            token._replace(text=token.text.translate(_TYPOGRAPHY)) if token.kind == "sign" else token
            for token in tokens
        ]
        self.waiting = [_Token("end", "", len(self.text)), *reversed(tokens)]

    def formula(self) -> sp.Expr:
        try:
            value = self.sum()
        except ArithmeticError:
            raise self.error(
                self.waiting[-1], "a number before here is outside the range of floating point"
            ) from None
        if self.waiting[-1].kind != "end":
            raise self.unexpected("an operator")
        return value

    def sum(self) -> sp.Expr:
        start = self.waiting[-1]
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return self.checked(sp.Add(*terms), start)

    def product(self) -> sp.Expr:
        value = self.signed()
        while sign := self.take("*", "/"):
            value = self.checked(value * self.signed() if sign.text == "*" else value / self.signed(), sign)
        return value

    def signed(self) -> sp.Expr:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise self.error(self.waiting[-1], f"it is nested more than {_MAX_DEPTH} levels deep")
        sign = self.take("+", "-")
        value = self.power() if sign is None else self.signed() if sign.text == "+" else -self.signed()
        self.depth -= 1
        return value

    def power(self) -> sp.Expr:
        base = self.operand()
        sign = self.take("^", "**")
        if sign is None:
            return base
        exponent = self.signed()
        # The exponents of a power of a power multiply, and may then be too long to keep exact.
        if any(_long_fractions(factor.as_base_exp()[1] * exponent) for factor in sp.Mul.make_args(base)):
            exponent = sp.Float(1, 17) * exponent
        return self.checked(base**exponent, sign)

    def operand(self) -> sp.Expr:
        if opening := self.take(*_CLOSING):
            value = self.sum()
            self.close(opening)
            return value
        if self.waiting[-1].kind not in ("number", "name", "quoted"):
            raise self.unexpected("a number, a name or a bracket")
        token = self.waiting.pop()
        if token.kind == "number":
            return self.number(token)
        if token.kind == "quoted":
            if not token.text[1:-1].strip():
                raise self.error(token, "the name is empty")
            return sp.Symbol(token.text[1:-1].strip(), real=True)
        if opening := self.take(*_CLOSING):
            return self.call(token, opening)
        if token.text not in self.names:
            if token.text in ("pi", "π"):
                return sp.pi
            if _SUPERSCRIPTS.search(token.text):
                raise self.error(token, "write a power with ^, as in x^2")
        return sp.Symbol(token.text, real=True)

    def number(self, token: _Token) -> sp.Expr:
        value = float(token.text)
        is_zero = not token.text.lower().partition("e")[0].strip("0.")
        if value > sys.float_info.max or (value == 0 and not is_zero):
            raise self.error(token, "the number is outside the range of floating point")
        return self.checked(sp.Rational(*Decimal(repr(value)).as_integer_ratio()), token)

    def call(self, name: _Token, opening: _Token) -> sp.Expr:
        if name.text.lower() not in _FUNCTIONS:
            nearest = difflib.get_close_matches(name.text.lower(), _FUNCTIONS, n=1)
            hint = f"; did you mean {nearest[0]}?" if nearest else "."
            raise self.error(
                name, f"{name.text!r} is not a known function{hint} For a product, write {name.text}*(…)"
            )
        function, least, most = _FUNCTIONS[name.text.lower()]
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.close(opening)
        if not least <= len(arguments) <= most:
            expected = (
                f"{least} to {most} arguments" if least < most else f"{least} argument{'s' * (least > 1)}"
            )
            raise self.error(name, f"{name.text} takes {expected}, not {len(arguments)}")
        try:
            value = function(*arguments)
        except (ValueError, TypeError):
            raise self.error(name, f"{name.text} needs real arguments") from None
        return self.checked(value, name)

    def checked(self, value: sp.Expr, token: _Token) -> sp.Expr:
        """Keep every constant real, finite and short, so that no later step can take long."""
        value = value.xreplace({fraction: fraction.evalf(17) for fraction in _long_fractions(value)})
        if value.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
            raise self.error(token, "this is infinite or undefined, as a division by zero is")
        for constant in [value.evalf()] if value.is_number else value.atoms(sp.Float):
            if constant.is_Float and constant and not 5e-324 <= abs(constant) <= sys.float_info.max:
                raise self.error(token, "this gives a number outside the range of floating point")
        if value.has(sp.I) or (value.is_number and not value.evalf().is_real):
            raise self.error(token, "this is not a real number")
        return value

    def take(self, *signs: str) -> _Token | None:
        return self.waiting.pop() if self.waiting[-1].text in signs else None

    def close(self, opening: _Token) -> None:
        if self.waiting[-1].kind == "end":
            raise self.error(opening, f"this {opening.text!r} is never closed")
        if not self.take(_CLOSING[opening.text]):
            raise self.unexpected(f"an operator or {_CLOSING[opening.text]!r}")

    def unexpected(self, expected: str) -> ModelError:
        token = self.waiting[-1]
        if token.kind == "end":
            return self.error(token, f"it ends where {expected} should follow")
        hint = ""
        if token.kind != "sign" or token.text in _CLOSING:
            hint = ". Write a product with *, and a name with spaces as {dose rate}"
        elif token.text in "=~":
            hint = ". Give the right-hand side alone"
        elif token.text == ",":
            hint = ". Write decimals with a point"
        elif token.text in "{`.'\"":
            hint = ". Write a name with spaces or signs in it as {dose rate}"
        return self.error(token, f"expected {expected}, but found {token.text!r}{hint}")

    def error(self, token: _Token, cause: str) -> ModelError:
        start, stop = max(0, token.position - 50), token.position + 50
        excerpt = "…" * (start > 0) + self.text[start:stop] + "…" * (stop < len(self.text))
        return ModelError(f"In the formula {excerpt!r}, at character {token.position + 1}: {cause}.")


def _long_fractions(value: sp.Expr) -> list[sp.Rational]:
    return [part for part in value.atoms(sp.Rational) if max(abs(part.p), part.q) > _MAX_EXACT]

"""SymPy as LaTeX that pdflatex, MathJax and latex2mathml all read, with the user's names kept as text."""

import re
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from shom_model.notation.cases import Chain, disjoint_cases
from shom_model.notation.names import name_latex, subscripted

_RANGE = re.compile(r"\((.+), …, (.+)\)")
_SIGNS = {"==": "=", "<=": r"\le", ">=": r"\ge", "!=": r"\ne"}
_MOST_OPERANDS = 8
_MOST_NODES = 400


class Tex(sp.Symbol):
    """A symbol whose name is LaTeX made here, and is printed as it is."""


class Factor(Tex):
    """One that stands last in a product, as a norm does."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        return 9, 0, cls.__name__


class Compound(Factor):
    """One that needs brackets under a power, as aᵀx does."""


def number_latex(value: float, digits: int = 6) -> str:
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".replace("inf", r"\infty").partition("e")
    if not exponent:
        return mantissa
    power = f"10^{{{int(exponent)}}}"
    return mantissa[:-1] + power if mantissa in ("1", "-1") else rf"{mantissa} \cdot {power}"


def summands(total: sp.Expr) -> list[sp.Expr]:
    """In the order of a textbook: 1 + eᵗ, 1 − 2σ, t² − 3, and no minus sign in front if it can be helped."""
    parts = total.as_ordered_terms() if len(total.args) < 50 else sorted(total.args, key=_natural)
    if parts[-1] == 1:
        parts = parts[::-1]
    first = next((k for k, part in enumerate(parts) if not part.could_extract_minus_sign()), 0)
    return [parts[first], *parts[:first], *parts[first + 1 :]] if len(parts) <= 3 else parts


def _natural(part: sp.Expr) -> list[tuple[int, str]]:
    return sorted((len(name), name) for name in map(str, part.free_symbols))


class _Printer(LatexPrinter):
    """Stops after some nodes: written in full, an expression with shared parts can be endless."""

    def __init__(self) -> None:
        super().__init__({"mul_symbol": r"\,"})
        self.nodes_left = _MOST_NODES

    def _print(self, expr: Any, **settings: Any) -> str:
        self.nodes_left -= 1
        return super()._print(expr, **settings) if self.nodes_left > 0 else r"\cdots"

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        if isinstance(expr, Tex):
            return expr.name
        ends = _RANGE.fullmatch(expr.name)
        return rf"({name_latex(ends[1])}, \dots, {name_latex(ends[2])})" if ends else name_latex(expr.name)

    _print_MatrixSymbol = _print_Dummy = _print_Symbol

    def _print_Indexed(self, expr: Any) -> str:
        indices = (" ".join(self.signed(index.as_ordered_terms())) for index in expr.indices)  # k + 1
        return subscripted(self._print(expr.base), ",".join(indices))

    def _print_MatrixElement(self, expr: Any) -> str:
        parent = self._print(expr.parent)
        if not isinstance(expr.parent, sp.MatrixSymbol):
            parent = rf"\left({parent}\right)"
        indices = [k for k, size in zip(expr.args[1:], expr.parent.shape, strict=True) if size != 1]
        return subscripted(parent, ",".join(map(self._print, indices))) if indices else parent

    def _print_Transpose(self, expr: Any) -> str:
        inner = self._print(expr.arg)
        return rf"{{{inner}}}^\top" if expr.arg.is_symbol else rf"\left({inner}\right)^\top"

    def _print_Float(self, expr: sp.Float) -> str:
        return number_latex(float(expr), 10)

    def _print_Rational(self, expr: sp.Rational) -> str:
        # A float that was made exact would have a numerator of many digits.
        is_long = expr.q > 1 and (len(str(expr.p)) + len(str(expr.q)) > 7)
        return number_latex(float(expr), 10) if is_long else super()._print_Rational(expr)

    def _print_ComplexRootOf(self, expr: sp.Expr) -> str:
        return number_latex(float(expr), 10)

    def _print_Add(self, expr: sp.Expr, order: Any = None) -> str:
        parts = summands(expr)
        if len(parts) > _MOST_OPERANDS:
            parts = [*parts[:3], Tex(r"\cdots"), parts[-1]]
        return " ".join(self.signed(parts))

    def signed(self, parts: list[sp.Expr]) -> list[str]:
        """Each summand with the sign that joins it to those before."""
        texts = [rf"\left({self._print(p)}\right)" if p.is_Add else self._print(p) for p in parts]
        joined = (f"- {text[1:].lstrip()}" if text.startswith("-") else f"+ {text}" for text in texts[1:])
        return [texts[0], *joined]

    def _print_Mul(self, expr: sp.Expr) -> str:
        factors = expr.as_ordered_factors()
        number = sp.Mul(*(factor for factor in factors if factor.is_number))
        rest = [factor for factor in factors if not factor.is_number]
        if not rest or any(f.is_Pow and f.exp.could_extract_minus_sign() for f in rest):
            return super()._print_Mul(expr)
        sums = iter(sorted((factor for factor in rest if factor.is_Add), key=sp.count_ops))
        rest = [next(sums) if factor.is_Add else factor for factor in rest]
        sign, number = ("-", -number) if number.could_extract_minus_sign() else ("", number)
        rest = [number] * (not (number - 1).is_zero) + rest
        if len(rest) > _MOST_OPERANDS:
            rest = [*rest[:3], Tex(r"\cdots"), rest[-1]]
        texts = list(map(self._print, rest))
        for k, factor in enumerate(rest):
            if factor.is_Add or (k < len(rest) - 1 and texts[k].startswith(r"\sum")):
                texts[k] = rf"\left({texts[k]}\right)"
        return sign + r"\,".join(texts)

    def _print_Pow(self, expr: sp.Pow) -> str:
        if isinstance(expr.base, Tex) and abs(expr.exp) != sp.S.Half and not expr.exp.is_negative:
            base = expr.base.name
            base = rf"\left({base}\right)" if isinstance(expr.base, Compound) or "^" in base else base
            return f"{base}^{{{self._print(expr.exp)}}}"
        return super()._print_Pow(expr)

    def _print_ExpBase(self, expr: sp.Expr, exp: str | None = None) -> str:
        inner = self._print(expr.args[0])
        is_small = len(inner) < 32 and r"\frac" not in inner
        text = f"e^{{{inner}}}" if is_small else rf"\exp\left({inner}\right)"
        return rf"\left({text}\right)^{{{exp}}}" if exp else text

    def _hprint_variadic_function(self, expr: sp.Expr, exp: str | None = None) -> str:
        parts = sorted(expr.args, key=_natural)
        parts = [*parts[:2], Tex(r"\dots"), parts[-1]] if len(parts) > _MOST_OPERANDS else parts
        text = rf"\{expr.func.__name__.lower()}\left({', '.join(map(self._print, parts))}\right)"
        return f"{text}^{{{exp}}}" if exp else text

    def _print_Abs(self, expr: sp.Expr, exp: str | None = None) -> str:
        return rf"\left|{self._print(expr.args[0])}\right|" + f"^{{{exp}}}" * bool(exp)

    _print_Min = _print_Max = _hprint_variadic_function

    def _print_Relational(self, expr: Any) -> str:
        return self.chain((expr.lhs, expr.rel_op, expr.rhs))

    def _print_Piecewise(self, expr: sp.Piecewise) -> str:
        rows = (
            rf"{self._print(value)} & " + (self._condition(where) if where else r"\text{otherwise}")
            for value, where in disjoint_cases(expr)
        )
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def _condition(self, chains: list[Chain]) -> str:
        return r"\text{if }" + r"\text{ and }".join(f"{{{self.chain(chain)}}}" for chain in chains)

    def chain(self, chain: Chain) -> str:
        return " ".join(
            _SIGNS.get(part, part) if isinstance(part, str) else self._print(part) for part in chain
        )

    def _print_MatrixBase(self, expr: Any) -> str:
        if expr.is_zero_matrix:
            return "0"
        if expr.cols > 1:
            return (
                super()._print_MatrixBase(expr) if len(expr) <= 16 else rf"[{expr.rows} \times {expr.cols}]"
            )
        parts = [*expr[:2], Tex(r"\dots"), expr[-1]] if len(expr) > 4 else list(expr)
        inner = ", ".join(map(self._print, parts))
        return rf"\left({inner}\right)" if len(expr) > 1 else inner


def tree_size(expression: sp.Basic) -> int:
    """Its nodes when written out, counted without writing it out."""
    sizes: dict[sp.Basic, int] = {}

    def size(node: sp.Basic) -> int:
        if node not in sizes:
            sizes[node] = 1 + sum(map(size, node.args))
        return sizes[node]

    return size(expression)


def latex(expression: sp.Basic) -> str:
    return _Printer().doprint(expression) if tree_size(expression) < 200_000 else r"\cdots"


def chain_latex(chain: Chain) -> str:
    return _Printer().chain(chain)


def signed_summands(parts: list[sp.Expr]) -> list[str]:
    return [_Printer().signed([sp.S.One] * bool(k) + [part])[-1] for k, part in enumerate(parts)]

"""A formula inside a sentence, as mathematics in plain characters: |t|, t^2 and 2·a, not SymPy's source."""

from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from shom_model.notation.cases import Chain, disjoint_cases
from shom_model.notation.latex import summands, tree_size
from shom_model.symbolic.brief import brief

_SIGNS = {"==": "=", "<=": "≤", ">=": "≥", "!=": "≠"}
_WIDTH, _MOST_NODES = 120, 2000


class _Printer(StrPrinter):
    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return summands(expr)

    def _print_Mul(self, expr: sp.Expr) -> str:
        return super()._print_Mul(expr).replace("*", "·")

    def _print_Pow(self, expr: sp.Expr, rational: bool = False) -> str:
        return super()._print_Pow(expr, rational).replace("**", "^")

    def _print_Abs(self, expr: sp.Expr) -> str:
        return f"|{self._print(expr.args[0])}|"

    def _print_Max(self, expr: sp.Expr) -> str:
        return f"{expr.func.__name__.lower()}({', '.join(map(self._print, expr.args))})"

    _print_Min = _print_Max

    def _chain(self, chain: Chain) -> str:
        return " ".join(_SIGNS.get(p, p) if isinstance(p, str) else self._print(p) for p in chain)

    def _print_Relational(self, expr: Any) -> str:
        return self._chain((expr.lhs, expr.rel_op, expr.rhs))

    def _print_Piecewise(self, expr: sp.Piecewise) -> str:
        cases = (
            f"{self._print(value)} "
            + (f"if {' and '.join(map(self._chain, where))}" if where else "otherwise")
            for value, where in disjoint_cases(expr)
        )
        return f"{{{'; '.join(cases)}}}"


def in_prose(expression: sp.Expr) -> str:
    if tree_size(expression) > _MOST_NODES:  # with shared parts written in full, it can be endless
        return "(a long formula)"
    text = brief(_Printer({"full_prec": False}).doprint(expression), _WIDTH)
    return "The piecewise formula" if isinstance(expression, sp.Piecewise) and " … " in text else text

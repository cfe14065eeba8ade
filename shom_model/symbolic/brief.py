"""An expression as short text, for messages."""

from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter


class _ShortPrinter(StrPrinter):
    """Stops after some nodes: written in full, an expression with shared parts can be endless."""

    nodes_left = 300

    def _print(self, expr: Any, **settings: Any) -> str:
        self.nodes_left -= 1
        return super()._print(expr, **settings) if self.nodes_left > 0 else "…"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name


def brief(expression: object, width: int = 70) -> str:
    """An expression for a message, cut when long."""
    printer = _ShortPrinter({"order": "none", "full_prec": False})
    text = " ".join(printer.doprint(expression).split())
    if len(text) <= width:
        return text
    return f"{text[: width - 25]} … {text[-20:]}" if printer.nodes_left > 0 else f"{text[: width - 2]} …"

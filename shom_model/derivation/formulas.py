"""The formulas of a derivation as SymPy expressions, to compute with. Each is built when first asked for."""

import math
from dataclasses import replace

import sympy as sp

from shom_model.caching import cached_property
from shom_model.derivation.working import Working
from shom_model.errors import ModelError
from shom_model.problem.taylor import MAX_VARIABLES, anchor_of, centres_and_steps, polynomial_of

_MOST_IN_A_METRIC = 100
"""Variables of a norm that is written out with all n² entries of B."""


class Formulas:
    """Of one sum; for a list of terms, of the first."""

    def __init__(self, work: Working) -> None:
        self._work, self._split, self._layout = work, work.split, work.instance.layout

    def _free_name(self, name: str) -> str:
        taken = {str(symbol) for symbol in self._layout.places} | {
            array.name for array in self._layout.arrays
        }
        return name if name not in taken else self._free_name(f"{name}_")

    def _symbols(self, stem: str) -> list[sp.Symbol]:
        count = len(self._split.forms)
        names = [f"{stem}_{j + 1}" for j in range(count)] if count > 1 else [stem] * count
        return [sp.Symbol(self._free_name(name), real=True) for name in names]

    @cached_property
    def forms(self) -> dict[sp.Symbol, sp.Expr]:
        written = self._split.written_forms(lambda block, k: block.variable(k, self._layout))
        return dict(zip(written if self._work.is_direct else self._symbols("t"), written, strict=True))

    @cached_property
    def phi(self) -> sp.Expr:
        return self._split.in_user_symbols(self._split.outer.expression, list(self.forms))

    @cached_property
    def derivatives(self) -> dict[tuple[sp.Symbol, ...], sp.Expr]:
        arguments, orders = list(self.forms), range(1, self._work.order + 2)
        return {
            tuple(arguments[j] for j in index): self._split.in_user_symbols(value, arguments)
            for order in orders
            for index, value in self._split.outer.derivatives(order).items()
        }

    def _squared_distance(self, anchor: list[sp.Expr]) -> sp.Expr:
        work = self._work
        if work.family == "bounded" or work.has_own_norms:
            steps = centres_and_steps(self._split, self._layout, anchor)[1]
            return sp.Add(*((w * step) ** 2 for w, step in zip(self._symbols("w"), steps, strict=True)))
        moves = [
            variable - value for variable, value in zip(work.whole.problem.variables, anchor, strict=True)
        ]
        if work.is_euclidean:
            return sp.Add(*(move**2 for move in moves))
        if len(moves) > _MOST_IN_A_METRIC:
            raise ModelError(
                f"The norm of B over {len(moves):,} variables is too long to write out. Use "
                "metric='identity'."
            )
        matrix = sp.MatrixSymbol(self._free_name("B"), len(moves), len(moves))
        return sp.Add(*(matrix[j, k] * a * b for j, a in enumerate(moves) for k, b in enumerate(moves)))

    @cached_property
    def surrogate(self) -> sp.Expr:
        work, power = self._work, self._work.order + 1
        if work.instance.size > MAX_VARIABLES:
            raise ModelError(
                f"The surrogate has every variable written out, and the limit is {MAX_VARIABLES:,}."
            )
        anchor = anchor_of(self._layout, work.whole.problem.variables, None)
        if work.family == "proximal":
            model = self.phi.xreplace(self.forms)
        elif work.squares:
            rest, *residuals = (
                polynomial_of(replace(self._split, outer=function), work.order, self._layout, anchor)
                for function in work.squares.functions
            )
            model = rest + work.squares.sign * sp.Add(*(residual**2 for residual in residuals))
        else:
            model = polynomial_of(self._split, work.order, self._layout, anchor)
        size = self._squared_distance(anchor) ** sp.Rational(power, 2) / math.factorial(power)
        return model + work.sign * sp.Symbol(self._free_name("M"), positive=True) * size

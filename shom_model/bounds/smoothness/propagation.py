"""The smoothness of a term, from the inside out.

A smooth function of smooth parts is smooth. Where that is not enough, as for max(0, t)², the subexpression
is written as a function of one quantity, and its pieces are compared where they meet.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from shom_model.bounds.region import region_of, row_inputs
from shom_model.bounds.rows import RowRanges
from shom_model.bounds.smoothness.break_points import UndecidedError, is_break, norm_entries, slopes, switch
from shom_model.bounds.smoothness.numeric_join import Join, worst_join
from shom_model.bounds.wording import in_user_prose, ordinal, which_term
from shom_model.intervals.interval import EVERYTHING, choose
from shom_model.intervals.search import Budget
from shom_model.problem.instance import Instance
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.evaluation.numeric import Integers
from shom_model.symbolic.outer import Outer, argument, constant
from shom_model.symbolic.rewriting.rebuild import rebuilt, substitute

_CARRIER = sp.Symbol("z")
_MOST_COMPARISONS = 500
_SIGN_OPERATIONS = 200_000
_EARLY_ROWS = 1024


@dataclass(frozen=True)
class _Flaw:
    continuous: int
    switch: sp.Expr
    """The innermost expression whose zeros cause it."""
    node: sp.Expr
    quantity: sp.Expr
    place: float
    row: int
    certain: bool = True
    """False if smoothness could be neither shown nor refuted."""
    hidden: bool = False
    """True once rounding may swallow it, so that no comparison further out can be believed."""


class _Inspector:
    """Finds the worst flaw of each subexpression, on some of the rows."""

    def __init__(self, rows: RowRanges, chosen: Integers | None, order: int, budget: Budget) -> None:
        self.rows, self.outer, self.chosen, self.order, self.budget = rows, rows.outer, chosen, order, budget
        self.known: dict[sp.Expr, _Flaw | None] = {}
        self.joins: dict[Hashable, Join | None] = {}

    def flaw(self, node: sp.Expr) -> _Flaw | None:
        if node not in self.known:
            self.known[node] = self._inspect(node) if self.outer.depends_on(node) else None
        return self.known[node]

    def _row(self, position: int) -> int:
        return position if self.chosen is None else int(self.chosen[position])

    def restricted(self, taken: Integers) -> "_Inspector":
        inputs = [self.rows.values[symbol][taken] for symbol in self.outer.arguments + self.outer.constants]
        chosen = taken if self.chosen is None else self.chosen[taken]
        return _Inspector(RowRanges(self.outer, inputs), chosen, self.order, self.budget)

    def _inspect(self, node: sp.Expr) -> _Flaw | None:
        if isinstance(node, Branch) and not self.outer.depends_on(node.args[0]):
            condition = self.rows.value(node.args[0])
            pieces = zip((~(condition.high <= 0), ~(condition.low > 0)), node.args[1:], strict=True)
            return _worst(
                [
                    (self if taken.all() else self.restricted(np.flatnonzero(taken))).flaw(piece)
                    for taken, piece in pieces
                    if taken.any()
                ]
            )
        flawed = list(filter(None, map(self.flaw, node.args)))
        inner, own = _worst(flawed), self._own(node)
        flaw = _worst([inner, own])
        if flaw is None or any(part.hidden for part in flawed):
            return flaw and replace(flaw, hidden=True)
        try:
            found = self._worst_join(node, (inner or flaw).switch)
        except UndecidedError:
            return self._if_reached(flaw, own, inner)
        if found and found.continuous <= flaw.continuous:
            is_own = found.continuous == flaw.continuous and (flaw is own or not flaw.certain)
            flaw = found if is_own else replace(flaw, hidden=flaw.hidden or found.hidden)
            return flaw if inner else self._if_reached(flaw, own, None)
        # A smooth summand mends nothing, nor does a smooth function mend a jump: they only drown it.
        if not own and len(flawed) == 1 and (node.is_Add or (flaw.continuous < 0 and not node.is_Mul)):
            return replace(flaw, hidden=True)
        return found

    def _if_reached(self, flaw: _Flaw, own: _Flaw | None, otherwise: _Flaw | None) -> _Flaw | None:
        """The plain range of a nonlinear switch may hold a zero that subdivision rules out."""
        if own is None or slopes(self.outer, own.switch) is not None or self.budget.left <= 0:
            return flaw
        self.budget.left -= 1
        has_value = sp.log(Magnitude(own.switch))
        many = max(len(self.rows.values[symbol]) for symbol in own.switch.free_symbols) > _EARLY_ROWS
        for inspector in [self.restricted(np.arange(_EARLY_ROWS)), self] if many else [self]:
            trouble = inspector.rows.undefined(has_value, Budget(_SIGN_OPERATIONS))
            if trouble:
                return replace(flaw, row=self._row(trouble.row)) if flaw.quantity == own.switch else flaw
        return otherwise

    def _worst_join(self, node: sp.Expr, innermost: sp.Expr) -> _Flaw | None:
        """The worst place where the node's pieces meet."""
        for quantity in self._quantities(node, innermost):
            with suppress(UndecidedError):
                join = self._compare(node, quantity)
                if join is None:
                    return None
                flaw = _Flaw(join.continuous, innermost, node, quantity, join.place, self._row(join.row))
                # Two slight jumps can cancel to below rounding without cancelling exactly.
                return replace(flaw, hidden=join.continuous < 0 and join.is_slight)
        raise UndecidedError

    def _own(self, node: sp.Expr) -> _Flaw | None:
        """What the node's own operation does to smooth arguments, at worst."""
        condition = switch(node)
        if condition is None or not is_break(self.outer, node):
            return None
        continuous = 0 if isinstance(node, Larger | Magnitude) else -1
        if norm_entries(node):
            continuous = int(sp.ceiling(2 * node.exp)) - 1
        elif node.is_Pow and node.exp.is_Number and node.exp > 0:
            continuous = int(sp.ceiling(node.exp)) - 1
        reached = self.rows.value(condition).contains(0)
        if continuous >= self.order or not reached.any():
            return None
        row = int(reached.argmax())
        return _Flaw(continuous, condition, node, condition, 0.0, self._row(row), continuous >= 0)

    def _quantities(self, node: sp.Expr, condition: sp.Expr) -> Iterator[sp.Expr]:
        """Smooth candidates for the one quantity through which the node depends on the variables."""
        positions = self.outer.depends_on(node)
        terms = [term for term in sp.Add.make_args(condition) if self.outer.depends_on(term)]
        if len(terms) == 1:
            quantity = sp.Mul(*(f for f in sp.Mul.make_args(terms[0]) if self.outer.depends_on(f)))
        else:
            quantity = sp.Add(*terms)
        if self.flaw(quantity) is None:
            yield quantity
        if len(positions) == 1 and not quantity.is_Symbol:
            yield argument(*positions)

    def _compare(self, node: sp.Expr, quantity: sp.Expr) -> Join | None:
        """The worst join of the node as a function of the quantity."""
        written = _in_terms_of(node, quantity)
        if self.outer.depends_on(written):
            raise UndecidedError
        span = self.rows.value(quantity)
        key = (written, span.ends.tobytes() if len(span) == 1 else quantity)
        if key not in self.joins:
            self.budget.left -= 1
            if self.budget.left < 0:
                raise UndecidedError
            symbols = sorted(written.free_symbols - {_CARRIER}, key=str)
            names = {_CARRIER: argument(0)} | {symbol: constant(k) for k, symbol in enumerate(symbols)}
            inputs = [choose(span.undefined, EVERYTHING, span), *(self.rows.values[s] for s in symbols)]
            self.joins[key] = worst_join(
                Outer(substitute(written, names), 1, len(symbols)), self.order, inputs
            )
        return self.joins[key]


def _worst(flaws: Sequence[_Flaw | None]) -> _Flaw | None:
    return min(filter(None, flaws), key=lambda flaw: flaw.continuous, default=None)


def _in_terms_of(node: sp.Expr, quantity: sp.Expr) -> sp.Expr:
    """The node with the carrier for the quantity, which SymPy may have merged into sums or products."""
    lead, *others = sp.Add.make_args(quantity)
    number, core = lead.as_coeff_Mul()
    factors, value = set(sp.Mul.make_args(core)), (_CARRIER - sp.Add(*others)) / number
    done: dict[sp.Expr, sp.Expr] = {quantity: _CARRIER}

    def rewrite(part: sp.Expr) -> sp.Expr:
        if part not in done:
            own = sp.Mul.make_args(part)
            if factors.issubset(own):
                done[part] = sp.Mul(value, *(rewrite(f) for f in own if f not in factors))
            else:
                done[part] = rebuilt(part, list(map(rewrite, part.args))) if part.args else part
        return done[part]

    return rewrite(node)


def _sentence(instance: Instance, flaw: _Flaw) -> str:
    split = None
    if instance.declaration.listed:  # its own split has the user's symbols, the shared one has none
        split = instance.declaration.splits[flaw.row]
        flaw = _as_listed(instance, flaw)
    what = (
        "is not continuous"
        if flaw.continuous < 0
        else f"has no continuous {ordinal(flaw.continuous + 1)} derivative"
    )
    where = f"at {in_user_prose(instance, flaw.quantity, split)} = {flaw.place:.12g}"
    if instance.terms.count > 1:
        where += f", in {which_term(instance, flaw.row)}"
    if not flaw.certain:
        what = "could not be shown to join its pieces smoothly"
    return f"{in_user_prose(instance, flaw.node, split)} {what} {where}."


def _as_listed(instance: Instance, flaw: _Flaw) -> _Flaw:
    """The flaw with the numbers of its own term in place of the list's constants."""
    outer = instance.terms.outer
    values = instance.terms.batch(range(flaw.row, flaw.row + 1)).constants
    numbers = {
        symbol: sp.Integer(value[0]) if value[0].is_integer() else sp.Float(value[0])
        for symbol, value in zip(outer.constants, values, strict=True)
    }
    return replace(flaw, node=substitute(flaw.node, numbers), quantity=substitute(flaw.quantity, numbers))


def worst_kink(instance: Instance, order: int) -> tuple[int, str, bool] | None:
    """The fields of a `Kink`, if fewer than `order` derivatives are known to be continuous."""
    outer = instance.terms.outer

    def inspector(on_region: bool) -> _Inspector:
        return _Inspector(
            RowRanges(outer, row_inputs(instance, on_region)), None, order, Budget(_MOST_COMPARISONS)
        )

    # What is smooth everywhere needs no region; and a few rows often show a flaw as bad as any can be.
    flaw = inspector(on_region=False).flaw(outer.expression)
    if flaw and not region_of(instance).is_everything:
        bounded, count = inspector(on_region=True), instance.terms.count
        early = (
            bounded.restricted(np.arange(_EARLY_ROWS)).flaw(outer.expression) if count > _EARLY_ROWS else None
        )
        flaw = early if early and early.continuous <= flaw.continuous else bounded.flaw(outer.expression)
    return (flaw.continuous, _sentence(instance, flaw), flaw.certain) if flaw else None

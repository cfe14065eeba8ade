"""Which family of surrogates a sum gets, and why."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from shom_model.method.planning.options import Options
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.residual.monomials import monomial_count
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.squares import Squares, find_squares

MOST_FACTORS = 32
"""Blocks that each keep a compressed factor. A step adds them all up, so smaller ones are kept by rows."""
_MOST_MONOMIALS = 250
"""Up to this many, the squares are compressed: 20 variables at order 2. A row costs their number squared."""
_CHEAP_COMPRESSION = 1e7
"""Operations, which take about as long as one subproblem."""


@dataclass(frozen=True, eq=False)
class Choice:
    name: str
    """The family that is used: never "auto"."""
    reason: str
    """A clause that can follow "because"."""
    squares: Squares | None = None
    """Those of the term, if it was searched and has any."""

    @property
    def kept(self) -> Squares | None:
        return self.squares if self.name == "residual" else None


def can_compress(terms: Terms, order: int) -> bool:
    return not terms.is_sparse and monomial_count(terms.variable_count, order) <= _MOST_MONOMIALS


def _has_sign(weight: Outer, batch: Batch) -> bool:
    with np.errstate(all="ignore"):
        values = batch.evaluate(0, [np.zeros(batch.count)] * len(batch.designs), weight)[()]
        return not np.any(batch.weights * values < 0)


def squares_in(terms: Terms) -> Squares:
    def has_sign(weight: Outer) -> bool:
        return all(list(terms.everything.map(partial(_has_sign, weight))))

    return find_squares(terms.outer, int(terms.sign), has_sign)


def _reason_for_taylor(squares: Squares, terms: Terms, options: Options) -> str:
    """Why "auto" leaves these squares to Taylor's polynomial, if it does."""
    if squares.are_linear:
        return "the residuals are linear"
    if terms.is_sparse or options.order > 2:  # Taylor's polynomial is kept row by row there too
        return ""
    if not can_compress(terms, options.order):
        return "with so many variables the squares would make each iteration of the solver read all the rows"
    blocks = terms.count / (options.batch_size or terms.count)
    if blocks > (1 if options.sampling == "uniform" else MOST_FACTORS):
        return "with small or random batches the squares would make each step read all the rows"
    cost = terms.count * monomial_count(terms.variable_count, options.order) ** 2
    if len(terms.outer.arguments) == 1 and cost > _CHEAP_COMPRESSION:
        return "with one linear form the squares save few steps, and on so many rows they cost more"
    return ""


def choose_surrogate(terms: Terms, options: Options) -> Choice:
    if options.surrogate not in ("auto", "residual"):
        return Choice(options.surrogate, "it was asked for")
    if options.constants_rule != "adaptive":
        return Choice("taylor", "proven or given constants bound the error of Taylor's polynomial")
    squares = squares_in(terms)
    if not squares.parts:
        return Choice(
            "taylor", f"the term has no square that is {'added' if terms.sign > 0 else 'subtracted'}"
        )
    if options.surrogate == "residual":
        return Choice("residual", "it was asked for", squares)
    if reason := _reason_for_taylor(squares, terms, options):
        return Choice("taylor", reason, squares)
    return Choice("residual", "the term has squares of nonlinear residuals", squares)

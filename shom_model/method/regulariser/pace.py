"""Where an adaptive M starts, and how fast it may fall, for each kind of sum."""

from typing import NamedTuple

from shom_model.problem.rows.terms import Terms


class Pace(NamedTuple):
    start: float
    """The first M, relative to the objective's scale."""
    fall: float
    """The factor by which M may fall in an epoch."""
    remembers: bool = False
    """Whether M only halves after a rejection. A quick fall would bring the rejected step back at once."""


_FIRST_ORDER = Pace(1.0, 2.0)
"""The metric already holds the curvature, which is all that M stands for at order 1."""
_BOLD = Pace(0.3, 30.0)
"""For order 2 on a term of one linear form, where Newton's step is rarely too long."""
_CAUTIOUS = Pace(30.0, 3.0)
"""For order 2 on other terms, such as curve fits, where one long step can land in another basin."""
_HIGHER_ORDERS = Pace(10.0, 3.0)
"""A cubic model with a small M is not convex."""
_RESIDUAL = Pace(0.2, 10.0, remembers=True)
"""With the squares kept, the error has the residuals as a factor, so the M needed falls as they do."""
_EXACT = Pace(1e-8, 100.0)
"""For a sum that is its own polynomial, where the regulariser only has to keep the subproblem bounded."""
_SPARSE_EXACT = Pace(1e-12, 100.0)
"""A long chain bends so softly that the usual M would move its solution, and cost another solve."""
_SPARSE = {"residual": Pace(1e-5, 1000.0), "taylor": Pace(1.0, 10.0)}
"""Sparse steps are costly, so M falls fast. Only squares, being bounded below, may begin with a small one."""
_PROXIMAL = Pace(1e-3, 100.0)
"""Any M makes the proximal surrogate an upper bound, and a small one gives long steps."""


def chosen_pace(terms: Terms, surrogate: str, order: int, sweep: int, is_exact: bool) -> Pace:
    """`sweep` is the number of steps in an epoch; `is_exact` says whether the sum is its own polynomial."""
    if surrogate == "proximal":
        return _PROXIMAL
    if sweep == 1 and order > 1 and is_exact:
        return _SPARSE_EXACT if terms.is_sparse else _EXACT
    if sweep == 1 and order > 1 and terms.is_sparse:
        return _SPARSE[surrogate]
    if surrogate == "residual":
        return _RESIDUAL
    second = _BOLD if len(terms.outer.arguments) <= 1 else _CAUTIOUS
    return {1: _FIRST_ORDER, 2: second}.get(order, _HIGHER_ORDERS)

"""How many terms of a sum a step renews, unless the user says."""

import math
from typing import NamedTuple

from shom_model.method.planning.options import Options
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.metric import FULL_UP_TO

_BLOCK_COUNTS = range(3, 13)
"""The automatic ones. Two blocks save no epoch, and past twelve the solves cost more than they save."""


class _Cost(NamedTuple):
    """Measured once, in microseconds, and then fixed: the iterates must not depend on the machine."""

    fixed: float
    per_entry: float


_ROW, _NEWTON, _IPOPT = _Cost(0.05, 0.005), _Cost(1400, 0.05), _Cost(4000, 0.3)
_DENSE_PAIR, _SPARSE_PAIR = 5e-5, 0.01
"""Microseconds for one product in a row's Hessian, by BLAS and by a sparse product."""
_DIAGONAL_WORK, _KINKS_A_SOLVE = 20, 20
"""A variable of a diagonal subproblem costs as much as this many entries; this many kinks, a second solve."""
_SOLVE_SHARE = 0.5
"""What the solves of an epoch may cost, relative to its pass over the data."""


def _row_cost(terms: Terms, order: int) -> float:
    """Rough microseconds for φ, the forms, and a dense or a sparse Hessian."""
    size, entries = terms.variable_count, terms.row_entries
    return (
        _ROW.fixed
        + _ROW.per_entry * entries
        + (order == 2) * min(_DENSE_PAIR * size**2, _SPARSE_PAIR * entries**2)
    )


def _solve_cost(terms: Terms, options: Options) -> float:
    size, cost = terms.variable_count, _NEWTON if options.solver_name == "newton" else _IPOPT
    is_dense = options.order == 2 or size <= FULL_UP_TO
    return cost.fixed + cost.per_entry * (size**2 if is_dense else _DIAGONAL_WORK * size)


def chosen_batch_size(terms: Terms, options: Options, exact: ExactPart, is_alone: bool) -> int:
    """As many blocks as keep the solves of an epoch cheaper than its pass over the data."""
    if options.batch_size is not None:
        return min(options.batch_size, terms.count)
    if terms.distributed:
        return 0
    if options.order > 2 or options.surrogate != "taylor" or options.constants_rule != "adaptive":
        return terms.count
    if terms.is_sparse or not is_alone:  # there the subproblems cost more than the passes
        return terms.count
    solve = _solve_cost(terms, options) * (1 + len(exact.heights) / _KINKS_A_SOLVE)
    blocks = int(_SOLVE_SHARE * terms.count * _row_cost(terms, options.order) / solve)
    return math.ceil(terms.count / (1 if blocks < _BLOCK_COUNTS[0] else min(blocks, _BLOCK_COUNTS[-1])))

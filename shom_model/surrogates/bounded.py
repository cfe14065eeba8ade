"""The bounded-derivative surrogate, for odd p: T_p + M_i H_i[h]^q / q!, with a form H_i ≥ D^q f_i."""

import math
from itertools import combinations_with_replacement

import numpy as np

from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.rowwise import RowwiseTaylor
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import taylor_weight


def bounded_family(terms: Terms, order: int, weights: Floats, constants: Floats) -> RowwiseTaylor:
    """H_i[h]^q = (Σ_j (weights_ij a_ijᵀh)²)^(q/2) is a polynomial in the forms, so it joins Taylor's."""
    power = order + 1
    coefficients = {}
    for squares in combinations_with_replacement(np.flatnonzero(weights.any(axis=0)).tolist(), power // 2):
        index = tuple(sorted(2 * squares))
        count = math.factorial(power // 2) * taylor_weight(squares)
        factor = terms.sign * count / (math.factorial(power) * taylor_weight(index))
        coefficients[index] = factor * constants * np.prod(weights[:, list(index)], axis=1)
    return RowwiseTaylor(terms, order, coefficients)

"""Polynomials in a few variables, each as a row of coefficients."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from shom_model.caching import cached_property
from shom_model.problem.rows.batch import Batch, Partials
from shom_model.symbolic.evaluation.either_storage import dense, scale_rows
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.outer import Index, taylor_weight


def monomial_count(size: int, degree: int) -> int:
    return math.comb(size + degree, degree)


class Monomials:
    """h^α/α! for each α up to `degree`, by rising degree. A coefficient is then a partial derivative at 0."""

    def __init__(self, size: int, degree: int) -> None:
        self.size, self.degree = size, degree
        self.indices = [i for k in range(degree + 1) for i in combinations_with_replacement(range(size), k)]
        self.count = count = len(self.indices)
        self._weights = np.array([taylor_weight(index) for index in self.indices])
        self._factors = np.array([(*i, *[size] * (degree - len(i))) for i in self.indices]).T
        places = {index: place for place, index in enumerate(self.indices)}
        lower = self.indices[: monomial_count(size, degree - 1)]
        self._times = np.array([[places[tuple(sorted((*i, j)))] for i in lower] for j in range(size)])
        """For each variable, the place of its product with each monomial of a lower degree."""
        self.slopes = np.full((count + 1, size), count)
        """The place of each monomial's derivative by each variable. The place `count` holds a zero."""
        self.slopes[self._times, np.arange(size)[:, None]] = np.arange(len(lower))

    def at(self, step: Floats) -> Floats:
        """Their values, and a zero."""
        extended, values = np.ones(self.size + 1), np.zeros(self.count + 1)
        extended[:-1] = step
        values[:-1] = extended[self._factors].prod(axis=0) * self._weights
        return values

    def hessian(self, coefficients: Floats, values: Floats) -> Floats:
        """That of one polynomial, where the monomials have these values."""
        return coefficients[self._times] @ values[self.slopes[: self._times.shape[1]]]

    @cached_property
    def _derivatives(self) -> Integers:
        """Like `slopes`, for every derivative."""
        places: dict[Index, Integers] = {(): np.arange(self.count)}
        for index in self.indices[1:]:
            places[index] = self.slopes[places[index[:-1]], index[-1]]
        return np.column_stack(list(places.values()))

    def shifted(self, coefficients: Floats, step: Floats) -> Floats:
        """The same polynomials, expanded about the point `step`."""
        return coefficients @ self.at(step)[self._derivatives]

    def of_rows(self, batch: Batch, polynomials: Sequence[Partials]) -> list[Floats]:
        """The chain rule: polynomials in each row's forms as polynomials in the variables, a row for each."""
        variables = np.arange(self.size)
        forms = [
            list(
                zip(
                    self._times[variables[d.support]],
                    dense(scale_rows(d.matrix, d.scale)).T.copy(),
                    strict=True,
                )
            )
            for d in batch.designs
        ]

        def horner(partials: Partials, index: Index) -> Floats:
            """The part of the polynomial that begins with these forms, divided by them."""
            total = np.zeros((monomial_count(self.size, self.degree - len(index)), batch.count))
            total[0] = partials[index] * taylor_weight(index)
            for j in range(index[-1] if index else 0, len(forms)):
                if (*index, j) in partials:
                    inner = horner(partials, (*index, j))
                    for places, column in forms[j]:
                        total[places[: len(inner)]] += inner * column
            return total

        return [horner(partials, ()).T / self._weights for partials in polynomials]


@lru_cache(maxsize=16)
def monomials(size: int, degree: int) -> Monomials:
    return Monomials(size, degree)

"""A sum of squared polynomials in few variables, in a size that does not grow with their number.

With the monomials m(h) and a row of coefficients for each polynomial, the sum is ‖C m(h)‖², and C = QR makes
that ‖R m(h)‖².
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from shom_model.problem.rows.batch import Batch, Partials
from shom_model.surrogates.residual.monomials import Monomials
from shom_model.symbolic.evaluation.numeric import Floats


def _fewest_rows(parts: Sequence[Floats]) -> Floats:
    """A matrix with the same ‖C m‖ as these stacked, and no more rows than columns."""
    rows = parts[0] if len(parts) == 1 else np.vstack(parts)
    if len(rows) <= rows.shape[1]:
        return np.ascontiguousarray(rows)
    used = np.flatnonzero(rows.any(axis=0))  # a model that is linear in some variables lacks many monomials
    factor = np.zeros((len(used), rows.shape[1]))
    if len(used):
        factor[:, used] = np.triu(lapack.dgeqrf(rows[:, used], overwrite_a=True)[0][: len(used)])
    return factor


@dataclass(frozen=True, eq=False)
class CompressedSquares:
    """‖factor · m‖² + rest · m, with the monomials m of y − centre."""

    centre: Floats
    basis: Monomials
    factor: Floats
    rest: Floats
    _last: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    def _at(self, y: Floats) -> tuple[Floats, Floats]:
        """The monomials and the residuals. A solver asks for a value and its derivatives in turn."""
        found = self._last.get(key := y.tobytes())
        if found is None:
            values = self.basis.at(y - self.centre)
            self._last.clear()
            found = self._last[key] = values, self.factor @ values[:-1]
        return found

    def value(self, y: Floats) -> float:
        values, residuals = self._at(y)
        return float(residuals @ residuals + self.rest @ values[:-1])

    def gradient(self, y: Floats) -> Floats:
        values, residuals = self._at(y)
        return (2 * residuals @ self.factor + self.rest) @ values[self.basis.slopes[:-1]]

    def hessian(self, y: Floats) -> Floats:
        values, residuals = self._at(y)
        jacobian = self.factor @ values[self.basis.slopes[:-1]]
        return 2 * (jacobian.T @ jacobian) + self.basis.hessian(
            2 * residuals @ self.factor + self.rest, values
        )

    def about(self, centre: Floats) -> "CompressedSquares":
        if np.array_equal(centre, self.centre):
            return self
        rows = self.basis.shifted(np.vstack([self.rest, self.factor]), centre - self.centre)
        return CompressedSquares(centre, self.basis, rows[1:], rows[0])


def compressed(
    basis: Monomials, centre: Floats, batch: Batch, polynomials: Sequence[Partials]
) -> CompressedSquares:
    """From the rows' partial derivatives at the centre: first those of the rest, then each residual's."""
    rest, *residuals = basis.of_rows(batch, polynomials)
    roots = np.sqrt(np.abs(batch.weights))[:, None]
    factor = _fewest_rows([roots * rows for rows in residuals])
    return CompressedSquares(centre, basis, factor, batch.weights @ rest)


def added(parts: Sequence[CompressedSquares], centre: Floats) -> CompressedSquares:
    parts = [part.about(centre) for part in parts]
    if len(parts) == 1:
        return parts[0]
    factor, rest = (
        _fewest_rows([part.factor for part in parts]),
        np.sum([part.rest for part in parts], axis=0),
    )
    return CompressedSquares(centre, parts[0].basis, factor, rest)

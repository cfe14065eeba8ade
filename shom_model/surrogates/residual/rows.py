"""The Taylor polynomials of each row's rest and residuals, and the sum of their squares row by row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

from shom_model.problem.rows.batch import Batch, Partials
from shom_model.surrogates.family import Expansion, expand_batch
from shom_model.surrogates.polynomial import RowPolynomial, shifted
from shom_model.symbolic.evaluation.numeric import Floats, finite_or_zero
from shom_model.symbolic.outer import Index
from shom_model.symbolic.squares import Squares


def expand_squares(
    squares: Squares, batch: Batch, x: Floats, order: int, with_sizes: bool
) -> tuple[Expansion, list[Floats], list[Partials]]:
    """Evaluate a batch: its summary, its forms, and the partial derivatives of the rest and each residual."""
    summary, t, _ = expand_batch(batch, x, 1, with_sizes)
    found = [batch.evaluate(order, t, function) for function in squares.functions]
    # As for Taylor's polynomial, the regulariser stands in for a derivative that is infinite at an edge.
    return summary, t, [{i: finite_or_zero(v) for i, v in part.items()} for part in found]


def squared(polynomials: Iterable[Partials], sign: float, order: int) -> dict[Index, Any]:
    """The derivatives up to `order` (≤ 2) of rest + sign · Σ residual², from those of its parts."""
    total, *residuals = ({i: v for i, v in part.items() if len(i) <= order} for part in polynomials)
    for residual in residuals:
        twice = 2 * sign * residual[()]
        parts = [
            (index, twice * values if index else twice / 2 * values) for index, values in residual.items()
        ]
        if order == 2:
            forms = sorted(index[0] for index in residual if len(index) == 1)
            slopes = {j: 2 * sign * residual[j,] for j in forms}
            parts += [((j, k), slopes[j] * residual[k,]) for j, k in combinations_with_replacement(forms, 2)]
        for index, values in parts:
            total[index] = total[index] + values if index in total else values
    return total


@dataclass(frozen=True, eq=False)
class RowSquares(RowPolynomial):
    """Each part has a list of polynomials: the rest, and then the residuals."""

    sign: float = 1.0

    def _shifted(self, partials: Any, steps: Sequence[Floats]) -> dict[Index, Any]:
        return squared((shifted(part, steps, 2) for part in partials), self.sign, 2)

"""What the loop needs from a family of surrogates."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Selection
from shom_model.surrogates.polynomial import Polynomial
from shom_model.surrogates.scales import local_sizes
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats, Integers, finite_or_zero
from shom_model.symbolic.outer import Index


@dataclass(frozen=True, eq=False)
class Draw:
    """The terms of one step: some units, and their rows in one selection a block."""

    units: Integers
    selections: list[Selection]


@dataclass
class Expansion:
    """Terms evaluated at a point, not yet in the surrogate. Sums carry each term's share of the mean."""

    parts: list[Any] = field(default_factory=list)
    """What the family keeps on acceptance."""
    is_finite: bool = True
    size: float = 0.0
    """Σ |f_i|."""
    noise: float = 0.0
    """The rounding error to expect in Σ f_i."""
    local_sizes: Any = 0.0
    """The sum of `scales.local_sizes` over the terms, if it was asked for."""
    remainder: float = 0.0
    """Σ f_i − their stored polynomials, here."""
    remainder_slope: float = 0.0
    """The derivative of that along the way from the anchors: (p + 1) · remainder, with no cancellation."""
    bend: float = 0.0
    """The stored polynomials' part of degree 2 and above, here."""

    def absorb(self, other: "Expansion") -> None:
        self.is_finite &= other.is_finite
        self.size += other.size
        self.noise += other.noise
        self.local_sizes = self.local_sizes + other.local_sizes


def expand_batch(
    batch: Batch, x: Floats, order: int, with_sizes: bool
) -> tuple[Expansion, list[Floats], dict[Index, Any]]:
    """Evaluate a batch: its summary, its forms, and φ's partial derivatives up to `order`."""
    t = batch.arguments(x)
    partials = batch.evaluate(max(order, 2 * with_sizes), t)
    size = abs(batch.total(np.abs(partials[()])))
    slopes = (
        np.abs(partials.get((j,), 0.0)) * (np.abs(t[j]) + np.abs(d.offset))
        for j, d in enumerate(batch.designs)
    )
    noise = 8 * EPSILON * (size + abs(batch.total(sum(slopes, 0.0))))
    sizes = local_sizes(batch, partials) if with_sizes else 0.0
    # A higher derivative may be infinite at an edge, as for t^1.5 at 0; the regulariser then does its job.
    kept = {
        index: values if len(index) < 2 else finite_or_zero(values)
        for index, values in partials.items()
        if len(index) <= order
    }
    return Expansion([], bool(np.isfinite(noise)), size, noise, sizes), t, kept


class Family(Protocol):
    """The polynomial part of every term's surrogate, of which a step renews some."""

    @property
    def saved(self) -> tuple[str, ...]:
        """The attributes that a checkpoint stores."""

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion: ...

    def accept(self, draw: Draw, expansion: Expansion) -> None: ...

    def polynomial(self, centre: Floats) -> Polynomial:
        """The sum over all terms visited so far. Later steps leave it unchanged."""

"""Constants M found as the run goes: each batch, evaluated at the new point, shows what M it needed."""

import math
import os

from shom_model.surrogates.family import Expansion


def P(name, default):
    return float(os.environ.get(name, default))


class AdaptiveConstant:
    """One M for all terms, in the metric's norm."""

    saved = ("value", "floor")

    def __init__(self, order: int, objective_scale: float) -> None:
        self.power = order + 1
        start, self.fall = {1: (1.0, 2.0), 2: (P("M0", 0.1), P("FALL", 30.0))}.get(
            order, (P("M3", 10.0), P("FALL3", 10.0))
        )
        self.value = start * objective_scale ** (1 - self.power / 2)
        self.floor = 0.0
        self.least = 1e-100 * self.value

    def relax(self, share: float, needed: float = 0.0) -> None:
        """Let M fall, by `fall` over an epoch, but not below what the last batch needed."""
        self.floor /= 2**share
        wanted = min(max(needed, self.value / self.fall**share), self.value * 2**share)
        self.value = max(wanted, self.floor, self.least)

    def accepts(
        self, expansion: Expansion, share: float, spread: float, decrease: float | None, is_tiny: bool
    ) -> bool:
        """Judge the last step by the terms just evaluated at its end, and change M.

        `spread` is their regulariser for M = 1. `decrease` is what the surrogate promised, if they are all
        the terms. Over a tiny step values cancel, and the remainder is taken from the slopes.
        """
        remainder = expansion.remainder
        by_slopes = expansion.remainder_slope / self.power
        if is_tiny or abs(remainder - by_slopes) <= expansion.noise:
            remainder = by_slopes
        allowed = expansion.bend + self.value * spread
        if decrease is not None and decrease > 1e3 * expansion.noise and not is_tiny:
            allowed = decrease
        if not spread > 0:
            return expansion.is_finite
        excess = remainder - self.value * spread
        if expansion.is_finite and (excess <= 0.9 * allowed or (is_tiny and self.power > 2)):
            follow = (
                1.0
                if self.power == 2
                else P("FOLLOW", 1.0) * (decrease is not None and excess > P("GOOD", 0.25) * allowed)
            )
            self.relax(share, follow * remainder / spread)
            return True
        # However wild the remainder, the next step should be no less than about a tenth of this one.
        ceiling = P("CEIL", 10) ** (self.power - 1) * (allowed if math.isfinite(allowed) else 0) / spread
        needed = remainder / spread if expansion.is_finite else math.inf
        self.value = max(2 * self.value, min(needed, ceiling))
        return False

    def retreat(self) -> None:
        """After an epoch that lost ground, or a subproblem that failed: raise M, and keep it up for a while."""
        self.value *= 10 * self.fall
        self.floor = self.value / self.fall

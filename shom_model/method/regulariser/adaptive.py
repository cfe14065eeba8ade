"""Constants M found as the run goes: each batch, evaluated at the new point, shows what M it needed."""

import math

from shom_model.surrogates.family import Expansion
from shom_model.surrogates.scales import Scales

# The first M, relative to the objective's scale, and the factor by which M may fall in an epoch.
_FIRST_ORDER = (1.0, 2.0)
_BOLD = (0.3, 30.0)
"""For order 2 on a term of one linear form, where Newton's step is rarely too long."""
_CAUTIOUS = (30.0, 3.0)
"""For order 2 on other terms, such as curve fits, where one long step can land in another basin."""
_HIGHER_ORDERS = (10.0, 3.0)
"""A cubic model with a small M is not convex."""
_PROXIMAL = (1e-3, 100.0)
"""Any M gives an upper bound there, and a small one long steps."""
_LEAST_SHRINKAGE = 4.0
"""However wild the remainder, a rejection shortens the step about this many times at most."""


class AdaptiveConstant:
    """One M for all terms, in the metric's norm."""

    saved = ("value", "floor")

    def __init__(self, order: int, scales: Scales, is_proximal: bool) -> None:
        self.power = order + 1
        second = _BOLD if len(scales.form_curvatures) <= 1 else _CAUTIOUS
        start, self.fall = (
            _PROXIMAL if is_proximal else {1: _FIRST_ORDER, 2: second}.get(order, _HIGHER_ORDERS)
        )
        self.value = start * scales.objective ** (1 - self.power / 2)
        self.floor = 0.0
        self.least = 1e-100 * self.value

    def relax(self, share: float, needed: float = 0.0) -> None:
        """After a batch with this share of the terms, let M move towards what it needed."""
        self.floor /= 2**share
        wanted = min(max(needed, self.value / self.fall**share), self.value * 2**share)
        self.value = max(wanted, self.floor, self.least)

    def accepts(
        self, expansion: Expansion, share: float, spread: float, decrease: float | None, is_tiny: bool
    ) -> bool:
        """Judge the last step by the terms just evaluated at its end, and change M.

        `spread` is their regulariser for M = 1. `decrease` is what the surrogate promised, if they are all
        the terms. The step stands unless they exceed their surrogate by nearly that much or, for a part of
        the terms, by nearly their surrogate's whole curvature.
        """
        if not spread > 0:
            return expansion.is_finite
        remainder, by_slopes = expansion.remainder, expansion.remainder_slope / self.power
        if is_tiny or abs(remainder - by_slopes) <= expansion.noise:  # the values have cancelled
            remainder = by_slopes
        allowed = expansion.bend + self.value * spread
        if decrease is not None and decrease > 1e3 * expansion.noise and not is_tiny:
            allowed = decrease
        needed = remainder / spread if expansion.is_finite else math.inf
        is_rounding = is_tiny and self.power > 2 and expansion.is_finite
        if (needed - self.value) * spread <= 0.9 * allowed or is_rounding:
            # Above order 1 the remainders of different blocks mostly cancel, and following them costs epochs.
            follows = decrease is not None and not is_rounding
            self.relax(share, needed if self.power == 2 else follows * abs(needed) / 2)
            return True
        ceiling = _LEAST_SHRINKAGE ** (self.power - 1) * allowed / spread
        self.value = max(2 * self.value, min(needed, ceiling) if math.isfinite(ceiling) else 0.0)
        if self.power > 3:  # the model had a far, false minimum, which a falling M would bring back at once
            self.floor = self.value = 2 * self.value
        return False

    def retreat(self) -> None:
        """After an epoch that lost ground, or a failed subproblem: raise M, and keep it up for a while."""
        self.value *= 10 * self.fall
        self.floor = self.value / self.fall

"""Constants M found as the run goes: each batch, evaluated at the new point, shows what M it needed."""

import math

import numpy as np

from shom_model.method.regulariser.constants import Evidence
from shom_model.method.regulariser.pace import Pace
from shom_model.symbolic.evaluation.numeric import EPSILON

_RISE = 2.0
"""M rises at least this many times after a rejection, and at most this many in an epoch without one."""
_FOLLOWED_SHARE = 0.5
"""Above order 1, M keeps only this share of what the last step needed: a small excess rejects no step."""
_MOST_SHRINKAGE = 4.0
"""However wild the remainder, a rejection shortens the step about this many times at most."""
_TOLERATED_EXCESS = 0.9
"""The share of the promised decrease that a step may lose and still stand, as in a trust region."""
_TINY_STEP = 1e-7
"""Relative to x. The values at the two ends of a shorter step differ by rounding alone."""
_CLEAR_OF_NOISE = 1e3
"""A decrease counts only if it is this many times the rounding error of the objective."""
_LOST_GROUND = 1e-13
"""The relative rise of the objective over an epoch that rounding cannot explain."""
_RETREAT = 10.0
"""After a setback M rises by this factor, on top of what one epoch can take back."""
_MOST_FAILURES = 6
"""Failed subproblems in a row. M has risen by over 1e7 by then, so a larger one will not help."""
_SAFETY = 2.0
"""A constraint's M is this many times what the last step needed, since a step that breaks it is lost."""
_WILDEST_RISE = 1e3
"""The most that one broken constraint raises M by: a remainder from far away says little about near."""
_MOST_VIOLATIONS = 60
"""Steps in a row that break a constraint. M has risen by 1e18 by then, and the steps are lost in rounding."""
_LEAST_SHARE = 1e-100
"""Of the first M. At 0, no factor could raise M again."""


class AdaptiveConstant:
    """One M for all terms. With M = `unit`, a step of a natural length costs the objective's size."""

    saved = ("value", "floor", "decrease", "failures", "violations")
    adapts = True

    def __init__(self, power: int, pace: Pace, unit: float, sweep: int) -> None:
        self.power, self.fall, self.remembers, self.sweep = power, pace.fall, pace.remembers, sweep
        self.value = pace.start * unit
        self.least = _LEAST_SHARE * self.value
        self.floor = 0.0
        """Keeps M up for a while after a setback."""
        self.decrease = 0.0
        """What the last subproblem gained on its start."""
        self.failures = self.violations = 0

    def _relax(self, share: float, needed: float = 0.0) -> None:
        """After a batch with this share of the terms, let M move towards what it needed."""
        self.floor /= _RISE**share
        wanted = min(max(needed, self.value / self.fall**share), self.value * _RISE**share)
        self.value = max(wanted, self.floor, self.least)

    def _retreat(self) -> None:
        self.value *= _RETREAT * self.fall
        self.floor = self.value / self.fall

    def _accepts_if_finite(self, evidence: Evidence) -> bool:
        if evidence.expansion.is_finite:
            self._relax(evidence.share)
        else:
            self._retreat()
        return evidence.expansion.is_finite

    def accepts(self, evidence: Evidence) -> bool:
        """Judge the last step by the terms just evaluated at its end, and change M.

        The step stands unless they exceed their surrogate by nearly the decrease that it promised or, for a
        part of the terms, by nearly their surrogate's whole curvature.
        """
        expansion, regulariser, x = evidence.expansion, evidence.regulariser, evidence.x
        if regulariser is None:
            return self._accepts_if_finite(evidence)
        spread = regulariser.value(x)
        if not spread > 0:
            return expansion.is_finite
        is_tiny = bool(
            np.all(np.abs(x - regulariser.points) <= _TINY_STEP * np.abs(x) + EPSILON * evidence.reach)
        )
        remainder, by_slopes = expansion.remainder, expansion.remainder_slope / self.power
        if is_tiny or abs(remainder - by_slopes) <= expansion.noise:  # the values have cancelled
            remainder = by_slopes
        allowed = expansion.bend + self.value * spread
        if self.sweep == 1 and self.decrease > _CLEAR_OF_NOISE * expansion.noise and not is_tiny:
            allowed = self.decrease
        needed = remainder / spread if expansion.is_finite else math.inf
        is_rounding = is_tiny and self.power > 2 and expansion.is_finite
        if (needed - self.value) * spread <= _TOLERATED_EXCESS * allowed or is_rounding:
            # Above order 1 the remainders of different blocks mostly cancel, and following them costs epochs.
            follows = self.sweep == 1 and not is_rounding
            self._relax(
                evidence.share, needed if self.power == 2 else follows * _FOLLOWED_SHARE * abs(needed)
            )
            return True
        ceiling = _MOST_SHRINKAGE ** (self.power - 1) * allowed / spread
        self.value = max(_RISE * self.value, min(needed, ceiling) if math.isfinite(ceiling) else 0.0)
        if self.power > 3:  # the model had a far, false minimum, which a falling M would bring back at once
            self.floor = self.value = _RISE * self.value
        if self.remembers:
            self.floor = self.value
        return False

    def note_subproblem(self, decrease: float, has_failed: bool) -> bool:
        self.decrease, self.failures = decrease, self.failures + 1 if has_failed else 0
        if has_failed:
            self._retreat()
        return self.failures < _MOST_FAILURES

    def note_violation(self, remainder: float, spread: float) -> bool:
        needed = remainder / spread if spread > 0 and math.isfinite(remainder) else _RETREAT * self.value
        self.value = _SAFETY * min(max(needed, self.value), _WILDEST_RISE * self.value)
        self.violations += 1
        return self.violations < _MOST_VIOLATIONS

    def accepts_epoch(self, gain: float, size: float) -> bool:
        """With several blocks no single step sees the whole objective, so the epoch is the guard."""
        has_lost = self.sweep > 1 and gain < -_LOST_GROUND * size
        if has_lost:
            self._retreat()
        return not has_lost


class ConstraintConstant(AdaptiveConstant):
    """For a sum in a constraint. The constraint's true value has judged the step already."""

    def accepts(self, evidence: Evidence) -> bool:
        self.violations, expansion = 0, evidence.expansion
        spread = evidence.regulariser.value(evidence.x) if evidence.regulariser else 0.0
        if not (spread > 0 and expansion.is_finite):
            return self._accepts_if_finite(evidence)
        self._relax(evidence.share, _SAFETY * max(abs(expansion.remainder) - expansion.noise, 0.0) / spread)
        return True


class ProximalConstant(AdaptiveConstant):
    """The proximal surrogate lies above the objective for any M, so M only falls, unless a solve fails."""

    def accepts(self, evidence: Evidence) -> bool:
        return self._accepts_if_finite(evidence)

    def accepts_epoch(self, gain: float, size: float) -> bool:
        return True

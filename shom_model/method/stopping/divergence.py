"""What counts as unbounded."""

import numpy as np

from shom_model.method.result import Status
from shom_model.method.state import State
from shom_model.method.stopping.ending import Ending, Restart
from shom_model.problem.symbols import listing
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import TINY, Floats

_VARIABLE_LIMIT = 1e20
"""In a variable's own first scale. IPOPT, too, takes 1e20 for infinite. No size below 1 counts as that."""
_OBJECTIVE_FLOOR = 1e100
"""In the objective's first scale: far below any optimum, and still clear of overflow."""
_NEAR_LIMIT, _NEAR_FLOOR = 1e-6, 1e-90
"""Shares of those two. With x 1e14 and f 1e10 times their scales, rounding ends the progress early."""
_OUTGROWN = 1e8
"""A fall of the objective, in its scale, after which the scales say nothing of the point reached."""
_MOVED = 0.5
"""The relative change that makes a variable a suspect when the objective falls into a pole."""


def variable_names(state: State, chosen: np.ndarray) -> str:
    return listing(map(state.instance.layout.variable, np.flatnonzero(chosen).tolist()))


class Divergence:
    """Limits that no solution could pass. They are set at the first start, and restarts leave them."""

    saved = ("variable_limit", "objective_floor")

    def __init__(self, state: State, scales: Scales) -> None:
        self.variable_limit: Floats = np.maximum(_VARIABLE_LIMIT * (state.reach + scales.lengths), 1)
        self.objective_floor = state.value - _OBJECTIVE_FLOOR * scales.objective

    def verdict(self, state: State, scales: Scales) -> Ending | Restart | None:
        """After an epoch: whether the run has passed these limits, or outgrown its scales."""
        value = state.current_value()
        if value > state.best_value:
            return None
        if np.any(np.abs(state.x) >= self.variable_limit) or value <= self.objective_floor:
            return self.unbounded(state)
        return None if value > state.first_value - _OUTGROWN * scales.objective else Restart(state.x, value)

    def is_near(self, state: State) -> bool:
        is_far_out = np.max(np.abs(state.x) / self.variable_limit) > _NEAR_LIMIT
        return bool(is_far_out and state.value < _NEAR_FLOOR * self.objective_floor)

    def unbounded(self, state: State) -> Ending:
        grown = np.abs(state.x) / self.variable_limit
        moved = np.abs(state.x - state.first) >= _MOVED * np.maximum(np.abs(state.first), TINY)
        is_pole = grown.max() < _NEAR_LIMIT and moved.any()
        culprits = moved if is_pole else grown >= _NEAR_LIMIT * grown.max()
        change = "rises" if state.instance.sign < 0 else "falls"
        return Ending(
            Status.UNBOUNDED,
            f"The objective {change} without end along {variable_names(state, culprits)}. "
            "Add bounds, a constraint or a penalty, or check the sign of the objective.",
        )

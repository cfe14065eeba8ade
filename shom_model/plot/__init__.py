"""`shom.plot`: pictures of the method at work. Each draws on `ax`, or on new axes, and returns the axes.

`convergence` takes results, and `surrogates` and `taylor_error` take a problem. The others need every step
of a run, which `observe` records.
"""

from shom_model.plot.observation import Observation, observe
from shom_model.plot.paths import animation, iterates
from shom_model.plot.rates import convergence, descent, local_order, lyapunov
from shom_model.plot.terms import surrogates, taylor_error

__all__ = [
    "Observation",
    "animation",
    "convergence",
    "descent",
    "iterates",
    "local_order",
    "lyapunov",
    "observe",
    "surrogates",
    "taylor_error",
]

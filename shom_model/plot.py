"""`shom.plot`: pictures of the method at work. Each draws on `ax`, or on new axes, and returns the axes.

`convergence` takes results, and `surrogates` and `taylor_error` take a problem. The others need every step
of a run, which `observe` records.
"""

from shom_model.report.observation import Observation, observe
from shom_model.report.plot_paths import animation, iterates
from shom_model.report.plot_rates import convergence, descent, local_order, lyapunov
from shom_model.report.plot_terms import surrogates, taylor_error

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

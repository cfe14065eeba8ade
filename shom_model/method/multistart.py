"""Restarts, for problems with several local solutions."""

import warnings
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shom_model.errors import ConvergenceWarning, ModelError, OptionError, require_whole
from shom_model.method.planning.options import DEFAULT_TOL, refuse_unknown
from shom_model.method.result import Result
from shom_model.method.solve import steps
from shom_model.method.starting.starter import start_point
from shom_model.problem.problem import Problem, instance_of
from shom_model.surrogates.scales import known_lengths
from shom_model.symbolic.evaluation.numeric import Floats

_ZERO_SIZE = 1e-2
"""Two solutions near zero are compared on this share of the starts' size, having none of their own."""
_SPREAD = 2.0
"""The standard deviation of a random start, in its variable's size: wide enough to reach either sign."""


class LocalSolution(NamedTuple):
    result: Result
    times_found: int


def _random_starts(problem: Problem, count: int, seed: int, centre: Any) -> Floats:
    """A Latin hypercube: over each closed range, and else normal around `centre`, on its scale."""
    from scipy import special
    from scipy.stats import qmc

    instance = instance_of(problem)
    lower, upper = instance.lower, instance.upper
    x = np.clip(start_point(instance, centre), lower, upper)
    shares = qmc.LatinHypercube(instance.size, rng=seed).random(count)
    points = x + _SPREAD * np.nan_to_num(known_lengths(instance, x), nan=1.0) * special.ndtri(shares)
    with np.errstate(invalid="ignore"):
        points = np.where(
            points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points)
        )
        points = np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), points)
    return points if centre is None else np.vstack([x, points[1:]])


def _solve_from(problem: Problem, options: dict[str, Any], start: Floats) -> Result | ModelError:
    # Not `solve`: its warning cannot be silenced safely in a thread, and it would swallow Ctrl-C.
    run = steps(problem, start, **options)
    try:
        for step in run:
            last = step
    except ModelError as error:  # this start is outside the formula's domain
        return error
    return last.result()


def multistart(
    problem: Problem, starts: Any = 20, seed: int = 0, executor: Executor | None = None, **options: Any
) -> list[LocalSolution]:
    """Solve from many starts. Returns each distinct local solution, best first, as (result, times_found).

    Args:
        problem: What to solve.
        starts: How many random starts to draw, or the starts themselves.
        seed: For the starts and for each run.
        executor: Any `concurrent.futures` executor, to run in parallel.
        options: As for `solve`. `x0` is the first start, and the centre and scale of the random ones.

    Runs that do not converge are left out. If none does, the best one is returned, with a warning.
    """
    instance = instance_of(problem)
    require_whole("seed", seed, 0)
    refuse_unknown(options)
    if options.get("checkpoint") is not None:
        raise OptionError("A `checkpoint` holds one run, so `multistart` cannot take one.")
    centre = options.pop("x0", None)
    if np.isscalar(starts) or not len(starts):
        require_whole("starts", starts, 1)
        points = _random_starts(problem, starts, seed, centre)
    else:
        points = np.array([start_point(instance, start, "A start") for start in starts])
    task = partial(_solve_from, problem, {"seed": seed, "progress": False, **options})
    outcomes = list((executor.map if executor else map)(task, points))
    results = sorted(
        (r for r in outcomes if isinstance(r, Result)), key=lambda r: instance.sign * r.objective
    )
    if not results:
        raise next(error for error in outcomes if isinstance(error, ModelError))
    converged = [result for result in results if result.success]
    if not converged:
        warnings.warn(
            f"None of the {len(points)} starts converged. {results[0].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
        return [LocalSolution(results[0], 1)]
    closeness = np.sqrt(options.get("tol", DEFAULT_TOL))
    spans = _ZERO_SIZE * np.abs(points).max(axis=0)
    found: list[LocalSolution] = []
    for result in converged:
        same = (
            np.all(np.abs(result.x - known.x) <= closeness * (np.abs(known.x) + spans)) for known, _ in found
        )
        place = next((k for k, is_same in enumerate(same) if is_same), None)
        if place is None:
            found.append(LocalSolution(result, 1))
        else:
            found[place] = LocalSolution(found[place].result, found[place].times_found + 1)
    return found

"""The public ways to run the method."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, ParamSpec

from numpy.typing import ArrayLike

from shom_model.errors import ConvergenceWarning
from shom_model.method.loop import Run
from shom_model.method.planning.options import DEFAULT_TOL, Options, refuse_unknown
from shom_model.method.planning.plan import make_plan
from shom_model.method.progress import is_watched, with_progress
from shom_model.method.result import Result, Status
from shom_model.method.starting.starter import start_point
from shom_model.method.step import Step
from shom_model.problem.problem import Problem, instance_of

Arguments = ParamSpec("Arguments")
_PROGRESS_DELAY = 0.5
"""Seconds before a bar that nobody asked for appears, so that short runs show none."""


def steps(
    problem: Problem,
    x0: ArrayLike | Mapping[Any, Any] | Result | None = None,
    *,
    order: int = 2,
    constants: Literal["adaptive", "certified", "convex"] | ArrayLike = "adaptive",
    sampling: Literal["cyclic", "shuffle", "uniform"] = "cyclic",
    batch_size: int | None = None,
    metric: Literal["auto", "identity"] | ArrayLike = "auto",
    surrogate: Literal["auto", "taylor", "residual", "bounded", "proximal"] = "auto",
    solver: Literal["ipopt", "newton", "admm"] | Any = "ipopt",
    tol: float = DEFAULT_TOL,
    max_epochs: float = 3000,
    max_time: float | None = None,
    seed: int = 0,
    callback: Callable[[Step], bool | None] | None = None,
    progress: bool | None = None,
    ipopt_options: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Iterator[Step]:
    """The method as an iterator of its steps. The last one's `result()` says how the run ended.

    Args:
        problem: What to solve.
        x0: The start: a sequence, a dict keyed by variables, or an earlier result. By default zero,
            or 1 for a symbol made positive. An infeasible start is made feasible.
        order: The order p of the Taylor polynomials; the regulariser has the power p + 1.
        constants: The regulariser's M. "adaptive" finds it as the run goes; "certified" is the proven
            Lipschitz bound; "convex" is p times that. One number or N numbers are used as they are.
        sampling: "cyclic" and "shuffle" visit the fixed blocks of a random partition, in a fixed or a new
            order each epoch. "uniform" draws a new subset each step.
        batch_size: The terms renewed in a step, from 1 to N. By default chosen from the problem's size.
        metric: The matrix B of the regulariser's norm. "auto" follows the data and the units; with
            numbers as `constants` it is the identity.
        surrogate: "taylor", the paper's; "residual", which expands the residual r of each square r² and
            keeps the square; "bounded", for odd orders, with a derived form in place of the norm; or
            "proximal", which keeps each term as it is and so allows nonsmooth ones. "auto" is "residual"
            for the sums where that helps, and "taylor" for the others.
        solver: For the subproblems. "newton" and "admm" take smooth problems, free or on a sphere. A Pyomo
            solver object is given the algebraic model.
        tol: The bound on the relative KKT residual, and on Newton's step relative to each variable.
        max_epochs: The limit on evaluations of derivatives, in passes over the data.
        max_time: The limit in seconds, looked at after each step and each iteration of IPOPT.
        seed: The same seed gives the same iterates.
        callback: Called with each step. Returning True stops the run.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
        ipopt_options: Passed on to IPOPT.
        checkpoint: A file to which the run saves its state, and from which it resumes if the file exists.
    """
    options = Options(
        order=order,
        constants=constants,
        sampling=sampling,
        batch_size=batch_size,
        metric=metric,
        surrogate=surrogate,
        solver=solver,
        tol=tol,
        max_epochs=max_epochs,
        max_time=max_time,
        seed=seed,
        callback=callback,
        progress=progress,
        ipopt_options=ipopt_options,
        checkpoint=checkpoint,
    )
    instance = instance_of(problem)
    start = start_point(instance, x0)
    run = iter(Run(make_plan(instance, options), start))
    return (
        with_progress(run, 0.0 if progress else _PROGRESS_DELAY)
        if progress or (progress is None and is_watched())
        else run
    )


def _run_to_end(iterate: Callable[Arguments, Iterator[Step]]) -> Callable[Arguments, Result]:
    """Give `solve` the very arguments of `steps`, for help() and for type checkers, without a second copy."""

    def solve(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        """Run the method to its end. Ctrl-C returns the best point so far; an end without success warns."""
        refuse_unknown(options)
        last = None
        try:
            for step in iterate(*arguments, **options):
                last = step
        except KeyboardInterrupt:
            if last is None:
                raise
        assert last is not None
        result = last.result()
        if result.status not in (Status.CONVERGED, Status.STOPPED):
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
        return result

    solve.__qualname__ = "solve"
    solve.__doc__ = f"{solve.__doc__}\n{(iterate.__doc__ or '').partition(chr(10))[2]}"
    solve.__signature__ = inspect.signature(iterate).replace(return_annotation=Result)  # type: ignore[attr-defined]
    return solve


solve = _run_to_end(steps)


def to_pyomo(problem: Problem) -> Any:
    """The whole problem as an algebraic Pyomo model, with the variable `x` and the constraints `rows`.

    Each kink of a nonsmooth part becomes an entry of the variable `u`, with rows after the user's own.
    """
    from shom_model.subproblem.algebraic import problem_model

    return problem_model(instance_of(problem))

"""How good a fit is: the standard errors, and the figures that a regression table comes with."""

from dataclasses import dataclass, field, replace

import numpy as np

from shom_model.cli.solving import Job, Outcome, Solver
from shom_model.errors import DataError, ModelError, ShomError
from shom_model.inference.applicability import is_least_squares
from shom_model.inference.statistics import Statistics, statistics
from shom_model.problem.problem import instance_of
from shom_model.proof.statement import Proof
from shom_model.proof.verify import verify

_UNASKED_UP_TO = 1000
"""Variables. Beyond, the dense covariance can cost more than the fit, so it takes --errors."""


@dataclass(frozen=True)
class Assessment:
    statistics: Statistics | None = None
    figures: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    """Why there are no errors, if that needs saying."""
    proofs: tuple[Proof, ...] = ()
    """With --verify, one for each result."""


def assess(job: Job, outcome: Outcome, kind: str | None) -> Assessment:
    """`kind` is that of --errors. A fit is never lost for want of errors: the reason takes their place."""
    if kind == "none" or (kind is None and (job.problem is None or job.table is None)):
        return Assessment()
    if job.problem is None:
        return Assessment(reason=f"{job.model.name} makes its own solves, so it has no standard errors.")
    found, reason = None, ""
    if kind is None and len(outcome.names) > _UNASKED_UP_TO:
        reason = (
            f"With over {_UNASKED_UP_TO:,} variables, standard errors are computed only with --errors auto."
        )
    else:
        try:
            found = statistics(job.problem, outcome.results[0], None if kind == "auto" else kind)
            found = replace(found, names=tuple(outcome.names))
        except ShomError as error:
            reason = str(error).replace('kind="sandwich"', "--errors sandwich")
        except MemoryError:
            reason = "There is not enough memory for standard errors."
    return Assessment(found, _figures(job, outcome, found), reason)


def proofs(job: Job, outcome: Outcome, solver: Solver) -> tuple[Proof, ...]:
    problems = dict(solver.solved)
    if not all(result in problems for result in outcome.results):
        raise ModelError(
            f"--verify needs run in {job.model.name} to return results of the `solve` that it gets."
        )
    return tuple(verify(problems[result], result) for result in outcome.results)


def _figures(job: Job, outcome: Outcome, found: Statistics | None) -> dict[str, float]:
    table, figures = job.table, {}
    if table is None or not outcome.report or not outcome.verdict.success:
        return {}
    weights = np.ones(len(table)) if job.weights is None else table.numbers(job.weights)
    if job.model.has("log_likelihood"):
        total = _weighted(weights, job.model.call("log_likelihood", table, outcome.report), job.model.name)
        figures["log_likelihood"] = total
        if found is not None:
            figures["aic"] = 2 * found.parameter_count - 2 * total
    elif (
        job.target and job.model.has("predict") and job.problem and is_least_squares(instance_of(job.problem))
    ):
        predicted = job.model.call("predict", table, outcome.report)
        try:
            values = table.numbers(job.target)
        except DataError:  # labels
            return {}
        # Without an intercept, R and statsmodels measure the variation about 0.
        centre = np.average(values, weights=weights) if job.settings.get("intercept", True) else 0.0
        if isinstance(predicted, np.ndarray) and (variation := weights @ (values - centre) ** 2):
            figures["r_squared"] = (
                1 - _weighted(weights, (values - predicted) ** 2, job.model.name) / variation
            )
    return figures


def _weighted(weights: np.ndarray, values: np.ndarray, model: str) -> float:
    if np.shape(values) != weights.shape:
        raise ModelError(f"predict and log_likelihood in {model} must return one number a row.")
    return float(weights[weights > 0] @ np.asarray(values)[weights > 0])

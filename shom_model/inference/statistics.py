"""The public `statistics`: standard errors, intervals and the regression table of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from shom_model.errors import OptionError
from shom_model.inference import applicability
from shom_model.inference.applicability import KINDS
from shom_model.inference.covariance import Covariance, covariance, on_bounds
from shom_model.method.result import Result, active_rows
from shom_model.notation.prose import in_prose
from shom_model.problem.expression import evaluated
from shom_model.problem.instance import Instance
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.symbols import listing
from shom_model.symbolic.evaluation.numeric import Floats

UNIDENTIFIED, ON_A_BOUND, CONSTRAINED = "not identified", "on a bound", "fixed by constraints"
_SHOWN_ROWS = 60
_IDLE_PENALTY = 1e-12
"""A penalty that pulls with less than this share of the objective only chooses among equal fits."""


class Estimate(NamedTuple):
    """Numbers, or arrays of one shape."""

    value: Any
    standard_error: Any


@dataclass(frozen=True, eq=False)
class Statistics:
    """How far the solution would move with other data of the same kind. Arrays are in the order of x."""

    kind: str
    """One of "least_squares", "likelihood" and "sandwich"."""
    names: tuple[str, ...]
    """The name of each variable."""
    marks: tuple[str, ...]
    """For each variable: "", "not identified", "on a bound" or "fixed by constraints"."""
    parameter_count: float
    """The free directions that the data determine. Under a penalty, their effective number."""
    degrees_of_freedom: float
    """Those of Student's t for least squares: observations less parameters. Infinite for the other kinds."""
    residual_error: float | None
    """s, for least squares."""
    _result: Result = field(repr=False)
    _instance: Instance = field(repr=False)
    _covariance: Covariance = field(repr=False)

    @property
    def standard_errors(self) -> Floats:
        """Infinite for what is not identified, and NaN for what a bound or the constraints hold."""
        found = self._covariance
        errors = np.where(found.flat.any(axis=1), np.inf, np.linalg.norm(found.factor, axis=1))
        return np.where(found.is_held, np.nan, errors)

    @property
    def covariance(self) -> Floats:
        """A held variable has zeros. One that is not identified has an infinite variance, and else NaN."""
        factor, unknown = self._covariance.factor, np.flatnonzero(self._covariance.flat.any(axis=1))
        matrix = factor @ factor.T
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    @property
    def notes(self) -> tuple[str, ...]:
        """What the errors leave out or take for granted."""
        instance, notes = self._instance, []

        def marked(*marks: str) -> str:
            return listing(
                (name for name, mark in zip(self.names, self.marks, strict=True) if mark in marks), 12
            )

        if names := marked(UNIDENTIFIED):
            notes.append(
                f"The data do not determine {names}: other values fit as well. Fix or remove "
                f"{self._covariance.flat.shape[1]} of them."
            )
        if names := marked(ON_A_BOUND, CONSTRAINED):
            notes.append(f"The errors take the value of {names} as given, since a limit holds it.")
        if active_rows(self._result):
            notes.append("The errors assume that the active constraints stay active.")
        pulls = instance.penalty.at(self._result.x).gradient(np.ones(1)) * self._result.x
        if np.abs(pulls).sum() > _IDLE_PENALTY * abs(self._result.objective):
            notes.append("A penalty biases the estimates. The errors, p-values and intervals leave that out.")
        if len(instance.objective_terms) > 1:
            scatter = ", and their factors for inverse variances" * (self.kind == "least_squares")
            notes.append(f"The rows of the different sums are taken to be independent{scatter}.")
        return tuple(notes)

    def intervals(self, level: float = 0.95) -> Floats:
        """A row (lower, upper) for each variable: the estimate ± a quantile times its standard error."""
        if not (isinstance(level, Real) and 0 < level < 1):
            raise OptionError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
        reach = special.stdtrit(self.degrees_of_freedom, (1 + level) / 2) * self.standard_errors
        return np.column_stack([self._result.x - reach, self._result.x + reach])

    def evaluate(self, expression: Any, data: Any = None) -> Estimate:
        """As `result.evaluate`, but a pair (value, standard_error), with the error by the delta method."""
        instance = self._instance
        found = instance.declaration, instance.parameters, self._result.x
        return Estimate(*evaluated(*found, expression, data, self._covariance.errors))

    def _columns(self, level: float) -> dict[str, Any]:
        x, errors, (lower, upper) = self._result.x, self.standard_errors, self.intervals(level).T
        with np.errstate(all="ignore"):
            ratios = np.where(np.isfinite(errors), x / errors, np.nan)
        return {
            "estimate": x,
            "standard_error": errors,
            "t" if self.kind == "least_squares" else "z": ratios,
            "p_value": 2 * special.stdtr(self.degrees_of_freedom, -np.abs(ratios)),
            "lower": lower,
            "upper": upper,
        }

    def table(self, level: float = 0.95) -> Any:
        """A pandas DataFrame with a row for each variable. The p-value is for the hypothesis that it is 0."""
        import pandas

        return pandas.DataFrame(self._columns(level) | {"mark": self.marks}, index=self.names)

    def __repr__(self) -> str:
        columns = self._columns(0.95)
        rows = [["", "estimate", "std. error", list(columns)[2], "p-value", "95% from", "to"]]
        for k, name in enumerate(self.names[:_SHOWN_ROWS]):
            cells = zip(columns.values(), (".8g", ".5g", ".2f", ".2g", ".5g", ".5g"), strict=True)
            rows.append([name, *("" if np.isnan(c[k]) else format(c[k] + 0.0, form) for c, form in cells)])
        title = f"Standard errors: {self.kind.replace('_', ' ')}"
        if self.residual_error is not None:
            title += f"; residual error {self.residual_error:.6g}"
            title += f" on {self.degrees_of_freedom:.10g} degrees of freedom"
        more = [f"  … and {len(self.names) - _SHOWN_ROWS:,} more"] * (len(self.names) > _SHOWN_ROWS)
        return "\n".join([title, *_aligned(rows, ["", *self.marks]), *more, *self.notes])


def _aligned(rows: list[list[str]], marks: Sequence[str]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths), mark]).rstrip()
        for row, mark in zip(rows, marks, strict=False)
    ]


def statistics(problem: Problem, result: Result, kind: str | None = None) -> Statistics:
    """Standard errors of a converged fit, whose rows are independent observations.

    Args:
        kind: "least_squares" is s² (JᵀJ)⁻¹, and the default for a sum of squares. "likelihood" is H⁻¹, for a
            term that is a row's negative log-likelihood, and the default if the problem says that it is.
            "sandwich" is H⁻¹ (Σ ∇f_i ∇f_iᵀ) H⁻¹, which holds for any smooth term, and the default otherwise.

    Raises:
        ModelError: With the reason, if the errors do not apply, as under an ℓ1 penalty.
    """
    instance = instance_of(problem)
    if kind is not None and kind not in KINDS:
        raise OptionError(f"`kind` must be one of {', '.join(KINDS)}; not {kind!r}.")
    applicability.refuse_unless_solution(instance, result)
    applicability.refuse_what_has_no_errors(instance, list(active_rows(result)))
    parts = applicability.objective_parts(instance)
    squares = [applicability.squares_of(part) for part in parts]
    usual = "least_squares" if all(squares) else "sandwich"
    kind = kind or ("likelihood" if instance.declaration.is_likelihood else usual)
    for part in (part for part, own in zip(parts, squares, strict=True) if own is None):
        if kind == "least_squares":
            raise OptionError(
                f"The term {in_prose(part.declaration.written_terms[0])} is no sum of squared residuals. "
                'Use kind="sandwich", which holds for any smooth term.'
            )
        applicability.refuse_kinked_term(part)
    unit = applicability.likelihood_unit(instance) if kind == "likelihood" else None
    found = covariance(parts, squares if kind == "least_squares" else [None] * len(parts), result, unit)

    freedom, residual_error = np.inf, None
    if kind == "least_squares":
        # The ½ of r²/2 is no part of the residual.
        number = abs(float(parts[0].declaration.formula.normal_terms[0].as_coeff_Mul()[0]))
        freedom = found.degrees_of_freedom
        residual_error = (
            found.residual_sum / (number * applicability.weight_unit(parts[0])) / freedom
        ) ** 0.5
    conditions = [on_bounds(instance, result), found.is_held, found.flat.any(axis=1)]
    marks = np.select(conditions, [ON_A_BOUND, CONSTRAINED, UNIDENTIFIED], "").tolist()
    names = tuple(map(str, problem.variables))
    counts = found.parameter_count, freedom
    return Statistics(kind, names, tuple(marks), *counts, residual_error, result, instance, found)

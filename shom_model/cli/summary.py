"""A result for people to read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from shom_model.cli.arguments import with_flags
from shom_model.cli.assessment import Assessment
from shom_model.cli.record import leading, plain
from shom_model.cli.solving import Job, Outcome
from shom_model.table import Table

_MOST_LINES, _MOST_ENTRIES = 30, 12
_FIGURES = {"r_squared": "R²", "log_likelihood": "log-likelihood", "aic": "AIC"}


def printable(text: str) -> str:
    """On one line, and without the control characters that a file's names could hold."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def aligned(rows: list[list[str]], indent: str = "  ") -> list[str]:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _shown(value: Any) -> str:
    if isinstance(value, Table):
        return f"({len(value)} rows of {len(value.columns)}; save them with --output)"
    if isinstance(value, np.ndarray) and (value.ndim > 1 or value.size > _MOST_ENTRIES):
        return f"({' x '.join(map(str, value.shape))} values)"
    if isinstance(value, float):
        return f"{value + 0.0:.8g}"
    value = plain(value)
    if isinstance(value, list):
        return ", ".join([*map(_shown, value[:_MOST_ENTRIES]), *["..."] * (len(value) > _MOST_ENTRIES)])
    return str(value)


def _report(report: Mapping[str, Any]) -> list[str]:
    lists = {name: value for name, value in report.items() if isinstance(value, Mapping)}
    lines = aligned(
        [[str(name).replace("_", " "), _shown(v)] for name, v in report.items() if name not in lists]
    )
    for name, entries in lists.items():
        rows = [[str(key), _shown(entries[key])] for key in list(entries)[:_MOST_LINES]]
        lines += [f"  {printable(str(name).replace('_', ' '))}", *aligned(rows, "    ")]
        if len(entries) > _MOST_LINES:
            lines.append(f"    ... and {len(entries) - _MOST_LINES} more; --output saves them all")
    return lines


def _comparison(outcomes: list[Outcome]) -> list[str]:
    rows = [["order", "status", "objective", "epochs", "steps", "seconds"]]
    for outcome in outcomes:
        results = outcome.results
        work = [f"{sum(r.epochs for r in results):.4g}", str(sum(r.iterations for r in results))]
        objective = f"{results[0].objective:.12g}"
        rows.append([str(outcome.order), outcome.verdict.status, objective, *work, f"{outcome.seconds:.2f}"])
    return aligned(rows)


def _setting(value: Any) -> str:
    return "auto" if value is None else str(value).lower() if isinstance(value, bool) else _shown(value)


def _assumed(job: Job, options: Mapping[str, Any]) -> list[str]:
    """All that decided the fit, whether the user chose it or not."""
    levels = {} if job.table is None else job.table.levels
    settings = {name: value for name, value in job.settings.items() if name != "target"}
    rows: list[list[Any]] = [["target", job.target], ["weights", job.weights], ["rows used", job.rows]]
    rows += [["baseline", f"{name} = {labels[0]}"] for name, labels in levels.items()]
    for title, values in (("settings", settings), ("options", options)):
        rows.append([title, ", ".join(f"{name}={_setting(value)}" for name, value in values.items())])
    return aligned([[str(title), str(text)] for title, text in rows if text])


def _is_listed(name: str, value: Any, names: list[str]) -> bool:
    """Whether an entry of the report only repeats the table of estimates."""
    if isinstance(value, Mapping):
        return name in ("coefficients", "parameters") and set(value) <= set(names)
    return name in names


def summary(job: Job, outcomes: list[Outcome], assessment: Assessment, options: Mapping[str, Any]) -> str:
    outcome = leading(outcomes)
    data = "" if job.table is None else f" on {job.table.source} ({len(job.table)} rows)"
    lines = [printable(f"{job.model.name}{data}, order {outcome.order}"), *_assumed(job, options)]
    head, *facts = repr(outcome.verdict).split("\n")
    if len(outcome.results) > 1:
        rows = [
            [str(k + 1), result.status, f"{result.objective:.12g}", f"{result.epochs:.4g}"]
            for k, result in enumerate(outcome.results)
        ]
        facts = aligned([["result", "status", "objective", "epochs"], *rows])
    lines += [printable(with_flags(head)), *map(printable, facts)]
    report = outcome.report
    if (found := assessment.statistics) is not None:
        report = {name: value for name, value in report.items() if not _is_listed(name, value, outcome.names)}
    elif not report and len(outcome.names) > 6:  # the result's own lines cut a long vector short
        report = {"variables": dict(zip(outcome.names, outcome.results[0].x, strict=True))}
    if report := {**report, **{_FIGURES[name]: value for name, value in assessment.figures.items()}}:
        lines += ["", *_report(report)]
    if found is not None:
        lines += ["", str(replace(found, names=tuple(map(printable, found.names))))]
    elif assessment.reason:
        lines += ["", printable(assessment.reason)]
    for proof in assessment.proofs:
        lines += ["", *map(printable, repr(proof).split("\n") if proof.holds else [proof.message])]
    if len(outcomes) > 1:
        lines += ["", *_comparison(outcomes)]
    return "\n".join(lines) + "\n"

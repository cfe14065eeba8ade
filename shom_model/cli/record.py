"""A result as JSON, CSV or npz. The JSON is a stored format: to change a key takes a new version."""

import csv
import io
import json
import math
import unicodedata
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.cli.arguments import with_flags
from shom_model.cli.assessment import Assessment
from shom_model.cli.solving import Job, Outcome
from shom_model.errors import DataError
from shom_model.files.cells import is_number
from shom_model.method.result import Result
from shom_model.table import Table

FORMAT, VERSION = "shom-result", 1


def leading(outcomes: list[Outcome]) -> Outcome:
    """The one that stands for several orders: the first that converged, or else the first."""
    return max(outcomes, key=lambda outcome: outcome.verdict.success)


def plain(value: Any) -> Any:
    """In JSON's own types. It has no NaN or infinity, so those become null."""
    if isinstance(value, Mapping | Table):
        return {str(name): plain(value[name]) for name in value}
    if sparse.issparse(value):
        value = value.toarray()
    if hasattr(value, "tolist") and not isinstance(value, np.longdouble):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or isinstance(value, int | str):
        return value
    try:
        return float(value) if math.isfinite(value) else None
    except TypeError:
        return str(value)


def _facts(result: Result) -> dict[str, Any]:
    names = ["status", "success", "message", "objective", "x", "multipliers", "bound_multipliers"]
    names += ["kkt_residual", "epochs", "value_passes", "iterations", "certified"]
    return {name: getattr(result, name) for name in names} | {"message": with_flags(result.message)}


def _run(outcome: Outcome) -> dict[str, Any]:
    verdict = _facts(outcome.verdict)
    facts = _facts(outcome.results[0]) | {name: verdict[name] for name in ("status", "success", "message")}
    facts |= {"order": outcome.order, "seconds": outcome.seconds}
    return facts | ({"results": list(map(_facts, outcome.results))} if len(outcome.results) > 1 else {})


def _data_used(job: Job) -> dict[str, Any]:
    if job.table is None or job.rows is None:
        return {}
    gaps = {name: len(rows) for name, rows in job.rows.gaps.items()}
    rows = {"used": len(job.table), "left_out": job.rows.in_file - len(job.table), "gaps": gaps}
    return {"target": job.target, "weights": job.weights, "rows": rows, "levels": job.table.levels}


def _errors(outcome: Outcome, assessment: Assessment) -> np.ndarray:
    found = assessment.statistics
    return np.full(len(outcome.names), np.nan) if found is None else found.standard_errors


def _statistics(assessment: Assessment) -> dict[str, Any]:
    found = assessment.statistics
    if found is None:
        return {"kind": None, **assessment.figures, "notes": [assessment.reason] * bool(assessment.reason)}
    names = ["kind", "marks", "parameter_count", "degrees_of_freedom", "residual_error", "notes"]
    return (
        {name: getattr(found, name) for name in names} | assessment.figures | {"intervals": found.intervals()}
    )


def _proofs(assessment: Assessment) -> dict[str, Any]:
    names = ["holds", "is_global", "message", "distance", "objective", "lower", "upper"]
    found = [{name: getattr(proof, name) for name in names} for proof in assessment.proofs]
    return ({"proof": found[0]} if found else {}) | ({"proofs": found} if len(found) > 1 else {})


def as_json(job: Job, outcomes: list[Outcome], assessment: Assessment) -> str:
    outcome = leading(outcomes)
    record = {
        "format": FORMAT,
        "version": VERSION,
        **_run(outcome),
        "variables": outcome.variables,
        "names": outcome.names,
        "standard_errors": _errors(outcome, assessment),
        "statistics": _statistics(assessment),
        **_proofs(assessment),
        "report": outcome.report,
        **({"runs": list(map(_run, outcomes))} if len(outcomes) > 1 else {}),
        "model": job.model.name,
        "settings": job.model.settings,
        "data": None if job.table is None else job.table.source,
        **_data_used(job),
        "settings_in_force": job.settings,
        "written_by": f"shom-model {version('shom-model')}",
    }
    return json_text(record)


def json_text(record: Mapping[str, Any]) -> str:
    return json.dumps(plain(record), allow_nan=False) + "\n"


def stored(path: Path) -> dict[str, Any]:
    """A result that `as_json` wrote."""
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    except (ValueError, RecursionError):
        record = None
    if (
        not isinstance(record, dict)
        or record.get("format") != FORMAT
        or not isinstance(record.get("x"), list)
    ):
        raise DataError(f"{path} is not a result of shom solve, or is damaged.")
    if record.get("version") != VERSION:
        raise DataError(f"{path} has version {record.get('version')!r}, which needs a newer shom-model.")
    return record


def stored_point(path: Path) -> list[float]:
    record = stored(path)
    if not all(isinstance(value, int | float) for value in record["x"]):
        raise DataError(f"The x in {path} is not finite, so it cannot be a start.")
    return record["x"]


def as_csv(outcome: Outcome) -> str:
    """The report's `Table` if it has one; else a line for each variable."""
    table = next((value for value in outcome.report.values() if isinstance(value, Table)), None)
    if table is None:
        return csv_text({"variable": np.array(outcome.names), "value": outcome.results[0].x})
    return csv_text({name: table[name] for name in table})


def csv_text(columns: Mapping[str, np.ndarray]) -> str:
    cells = [map(_inert, c.tolist()) if c.dtype.kind in "UO" else c.tolist() for c in columns.values()]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(_inert, columns), *zip(*cells, strict=True)])
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # the writer would leave a lone "\r" unquoted
    opening = unicodedata.normalize("NFKC", cell).lstrip()[:1]
    return f"'{cell}" if opening in ("=", "+", "-", "@") and not is_number(cell) else cell


def as_npz(outcome: Outcome, assessment: Assessment) -> bytes:
    """Arrays that load without pickle. A dict in the report gives its values, and its keys as `…_names`."""
    entries: dict[str, Any] = {}
    for name, value in outcome.report.items():
        if isinstance(value, Mapping | Table):
            values = [value[key] for key in value]
            entries[f"{name}_names"] = list(map(str, value))
            value = np.transpose(values) if isinstance(value, Table) else values
        entries[str(name)] = value
    result = outcome.results[0]
    entries |= {"status": str(outcome.verdict.status), "objective": result.objective, "x": result.x}
    entries |= {"variables": outcome.variables, "variable_names": outcome.names}
    entries["standard_errors"] = _errors(outcome, assessment)
    arrays = {name: _array(value) for name, value in entries.items()}
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    return content.getvalue()


def _array(value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:  # rows of different lengths
        array = np.asarray(None)
    return np.asarray(json.dumps(plain(value))) if array.dtype.hasobject else array

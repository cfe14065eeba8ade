"""The predictions of a stored result for new rows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shom_model.cli.models import Model
from shom_model.errors import DataError, ModelError, OptionError, ShomError
from shom_model.table import Table

_NEEDED = {"model": str, "settings": dict, "report": dict}


def stored_model(record: dict[str, Any], path: Path, own_file: str | None) -> Model:
    """The model of a result, with its settings."""
    if lacking := [key for key, kind in _NEEDED.items() if not isinstance(record.get(key), kind)]:
        raise DataError(f"{path} lacks {' and '.join(lacking)}, so it cannot predict. Fit the model again.")
    if own_file is None and record["model"].lower().endswith(".py"):
        raise OptionError(
            f"{path} comes from the model file {record['model']!r}, and a result is never allowed to run "
            "code by itself. Name that file with --model."
        )
    model = Model(own_file or record["model"])
    if not model.has("predict"):
        raise ModelError(f"{model.name} defines no predict(table, report), so it makes no predictions.")
    model.settings = record["settings"]
    return model


def stored_levels(record: dict[str, Any], path: Path) -> dict[str, list[str]]:
    """The labels of each coded column. The first results had no text columns, and have no such key."""
    levels = record.get("levels", {})
    is_sound = isinstance(levels, dict) and all(
        isinstance(labels, list) and labels and all(isinstance(label, str) for label in labels)
        for labels in levels.values()
    )
    if not is_sound:
        raise DataError(f"The levels in {path} are damaged.")
    return levels


def predictions(model: Model, table: Table, report: dict[str, Any], path: Path) -> dict[str, np.ndarray]:
    try:
        with np.errstate(all="ignore"):
            found = model.call("predict", table, report)
    except ShomError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        lack = f"lacks {error}" if isinstance(error, KeyError) else "is damaged, or is not finite"
        raise DataError(f"The report in {path} {lack}, so it cannot predict. Fit the model again.") from error
    columns = found if isinstance(found, Mapping) else {"prediction": found}
    if any(np.shape(values) != (len(table),) for values in columns.values()):
        raise ModelError(f"predict in {model.name} must return one value a row, or a dict of such columns.")
    return {str(name): _whole_if_all_are(np.asarray(values)) for name, values in columns.items()}


def _whole_if_all_are(values: np.ndarray) -> np.ndarray:
    """The classes 0 and 1 were read as floats, and would be written as 0.0 and 1.0."""
    is_whole = values.dtype.kind == "f" and np.all((np.abs(values) < 2**53) & (values == np.round(values)))
    return values.astype(int) if is_whole else values

"""Parts of a formula that the data or the parameters leave without a value, whatever x is."""

from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import DataError
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import NUMPY
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import brief
from shom_model.symbolic.split import SplitTerm, is_defined_everywhere


def _risky_parts(split: SplitTerm) -> list[sp.Expr]:
    """The largest parts without a variable that every row needs and that may be undefined."""
    parts = [value for form in split.forms for value in (form.offset, *form.scales.values())]
    seen, waiting = set(), [split.outer.expression]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            if not split.outer.depends_on(node):
                parts.append(node)
            else:
                waiting.extend(node.args[:1] if isinstance(node, Branch) else node.args)
    return [part for part in dict.fromkeys(parts) if not is_defined_everywhere(part)]


def _first_undefined(tape: Tape, batch: Batch) -> tuple[int, int, Any] | None:
    """Which output, in which row of the batch, and its value."""
    with np.errstate(all="ignore"):
        for output, values in enumerate(tape.run(NUMPY, batch.constants)):
            for row in np.flatnonzero(~np.isfinite(values)):
                return output, int(row), np.ravel(values)[row]
    return None


def _check_terms(terms: Terms) -> None:
    parts = _risky_parts(terms.split)
    if not parts:
        return
    findings = terms.everything.map(partial(_first_undefined, Tape(parts, terms.outer.constants)))
    for rows, found in zip(terms.everything.chunks, findings, strict=True):
        if found:
            output, row, value = found
            raise DataError(
                f"The term has no finite value in row {rows[row]}, whatever the variables are: "
                f"{brief(terms.split.in_user_symbols(parts[output]))} is {value} there. "
                "Change the data or the parameters, or treat that case apart with Piecewise."
            )


def _undefined_outputs(functions: Functions) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(functions.matrix @ np.zeros(functions.width) + functions.offset))


def refuse_undefined(instance: Instance) -> None:
    """Also builds the terms, the penalty and the constraints, so that their errors come before any run."""
    _check_terms(instance.terms)
    rows = instance.declaration.constraints.rows
    guilty = ["The penalty"] * len(_undefined_outputs(instance.penalty))
    guilty += [f"The constraint {rows[k]}" for k in _undefined_outputs(instance.constraints)[:1]]
    if guilty:
        raise DataError(
            f"{guilty[0]} has a coefficient that is not finite. Check the values in `parameters`."
        )

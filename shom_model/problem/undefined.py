"""Parts of a formula that the data or the parameters leave without a value, whatever x is."""

import numpy as np
import sympy as sp

from shom_model.errors import DataError
from shom_model.problem.instance import Instance
from shom_model.problem.terms import Terms
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.functions import Functions
from shom_model.symbolic.layout import brief
from shom_model.symbolic.numeric import NUMPY
from shom_model.symbolic.split import SplitTerm, is_defined_everywhere
from shom_model.symbolic.tape import Tape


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


def _check_terms(terms: Terms) -> None:
    parts = _risky_parts(terms.split)
    if not parts or terms.distributed:  # a Dask array is read only by the run
        return
    tape = Tape(parts, terms.outer.constants)
    for rows in terms.chunks(range(terms.count)):
        with np.errstate(all="ignore"):
            values = tape.run(NUMPY, terms.batch(rows).constants)
        for part, value in zip(parts, values, strict=True):
            bad = np.flatnonzero(~np.isfinite(value))
            if len(bad):
                raise DataError(
                    f"The term has no finite value in row {rows[bad[0]]}, whatever the variables are: "
                    f"{brief(terms.split.in_user_symbols(part))} is {np.ravel(value)[bad[0]]} there. "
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

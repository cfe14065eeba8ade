"""Rows on which a part of the term is infinite: kept if the term has a finite limit, and else refused."""

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from shom_model.errors import DataError
from shom_model.notation.prose import in_prose
from shom_model.problem.declaration import RowFormula
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.storage import map_pieces
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import Array
from shom_model.symbolic.split import SplitTerm, is_defined_everywhere, split

_PROBES = 24
"""Points at which a row must have no value, because of its data, before it is refused."""


def feature_arrays(formula: RowFormula) -> set[Array]:
    """The vectors of data that multiply variables. An infinite entry in one is taken for a mistake."""
    sources = {block.source for term in formula.splits for form in term.forms for block in form.scales}
    return {array for array in sources if array is not None and array.size > 1}


def _not_finite(tape: Tape, batch: Batch) -> list[bool]:
    with np.errstate(all="ignore"):
        return [not np.isfinite(values).all() for values in tape.run(NUMPY, batch.constants)]


def _has_infinity(start: int, piece: Any) -> bool:
    return bool(np.isinf(piece.data if sparse.issparse(piece) else piece).any())


def _infinite_columns(instance: Instance) -> set[Array]:
    features = feature_arrays(instance.declaration.formula)
    columns = ((array, values) for array, values in instance.data.items() if array not in features)
    return {array for array, values in columns if any(map_pieces(_has_infinity, values))}


def _arrays(term: SplitTerm, part: sp.Expr) -> set[Array]:
    """The data and parameters in a part without a variable."""
    found = (term.constants[term.outer.constants.index(name)][0] for name in part.free_symbols)
    return {array.picks[0].array if array.picks else array for array in found}


def _risky(term: SplitTerm, parts: Iterable[sp.Expr], infinite: set[Array]) -> list[sp.Expr]:
    """The parts that may not be finite, given the data that are not."""
    return [p for p in parts if not is_defined_everywhere(p) or (infinite and infinite & _arrays(term, p))]


def _with_finite_forms(instance: Instance, infinite: set[Array]) -> Instance:
    """The instance with the term split so that every infinity, such as 1/dose at dose 0, stays inside φ."""
    declaration, terms, term = instance.declaration, instance.terms, instance.terms.split
    apart = infinite.intersection(block.source for form in term.forms for block in form.scales)
    coefficients = _risky(term, (c for f in term.forms for c in (f.offset, *f.scales.values())), infinite)
    if coefficients:
        for flags in terms.everything.map(partial(_not_finite, Tape(coefficients, term.outer.constants))):
            apart.update(*(_arrays(term, part) for part in compress(coefficients, flags)))
    if not apart:
        return instance
    term = split(declaration.formula.normal_terms[0], declaration.layout, term.apart | apart)
    instance = Instance(declaration.with_split(term), instance.rows, instance.parameters)
    return _with_finite_forms(instance.about(declaration.focus), infinite)


def _data_parts(term: SplitTerm) -> list[sp.Expr]:
    """The largest parts of φ without a variable, other than plain numbers."""
    parts, seen, waiting = [], set(), [term.outer.expression]
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            if term.outer.depends_on(node):
                waiting.extend(node.args)
            elif node.free_symbols:
                parts.append(node)
    return parts


def _probes(lower: Floats, upper: Floats) -> Iterator[Floats]:
    """Points strictly inside the bounds, of many sizes, and with all sorts of signs."""
    rng = np.random.default_rng(0)
    for k in range(_PROBES):
        signs = (1.0, -1.0)[k % 2] if k < 4 else rng.choice([1.0, -1.0], len(lower))
        sizes = 10 ** rng.uniform(-1, 1, len(lower)) if k % 4 < 2 else 10 ** rng.uniform(-4, 4, len(lower))
        steps, x = np.minimum(sizes, (upper - lower) * rng.uniform(0.1, 0.9)), signs * sizes
        yield np.where(x <= lower, lower + steps, np.where(x >= upper, upper - steps, x))


@np.errstate(all="ignore")
def _first_undefined(tape: Tape, lower: Floats, upper: Floats, batch: Batch) -> tuple[int, int, Any] | None:
    """A row of the batch that its data leave without a value, an output that is to blame, and its value."""
    parts = tape.run(NUMPY, batch.constants)
    suspect = reduce(np.logical_or, (~np.isfinite(values) for values in parts)) & (batch.weights != 0)
    for x in _probes(lower, upper):
        if not suspect.any():
            break
        found = batch.outer.limit(batch.arguments(x), batch.constants, batch.fixed)
        suspect &= found.from_data & ~np.isfinite(found.value)
    if not suspect.any():
        return None
    row = int(np.argmax(suspect))
    values = np.array([np.broadcast_to(part, batch.count)[row] for part in parts])
    output = int(np.argmax(2 * np.isnan(values) + np.isinf(values)))
    return row, output, values[output]


def _check_terms(instance: Instance, infinite: set[Array]) -> None:
    terms = instance.terms
    parts = _risky(terms.split, _data_parts(terms.split), infinite)
    if not parts:
        return
    search = partial(_first_undefined, Tape(parts, terms.outer.constants), instance.lower, instance.upper)
    for rows, found in zip(terms.everything.chunks, terms.everything.map(search), strict=True):
        if found:
            row, output, value = found
            raise DataError(
                f"The term has no finite value in row {rows[row]}, whatever the variables are: "
                f"{in_prose(terms.split.in_user_symbols(parts[output]))} is {value} there. "
                "Change the data or the parameters, or treat that case apart with Piecewise."
            )


def _undefined_outputs(functions: Functions) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(functions.matrix @ np.zeros(functions.width) + functions.offset))


def defined(instance: Instance) -> Instance:
    """The instance, ready for the infinite parts of its formula, or a `DataError` if they have no limit."""
    infinite = _infinite_columns(instance)
    instance = _with_finite_forms(instance, infinite)
    _check_terms(instance, infinite)
    return instance


def refuse_undefined_coefficients(instance: Instance) -> None:
    """Also builds the penalty and the constraints, so that their errors come before any run."""
    rows = instance.declaration.constraints.rows
    guilty = ["The penalty"] * len(_undefined_outputs(instance.penalty))
    guilty += [f"The constraint {rows[k]}" for k in _undefined_outputs(instance.constraints)[:1]]
    uses = instance.reading.uses
    guilty += [instance.declaration.formulas[u.formula].name for u in uses if not np.isfinite(u.terms.weight)]
    if guilty:
        raise DataError(
            f"{guilty[0]} has a coefficient that is not finite. Check the values in `parameters`."
        )

"""What tells one run from another, in terms that outlast new versions of this package and of SymPy."""

import hashlib
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.method.planning.plan import Plan
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.storage import map_pieces
from shom_model.symbolic.evaluation.numeric import Floats, finite_or_zero

_SPREADS = (1e-3, -1e-3, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0)
"""How far from x0 the formulas are compared: near, where they are surely defined, and far."""
_SAME_VALUE, _SAME_ZERO = 1e-11, 1e-13
"""The relative difference that rounding explains in a value, and in one that cancels to zero."""


def _mixed(words: np.ndarray) -> np.ndarray:
    """A bijection of 64-bit words in which each bit affects all others, and 0 stays 0."""
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        words ^= words >> np.uint64(31)
        words *= np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _piece_hash(start: int, piece: Any) -> int:
    """A sum over the nonzero entries, each mixed with its place."""
    if sparse.issparse(piece):
        piece = piece.tocoo(copy=True)
        piece.sum_duplicates()
        entries, rows, columns = piece.data, piece.row, piece.col
    else:
        entries, (rows, columns) = piece, np.ogrid[: piece.shape[0], : piece.shape[1]]
    row_keys, column_keys = _mixed(rows.astype(np.uint64) + (start + 1)), columns.astype(np.uint64)
    words = _mixed(np.add(entries, 0.0, dtype=float).view(np.uint64))  # adding 0 turns −0 into 0
    words *= _mixed(row_keys + column_keys) | np.uint64(1)
    return int(words.sum())


def _hash(values: Any) -> str:
    """The same for the same numbers, whether dense, sparse, in a file, or in any chunks on Dask workers."""
    values = values if np.ndim(values) == 2 else np.reshape(values, (-1, 1))
    return f"{values.shape[0]}x{values.shape[1]}:{sum(map_pieces(_piece_hash, values)) % 2**64:016x}"


def _joint(*arrays: Any) -> str:
    return hashlib.sha256(" ".join(sorted(map(_hash, arrays))).encode()).hexdigest()[:16]


def description(plan: Plan, x0: Floats) -> dict[str, Any]:
    """The options that shape the iterates, and hashes of all the numbers."""
    instance, options, metric = plan.instance, plan.options, plan.options.metric
    given = [part.given for part in plan.sums if part.given is not None]
    weights = [np.asarray(rows.weights, float) for rows in instance.rows if rows.weights is not None]
    return {
        "options": {
            "order": int(options.order),
            "constants": f"numbers {_joint(*given)}" if given else options.constants_rule,
            "sampling": options.sampling,
            "batch_size": options.batch_size and int(options.batch_size),
            "metric": metric if isinstance(metric, str) else f"matrix {_joint(_as_matrix(metric))}",
            "surrogate": options.surrogate,
            "solver": options.solver_name,
            "seed": int(options.seed),
        },
        "problem": {
            "data": _joint(*(values for rows in instance.rows for values in rows.data.values())),
            "parameters": _joint(*instance.parameters.values()),
            "weights": _joint(*weights),
            "bounds": _joint(np.append(instance.lower, instance.upper)),
            "constraints": _joint(np.append(instance.row_lower, instance.row_upper)),
            "x0": _joint(x0),
        },
    }


def _as_matrix(values: Any) -> Any:
    return sparse.csr_array(values) if sparse.issparse(values) else np.array(values, dtype=float)


def _term_sums(points: Floats, batch: Batch) -> Floats:
    """Terms without a value count as 0, so that those with one still tell."""
    values = (batch.partials(x, 0)[()] for x in points)
    return np.array([batch.total(finite_or_zero(part)) for part in values])


def signature(instance: Instance, x0: Floats) -> Floats:
    """The added sums, the penalty and each constraint, as columns, at some points around x0."""
    # Irrational rotations stand in for random numbers, whose streams may change.
    shares = np.outer(np.sqrt([2, 3, 5, 6, 7, 10, 11, 13]), np.arange(1, len(x0) + 1)) % 1
    points = x0 + np.array(_SPREADS)[:, None] * (np.abs(x0) + 1) * shares
    points = np.clip(points, instance.lower, instance.upper)
    with np.errstate(all="ignore"):
        terms = sum(sum(own.everything.map(partial(_term_sums, points))) for own in instance.objective_terms)
        others = [[*instance.penalty.at(x).values, *instance.constraints.at(x).values] for x in points]
    return np.column_stack([terms, others])


def same_signature(first: Floats, second: Floats) -> bool:
    """Equal but for rounding, which may cancel a value down to nothing."""
    if first.shape != second.shape:
        return False
    typical = np.median(np.abs(np.nan_to_num(second, posinf=0, neginf=0)), axis=0)
    return np.allclose(first, second, rtol=_SAME_VALUE, atol=_SAME_ZERO * typical, equal_nan=True)

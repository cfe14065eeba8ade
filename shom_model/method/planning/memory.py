"""An estimate of a run's memory, so that one that cannot fit is refused before it starts."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from scipy import sparse

from shom_model.errors import OptionError
from shom_model.method.planning.options import Options
from shom_model.problem.rows.storage import TASKS_AT_ONCE
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.exact import ExactPart

_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_WORTH_A_LOOK = 1 << 24
"""Bytes. A run that needs less is not worth reading the system's limits for."""
_BYTES_A_NUMBER = 8
_NEWTON_COPIES, _IPOPT_COPIES = 8, 16
"""Of a subproblem's Hessian, at the peak. These and the next are measured."""
_BLOCK_COPIES, _ROW_COPIES, _ANCHOR_COPIES = 2, 3, 4
"""Of the blocks' derivatives, of the numbers kept for each row, and of the anchors."""


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _group_limits() -> Iterator[int]:
    """Those of a container or a batch job: the control group of this process, and the groups above it."""
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents) if name else ():
            yield from map(int, filter(str.isdigit, _lines(_GROUPS / controllers / folder / str(name))))


def available_memory() -> float:
    """Bytes: the tightest of the machine's, the container's and the process's limits, less what it holds."""
    fields = (line.split() for line in _lines(_PROCESS / "status"))
    held = {words[0]: 1024 * int(words[1]) for words in fields if words[2:] == ["kB"]}
    limits = [(limit, "RssAnon:") for limit in _group_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append((os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "RssAnon:"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append((resource.getrlimit(resource.RLIMIT_DATA)[0], "VmData:"))
        limits.append((resource.getrlimit(resource.RLIMIT_AS)[0], "VmSize:"))
    return min((max(limit - held.get(use, 0), 0) for limit, use in limits if limit > 0), default=math.inf)


def _needs(
    terms: Terms, exact: ExactPart, options: Options, block_entries: int | None
) -> Iterator[tuple[float, str]]:
    """How many numbers each part holds at its peak, and what to change."""
    size, order, is_bounded = terms.variable_count, options.order, options.surrogate == "bounded"
    copies = _NEWTON_COPIES if options.solver_name in ("newton", "admm") else _IPOPT_COPIES
    if terms.is_sparse and str(options.metric) == "auto" and options.constants_rule != "given":
        entries = min(terms.count * terms.row_entries**2, size**2)
        entries += exact.objective.hessian_entry_bound + exact.rows.hessian_entry_bound
        yield copies * entries, "its sparse second derivatives: use fewer variables in a row"
    elif is_bounded or options.surrogate == "residual" or (order > 1 and options.surrogate == "taylor"):
        remedy = (
            "surrogate='taylor' and " * (options.surrogate != "taylor")
            + "order=1, which is quickest with solver='newton'"
        )
        yield copies * size**2, f"its {size:,} × {size:,} matrices: use {remedy}"
        if terms.distributed:
            arriving = min(len(terms.everything.chunks), TASKS_AT_ONCE)
            yield arriving * size**2, "the Hessians of its Dask chunks: use larger chunks, or order=1"
    else:
        yield (
            copies * (exact.objective.hessian_entry_bound + exact.rows.hessian_entry_bound),
            "the second derivatives of the penalty and the constraints: avoid functions of long sums there",
        )
    if block_entries is not None:
        yield (
            _BLOCK_COPIES * block_entries,
            "the derivatives of its blocks: raise `batch_size` or lower `order`",
        )
    elif options.surrogate != "proximal":
        per_row = _ROW_COPIES * sum(len(terms.outer.derivatives(k)) for k in range(order + 1))
        per_row += _ROW_COPIES * len(terms.outer.arguments)
        # Above degree 2 a subproblem holds all the rows, which are views only of dense doubles.
        is_copied = any(
            sparse.issparse(v) or v.dtype != float for v in terms.values.values() if v.shape[1:] > (1,)
        )
        copied = terms.row_entries * (
            is_copied and (order + is_bounded > 2 or options.surrogate == "residual")
        )
        yield (
            (per_row + copied) * terms.count,
            "the derivatives of its rows: use order 1 or 2 with cyclic sampling",
        )
        batch = options.batch_size or terms.count
        anchors = terms.count / batch * (1 + math.log(batch) * (options.sampling == "uniform"))
        yield _ANCHOR_COPIES * anchors * size, "its anchors: raise `batch_size`"


def _amount(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def refuse_if_out_of_memory(
    terms: Terms, options: Options, block_entries: int | None, exact: ExactPart
) -> None:
    """`block_entries` counts the blocks' stored derivatives; None if they are stored by rows."""
    needs = list(_needs(terms, exact, options, block_entries))
    needed = _BYTES_A_NUMBER * sum(count for count, _ in needs)
    if needed > _WORTH_A_LOOK and needed > (available := available_memory()):
        raise OptionError(
            f"This run would need about {_amount(needed)} of memory, and {_amount(available)} are available. "
            f"The largest part is for {max(needs)[1]}."
        )

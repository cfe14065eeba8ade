"""An estimate of a run's memory, so that one that cannot fit is refused before it starts."""

import contextlib
import math
import os
from pathlib import Path

from shom_model.errors import OptionError
from shom_model.method.options import Options
from shom_model.problem.terms import Terms


def memory_limit() -> float:
    """Bytes: the machine's memory, or less under a container's or the process's own limit."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    return min(limit for limit in limits if limit > 0)


def refuse_if_too_large(terms: Terms, options: Options, block_entries: int | None) -> None:
    """`block_entries` counts the blocks' stored derivatives; None if they are stored by rows."""
    size, forms = terms.variable_count, len(terms.outer.arguments)
    has_hessian = options.surrogate == "bounded" or (options.order > 1 and options.surrogate == "taylor")
    copies = 8 if options.solver_name in ("newton", "admm") else 16
    needs = {
        f"its {size:,} × {size:,} matrices: use order=1 with solver='newton'": has_hessian * copies * size**2
    }
    if block_entries is not None:
        needs["the derivatives of its blocks: raise `batch_size` or lower `order`"] = block_entries
    elif options.surrogate != "proximal":
        per_row = forms + sum(len(terms.outer.derivatives(k)) for k in range(options.order + 1))
        anchors = terms.count / (options.batch_size or terms.count) * (1 + math.log(options.batch_size or 1))
        needs["the derivatives of its rows: use order 1 or 2 with cyclic sampling"] = (
            3 * per_row * terms.count
        )
        needs["its anchors: raise `batch_size`"] = 4 * int(anchors) * size
    needed, limit = 8 * sum(needs.values()), memory_limit()
    if needed > limit:
        raise OptionError(
            f"This run would need about {needed / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB are "
            f"available. Most of it is for {max(needs, key=needs.__getitem__)}."
        )

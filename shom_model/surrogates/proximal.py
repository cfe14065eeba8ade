"""The proximal surrogate: each term itself plus the regulariser, so a term needs no derivative."""

import math

import numpy as np
from scipy import sparse

from shom_model.errors import OptionError
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.polynomial import Quadratic, zero_quadratic
from shom_model.symbolic.evaluation.graph import Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import MAX_OPERATIONS


class Proximal:
    """No term is approximated: all are in the exact part, and a step only moves anchors."""

    saved = ()

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        return Expansion(x, [])

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        """There is nothing to keep."""

    def polynomial(self, centre: Floats) -> Quadratic:
        return zero_quadratic(centre)


def linear_rows(matrix: sparse.csr_array, offsets: Floats) -> list[Linear]:
    columns, entries, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    return [
        Linear({k: v for k, v in zip(columns[start:stop], entries[start:stop], strict=True) if v}, offset)
        for start, stop, offset in zip(starts[:-1], starts[1:], offsets.tolist(), strict=True)
    ]


def written_out(terms: Terms, graph: Graph) -> Linear:
    """Add every term to a graph, and return their signed mean."""
    outer = terms.outer
    tape, arithmetic = Tape([outer.expression], outer.arguments + outer.constants), graph.arithmetic
    if terms.count * (terms.row_entries / 10 + len(tape.instructions)) > MAX_OPERATIONS:
        raise OptionError(
            f"Written out one by one, the {terms.count:,} terms have over {MAX_OPERATIONS:,} operations. "
            "Use fewer rows, or a smooth term with the default surrogate."
        )
    values = []
    for batch in terms.everything.batches():
        inputs = [
            linear_rows(design.full_matrix(terms.variable_count), np.broadcast_to(design.offset, batch.count))
            for design in batch.designs
        ]
        inputs += [[Linear({}, v) for v in np.broadcast_to(c, batch.count).tolist()] for c in batch.constants]
        for weight, *row in zip(batch.weights.tolist(), *inputs, strict=True):
            values.append(tape.run(arithmetic, row)[0].times(weight) if weight else Linear())
            if not math.isfinite(values[-1].constant):
                raise OptionError(
                    f"The term of row {len(values) - 1} cannot be written out: its data make a part of it "
                    "infinite. Give `bounds` that fix the sign of each variable in that part, treat the row "
                    "apart with Piecewise, or solve with the default surrogate."
                )
    return linear_sum(values)

"""The family that holds a sum's polynomials: by blocks where those fit in memory, and else by rows."""

import numpy as np

from shom_model.errors import OptionError
from shom_model.method.planning.choice import MOST_FACTORS, can_compress
from shom_model.method.planning.memory import refuse_if_out_of_memory
from shom_model.method.planning.options import Options
from shom_model.method.sampling import Sampler
from shom_model.problem.rows.hessians import is_costly
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.blockwise import BlockwiseTaylor, ThriftyTaylor
from shom_model.surrogates.bounded import bounded_family
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.family import Family
from shom_model.surrogates.proximal import Proximal
from shom_model.surrogates.residual.blockwise import BlockwiseResidual
from shom_model.surrogates.residual.monomials import monomial_count
from shom_model.surrogates.residual.rowwise import RowwiseResidual
from shom_model.surrogates.rowwise import RowwiseTaylor
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.squares import Squares

_BLOCKWISE_ENTRIES = 1 << 25
"""With more numbers than this in the blocks' derivatives, a few numbers a row are less."""
_FEW_BLOCKS = 32
"""Up to this many blocks are stored whole at any size, since a step builds matrices that large anyway."""


def plain_family(
    terms: Terms,
    exact: ExactPart,
    options: Options,
    sampler: Sampler,
    weights: Floats | None,
    given: Floats | None,
    may_estimate: bool,
) -> Family:
    """For all surrogates but "residual". With `may_estimate`, costly Hessians may be sampled or kept."""
    order, size = options.order, terms.variable_count
    entries = sampler.sweep * size ** min(order, 2)
    taylor = options.surrogate == "taylor"
    blockwise = taylor and order <= 2 and sampler.blocks is not None and not terms.is_sparse
    blockwise &= entries <= _BLOCKWISE_ENTRIES or sampler.sweep <= _FEW_BLOCKS or bool(terms.distributed)
    refuse_if_out_of_memory(terms, options, entries if blockwise else None, exact)
    if options.surrogate == "proximal":
        return Proximal()
    if weights is not None and not taylor:
        constants = np.full(terms.count, order if options.constants_rule == "convex" else 1.0)
        return bounded_family(terms, order, weights, constants if given is None else given)
    if blockwise and order == 2 and may_estimate and is_costly(terms, sampler.batch_size):
        return ThriftyTaylor(sampler.sweep, size, is_quadratic=not terms.outer.derivatives(3))
    return BlockwiseTaylor(sampler.sweep, size, order) if blockwise else RowwiseTaylor(terms, order)


def residual_family(
    squares: Squares, terms: Terms, exact: ExactPart, options: Options, sampler: Sampler
) -> Family:
    order, size = options.order, terms.variable_count
    compresses = can_compress(terms, order)
    if terms.distributed and not (compresses and sampler.blocks):
        raise OptionError(
            "With Dask data surrogate='residual' needs few variables, a low `order`, and the sampling "
            "'cyclic' or 'shuffle', so that a block is one small matrix. Use surrogate='taylor'."
        )
    entries = sampler.sweep * monomial_count(size, order) ** 2
    has_few_blocks = sampler.sweep <= MOST_FACTORS or bool(terms.distributed)
    blockwise = compresses and sampler.blocks is not None and has_few_blocks
    refuse_if_out_of_memory(terms, options, entries if blockwise else None, exact)
    if blockwise:
        return BlockwiseResidual(squares, sampler.sweep, size, order)
    return RowwiseResidual(squares, terms, order, compresses)

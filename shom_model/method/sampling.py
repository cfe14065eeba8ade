"""Which terms each step renews. A draw depends only on the seed and on its number."""

import math

import numpy as np

from shom_model.caching import cached_property
from shom_model.problem.rows.terms import Rows, Selection, Terms, as_index
from shom_model.surrogates.family import Draw
from shom_model.symbolic.evaluation.numeric import Floats, Integers

_CHUNKS_A_BLOCK = 4
"""The least number of Dask chunks in a block. They are what the workers can evaluate side by side."""
_MOST_DASK_BLOCKS = 32
"""Each block costs a round trip to the workers and a subproblem."""
_RUNS_A_BLOCK, _LONGEST_RUN = 2048, 32
"""A block keeps this many separate runs of rows, so that it is still a fair sample of sorted data."""


def _partition(terms: Terms, batch_size: int, seed: int) -> list[Rows]:
    order: Rows = range(terms.count)
    if terms.distributed and batch_size == 0:
        chunks = terms.chunks(order)
        groups = np.array_split(
            np.arange(len(chunks)), min(max(len(chunks) // _CHUNKS_A_BLOCK, 1), _MOST_DASK_BLOCKS)
        )
        return [range(chunks[group[0]][0], chunks[group[-1]][-1] + 1) for group in groups]
    if terms.is_in_memory:
        # Large blocks take short runs of rows, which memory delivers much faster than single ones.
        run = min(max(batch_size // _RUNS_A_BLOCK, 1), _LONGEST_RUN)
        firsts = run * np.random.default_rng(seed).permutation(math.ceil(terms.count / run))
        rows = (firsts[:, None] + np.arange(run)).ravel()
        order = rows[rows < terms.count]
    blocks = [order[start : start + batch_size] for start in range(0, terms.count, batch_size)]
    return [block if isinstance(block, range) else np.sort(block) for block in blocks]


class Sampler:
    """A `batch_size` of 0 makes the blocks of whole chunks of a Dask array."""

    def __init__(self, terms: Terms, rule: str, batch_size: int, seed: int) -> None:
        self.terms, self.rule, self.batch_size, self.seed = terms, rule, batch_size, seed
        self.blocks: list[Selection] | None = None
        """The fixed blocks, which are the units; under uniform sampling the units are the terms."""
        if batch_size >= terms.count:
            self.blocks = [terms.everything]
        elif rule != "uniform":
            self.blocks = [Selection(terms, rows) for rows in _partition(terms, batch_size, seed)]
        self.sweep = len(self.blocks) if self.blocks else math.ceil(terms.count / batch_size)
        """The number of draws in an epoch."""

    def unit_sums(self, values: Floats) -> Floats:
        """A number for each term, added up over each unit."""
        return (
            np.array([values[as_index(block.rows)].sum() for block in self.blocks])
            if self.blocks
            else np.array(values)
        )

    def members(self) -> tuple[Integers, Floats]:
        """Each term's unit, and its share of that unit."""
        units = np.arange(self.terms.count)
        for k, block in enumerate(self.blocks or ()):
            units[as_index(block.rows)] = k
        totals = self.unit_sums(self.terms.shares)[units]
        return units, np.divide(self.terms.shares, totals, out=np.zeros(len(units)), where=totals > 0)

    @cached_property
    def everything(self) -> Draw:
        selections = self.blocks or [self.terms.everything]
        return Draw(np.arange(len(self.blocks) if self.blocks else self.terms.count), selections)

    def draw(self, number: int) -> Draw:
        if not self.blocks:
            generator = np.random.default_rng([self.seed, number])
            rows = np.sort(generator.choice(self.terms.count, self.batch_size, replace=False))
            return Draw(rows, [Selection(self.terms, rows)])
        sweep, block = divmod(number, self.sweep)
        if self.rule == "shuffle":
            block = int(np.random.default_rng([self.seed, sweep]).permutation(self.sweep)[block])
        return Draw(np.array([block]), [self.blocks[block]])


def drawn_rows(draw: Draw | None) -> Integers:
    sets = [selection.rows for selection in draw.selections] if draw else []
    parts = [np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows for rows in sets]
    return np.sort(np.concatenate([np.zeros(0, dtype=np.intp), *parts]))

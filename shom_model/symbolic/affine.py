"""Affine functions of the variables whose coefficients come from the data, kept in whole blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from shom_model.symbolic.layout import Array


@dataclass(frozen=True)
class Block:
    """Σ_k source[columns[k]] · x[variables[k]]; without a source, the plain sum of those variables."""

    source: Array | None
    columns: tuple[int, ...]
    variables: tuple[int, ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.columns, self.variables))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def column_index(self) -> slice | list[int]:
        return _as_index(self.columns)

    @cached_property
    def variable_index(self) -> slice | list[int]:
        return _as_index(self.variables)


def _as_index(positions: tuple[int, ...]) -> slice | list[int]:
    """A slice where possible, since slicing an array copies nothing."""
    start, stop = positions[0], positions[0] + len(positions)
    return slice(start, stop) if positions == tuple(range(start, stop)) else list(positions)


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ scale · block + offset. The scales and the offset are expressions in data and parameters."""

    scales: dict[Block, sp.Expr]
    offset: sp.Expr = sp.S.Zero

    def times(self, factor: sp.Expr) -> "Affine":
        return Affine({block: factor * scale for block, scale in self.scales.items()}, factor * self.offset)

    @cached_property
    def content(self) -> sp.Expr:
        """The factor that all scales share, chosen so that multiples of one form get one direction."""
        ordered = sorted(self.scales, key=lambda block: (block.variables[0], block.columns[:1]))
        number, symbolic = self.scales[ordered[0]].as_content_primitive()
        sign = -1 if symbolic.could_extract_minus_sign() else 1
        shared = set(sp.Mul.make_args(sign * symbolic))
        for block in ordered[1:]:
            shared &= set(sp.Mul.make_args(self.scales[block]))
        return sign * number * sp.Mul(*(factor for factor in shared if not factor.is_Number))

    @cached_property
    def direction(self) -> frozenset[tuple[Block, sp.Expr]]:
        if len(self.scales) == 1:
            return frozenset((block, sp.S.One) for block in self.scales)
        return frozenset((block, scale / self.content) for block, scale in self.scales.items())

    @property
    def multiple(self) -> sp.Expr:
        """The linear part is this multiple of `direction`."""
        return next(iter(self.scales.values())) if len(self.scales) == 1 else self.content


def affine_sum(parts: Iterable[Affine], offset: sp.Expr) -> Affine:
    scales: dict[Block, list[sp.Expr]] = {}
    offsets = [offset]
    for part in parts:
        offsets.append(part.offset)
        for block, scale in part.scales.items():
            scales.setdefault(block, []).append(scale)
    totals = {block: sp.Add(*values) for block, values in scales.items()}
    return Affine({block: scale for block, scale in totals.items() if scale != 0}, sp.Add(*offsets))

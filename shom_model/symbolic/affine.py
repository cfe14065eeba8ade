"""Affine functions of the variables whose coefficients come from the data, kept in whole blocks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from shom_model.caching import cached_property
from shom_model.symbolic.layout import Array, Gather, Layout
from shom_model.symbolic.outer import argument
from shom_model.symbolic.rewriting.rebuild import is_polynomial


@dataclass(frozen=True)
class Block:
    """Σ_k source[columns[k]] · x[variables[k]]; without a source, the plain sum of those variables."""

    source: Array | None
    columns: tuple[int, ...]
    variables: tuple[int, ...]
    gather: Gather | None = None
    """If the row chooses the variables, as for U[i, k]."""

    @cached_property
    def _hash(self) -> int:
        return hash((self.columns, self.variables))

    def __hash__(self) -> int:
        return self._hash

    def variable(self, k: int, layout: Layout) -> sp.Expr:
        """Its variable number k in the user's symbols."""
        if self.gather is None:
            return layout.variable(self.variables[k])
        return self.gather.element(self.variables[k] - self.gather.array.start)

    @property
    def sort_key(self) -> tuple[Any, ...]:
        columns = self.gather.columns if self.gather else ()
        return self.variables[0], self.columns[:1], [(c.array.name, c.position) for c in columns]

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
        ordered = sorted(self.scales, key=lambda block: block.sort_key)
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


def _representative(multiples: list[Affine], candidates: list[Affine]) -> Affine:
    """The form of which all these are multiples plus a constant, without ever dividing by data."""
    if len(multiples) == 1:
        return multiples[0]

    def simplicity(form: Affine) -> tuple[int, bool, int]:
        return sp.count_ops(form.multiple), form.offset != 0, sp.count_ops(form.offset)

    distinct = {form.multiple for form in multiples}
    for candidate in sorted(candidates, key=simplicity):
        if all(is_polynomial(multiple / candidate.multiple) for multiple in distinct):
            return candidate
    first, direction = multiples[0], dict(multiples[0].direction)
    offset = sp.expand_mul(first.offset / first.multiple)
    return Affine(
        {block: direction[block] for block in first.scales}, offset if is_polynomial(offset) else sp.S.Zero
    )


def _combination(form: Affine, others: list[Affine]) -> sp.Expr | None:
    """The form in the arguments of others that cover its blocks, as a one-hot score is in softmax."""
    left, parts, shift = dict(form.scales), [], [form.offset]
    for j, other in enumerate(others):
        if other.scales.keys() <= left.keys():
            ratios = {left[block] / scale for block, scale in other.scales.items()}
            if len(ratios) == 1 and is_polynomial(ratio := ratios.pop()):
                parts.append(ratio * argument(j))
                shift.append(-ratio * other.offset)
                for block in other.scales:
                    del left[block]
    return None if left else sp.Add(*parts, sp.expand_mul(sp.Add(*shift)))


def shared_forms(
    named: Mapping[sp.Symbol, Affine], expression: sp.Expr
) -> tuple[list[Affine], dict[sp.Expr, sp.Expr]]:
    """Few forms for the affine parts of an expression, and each part in terms of their arguments."""
    summands = set(sp.Add.make_args(expression))
    directions: dict[frozenset[tuple[Block, sp.Expr]], dict[sp.Symbol, Affine]] = {}
    for name, form in named.items():
        directions.setdefault(form.direction, {})[name] = form
    forms: list[Affine] = []
    rules = {}
    for members in directions.values():
        multiples = list(members.values())
        nonlinear = [form for name, form in members.items() if name not in summands]
        combination = _combination(multiples[0], forms) if not nonlinear and len(members) == 1 else None
        if combination is not None:
            rules[next(iter(members))] = combination
            continue
        chosen = _representative(multiples, nonlinear or multiples)
        for name, form in members.items():
            ratio = form.multiple / chosen.multiple
            shift = sp.S.Zero if form is chosen else sp.expand_mul(form.offset - ratio * chosen.offset)
            rules[name] = ratio * argument(len(forms)) + shift
        forms.append(chosen)
    return forms, rules

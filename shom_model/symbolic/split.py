"""A term as φ(t_1 … t_r; d): its largest affine subexpressions t_j, and the outer function φ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from shom_model.caching import cached_property
from shom_model.symbolic.affine import Affine, Block, affine_sum, shared_forms
from shom_model.symbolic.atoms import Branch, Family, Larger, Magnitude, elementary
from shom_model.symbolic.evaluation.tape import Tape
from shom_model.symbolic.layout import ELEMENTS, Array, Gather, Indices, Layout, is_leaf, sum_range, too_large
from shom_model.symbolic.outer import Outer, constant, outer_function
from shom_model.symbolic.rewriting.branches import without_dead_branches
from shom_model.symbolic.rewriting.expanded import collected
from shom_model.symbolic.rewriting.rebuild import exact, raised, rebuilt, substitute
from shom_model.symbolic.usage import inside

MAX_TERM_OPERATIONS = 100_000
"""Operations in a term, with its nonlinear sums written out. A linear sum counts as one."""


@dataclass(frozen=True, eq=False)
class SplitTerm:
    """f(x) = outer(forms(x); constants). The forms' scales and offsets use `outer.constants` too."""

    outer: Outer
    forms: tuple[Affine, ...]
    constants: tuple[tuple[Array, int], ...]
    """The array and flat position that each of `outer.constants` stands for."""
    apart: frozenset[Array] = frozenset()
    """The data and parameters that were kept out of the forms."""

    @cached_property
    def coefficients(self) -> Tape:
        """Computes, form after form, the offset and then the scale of each block."""
        values = [value for form in self.forms for value in (form.offset, *form.scales.values())]
        return Tape(values, self.outer.constants)

    @cached_property
    def blocks(self) -> list[Block]:
        return [block for form in self.forms for block in form.scales]

    @cached_property
    def arrays(self) -> set[Array]:
        """The data and parameters that it reads."""
        gathers = [block.gather for block in self.blocks if block.gather]
        gathers += [array.picks[0] for array, _ in self.constants if array.picks]
        found = {array for array, _ in self.constants} | {b.source for b in self.blocks if b.source}
        return found | {a for gather in gathers for a in (gather.array, *(c.array for c in gather.columns))}

    def in_user_symbols(self, expression: sp.Expr, forms: Sequence[sp.Expr] = ()) -> sp.Expr:
        """An expression in the stand-ins, in SymPy's own functions, with `forms` in place of the t_j."""
        names = dict(zip(self.outer.arguments, forms, strict=False))
        names |= {constant(k): array.element(position) for k, (array, position) in enumerate(self.constants)}
        return elementary(expression, names)

    def written_forms(
        self, value: Callable[[Block, int], sp.Expr], with_offsets: bool = True
    ) -> list[sp.Expr]:
        """The forms in the user's symbols, with `value(block, k)` for a block's variable number k."""

        def written(block: Block) -> sp.Expr:
            entries = [value(block, k) for k in range(len(block.variables))]
            if block.source is not None:
                entries = [block.source.element(c) * v for c, v in zip(block.columns, entries, strict=True)]
            return sp.Add(*entries)

        return [
            self.in_user_symbols(form.offset * int(with_offsets))
            + sp.Add(*(self.in_user_symbols(scale) * written(block) for block, scale in form.scales.items()))
            for form in self.forms
        ]


_Monomial = tuple[tuple[sp.Expr, ...], Array | None, Gather | None, Any, Any]
"""Scalar factors · source[column] · x[variable], as (factors, source, gather, column, variable).

Under a sum, column and variable are arrays.
"""


class _Splitter:
    """Walks an expression in normal form. A subexpression becomes an `Affine`, or SymPy in stand-ins."""

    def __init__(self, layout: Layout, apart: frozenset[Array]) -> None:
        self.layout, self.apart = layout, apart
        self.constants: dict[tuple[Array, int], sp.Symbol] = {}
        self.picked: dict[tuple[Gather, int], Array] = {}
        self.occurrences: dict[tuple[Any, ...], tuple[sp.Symbol, Affine]] = {}
        self.varying: dict[sp.Expr, bool] = {}
        self.done: dict[tuple[sp.Expr, bool], Affine | sp.Expr] = {}
        self.operations = 0
        self.in_piece = False

    def expect(self, operations: int) -> None:
        if self.operations + operations > MAX_TERM_OPERATIONS:
            raise too_large("The term", MAX_TERM_OPERATIONS)

    def is_variable(self, node: sp.Expr) -> bool:
        """Whether it is one fixed entry of x."""
        if isinstance(node, ELEMENTS) and not all(index.is_Integer for index in node.args[1:]):
            return False
        return is_leaf(node) and self.layout.locate(node, {})[0].role == "variable"

    def stays_outside(self, value: Affine | sp.Expr) -> bool:
        """Whether it cannot be a coefficient. A piece's log(y) may be undefined on the rows of another."""
        return self.varies(value) or (self.in_piece and not is_defined_everywhere(value))

    def varies(self, value: Affine | sp.Expr) -> bool:
        """Whether it holds a variable, or data that are kept apart like one."""
        if isinstance(value, Affine):
            return True
        if value not in self.varying:
            self.varying[value] = any(map(self.varies, value.args))
        return self.varying[value]

    def symbolic(self, value: Affine | sp.Expr) -> sp.Expr:
        """An affine value gets a provisional name, until all the multiples of its direction are known."""
        if not isinstance(value, Affine):
            return value
        if not value.scales:
            return value.offset
        key = (value.direction, value.multiple, value.offset)
        if key not in self.occurrences:
            name = sp.Symbol(f"u_{len(self.occurrences)}")
            self.occurrences[key] = name, value
            self.varying[name] = True
        return self.occurrences[key][0]

    def walk(self, node: sp.Expr, indices: Indices) -> Affine | sp.Expr:
        if indices:
            return self.convert(node, indices)
        key = (node, self.in_piece)
        if key not in self.done:
            self.done[key] = self.convert(node, indices)
        return self.done[key]

    def convert(self, node: sp.Expr, indices: Indices) -> Affine | sp.Expr:
        self.operations += 1
        self.expect(0)
        if node in indices:
            return sp.Integer(indices[node])
        if is_leaf(node):
            return self.leaf(*self.layout.gather(node, indices))
        if node.is_Atom:
            return exact(node)
        if isinstance(node, sp.Sum):
            return self.sum(node.function, node.limits, indices)
        if node.is_Add and not indices and (regrouped := collected(node, self.is_variable)) is not None:
            return self.add(regrouped, indices)
        if node.is_Add or self.monomial(node, indices):
            return self.add(node, indices)
        if node.is_Mul:
            return self.multiply([self.walk(part, indices) for part in node.args])
        if node.is_Pow and node.exp.is_Number:
            return raised(self.symbolic(self.walk(node.base, indices)), node.exp)
        before, self.in_piece = self.in_piece, self.in_piece or isinstance(node, Branch)
        arguments = [self.symbolic(self.walk(part, indices)) for part in node.args]
        self.in_piece = before
        return rebuilt(node, arguments)

    def leaf(self, array: Array, position: Any, gather: Gather | None) -> Affine | sp.Expr:
        position, is_apart = int(position), array in self.apart
        if array.role == "variable":
            return Affine({Block(None, (), (array.start + position,), gather): sp.S.One})
        if gather is not None:  # it becomes a column of its own
            element = gather.element(position)
            column = Array(str(element), "data", (), symbols=(element,), picks=(gather, position))
            array, position = self.picked.setdefault((gather, position), column), 0
        name = self.constants.setdefault((array, position), constant(len(self.constants)))
        self.varying[name] = is_apart
        return name

    def monomial(self, node: sp.Expr, indices: Indices) -> _Monomial | None:
        """Recognise number · data · variable without building any SymPy object: there may be thousands."""
        scalars, source, gather, column, variable = [], None, None, None, None
        for factor in sp.Mul.make_args(node):
            if factor.is_Number:
                scalars.append(factor)
                continue
            if not is_leaf(factor) or factor in indices:
                return None
            array, position, own_gather = self.layout.gather(factor, indices)
            if array in self.apart or (own_gather and array.role != "variable"):
                return None
            if array.role == "variable" and variable is None:
                variable, gather = array.start + position, own_gather
            elif array.role != "variable" and array.size == 1:
                scalars.append(factor)
            elif array.role != "variable" and source is None:
                source, column = array, position
            else:
                return None
        return None if variable is None else (tuple(scalars), source, gather, column, variable)

    def block(self, monomial: _Monomial, indices: Indices) -> Affine:
        scalars, source, gather, columns, variables = monomial
        scale = sp.Mul(*(self.symbolic(self.walk(factor, indices)) for factor in scalars))
        if source is None:
            return Affine({Block(None, (), tuple(np.sort(variables).tolist()), gather): scale})
        order = np.lexsort((columns, variables))
        pairs = (tuple(np.asarray(values)[order].tolist()) for values in (columns, variables))
        return Affine({Block(source, next(pairs), next(pairs), gather): scale})

    def sum(self, summand: sp.Expr, limits: Sequence[sp.Tuple], indices: Indices) -> Affine | sp.Expr:
        *inner, limit = limits
        index, values = limit[0], sum_range(limit, indices)
        whole = None if inner or not values else self.linear_sum(summand, index, values, indices)
        if whole is not None:
            return whole
        # The innermost sum may yet turn out to be one block.
        counted = limits[1:] if inner and not summand.has(sp.Function, sp.Pow) else limits
        self.expect(inside(counted, {k: (v, v) for k, v in indices.items()})[1])
        parts, before = [], self.operations
        for value in values:
            known = {**indices, index: value}
            self.operations += 1
            parts.append(self.sum(summand, inner, known) if inner else self.walk(summand, known))
            if len(parts) == 1:  # the first summand tells what the others will cost
                self.expect((self.operations - before) * (len(values) - 1))
        return self.total(parts)

    def linear_sum(self, summand: sp.Expr, index: sp.Expr, values: range, indices: Indices) -> Affine | None:
        """Σ_j a[j] x[j] is one block, found without visiting its summands."""
        factors = sp.Mul.make_args(summand)
        if sum(bool(factor.is_Add) for factor in factors) == 1:
            summand = sp.expand_mul(summand, deep=False)
        blocks = []
        for part in sp.Add.make_args(summand):
            elements = [factor for factor in sp.Mul.make_args(part) if isinstance(factor, ELEMENTS)]
            ends = ({**indices, index: value} for value in (values[0], values[-1]))
            if any(e.args[0] not in self.layout.bases for e in elements) or not all(
                self.monomial(part, end) for end in ends
            ):
                return None
            if len(values) > MAX_TERM_OPERATIONS and not any(element.has(index) for element in elements):
                return None
            steps = np.arange(values.start, values.stop)
            scalars, source, gather, columns, variables = self.monomial(part, {**indices, index: steps})  # type: ignore[misc]
            columns, variables, _ = np.broadcast_arrays(0 if source is None else columns, variables, steps)
            self.operations += len(values) // 200
            whole = scalars, source, gather, columns, variables
            blocks.append(self.block(whole, {**indices, index: values.start}))
        return affine_sum(blocks, sp.S.Zero)

    def add(self, node: sp.Expr, indices: Indices) -> Affine | sp.Expr:
        groups: dict[tuple[Any, ...], tuple[list[int], list[int]]] = {}
        values: list[Affine | sp.Expr] = []
        for part in sp.Add.make_args(node):
            monomial = self.monomial(part, indices)
            if monomial is None:
                values.append(self.walk(part, indices))
                continue
            columns, variables = groups.setdefault(monomial[:3], ([], []))
            columns.append(monomial[3])
            variables.append(monomial[4])
        for (scalars, source, gather), (columns, variables) in groups.items():
            values.append(self.block((scalars, source, gather, columns, variables), indices))
        return self.total(values)

    def total(self, values: list[Affine | sp.Expr]) -> Affine | sp.Expr:
        affine = [value for value in values if isinstance(value, Affine)]
        if not affine:
            return sp.Add(*values)
        others = [value for value in values if not isinstance(value, Affine)]
        total = affine_sum(affine, sp.Add(*(value for value in others if not self.stays_outside(value))))
        nonlinear = [value for value in others if self.stays_outside(value)]
        return sp.Add(*nonlinear, self.symbolic(total)) if nonlinear or not total.scales else total

    def multiply(self, factors: list[Affine | sp.Expr]) -> Affine | sp.Expr:
        varying = [factor for factor in factors if self.stays_outside(factor)]
        if len(varying) == 1 and isinstance(varying[0], Affine):
            scale = sp.Mul(*(factor for factor in factors if factor is not varying[0]))
            return varying[0].times(scale) if scale != 0 else scale
        return sp.Mul(*map(self.symbolic, factors))


@lru_cache(maxsize=4096)
def is_defined_everywhere(value: sp.Expr) -> bool:
    if value.is_number:
        return value is not sp.nan
    total = isinstance(value, sp.Symbol | sp.Add | sp.Mul | sp.exp | Family | Branch | Magnitude | Larger)
    is_power = value.is_Pow and value.exp.is_Integer and value.exp > 0
    return bool(total or is_power) and all(map(is_defined_everywhere, value.args))


def split(expression: sp.Expr, layout: Layout, apart: frozenset[Array] = frozenset()) -> SplitTerm:
    """Split a term in normal form. Multiples of one linear form, such as t and y·t, share an argument.

    The arrays in `apart` enter no form, and stay in φ.
    """
    splitter = _Splitter(layout, apart)
    provisional = splitter.symbolic(splitter.walk(expression, {}))
    forms, rules = shared_forms(dict(splitter.occurrences.values()), provisional)
    expression = without_dead_branches(substitute(provisional, rules))
    outer = outer_function(expression, len(forms), len(splitter.constants))
    return SplitTerm(outer, tuple(forms), tuple(splitter.constants), apart)

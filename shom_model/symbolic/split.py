"""A term as φ(t_1 … t_r; d): its largest affine subexpressions t_j, and the outer function φ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from shom_model.symbolic.affine import Affine, Block, affine_sum
from shom_model.symbolic.atoms import elementary
from shom_model.symbolic.layout import (
    ELEMENTS,
    MAX_OPERATIONS,
    Array,
    Indices,
    Layout,
    is_leaf,
    sum_range,
    summands,
    too_large,
)
from shom_model.symbolic.normal import exact
from shom_model.symbolic.outer import Outer, argument, constant, outer_function
from shom_model.symbolic.tape import Tape


@dataclass(frozen=True, eq=False)
class SplitTerm:
    """f(x) = outer(forms(x); constants). The forms' scales and offsets use `outer.constants` too."""

    outer: Outer
    forms: tuple[Affine, ...]
    constants: tuple[tuple[Array, int], ...]
    """The array and flat position that each of `outer.constants` stands for."""

    @cached_property
    def coefficients(self) -> Tape:
        """Computes, form after form, the offset and then the scale of each block."""
        values = [value for form in self.forms for value in (form.offset, *form.scales.values())]
        return Tape(values, self.outer.constants)

    def in_user_symbols(self, expression: sp.Expr, forms: Sequence[sp.Expr] = ()) -> sp.Expr:
        """An expression in the stand-ins, in SymPy's own functions, with `forms` in place of the t_j."""
        names = dict(zip(self.outer.arguments, forms, strict=False))
        names |= {constant(k): array.element(position) for k, (array, position) in enumerate(self.constants)}
        return elementary(expression).xreplace(names)

    def written_forms(self, point: Sequence[sp.Expr], with_offsets: bool = True) -> list[sp.Expr]:
        """The forms at `point`, written out in the user's symbols."""

        def written(block: Block) -> sp.Expr:
            entries = [point[k] for k in block.variables]
            if block.source is not None:
                entries = [block.source.element(c) * v for c, v in zip(block.columns, entries, strict=True)]
            return sp.Add(*entries)

        return [
            self.in_user_symbols(form.offset * int(with_offsets))
            + sp.Add(*(self.in_user_symbols(scale) * written(block) for block, scale in form.scales.items()))
            for form in self.forms
        ]


_Monomial = tuple[tuple[sp.Expr, ...], Array | None, Any, Any]
"""Scalar factors · source[column] · x[variable]. Under a sum, column and variable are arrays."""


class _Splitter:
    """Walks an expression in normal form. A subexpression becomes an `Affine`, or SymPy in stand-ins."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constants: dict[tuple[Array, int], sp.Symbol] = {}
        self.occurrences: dict[tuple[Any, ...], tuple[sp.Symbol, Affine]] = {}
        self.varying: dict[sp.Expr, bool] = {}
        self.done: dict[sp.Expr, Affine | sp.Expr] = {}
        self.operations = 0

    def varies(self, value: Affine | sp.Expr) -> bool:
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
        if node not in self.done:
            self.done[node] = self.convert(node, indices)
        return self.done[node]

    def convert(self, node: sp.Expr, indices: Indices) -> Affine | sp.Expr:
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            raise too_large("The term")
        if node in indices:
            return sp.Integer(indices[node])
        if is_leaf(node):
            array, position = self.layout.locate(node, indices)
            if array.role == "variable":
                return Affine({Block(None, (), (array.start + int(position),)): sp.S.One})
            return self.constants.setdefault((array, int(position)), constant(len(self.constants)))
        if node.is_Atom:
            return exact(node)
        if isinstance(node, sp.Sum):
            return self.sum(node, indices)
        if node.is_Add or self.monomial(node, indices):
            return self.add([(part, indices) for part in sp.Add.make_args(node)])
        if node.is_Mul:
            return self.multiply([self.walk(part, indices) for part in node.args])
        if node.is_Pow and node.exp.is_Number:
            return self.symbolic(self.walk(node.base, indices)) ** node.exp
        arguments = [self.symbolic(self.walk(part, indices)) for part in node.args]
        return rebuilt(node, arguments)

    def monomial(self, node: sp.Expr, indices: Indices) -> _Monomial | None:
        """Recognise number · data · variable without building any SymPy object: there may be thousands."""
        scalars, source, column, variable = [], None, None, None
        for factor in sp.Mul.make_args(node):
            if factor.is_Number:
                scalars.append(factor)
                continue
            if not is_leaf(factor) or factor in indices:
                return None
            array, position = self.layout.locate(factor, indices)
            if array.role == "variable" and variable is None:
                variable = array.start + position
            elif array.role != "variable" and array.size == 1:
                scalars.append(factor)
            elif array.role != "variable" and source is None:
                source, column = array, position
            else:
                return None
        return None if variable is None else (tuple(scalars), source, column, variable)

    def block(self, monomial: _Monomial, indices: Indices) -> Affine:
        scalars, source, columns, variables = monomial
        scale = sp.Mul(*(self.symbolic(self.walk(factor, indices)) for factor in scalars))
        if source is None:
            return Affine({Block(None, (), tuple(np.sort(variables).tolist())): scale})
        order = np.lexsort((columns, variables))
        pairs = (tuple(np.asarray(values)[order].tolist()) for values in (columns, variables))
        return Affine({Block(source, *pairs): scale})

    def sum(self, node: sp.Sum, indices: Indices) -> Affine | sp.Expr:
        """Σ_j a[j] x[j] is one block, found without visiting its summands."""
        limit, *others = node.limits
        factors = sp.Mul.make_args(node.function)
        if not others and all(f.args[0] in self.layout.bases for f in factors if isinstance(f, ELEMENTS)):
            values = sum_range(limit, indices)
            steps = np.arange(values.start, values.stop)
            monomial = self.monomial(node.function, {**indices, limit[0]: steps}) if values else None
            if monomial is not None:
                scalars, source, columns, variables = monomial
                columns, variables, _ = np.broadcast_arrays(
                    0 if source is None else columns, variables, steps
                )
                return self.block((scalars, source, columns, variables), {**indices, limit[0]: values.start})
        parts = sp.Add.make_args(node.function)
        return self.add([(part, inner) for inner in summands(node, indices) for part in parts])

    def add(self, parts: list[tuple[sp.Expr, Indices]]) -> Affine | sp.Expr:
        groups: dict[tuple[Any, ...], tuple[Indices, list[int], list[int]]] = {}
        values: list[Affine | sp.Expr] = []
        for part, indices in parts:
            monomial = self.monomial(part, indices)
            if monomial is None:
                values.append(self.walk(part, indices))
                continue
            _, columns, variables = groups.setdefault(monomial[:2], (indices, [], []))
            columns.append(monomial[2])
            variables.append(monomial[3])
        values += [self.block((*key, *positions), indices) for key, (indices, *positions) in groups.items()]
        affine = [value for value in values if isinstance(value, Affine)]
        if not affine:
            return sp.Add(*values)
        others = [value for value in values if not isinstance(value, Affine)]
        total = affine_sum(affine, sp.Add(*(value for value in others if not self.varies(value))))
        nonlinear = [value for value in others if self.varies(value)]
        return sp.Add(*nonlinear, self.symbolic(total)) if nonlinear or not total.scales else total

    def multiply(self, factors: list[Affine | sp.Expr]) -> Affine | sp.Expr:
        varying = [factor for factor in factors if self.varies(factor)]
        if len(varying) == 1 and isinstance(varying[0], Affine):
            return varying[0].times(sp.Mul(*(factor for factor in factors if factor is not varying[0])))
        return sp.Mul(*map(self.symbolic, factors))


def rebuilt(node: sp.Expr, arguments: Sequence[sp.Expr]) -> sp.Expr:
    # Evaluated, erfc(−t) would turn into 2 − erfc(t), which cancels.
    return node.func(*arguments, evaluate=not isinstance(node, sp.erfc))


def substitute(node: sp.Expr, rules: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """`xreplace` for the normal form: each shared subexpression once. `rules` grows as a memory."""
    if node not in rules:
        arguments = tuple(substitute(part, rules) for part in node.args)
        rules[node] = node if arguments == node.args else rebuilt(node, arguments)
    return rules[node]


def _representative(multiples: list[Affine], nonlinear: list[Affine]) -> Affine:
    """The form of which all these are multiples plus a constant, without ever dividing by data."""
    for candidate in sorted(
        nonlinear, key=lambda form: (sp.count_ops(form.multiple), sp.count_ops(form.offset))
    ):
        if all(_is_polynomial(other.multiple / candidate.multiple) for other in multiples):
            return candidate
    first = multiples[0]
    offset = sp.expand_mul(first.offset / first.multiple)
    return Affine(
        {block: dict(first.direction)[block] for block in first.scales},
        offset if _is_polynomial(offset) else sp.S.Zero,
    )


def _is_polynomial(value: sp.Expr) -> bool:
    return not any(power.exp.is_negative and not power.is_number for power in value.atoms(sp.Pow))


def split(expression: sp.Expr, layout: Layout) -> SplitTerm:
    """Split a term in normal form. Multiples of one linear form, such as t and y·t, share an argument."""
    splitter = _Splitter(layout)
    provisional = splitter.symbolic(splitter.walk(expression, {}))
    top_level = set(sp.Add.make_args(provisional))
    directions: dict[Any, list[tuple[sp.Symbol, Affine]]] = {}
    for name, form in splitter.occurrences.values():
        directions.setdefault(form.direction, []).append((name, form))
    forms, rules = [], {}
    for members in directions.values():
        multiples = [form for _, form in members]
        nonlinear = [form for name, form in members if name not in top_level]
        chosen = _representative(multiples, nonlinear or multiples)
        for name, form in members:
            ratio = form.multiple / chosen.multiple
            shift = sp.S.Zero if form is chosen else sp.expand_mul(form.offset - ratio * chosen.offset)
            rules[name] = ratio * argument(len(forms)) + shift
        forms.append(chosen)
    outer = outer_function(substitute(provisional, rules), len(forms), len(splitter.constants))
    return SplitTerm(outer, tuple(forms), tuple(splitter.constants))

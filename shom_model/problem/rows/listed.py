"""A list of terms f_1 … f_N as one term with data rows, so that nothing later tells the two apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from shom_model.problem.rows.batch import Batch
from shom_model.symbolic.affine import Affine, Block
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array
from shom_model.symbolic.outer import constant, outer_function
from shom_model.symbolic.rewriting.rebuild import rebuilt, substitute
from shom_model.symbolic.split import SplitTerm

_DENSE_UP_TO = 1 << 20
"""Entries in the matrices of the forms. Beyond that they are kept sparse."""


def _skeleton(split: SplitTerm) -> tuple[sp.Expr, list[sp.Expr]]:
    """φ with a numbered slot for each coefficient and constant, and what fills the slots."""
    fillings: list[sp.Expr] = []
    done: dict[sp.Expr, sp.Expr] = {}

    def slot(value: sp.Expr) -> sp.Expr:
        fillings.append(value)
        return sp.Symbol(f"slot_{len(fillings) - 1}")

    def lift(node: sp.Expr) -> sp.Expr:
        if node in split.outer.constants and node not in done:
            done[node] = slot(node)
        if node.args and node not in done:
            coefficients = node.is_Add or node.is_Mul
            done[node] = rebuilt(
                node, [slot(a) if coefficients and a.is_Number else lift(a) for a in node.args]
            )
        return done.get(node, node)

    return lift(split.outer.expression), fillings


def _select(kind: sp.Symbol, options: Sequence[sp.Expr], first: int = 0) -> sp.Expr:
    if len(options) == 1:
        return options[0]
    middle = len(options) // 2
    above, below = _select(kind, options[middle:], first + middle), _select(kind, options[:middle], first)
    return Branch(kind - (first + middle - 1), above, below)


class ListedTerms:
    """Terms of one shape share an outer function; the numbers in which they differ become data."""

    def __init__(self, splits: Sequence[SplitTerm], variable_count: int) -> None:
        self.splits, self.variable_count = splits, variable_count
        kinds: dict[sp.Expr, dict[int, list[sp.Expr]]] = {}
        for row, split in enumerate(splits):
            skeleton, fillings = _skeleton(split)
            kinds.setdefault(skeleton, {})[row] = fillings
        form_count = max(len(split.forms) for split in splits)
        # The constants of a row: its kind, an offset for each form, and its own numbers.
        self.numbers: dict[int, tuple[int, list[sp.Expr]]] = {}
        options = []
        for kind, (skeleton, members) in enumerate(kinds.items()):
            columns = list(zip(*members.values(), strict=True))
            own = [k for k, column in enumerate(columns) if len(set(column)) > 1 or not column[0].is_Number]
            values = {k: column[0] for k, column in enumerate(columns)}
            values |= {k: constant(1 + form_count + place) for place, k in enumerate(own)}
            options.append(
                substitute(skeleton, {sp.Symbol(f"slot_{k}"): value for k, value in values.items()})
            )
            self.numbers |= {row: (kind, [fillings[k] for k in own]) for row, fillings in members.items()}
        width = 1 + form_count + max(len(numbers) for _, numbers in self.numbers.values())
        self.table = Array("c", "data", (width,), base=sp.IndexedBase("c"))
        self.matrices, forms = [], []
        for j in range(form_count):
            used = {
                v for s in splits if j < len(s.forms) for block in s.forms[j].scales for v in block.variables
            }
            name = f"a{j + 1}" if form_count > 1 else "a"
            self.matrices.append(Array(name, "data", (variable_count,), base=sp.IndexedBase(name)))
            support = tuple(sorted(used))
            forms.append(Affine({Block(self.matrices[j], support, support): sp.S.One}, constant(1 + j)))
        outer = outer_function(_select(constant(0), options), form_count, width)
        self.split = SplitTerm(outer, tuple(forms), tuple((self.table, k) for k in range(width)))

    def data(self, parameters: Mapping[Array, Floats]) -> dict[Array, Any]:
        shape = (len(self.splits), self.variable_count)
        table = np.zeros((shape[0], self.table.size))
        matrices = [sparse.lil_array(shape) for _ in self.matrices]
        for row, split in enumerate(self.splits):
            batch = Batch(split, parameters, np.ones(1), self.variable_count)
            known = dict(zip(split.outer.constants, batch.constants, strict=True))
            table[row, 0], numbers = self.numbers[row]
            for place, number in enumerate(numbers):
                table[row, 1 + len(matrices) + place] = float(known.get(number, number))
            for j, design in enumerate(batch.designs):
                table[row, 1 + j] = design.offset
                matrices[j][row, design.support] = design.scale * design.matrix[0]
        small = shape[0] * shape[1] * len(matrices) <= _DENSE_UP_TO
        rows = [matrix.toarray() if small else matrix.tocsr() for matrix in matrices]
        return {self.table: table, **dict(zip(self.matrices, rows, strict=True))}

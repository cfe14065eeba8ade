"""The formulas with the exact numbers that were typed: 0.1 is 1/10.

The solver's normal form is made from SymPy's floats, which round when it merges e^(0.1x) e^(0.2x). So a
formula that holds floats is normalised again, in fractions. Only a number in a test of the data
stays a double, as they are: else a row that holds 0.3 would fail the test a ≥ 0.3.
"""

from dataclasses import replace
from itertools import cycle

import sympy as sp
from sympy.core.relational import Relational

from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.problem.constraints import Constraints, Row
from shom_model.problem.declaration import Declaration, RowFormula
from shom_model.problem.sums import DataSum, Each
from shom_model.proof.failure import Stage, Unproven
from shom_model.symbolic.brief import brief
from shom_model.symbolic.layout import Layout, is_leaf
from shom_model.symbolic.rewriting.normal import normalise
from shom_model.symbolic.rewriting.rebuild import LARGEST_ROOT, exact
from shom_model.symbolic.split import split

_DOUBLE_BITS = 53
_JUMPS = (Relational, sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


class Sealed(sp.AtomicExpr):
    """A fraction with which SymPy does not calculate. As a plain exponent, it would become a float."""

    __slots__ = ("fraction",)
    is_number = is_real = is_commutative = True

    def __new__(cls, fraction: sp.Rational) -> "Sealed":
        self = super().__new__(cls)
        self.fraction = fraction
        return self

    def _hashable_content(self) -> tuple[sp.Rational]:
        return (self.fraction,)

    def _eval_evalf(self, precision: int) -> sp.Float:
        return sp.Float(self.fraction, precision=precision)

    def _sympystr(self, printer: object) -> str:
        return str(float(self.fraction))


def _tests_data(node: sp.Basic, layout: Layout) -> bool:
    if not isinstance(node, _JUMPS):
        return False
    variables = {leaf for array in layout.variables for leaf in array.symbols or (array.base,)}
    return not any(part in variables or isinstance(part, DataSum) for part in subexpressions(node))


def _in_fractions(expression: sp.Basic, layout: Layout) -> sp.Basic:
    done: dict[sp.Basic, sp.Basic] = {}

    def convert(node: sp.Basic) -> sp.Basic:
        if node.is_Float:
            return exact(node) if node._prec <= _DOUBLE_BITS else sp.Rational(str(node))
        if is_leaf(node) or not node.args:
            return node
        parts = node.args
        if _tests_data(node, layout):
            doubles = {number: sp.Rational(float(number)) for number in node.atoms(sp.Float)}
            parts = tuple(part.xreplace(doubles) for part in parts)
        args = tuple(map(walk, parts))
        if node.is_Pow and args[1].is_Rational and args[1].q > LARGEST_ROOT:
            args = args[0], Sealed(args[1])
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        return node.func(*args, **({"evaluate": False} if isinstance(node, Relational | sp.Pow) else {}))

    def walk(node: sp.Basic) -> sp.Basic:
        if node not in done:
            done[node] = convert(node)
        return node if done[node] == node else done[node]

    return walk(expression)


def _unrounded(expression: sp.Expr) -> sp.Expr:
    """A power of a long fraction becomes a float again, since SymPy would take too long over it."""
    seen, waiting = set(), [expression]
    while waiting:
        if (node := waiting.pop()).is_Float:
            raise Unproven(
                Stage.READING,
                f"the number {float(node):.6g} in {brief(expression)} comes from a power that is not kept "
                "exact. Give its base or its exponent in `parameters`",
            )
        waiting += [part for part in node.args if part not in seen]
        seen.update(node.args)
    return expression


def _normal(written: sp.Basic, known: sp.Expr, layout: Layout) -> sp.Expr:
    fractions = _in_fractions(written, layout)
    return _unrounded(known if fractions is written else normalise(fractions))


def _rows(declaration: Declaration) -> list[Row]:
    """One relation may have several rows: the entries of a matrix, or the pieces of a maximum."""
    rows = list(declaration.constraints.written)
    places: dict[tuple[sp.Basic, Each | None], list[int]] = {}
    for k, row in enumerate(rows):
        places.setdefault((row.source, row.each), []).append(k)
    for (source, each), own in places.items():
        if (fractions := _in_fractions(source, declaration.layout)) is not source:
            again = Constraints(replace(each, relation=fractions) if each else fractions).written
            if len(own) % len(again):
                raise Unproven(Stage.READING, f"the pieces of {rows[own[0]]} depend on rounding")
            for k, new in zip(own, cycle(again)):
                rows[k] = replace(rows[k], left=new.left, right=new.right)
    return [replace(row, left=_unrounded(row.left), right=_unrounded(row.right)) for row in rows]


def _formula(formula: RowFormula, row: Row | None) -> RowFormula:
    written = zip(formula.written_terms, formula.normal_terms, strict=True)
    normal = (row.left - row.right,) if row else tuple(_normal(*pair, formula.layout) for pair in written)
    has_data = any(array.role == "data" for array in formula.layout.arrays)
    if not has_data:
        return replace(formula, normal_terms=normal, splits=(), listed=None)
    term = formula.split
    if normal != formula.normal_terms:
        term = split(normal[0], formula.layout, term.apart)
    for part in (term.outer.expression, *term.coefficients.nodes):
        _unrounded(part)
    return replace(formula, normal_terms=normal, splits=(term,))


class Typed:
    """As in `Declaration`, but a formula without data has no split."""

    def __init__(self, declaration: Declaration) -> None:
        self.objective = _normal(declaration.written_objective, declaration.objective, declaration.layout)
        self.penalty = _normal(declaration.written_penalty, declaration.penalty, declaration.layout)
        self.rows = _rows(declaration)
        row_of = {row.formula: row for row in self.rows}
        self.formulas = [_formula(formula, row_of.get(k)) for k, formula in enumerate(declaration.formulas)]

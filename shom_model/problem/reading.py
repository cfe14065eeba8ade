"""The objective and the constraints as one graph, and which of their sums are majorised.

A sum that is added to the objective or to a side of an inequality is majorised. Anywhere else it stays exact.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import sympy as sp

from shom_model.problem.constraints import without_root
from shom_model.problem.declaration import Declaration
from shom_model.problem.rows.sources import RowsSource, SumSource
from shom_model.problem.rows.terms import Terms
from shom_model.symbolic.atoms import Larger, Magnitude
from shom_model.symbolic.evaluation.graph import Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array
from shom_model.symbolic.outer import Outer


@dataclass(frozen=True, eq=False)
class Use:
    """A sum in one place."""

    formula: int
    terms: Terms
    """With the factor and the sign that make it the quantity to bound from above."""
    row: int | None = None
    """The constraint, or None for the objective."""
    source: SumSource | None = None
    """What evaluates it in that constraint. A subproblem puts its surrogate there."""


def has_bare_kink(outer: Outer, node: sp.Expr) -> bool:
    """Whether |·| or max stands in a sum or a product, not in a square or a piece, which may smooth it."""
    if isinstance(node, Magnitude | Larger):
        return bool(outer.depends_on(node))
    return bool(node.is_Add or node.is_Mul) and any(has_bare_kink(outer, part) for part in node.args)


class Reading:
    def __init__(
        self, declaration: Declaration, terms: Sequence[Terms], parameters: Mapping[Array, Floats]
    ) -> None:
        self.graph = Graph(declaration.layout.variable_count, (declaration.lower, declaration.upper))
        self.uses: list[Use] = []
        self._terms, self._layout, self._parameters = terms, declaration.layout, parameters
        self._sums = {declaration.formulas[k].owner: k for k in declaration.sums}
        self._whole = {k: self.graph.add_source(SumSource(terms[k]))[0] for k in declaration.sums}
        self._formula_at = {min(value.weights): k for k, value in self._whole.items()}
        """The formula of each node that is a whole sum."""
        exact = cache(self._exact)
        objective = self._read(declaration.objective, self._whole.__getitem__)
        objective = objective.times(-1.0 if declaration.maximize else 1.0)
        rest = self._without_sums(linear_sum([objective, self._read(declaration.penalty, exact)]))
        if not self.uses and declaration.placeholder is not None:
            self.uses.append(Use(declaration.placeholder, terms[declaration.placeholder]))
        self.penalty = Functions(self.graph, [rest])
        rows: list[Linear] = []
        for row in declaration.constraints.written:
            if row.formula is not None:
                rows += self._rows(terms[row.formula])
                continue
            value = without_root(self.graph, self._read(row.left, exact).minus(self._read(row.right, exact)))
            side = {"<=": 1.0, ">=": -1.0}.get(row.relation)
            rows.append(value if side is None else self._with_own_sums(value, side, len(rows)))
        self.constraints = Functions(self.graph, rows)
        self.row_lower, self.row_upper = declaration.constraints.limits

    def _read(self, expression: sp.Expr, value_of: Callable[[int], Linear]) -> Linear:
        def known(leaf: sp.Basic) -> Linear | None:
            return value_of(self._sums[leaf]) if leaf in self._sums else None

        return self.graph.read(expression, self._layout, self._parameters, known)

    def _exact(self, formula: int) -> Linear:
        """A sum with kinks is written out, so that each kink can become a variable, as in a penalty."""
        terms = self._terms[formula]
        if has_bare_kink(terms.outer, terms.outer.expression):
            return SumSource(terms).written_out(self.graph)[0]
        return self._whole[formula]

    def _rows(self, terms: Terms) -> list[Linear]:
        if has_bare_kink(terms.outer, terms.outer.expression):
            return RowsSource(terms).written_out(self.graph)
        return self.graph.add_source(RowsSource(terms))

    def _added_sums(self, value: Linear) -> tuple[dict[int, float], Linear]:
        """The factor of each sum that is a summand of the value, and the rest."""
        factors = {self._formula_at[k]: value.weights[k] for k in self._formula_at if k in value.weights}
        if not factors:
            return factors, value
        others = {k: weight for k, weight in value.weights.items() if k not in self._formula_at}
        return factors, Linear(others, value.constant)

    def _without_sums(self, objective: Linear) -> Linear:
        factors, rest = self._added_sums(objective)
        self.uses += [Use(k, self._terms[k].times(factor)) for k, factor in factors.items()]
        return rest

    def _with_own_sums(self, value: Linear, side: float, row: int) -> Linear:
        """The inequality side · value ≤ 0, with a node of its own for each added sum."""
        factors, rest = self._added_sums(value)
        for k, factor in factors.items():
            source = SumSource(self._terms[k].times(side * factor))
            self.uses.append(Use(k, source.terms, row, source))
            rest = linear_sum([rest, self.graph.add_source(source)[0].times(side)])
        return rest

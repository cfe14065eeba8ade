"""A problem in two parts: its formulas, which `replace` shares, and those formulas with numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from shom_model.problem.constraints import Constraints
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.listed import ListedTerms
from shom_model.problem.rows.terms import Terms
from shom_model.problem.values import row_count, term_shares
from shom_model.symbolic.evaluation.graph import Graph
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array, Layout
from shom_model.symbolic.split import SplitTerm


@dataclass(frozen=True, eq=False)
class Declaration:
    """All that is symbolic about a problem."""

    layout: Layout
    written_terms: tuple[sp.Basic, ...]
    """The term, or the list of terms, as the user wrote it."""
    splits: tuple[SplitTerm, ...]
    """One for each written term."""
    listed: ListedTerms | None
    written_penalty: sp.Basic
    penalty: sp.Expr
    """In normal form."""
    constraints: Constraints
    lower: Floats
    upper: Floats
    maximize: bool


def _total(x: Floats, batch: Batch) -> float:
    with np.errstate(all="ignore"):
        return batch.total(batch.partials(x, 0)[()])


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise sign · mean f_i + penalty, with row_lower ≤ constraints ≤ row_upper and lower ≤ x ≤ upper."""

    declaration: Declaration
    data: Mapping[Array, Any]
    parameters: Mapping[Array, Floats]
    weights: Any
    memo: dict[Any, Any] = field(default_factory=dict)
    """What later parts derive from this instance once, such as its Lipschitz bounds."""

    def __getstate__(self) -> dict[str, Any]:
        declared = ("declaration", "data", "parameters", "weights")
        return {name: getattr(self, name) for name in declared} | {"memo": {}}

    @property
    def layout(self) -> Layout:
        return self.declaration.layout

    @property
    def size(self) -> int:
        return self.layout.variable_count

    @property
    def lower(self) -> Floats:
        return self.declaration.lower

    @property
    def upper(self) -> Floats:
        return self.declaration.upper

    @property
    def sign(self) -> float:
        return -1.0 if self.declaration.maximize else 1.0

    @cached_property
    def terms(self) -> Terms:
        listed = self.declaration.listed
        split = listed.split if listed else self.declaration.splits[0]
        data = listed.data(self.parameters) if listed else self.data
        shares = term_shares(self.weights, row_count(data))
        return Terms(split, {**data, **self.parameters}, shares, self.sign, self.size)

    @cached_property
    def graph(self) -> Graph:
        """Holds the nodes of the penalty and of the constraints."""
        return Graph(self.size)

    @cached_property
    def penalty(self) -> Functions:
        return Functions(
            self.graph, [self.graph.read(self.declaration.penalty, self.layout, self.parameters)]
        )

    @cached_property
    def constraints(self) -> Functions:
        rows = self.declaration.constraints.rows
        return Functions(self.graph, [row.read(self.graph, self.layout, self.parameters) for row in rows])

    @cached_property
    def row_lower(self) -> Floats:
        return np.array([row.sides[0] for row in self.declaration.constraints.rows])

    @cached_property
    def row_upper(self) -> Floats:
        return np.array([row.sides[1] for row in self.declaration.constraints.rows])

    def value(self, x: Floats) -> float:
        """What is minimised: the user's objective times `sign`."""
        return sum(self.terms.everything.map(partial(_total, x))) + float(self.penalty.at(x).values[0])

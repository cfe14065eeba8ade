"""A problem's formulas with their numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from shom_model.caching import cached_property
from shom_model.problem.declaration import Declaration, RowFormula
from shom_model.problem.reading import Reading, Use
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.terms import Terms
from shom_model.problem.sums import DataSum
from shom_model.problem.values import row_count, term_shares
from shom_model.symbolic.evaluation.graph import Graph
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array, Layout


@dataclass(frozen=True, eq=False)
class RowData:
    """The numbers of one `RowFormula`."""

    data: Mapping[Array, Any]
    weights: Any = None


def _total(x: Floats, batch: Batch) -> float:
    with np.errstate(all="ignore"):
        return batch.total(batch.partials(x, 0)[()])


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise the `objective_terms` + `penalty`, with limits on the `constraints` and on x.

    `terms`, `data`, `weights` and `layout` are those of the formula in the declaration's focus. `parts` and
    `about` give the same problem with another one in focus.
    """

    declaration: Declaration
    rows: tuple[RowData, ...]
    """One for each formula."""
    parameters: Mapping[Array, Floats]
    memo: dict[Any, Any] = field(default_factory=dict)
    """What later parts derive once about the formula in focus, such as its Lipschitz bounds."""
    _shared: dict[Any, Any] = field(default_factory=dict)
    """What does not depend on the focus."""
    _use: Use | None = None

    def __getstate__(self) -> dict[str, Any]:
        declared = {name: getattr(self, name) for name in ("declaration", "rows", "parameters")}
        return declared | {"memo": {}, "_shared": {}, "_use": None}

    @property
    def layout(self) -> Layout:
        return self.declaration.layout

    @property
    def data(self) -> Mapping[Array, Any]:
        return self.rows[self.declaration.focus].data

    @property
    def weights(self) -> Any:
        return self.rows[self.declaration.focus].weights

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

    def _terms_of(self, formula: RowFormula, rows: RowData) -> Terms:
        data = formula.listed.data(self.parameters) if formula.listed else rows.data
        shares, weight = term_shares(rows.weights, row_count(data))
        is_mean = isinstance(formula.owner, DataSum) and not formula.owner.is_total
        values, is_sum = {**data, **self.parameters}, isinstance(formula.owner, DataSum)
        return Terms(formula.split, values, shares, 1.0 if is_mean else weight, self.size, is_sum)

    def written_terms(self, index: int) -> Terms:
        """A formula's terms with the value that the user wrote, whatever factor and sign it is used with."""
        if index not in self._shared:
            self._shared[index] = self._terms_of(self.declaration.formulas[index], self.rows[index])
        return self._shared[index]

    @property
    def reading(self) -> Reading:
        if "reading" not in self._shared:
            terms = [self.written_terms(k) for k in range(len(self.rows))]
            self._shared["reading"] = Reading(self.declaration, terms, self.parameters)
        return self._shared["reading"]

    @cached_property
    def use(self) -> Use:
        """Where the formula in focus is majorised: the first such place, unless this is one of `parts`."""
        focus = self.declaration.focus
        found = self._use or next((use for use in self.reading.uses if use.formula == focus), None)
        return found or Use(focus, self.written_terms(focus))

    @property
    def terms(self) -> Terms:
        return self.use.terms

    def _focused(self, use: Use) -> "Instance":
        memo = self._shared.setdefault(("memo", use.formula), {})  # a bound depends on no factor or sign
        declaration = replace(self.declaration, focus=use.formula)
        return Instance(declaration, self.rows, self.parameters, memo, self._shared, use)

    def about(self, index: int) -> "Instance":
        """With this formula in focus, as the user wrote it."""
        return self._focused(Use(index, self.written_terms(index)))

    @cached_property
    def parts(self) -> list["Instance"]:
        """With each sum that a run majorises in focus: those of the objective, then those of constraints."""
        return [self if use is self.use else self._focused(use) for use in self.reading.uses]

    @cached_property
    def objective_terms(self) -> list[Terms]:
        """The sums that are added to the objective, each with its factor, and negated to maximise."""
        return [use.terms for use in self.reading.uses if use.row is None]

    @cached_property
    def term_count(self) -> int:
        """The rows of all the sums: evaluating that many derivatives is an epoch."""
        return sum(self.written_terms(k).count for k in self.declaration.sums)

    @property
    def graph(self) -> Graph:
        """Holds the nodes of the penalty and of the constraints."""
        return self.reading.graph

    @property
    def penalty(self) -> Functions:
        """The rest of the objective: the user's penalty, and all that is not an added sum."""
        return self.reading.penalty

    @property
    def constraints(self) -> Functions:
        return self.reading.constraints

    @property
    def row_lower(self) -> Floats:
        return self.reading.row_lower

    @property
    def row_upper(self) -> Floats:
        return self.reading.row_upper

    def value(self, x: Floats) -> float:
        """What is minimised: the user's objective times `sign`."""
        sums = sum(sum(terms.everything.map(partial(_total, x))) for terms in self.objective_terms)
        return sums + float(self.penalty.at(x).values[0])

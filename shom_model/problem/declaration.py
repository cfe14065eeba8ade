"""All that is symbolic about a problem: an objective and constraints, over sums and rows of data."""

from dataclasses import dataclass, replace

import sympy as sp

from shom_model.problem.constraints import Constraints, Row
from shom_model.problem.rows.listed import ListedTerms
from shom_model.problem.sums import DataSum, Each
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Layout
from shom_model.symbolic.split import SplitTerm


@dataclass(frozen=True, eq=False)
class RowFormula:
    """A formula that is evaluated on each row of its own data: the term of a sum, or a relation of `each`."""

    owner: DataSum | Each
    is_written: bool
    """False for a sum that `Problem` made itself, from its arguments `term`, `data` and `weights`."""
    layout: Layout
    """The variables, the parameters, and this formula's data."""
    written_terms: tuple[sp.Basic, ...]
    """The term, or the list of terms, as the user wrote it."""
    normal_terms: tuple[sp.Expr, ...]
    splits: tuple[SplitTerm, ...]
    """One for each written term."""
    listed: ListedTerms | None

    @property
    def split(self) -> SplitTerm:
        return self.listed.split if self.listed else self.splits[0]

    @property
    def name(self) -> str:
        return str(self.owner)


@dataclass(frozen=True, eq=False)
class Declaration:
    """Much of the package works on one formula at a time: that in `focus`, at first the objective's first."""

    formulas: tuple[RowFormula, ...]
    written_objective: sp.Basic
    objective: sp.Expr
    """In normal form, with each sum as its `DataSum`. So are the penalty and the constraints."""
    written_penalty: sp.Basic
    penalty: sp.Expr
    constraints: Constraints
    lower: Floats
    upper: Floats
    maximize: bool
    placeholder: int | None
    """The formula 0, which carries the regulariser if no sum is added to the objective."""
    focus: int = 0
    is_likelihood: bool = False
    """Whether the user says that each term is a row's log-likelihood, negated to minimise."""

    @property
    def sums(self) -> list[int]:
        """The positions in `formulas` of the user's sums."""
        found = (k for k, formula in enumerate(self.formulas) if isinstance(formula.owner, DataSum))
        return [k for k in found if k != self.placeholder]

    @property
    def plain_rows(self) -> list[Row]:
        """The constraints that hold no data."""
        rows = [row for row in self.constraints.written if row.each is None]
        has_sums = any(self.formulas[k].is_written for k in self.sums)
        return [row for row in rows if not (has_sums and row.source.has(DataSum))]

    @property
    def formula(self) -> RowFormula:
        return self.formulas[self.focus]

    @property
    def layout(self) -> Layout:
        return self.formula.layout

    @property
    def written_terms(self) -> tuple[sp.Basic, ...]:
        return self.formula.written_terms

    @property
    def splits(self) -> tuple[SplitTerm, ...]:
        return self.formula.splits

    @property
    def listed(self) -> ListedTerms | None:
        return self.formula.listed

    def with_split(self, split: SplitTerm) -> "Declaration":
        """With another split of the formula in focus."""
        formulas = list(self.formulas)
        formulas[self.focus] = replace(self.formula, splits=(split,))
        return replace(self, formulas=tuple(formulas))

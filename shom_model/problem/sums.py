"""`mean`, `total` and `each`: formulas that carry their own rows of data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import sympy as sp

from shom_model.errors import ModelError
from shom_model.problem.symbols import as_expression
from shom_model.symbolic.brief import brief


def _kept(data: Any) -> Any:
    """The dict as it is now, with the same arrays. An iterator is read, since several problems may use it."""
    if not isinstance(data, Mapping):
        return data
    return {key: list(values) if isinstance(values, Iterator) else values for key, values in data.items()}


class DataSum(sp.AtomicExpr):
    """The mean or the sum of a term over its own rows. To SymPy it is one real number.

    It is no subclass of `Symbol`, or Python would turn `limit >= the_sum` around, with its multiplier's sign.
    """

    __slots__ = ("data", "dummy_index", "is_total", "label", "name", "term", "weights")
    is_Symbol = is_symbol = is_real = is_commutative = True
    is_number = False

    def __new__(
        cls, term: Any, data: Any, weights: Any, label: str | None, is_total: bool, index: int | None = None
    ) -> Any:
        self = super().__new__(cls)
        self.name = label or f"{'total' if is_total else 'mean'}({brief(term, 50)})"
        self.dummy_index = sp.Dummy().dummy_index if index is None else index
        """Tells it from other sums of the same term, and orders them as they were made."""
        self.term, self.data, self.weights, self.label, self.is_total = term, data, weights, label, is_total
        return self

    def _hashable_content(self) -> tuple[int]:
        return (self.dummy_index,)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(self), (self.term, self.data, self.weights, self.label, self.is_total, self.dummy_index)

    def _with_term(self, term: sp.Expr) -> sp.Expr:
        return DataSum(term, self.data, self.weights, None, self.is_total) if term != 0 else sp.S.Zero

    @property
    def free_symbols(self) -> set[sp.Basic]:
        """Those of the term too, or `diff` would silently give 0."""
        return {self, *self.term.free_symbols}

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        return sp.S.One if symbol == self else self._with_term(self.term.diff(symbol))

    def _eval_derivative_n_times(self, symbol: sp.Basic, count: Any) -> sp.Expr | None:
        return sp.Basic._eval_derivative_n_times(self, symbol, count)

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr:
        term = self.term.subs(old, new)
        return self if term == self.term else self._with_term(term)

    def _sympystr(self, printer: Any) -> str:
        return self.name

    def _latex(self, printer: Any) -> str:
        operator = r"\sum_{\text{rows}}" if self.is_total else r"\operatorname{mean}"
        return rf"{operator}\left[{printer._print(self.term)}\right]"


def _sum(term: Any, data: Any, weights: Any, name: str | None, is_total: bool) -> sp.Expr:
    what = "total" if is_total else "mean"
    if name is not None and not (isinstance(name, str) and name):
        raise ModelError(f"The `name` of a {what} must be a text, not {name!r}.")
    term = as_expression(term, f"The term of `{what}`")
    _refuse_unless_data(data, f"{what}({brief(term, 50)}, …)")
    return DataSum(term, _kept(data), weights, name, is_total)


def _refuse_unless_data(data: Any, call: str) -> None:
    if not (hasattr(data, "columns") or (isinstance(data, Mapping) and data)):
        raise ModelError(
            f"{call} has no rows. Give its `data` as a dict from symbols to their columns, or as a table."
        )


def mean(term: Any, data: Any, *, weights: Any = None, name: str | None = None) -> sp.Expr:
    """The mean of `term` over the rows of `data`, as a SymPy expression.

    It can stand in the objective, the penalty or a constraint of a `Problem`, inside any smooth function.

    Args:
        term: A SymPy expression in the variables, the parameters and the symbols of `data`.
        data: As for `Problem`. Its symbols belong to this sum alone, so another sum may reuse them.
        weights: A nonnegative number w_i for each row. The mean is then Σ w_i f_i / Σ w_i.
        name: What to call it in `Problem.replace`, in messages and in derivations.
    """
    return _sum(term, data, weights, name, is_total=False)


def total(term: Any, data: Any, *, weights: Any = None, name: str | None = None) -> sp.Expr:
    """The sum Σ w_i f_i of `term` over the rows of `data`. The arguments are those of `mean`."""
    return _sum(term, data, weights, name, is_total=True)


class BySum(dict[Any, Any]):
    """Something for each sum of a problem, keyed by the sum or its name. A plain term is "objective"."""

    def __missing__(self, name: Any) -> Any:
        for owner, value in self.items():
            if owner.label is not None and owner.label == name:
                return value
        raise KeyError(f"{name} is not among the sums {', '.join(map(str, self))}.")


def by_sum(found: dict[Any, Any]) -> Any:
    """Just the value, if there is one sum."""
    return next(iter(found.values())) if len(found) == 1 else BySum(found)


@dataclass(frozen=True, repr=False)
class Each:
    """A constraint for each row of its data."""

    relation: Any = field(compare=False)
    data: Any = field(compare=False)
    identity: int = field(default_factory=lambda: uuid4().int)
    """Tells it from others with the same relation, also after pickling."""

    def __repr__(self) -> str:
        return f"each({brief(self.relation, 60)})"


def each(relation: Any, data: Any) -> Each:
    """One constraint for each row of `data`, for the `constraints` of a `Problem`.

    Its entry of `result.multipliers` is an array with a number for each row.

    Args:
        relation: `Eq`, `<=` or `>=` in the variables, the parameters and the symbols of `data`.
        data: As for `Problem`. A column may serve as an index, as in `{k: range(n)}` for `X[k + 1] >= X[k]`.
    """
    _refuse_unless_data(data, f"each({brief(relation, 50)}, …)")
    return Each(list(relation) if isinstance(relation, Iterator) else relation, _kept(data))

"""What a run returns."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from shom_model.problem.expression import evaluated
from shom_model.problem.instance import Declaration
from shom_model.problem.symbols import listing, variable_positions
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Array

_SHOWN_ARRAYS, _SHOWN_ROWS = 12, 8
"""A printed result lists at most this many variables and active constraints, to fit one screen."""


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_EPOCHS = "max_epochs"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"


class Record(NamedTuple):
    """The state of a run at its start, at the end of an epoch, or at its end."""

    iterations: int
    epochs: float
    seconds: float
    objective: float
    surrogate_value: float


@dataclass(frozen=True, eq=False)
class Result:
    """The best point found, and how the run ended. `result[symbol or vector]` picks values out of `x`."""

    x: Floats
    """The value of each variable, in the order of `problem.variables`."""
    objective: float
    """The objective at `x`, with the penalty."""
    status: Status
    """One of "converged", "max_epochs", "max_time", "stopped", "infeasible", "unbounded" and "stalled"."""
    message: str
    """What happened, and what to change."""
    multipliers: Any
    """Nested like the constraints: the change of the optimum per unit of each right-hand side."""
    bound_multipliers: Floats
    """For each variable, the change of the optimum per unit of the bound that holds it; else 0."""
    kkt_residual: float
    """The largest relative error in the first-order optimality conditions at `x`."""
    epochs: float
    """Evaluations of terms' derivatives, divided by N."""
    value_passes: int
    """Passes over the data that computed only values."""
    iterations: int
    """The number of subproblems solved."""
    history: tuple[Record, ...]
    """(iterations, epochs, seconds, objective, surrogate_value) at the start, each epoch and the end."""
    certified: bool
    """Whether every surrogate was a proven upper bound."""
    _declaration: Declaration = field(repr=False)
    _active: dict[int, float] = field(repr=False)
    """The multiplier of each row that holds with equality."""
    _parameters: Mapping[Array, Floats] = field(repr=False)

    @property
    def success(self) -> bool:
        """Whether the status is "converged"."""
        return self.status is Status.CONVERGED

    def __getitem__(self, key: Any) -> Any:
        positions = variable_positions(self._declaration.layout, key)
        return self.x[positions] if positions.ndim else float(self.x[positions])

    @property
    def solution(self) -> dict[sp.Basic, Any]:
        """The value of each variable, for SymPy's `subs`. An indexed one is there as a whole too."""
        arrays, x = self._declaration.layout.variables, self.x.tolist()
        values: dict[sp.Basic, Any] = {a.element(k): x[a.start + k] for a in arrays for k in range(a.size)}
        for array in (array for array in arrays if array.base is not None and not array.names):
            entries = x[array.start : array.start + array.size]
            if isinstance(array.base, sp.MatrixSymbol):
                values[array.base] = sp.ImmutableMatrix(*array.shape, entries)
            else:
                values[array.base] = sp.ImmutableDenseNDimArray(entries, array.shape)
        return values

    def __iter__(self) -> Iterator[tuple[sp.Basic, Any]]:
        """The pairs of `solution`, so that `expression.subs(result)` works."""
        return iter(self.solution.items())

    def evaluate(self, expression: Any, data: Any = None) -> Any:
        """An expression at the solution: a number, or an array with one for each row of `data`.

        It may use the variables, the parameters, and the symbols of `data`, which is given as for `Problem`.
        A list, a vector or a matrix of expressions gives an array, with the rows of `data` as its first axis.
        """
        return evaluated(self._declaration, self._parameters, self.x, expression, data)[0]

    def _facts(self) -> list[tuple[str, str]]:
        layout, rows = self._declaration.layout, self._declaration.constraints.rows
        facts = [("objective", f"{self.objective:.12g}")]
        for array in layout.variables[:_SHOWN_ARRAYS]:
            values = [f"{value:.8g}" for value in self.x[array.start : array.start + array.size]]
            if array.names:
                indices = (array.element(k).args[1:] for k in range(len(values)))
                values = [
                    f"{' '.join(map(str, k))}: {value}" for k, value in zip(indices, values, strict=True)
                ]
            facts.append((array.name, f"[{listing(values)}]" if array.shape else values[0]))
        if len(layout.variables) > _SHOWN_ARRAYS:
            facts.append(("…", f"{len(self.x)} variables in all"))
        active = [f"{rows[k]}  (multiplier {value:.6g})" for k, value in self._active.items()]
        facts += [("active", text) for text in active[:_SHOWN_ROWS]]
        facts += [("active", f"… and {len(active) - _SHOWN_ROWS} more")] * (len(active) > _SHOWN_ROWS)
        held = np.flatnonzero((self.x == self._declaration.lower) | (self.x == self._declaration.upper))
        facts += [("on a bound", listing(map(layout.variable, held.tolist())))] * bool(len(held))
        work = f"{self.epochs:.3g} epochs, {self.value_passes} value passes, {self.iterations} steps"
        return [*facts, ("KKT residual", f"{self.kkt_residual:.1e}"), ("work", work)]

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(len(name) for name, _ in facts)
        return "\n".join(
            [f"{self.status}: {self.message}", *(f"  {name:<{width}}  {text}" for name, text in facts)]
        )

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
            for name, text in self._facts()
        )
        # The classes keep a notebook from reading dollar signs in the user's names as mathematics.
        head = f"<p><b>{self.status}</b>: {html.escape(self.message)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}<table>{"".join(rows)}</table></div>'


def active_rows(result: Result) -> dict[int, float]:
    """The multiplier of each row that holds with equality, for the rest of the package."""
    return result._active

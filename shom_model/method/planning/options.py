"""The options of a run, each checked on its own."""

import difflib
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from shom_model.errors import OptionError, require_whole
from shom_model.problem.problem import Problem
from shom_model.problem.taylor import checked_order

DEFAULT_TOL = 1e-8
"""About the root of the rounding unit: the objective is then exact to its last digits."""
_CHOICES = {
    "constants": (("adaptive", "certified", "convex"), ", or numbers"),
    "sampling": (("cyclic", "shuffle", "uniform"), ""),
    "metric": (("auto", "identity"), ", or a matrix"),
    "surrogate": (("auto", "taylor", "residual", "bounded", "proximal"), ""),
    "solver": (("ipopt", "newton", "admm"), ", or a Pyomo solver object"),
}


class _UnknownOptionError(OptionError, TypeError):
    """Also what Python raises for a wrong keyword."""


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `steps`, which documents them."""

    order: int
    constants: Any
    sampling: str
    batch_size: int | None
    metric: Any
    surrogate: str
    solver: Any
    tol: float
    max_epochs: float
    max_time: float | None
    seed: int
    callback: Callable[[Any], Any] | None
    progress: bool | None
    ipopt_options: Mapping[str, Any] | None
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        checked_order(self.order)
        require_whole("seed", self.seed, 0)
        if self.batch_size is not None:
            require_whole("batch_size", self.batch_size, 1)
        for name, (choices, others) in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices if isinstance(value, str) else value is None or not others:
                close = difflib.get_close_matches(str(value).lower(), choices, 1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise OptionError(
                    f"`{name}` must be one of {', '.join(map(repr, choices))}{others}; not {value!r}.{hint}"
                )
        for name in ("tol", "max_epochs", "max_time"):
            value = getattr(self, name)
            positive = isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0
            if not positive and (name, value) != ("max_time", None):
                raise OptionError(f"`{name}` must be a positive number, not {value!r}.")
        if self.tol >= 1:
            raise OptionError(f"`tol` bounds a relative residual, so it must be below 1, not {self.tol!r}.")
        if not isinstance(self.solver, str) and not callable(getattr(self.solver, "solve", None)):
            raise OptionError(
                f"`solver` must be a name or come from `pyomo.environ.SolverFactory`, not {self.solver!r}."
            )
        for name, kinds, wanted in (
            ("callback", Callable, "a function of one step"),
            ("progress", bool, "True, False or None"),
            ("ipopt_options", Mapping, "a dict"),
            ("checkpoint", str | os.PathLike, "a file's path"),
        ):
            value = getattr(self, name)
            if value is not None and not isinstance(value, kinds):  # type: ignore[arg-type]
                raise OptionError(f"`{name}` must be {wanted}, not {value!r}.")
        if self.surrogate == "residual" and self.constants_rule != "adaptive":
            raise OptionError(
                "surrogate='residual' needs adaptive constants: proven or given ones bound the error of "
                "Taylor's polynomial. Leave out `constants`, or use surrogate='taylor'."
            )

    @property
    def constants_rule(self) -> str:
        """The name of the rule, or "given" for the user's own numbers."""
        if not isinstance(self.constants, str):
            return "given"
        # A bounded surrogate's form is derived, so there is nothing to adapt; a proximal one needs no bound.
        if self.surrogate == "proximal":
            return "adaptive"
        return "certified" if (self.surrogate, self.constants) == ("bounded", "adaptive") else self.constants

    @property
    def solver_name(self) -> str:
        return self.solver if isinstance(self.solver, str) else "pyomo"


def refuse_unknown(names: Iterable[str]) -> None:
    known = ["problem", "x0", *(field.name for field in fields(Options))]
    for name in (name for name in names if name not in known):
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The options are {', '.join(known[1:])}."
        if name in inspect.signature(Problem).parameters:
            hint = "It is an argument of `Problem`."
        raise _UnknownOptionError(f"There is no option `{name}`. {hint}")

"""The public `derive`: the method worked through on the user's own problem."""

import inspect
from dataclasses import dataclass, fields
from typing import Any

from shom_model.derivation import formats
from shom_model.derivation.document import Section
from shom_model.derivation.sections import lipschitz, surrogate, taylor
from shom_model.derivation.sections.guarantees import the_guarantees
from shom_model.derivation.working import Working
from shom_model.method.planning.options import Options, refuse_unknown
from shom_model.method.solve import steps
from shom_model.problem.problem import Problem


@dataclass(frozen=True, repr=False)
class Derivation:
    """Lecture notes on one problem. `print` it for plain text; a notebook shows it typeset."""

    _title: str
    _sections: tuple[Section, ...]

    def latex(self) -> str:
        """A whole document, for pdflatex."""
        return formats.as_latex(self._title, self._sections)

    def markdown(self) -> str:
        """With formulas between dollar signs."""
        return formats.as_markdown(self._title, self._sections)

    def html(self) -> str:
        """One page that needs no script, no font and no network: its formulas are MathML."""
        return formats.as_html(self._title, self._sections)

    def __repr__(self) -> str:
        return formats.as_text(self._title, self._sections)

    def _repr_markdown_(self) -> str:
        return self.markdown()


def _options(order: int, given: dict[str, Any]) -> Options:
    """With the defaults of `solve`. Its `x0` is allowed, and changes nothing."""
    defaults = {name: entry.default for name, entry in inspect.signature(steps).parameters.items()}
    refuse_unknown(given)
    chosen: dict[str, Any] = defaults | given | {"order": order}
    return Options(**{field.name: chosen[field.name] for field in fields(Options)})


def derive(problem: Problem, order: int = 2, **options: Any) -> Derivation:
    """Work the method through on a problem, from its derivatives to the guarantees that apply.

    The options are those of `solve`, and the derivation describes the run that they would give. Nothing is
    solved. Where no Lipschitz bound exists, it says so and goes on.
    """
    work = Working(problem, _options(order, options))
    taylor.the_problem(work)
    taylor.the_structure(work)
    if work.options.surrogate != "proximal":
        taylor.the_derivatives(work)
        taylor.the_taylor_polynomial(work)
        lipschitz.the_supremum(work)
        lipschitz.the_lipschitz_bound(work)
    surrogate.the_surrogate(work)
    surrogate.the_subproblem(work)
    surrogate.the_optimality_conditions(work)
    the_guarantees(work)
    verb = "Minorise and maximise" if work.declaration.maximize else "Majorise and minimise"
    return Derivation(f"{verb} at order {order}", tuple(work.sections))

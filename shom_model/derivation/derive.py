"""The public `derive`: the method worked through on the user's own problem."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import sympy as sp

from shom_model.derivation import formats
from shom_model.derivation.document import Section
from shom_model.derivation.formulas import Formulas
from shom_model.derivation.sections.classical import the_classical_method
from shom_model.derivation.sections.guarantees import the_guarantees
from shom_model.derivation.sections.lipschitz import the_lipschitz_bound
from shom_model.derivation.sections.problem import the_problem, the_structure
from shom_model.derivation.sections.step import the_step
from shom_model.derivation.sections.subproblem import the_optimality_conditions, the_subproblem
from shom_model.derivation.sections.supremum import the_supremum
from shom_model.derivation.sections.surrogate import the_surrogate
from shom_model.derivation.sections.taylor import the_derivatives, the_taylor_polynomial
from shom_model.derivation.whole import Whole
from shom_model.derivation.working import MOST_WORKED, Working
from shom_model.errors import ModelError, OptionError
from shom_model.method.planning.options import Options, refuse_unknown
from shom_model.method.solve import steps
from shom_model.method.starting.starter import start_point
from shom_model.problem.problem import Problem
from shom_model.problem.sums import BySum

_SECTIONS = (
    *("problem", "structure", "derivatives", "taylor", "supremum", "lipschitz"),
    *("surrogate", "subproblem", "method", "optimality", "step", "guarantees"),
)
_WITHOUT_TRACES = {"callback": None, "checkpoint": None, "progress": False}


@dataclass(frozen=True, repr=False, eq=False)
class Derivation:
    """Lecture notes on one problem. `print` it for plain text; a notebook shows it typeset."""

    _title: str
    _sections: tuple[Section, ...]
    formulas: BySum
    """For each sum that gets a surrogate, keyed by it or its name: its own four attributes below."""

    @property
    def _first(self) -> Formulas:
        if not self.formulas:
            raise ModelError("No sum of this problem gets a surrogate: all of them stay exact.")
        return next(iter(self.formulas.values()))

    @property
    def phi(self) -> sp.Expr:
        """The term as a function of its linear forms."""
        return self._first.phi

    @property
    def forms(self) -> dict[sp.Symbol, sp.Expr]:
        """Each argument of φ in the user's symbols, so that `phi.subs(forms)` is the term."""
        return self._first.forms

    @property
    def derivatives(self) -> dict[tuple[sp.Symbol, ...], sp.Expr]:
        """φ's nonzero derivatives up to order p + 1, keyed by the arguments: `(t, t)` gives φ″."""
        return self._first.derivatives

    @property
    def surrogate(self) -> sp.Expr:
        """The term's surrogate in the user's variables, with their anchors named as by `taylor`, and M."""
        return self._first.surrogate

    def latex(self, *, fragment: bool = False) -> str:
        """A whole document for pdflatex or, as a `fragment`, just the sections, to put into one's own."""
        return formats.as_latex(self._title, self._sections, fragment)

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


def _chosen(sections: str | Iterable[str] | None, has_step: bool) -> list[str]:
    if sections is None:
        return [name for name in _SECTIONS if has_step or name != "step"]
    names = list(sections) if isinstance(sections, Iterable) and not isinstance(sections, str) else [sections]
    if not names or not all(isinstance(name, str) and name in _SECTIONS for name in names):
        raise OptionError(f"`sections` must be some of {', '.join(map(repr, _SECTIONS))}; not {sections!r}.")
    if "step" in names and not has_step:
        raise OptionError("The section 'step' needs a point to start from. Give it as `at`.")
    return names


def _work_through(sums: list[Working]) -> None:
    """From each sum's term to its surrogate. What another sum has shown already is not said again."""
    done: list[Working] = []
    numbers = list(dict.fromkeys(each.number for each in sums if not each.is_placeholder))
    for work in (each for each in sums if not each.is_placeholder and each.number in numbers[:MOST_WORKED]):
        uses = [other for other in done if other.number == work.number]
        if any(other.sign == work.sign for other in uses):
            continue
        if not uses:
            the_structure(work)
        if not uses and work.arguments and work.family != "proximal":
            if twin := next((other for other in done if work.has_same_calculus(other)), None):
                work.say(
                    "This is the function of sum @twin again, with the same derivatives and supremum: "
                    "$@Si = @other$.",
                    twin=twin.number,
                    other=twin.fill("@Si"),
                )
            else:
                the_derivatives(work)
                the_taylor_polynomial(work)
                the_supremum(work)
            the_lipschitz_bound(work)
        the_surrogate(work)
        done.append(work)
    if len(numbers) > MOST_WORKED:
        done[-1].say("The other sums go the same way.")


def derive(
    problem: Problem,
    order: int = 2,
    *,
    at: Any = None,
    sections: str | Iterable[str] | None = None,
    **options: Any,
) -> Derivation:
    """Work the method through on a problem, from its derivatives to the guarantees that apply.

    Where no Lipschitz bound exists, the derivation says why and goes on.

    Args:
        problem: What to explain.
        order: The order p of the Taylor polynomials.
        at: A start, as `solve` takes it. One step from there is worked in numbers; else nothing is solved.
        sections: Those to keep, of "problem", "structure", "derivatives", "taylor", "supremum", "lipschitz",
            "surrogate", "subproblem", "method", "optimality", "step" and "guarantees".
        options: Those of `solve`. The derivation describes the run that they would give.
    """
    chosen = _chosen(sections, at is not None)
    whole = Whole(problem, _options(order, options))
    start = None if at is None else start_point(whole.instance, at)
    plans = whole.plan.sums if whole.plan else [None] * len(whole.parts)
    sums = [Working(whole, part, plan) for part, plan in zip(whole.parts, plans, strict=True)]
    the_problem(whole)
    _work_through(sums)
    the_subproblem(whole, sums)
    the_classical_method(whole, sums)
    the_optimality_conditions(whole, sums)
    if start is not None and "step" in chosen:
        run: dict[str, Any] = options | _WITHOUT_TRACES | {"x0": at, "order": order}
        the_step(whole, sums, start, steps(problem, **run) if whole.plan else None)
    the_guarantees(whole, sums)
    verb = "Minorise and maximise" if whole.declaration.maximize else "Majorise and minimise"
    formulas = BySum()
    for work in (each for each in sums if not each.is_placeholder):
        formulas.setdefault(work.declaration.formula.owner, Formulas(work))
    return Derivation(
        f"{verb} at order {order}", tuple(s for s in whole.sections if s.name in chosen), formulas
    )

"""One step in numbers. Every number is read from the surrogate that the solver minimised."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shom_model.derivation.document import Display, Grid, Line, quoted
from shom_model.derivation.ranges import upper_latex
from shom_model.derivation.working import Working
from shom_model.errors import ModelError
from shom_model.method.step import Step, surrogate_of
from shom_model.notation.latex import number_latex
from shom_model.notation.numbers import matrix_latex, vector_latex
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats

_ROUNDING = 1e-9
"""The share of the objective's size within which two values count as equal."""
_BALANCED = 1e-6
"""The share of the gradient that may be left at a free minimum of the surrogate."""


@dataclass(frozen=True)
class _Numbers:
    """Of one step, in the user's sense: the solver itself always minimises."""

    step: Step
    surrogate: Surrogate
    sign: float

    @property
    def start(self) -> Floats:
        return self.surrogate.polynomial.centre

    @cached_property
    def gradient(self) -> Floats:
        return self.sign * self.surrogate.polynomial.gradient(self.start)

    @cached_property
    def left_over(self) -> Floats:
        """The gradient at the new iterate of all but the penalty."""
        return self.sign * self.surrogate.model_gradient(self.step.x)

    @property
    def is_free(self) -> bool:
        return bool(np.abs(self.left_over).max() <= _BALANCED * np.abs(self.gradient).max())

    @property
    def constant(self) -> float:
        return sum(float(part.weights.sum()) for part in self.surrogate.regularisers)

    @property
    def metric(self) -> Any:
        return self.surrogate.regularisers[0].metric


def _has_matrix(work: Working) -> bool:
    return work.family != "proximal" and (work.order > 1 or work.family != "taylor")


def _ingredients(work: Working, numbers: _Numbers) -> None:
    polynomial, start, lines = numbers.surrogate.polynomial, numbers.start, []
    if work.family != "proximal":
        lines += [("@f(@start)", number_latex(numbers.sign * polynomial.value(start)))]
        lines += [(r"\nabla @f(@start)", vector_latex(numbers.gradient))]
    if _has_matrix(work):
        lines += [("@H", matrix_latex(numbers.sign * polynomial.hessian(start)))]
    if numbers.surrogate.regularisers:
        is_proven = work.options.constants_rule in ("certified", "convex")
        lines += [("@M", (upper_latex if is_proven else number_latex)(numbers.constant))]
        lines += [] if work.is_euclidean else [("@B", matrix_latex(numbers.metric.entries))]
    work.add(Display([Line(work.fill(left), f"= {right}") for left, right in lines]))
    notes = []
    if _has_matrix(work):
        notes.append(
            r"Here $@H = \nabla^2 @f(@start)$ is the Hessian."
            if work.order > 1
            else "Here $@H$ is the matrix that takes the place of the Hessian."
        )
    if numbers.surrogate.regularisers:
        notes.append(_source_of_constant(work))
    work.say(" ".join(notes))


def _source_of_constant(work: Working) -> str:
    if work.options.constants_rule == "adaptive":
        return "$@M$ is the solver's first guess, made from the size of the objective and of its derivatives."
    kind = "given" if work.options.constants_rule == "given" else "proven"
    norm = "" if work.is_euclidean else ", in the norm of $@B$"
    if work.count > 1:
        return (
            "All anchors are at one point, so the regularisers add up to one: $@M$ is the mean of "
            f"the {kind} constants{norm}."
        )
    return f"$@M$ is the {kind} constant{norm}."


def _subproblem(work: Working) -> None:
    parts = [r"@f(@start) + \nabla @f(@start)^\top @h" if work.family != "proximal" else "@f(@start + @h)"]
    parts += [r"+ \frac{1}{2} @h^\top @H @h"] * _has_matrix(work)
    has_more = work.family != "proximal" and work.order > 1 and (work.order > 2 or work.family != "taylor")
    parts += [r"+ \cdots"] * has_more
    parts += [r"@pm \frac{@M}{@factorial} \|@h\|@norm^{@q}"] * (work.family != "bounded")
    parts += ["@pm @psi(@start + @h)"] * work.has_penalty
    work.say(
        "In terms of the step $@h = @x - @start$, the subproblem is to @minimise"
        + (", within the feasible set," if work.is_constrained else "")
    )
    work.show("@G_0 &= " + " ".join(parts), factorial=math.factorial(work.order + 1))
    if has_more:
        work.say(
            "The dots are the surrogate's parts of degree 3 and above, from the formulas for the derivatives."
        )


def _solution(work: Working, numbers: _Numbers) -> None:
    move, is_taylor = numbers.step.x - numbers.start, work.family == "taylor"
    lines, matrix = [], "@B" if not work.is_euclidean else "@I"
    if is_taylor and work.order == 1:
        inverse = "" if work.is_euclidean else "@B^{-1}"
        formula = rf"{'-' * (numbers.sign > 0)}\frac{{1}}{{@M}} {inverse} \nabla @f(@start)"
        if numbers.is_free:
            work.say("Its gradient is zero at")
            lines = [("@h", formula), ("", vector_latex(move))]
        else:
            free = (
                -numbers.sign
                * numbers.metric.inverse_root
                @ (numbers.metric.inverse_root.T @ numbers.gradient)
                / numbers.constant
            )
            work.say("Left to itself, the parabola would lead to")
            work.show(
                f"@start {'+' * (numbers.sign < 0)} {formula} &= @point",
                point=vector_latex(numbers.start + free),
            )
            work.say(
                "The proximal map moves that point, and gives"
                if work.has_penalty
                else "That is not feasible, and the nearest feasible point gives"
            )
    elif numbers.is_free and _has_matrix(work) and work.order == 1:
        system = "@H" if work.family == "bounded" else rf"\left(@H @pm @M {matrix}\right)"
        work.say(rf"Its gradient is zero where ${system} @h = -\nabla @f(@start)$, which gives")
    elif numbers.is_free and is_taylor and work.order == 2:
        work.say(r"With $@r = \|@h\|@norm$, its gradient is zero where")
        work.show(rf"\left(@H @pm \frac{{@M @r}}{{2}} {matrix}\right) @h &= -\nabla @f(@start)")
        work.say(
            "For a given $@r$ this is a linear system. Adjust $@r$ until the solution has just that length:"
        )
        lines = [("@r", number_latex(math.sqrt(numbers.metric.squared_norms(move))))]
    else:
        work.say("No formula solves it, so a solver does. It returns")
    lines += [("@h", vector_latex(move))] * ("@h" not in dict(lines))
    lines += [("@x^{(1)}", "@start + @h = " + vector_latex(numbers.step.x))]
    work.show(*(f"{left} &= {right}" for left, right in lines))
    if work.family != "proximal" and not numbers.is_free and (work.has_penalty or work.is_constrained):
        holders = " and ".join(
            ["the penalty"] * work.has_penalty + ["the active constraints"] * work.is_constrained
        )
        slope = (
            r"\nabla @f(@start) @pm @M @Bh"
            if work.order == 1
            else r"\nabla @f(@start) + @H @h @pm \frac{@M}{2} \|@h\|@norm \, @Bh"
        )
        work.say(
            "To check it, take the gradient there of the polynomial and the regulariser. It is balanced "
            "by @holders:",
            holders=holders,
        )
        slope = slope + " &= " if is_taylor and work.order <= 2 else ""
        work.show(
            slope + "@left",
            left=vector_latex(numbers.left_over),
            Bh=work.fill("@h" if work.is_euclidean else "@B @h"),
        )


def _check(work: Working, numbers: _Numbers, following: Iterator[Step]) -> None:
    surrogate, sign, end = numbers.surrogate, numbers.sign, numbers.step.x
    before, after = work.problem.value(numbers.start), work.problem.value(end)
    polynomial, model, whole = (
        surrogate.polynomial.value(end),
        surrogate.model_value(end),
        surrogate.value(end),
    )
    parts = [sign * part for part in (polynomial, model - polynomial, whole - model)]
    names = ["the polynomial", "the regulariser", "the penalty"]
    names[2] = "the objective" if work.family == "proximal" else names[2]
    used = [(name, part) for name, part in zip(names, parts, strict=True) if part] or [(names[0], 0.0)]
    rows = [("", "value", ""), ("$@F(@start)$", before, "the objective at the start")]
    rows += [("$@G_0(@x^{(1)})$", sign * whole, "the surrogate at the new iterate")]
    rows += [("", part, f"of which {name}") for name, part in used] * (len(used) > 1)
    rows += [("$@F(@x^{(1)})$", after, "the objective at the new iterate")]
    work.say("The check of " + ("descent:" if sign > 0 else "ascent:"))
    work.add(
        Grid(
            [
                [
                    work.paragraph(a),
                    work.paragraph(b if isinstance(b, str) else f"${number_latex(b, 8)}$"),
                    work.paragraph(c),
                ]
                for a, b, c in rows
            ]
        )
    )
    slack = _ROUNDING * abs(before)
    if len(numbers.step.batch) < work.count:
        work.say(
            "The surrogate stands for only a part of the terms so far, so it need not bound the "
            "objective yet."
        )
    elif sign * after <= whole + slack:
        gain = "no worse than" if sign * (before - after) <= slack else "better than"
        work.say(
            rf"So $@F(@x^{{(1)}}) @le @G_0(@x^{{(1)}}) @le @F(@start)$: the new iterate is {gain} the start."
        )
    else:
        text = "The surrogate does not lie @above the objective at the new iterate, so $@M$ was too small."
        second = next(following, None) if work.options.constants_rule == "adaptive" else None
        if second is not None and len(second.batch):
            text += " The solver keeps the step all the same, since it allows for some excess."
        elif second is not None:
            larger = _Numbers(second, surrogate_of(second), sign).constant
            text += f" The solver rejects the step, and tries again with $@M = {number_latex(larger)}$."
        work.say(text)


def the_step(work: Working, given: Floats, steps: Iterator[Step] | None) -> None:
    work.section("step", "One step in numbers")
    if steps is None:
        work.say("There is none, since the solver refuses the problem with these options.")
        return
    work.letters |= {"start": work.fill("@x^{(0)}"), "norm": "" if work.is_euclidean else work.fill("_{@B}")}
    step = next(steps)
    try:
        numbers = _Numbers(step, surrogate_of(step), work.instance.sign)
    except ModelError as error:
        work.add(quoted(str(error)))
        return
    text = "Start at $@start = @point$."
    if not np.allclose(numbers.start, given, rtol=_ROUNDING, atol=0):
        text = "The given point is not a start that the solver can use, so it moves to $@start = @point$."
    if len(step.batch) < work.count:
        text += " This first step takes only @batch of the terms. With $@f$ their part of the mean,"
    elif work.count > 1:
        text += " The first step puts every anchor there. With $@f$ the mean of the terms,"
    else:
        text += " There"
    work.say(text, point=vector_latex(numbers.start), batch=f"{len(step.batch):,}")
    _ingredients(work, numbers)
    _subproblem(work)
    _solution(work, numbers)
    _check(work, numbers, steps)

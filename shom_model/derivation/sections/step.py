"""One step in numbers. Every number is read from the surrogate that the solver minimised."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from shom_model.derivation.document import Display, Grid, Line, quoted
from shom_model.derivation.ranges import upper_latex
from shom_model.derivation.whole import Whole
from shom_model.derivation.working import Working
from shom_model.errors import ModelError
from shom_model.method.step import Step, surrogate_of
from shom_model.notation.latex import latex, number_latex
from shom_model.notation.numbers import WHOLE_UP_TO, matrix_latex, vector_latex
from shom_model.surrogates.surrogate import SumModel
from shom_model.symbolic.evaluation.numeric import Floats

_ROUNDING = 1e-9
"""The share of the objective's size within which two values count as equal."""
_BALANCED = 1e-6
"""The share of the gradient that may be left at a free minimum of the surrogate."""
_NOISE = 1e-14
_CHECK_DIGITS = 8


def _factor(work: Working) -> float:
    """That on a sum as the user wrote it, in the surrogate."""
    return work.sign * work.instance.terms.weight / work.instance.written_terms(work.declaration.focus).weight


def _times_constant(work: Working, weight: float) -> str:
    """M, times the terms' weights in all, which is 1 for a mean."""
    return rf"{number_latex(weight)}\," * (weight != 1) + work.fill("@M")


def _regulariser(work: Working, weight: float) -> str:
    size = r"\|@h\|" + "_@B" * (not work.is_euclidean) + "^{@q}"
    if work.has_own_norms:
        size, weight = r"@mean \|@h\|_@i^{@q}", weight * abs(_factor(work)) / work.instance.terms.weight
    constant, factorial = _times_constant(work, weight), math.factorial(work.order + 1)
    return work.fill(r"\frac{@constant}{@factorial} " + size, constant=constant, factorial=factorial)


def _polynomial(has_matrix: bool, has_more: bool) -> str:
    quadratic = r" + \frac{1}{2} @h^\top @H @h" * has_matrix
    return r"@f(@start) + \nabla @f(@start)^\top @h" + quadratic + r" + \cdots" * has_more


def _has_more(work: Working) -> bool:
    """Whether the polynomial has parts of degree 3."""
    return work.order > (2 if work.family == "taylor" else 1)


def _without_noise(values: Floats) -> Floats:
    return np.where(np.abs(values) < _NOISE * np.abs(values).max(), 0.0, values)


class _Step:
    """Writes the section. Its numbers are in the user's sense: the solver itself always minimises."""

    def __init__(self, whole: Whole, sums: list[Working], step: Step) -> None:
        self.whole, self.sums, self.step, self.surrogate = whole, sums, step, surrogate_of(step)
        self.sign, self.start = whole.instance.sign, self.surrogate.polynomial.centre
        self.gradient = self.sign * self.surrogate.polynomial.gradient(self.start)
        self.objective = [work for work in sums if work.instance.use.row is None]
        self.regularisers = list(zip(self.objective, self.surrogate.regularisers, strict=False))
        self.is_taylor = all(work.family == "taylor" for work in self.objective)
        self.has_terms = not whole.is_proximal and not sums[0].is_placeholder
        self.has_matrix = self.has_terms and (whole.order > 1 or not self.is_taylor)
        sources: Any = self.surrogate.exact.rows.sources
        self.limited: list[tuple[Working, SumModel]] = [
            (work, sources[work.instance.use.source].model) for work in sums[len(self.objective) :]
        ]

    def _derivatives(
        self, work: Whole | Working, model: SumModel, factor: float, has_matrix: bool
    ) -> list[Line]:
        polynomial, start = model.polynomial, self.start
        lines = [
            ("@f(@start)", number_latex(polynomial.value(start) / factor)),
            (r"\nabla @f(@start)", vector_latex(polynomial.gradient(start) / factor)),
        ]
        lines += [("@H", matrix_latex(polynomial.hessian(start) / factor))] if has_matrix else []
        return [Line(work.fill(left), f"= {right}") for left, right in lines]

    def _constant(self, work: Working, regulariser: Any) -> list[Line]:
        is_proven = work.options.constants_rule in ("certified", "convex")
        constant = (upper_latex if is_proven else number_latex)(
            regulariser.weights.sum() / work.instance.terms.weight
        )
        lines = [Line(work.fill("@M"), f"= {constant}")]
        if not work.is_euclidean and not work.has_own_norms:
            lines.append(Line(work.fill("@B"), f"= {matrix_latex(regulariser.metric.entries)}"))
        return lines

    def ingredients(self) -> None:
        whole, rule = self.whole, self.whole.options.constants_rule
        lines = self._derivatives(whole, self.surrogate, self.sign, self.has_matrix) * self.has_terms
        lines += [line for pair in self.regularisers for line in self._constant(*pair)]
        whole.add(Display(lines))
        notes = []
        if self.has_matrix:
            is_hessian = whole.order > 1
            notes += [
                r"Here $@H = \nabla^2 @f(@start)$ is the Hessian."
                if is_hessian
                else "Here $@H$ is the surrogate's own matrix, in the place of the Hessian."
                + " It has only first derivatives of the residuals in it, as in the Gauss-Newton method."
                * any(work.family == "residual" for work in self.objective)
            ]
        if any(work.plan and work.plan.kept_hessians for work in self.objective):
            notes += ["On this many rows the solver may estimate it from a sample of them."]
        if self.regularisers and rule == "adaptive":
            notes += [
                "The constant is the solver's first guess, from the sizes of the terms and their derivatives."
            ]
        elif self.regularisers:
            which = "given" if rule == "given" else "proven"
            mean = " With all anchors at one point, the constants of a sum's terms merge into their mean."
            notes += [f"The constant is the {which} one." + mean * (not whole.renews_all)]
        if notes:
            whole.say(" ".join(notes))
        for work, model in self.limited:
            work.say("For sum @number, in a constraint,", number=work.number)
            lines = self._derivatives(work, model, _factor(work), whole.order > 1 or work.family != "taylor")
            whole.add(
                Display(lines + [line for part in model.regularisers for line in self._constant(work, part)])
            )

    def subproblem(self) -> None:
        whole, has_more = self.whole, self.has_terms and any(map(_has_more, self.objective))
        text = (
            _polynomial(self.has_matrix, has_more)
            if self.has_terms
            else "@f(@start + @h)" * (whole.added != 0)
        )
        text = whole.fill(text + " @pm @psi(@start + @h)" * whole.has_penalty)
        for work, _ in self.regularisers:
            text += whole.fill(" @pm ") + _regulariser(work, work.instance.terms.weight)
        within = ", within its constraints," * whole.is_constrained
        whole.say(f"In terms of the step $@h = @x - @start$, the subproblem is to @minimise{within}")
        whole.add(Display([Line(whole.fill("@G_0"), "= " + text.strip().removeprefix("+"))]))
        for work, model in self.limited:
            text = work.fill(_polynomial(whole.order > 1 or work.family != "taylor", _has_more(work)))
            if model.regularisers:
                text += work.fill(" @pm ") + _regulariser(
                    work, work.instance.terms.weight / abs(_factor(work))
                )
            work.say("In the constraints, sum @number is replaced by", number=work.number)
            work.add(Display([Line(work.fill("@g"), f"= {text}")]))
        if has_more:
            whole.say("The dots are the polynomial's parts of degree 3 and above.")

    def _by_formula(self, work: Working, regulariser: Any, is_free: bool) -> list[str]:
        """Where there is one norm. Says how h follows, and returns what is found on the way."""
        own = {"M": _times_constant(work, work.instance.terms.weight)} | {
            k: self.whole.fill(f"@{k}") for k in "fH"
        }
        matrix, inverse = ("@I", "") if work.is_euclidean else ("@B", "@B^{-1}")
        if self.is_taylor and work.order == 1:
            move = rf"{'-' * (self.sign > 0)}\frac{{1}}{{@M}} {inverse} \nabla @f(@start)"
            if is_free:
                work.say(f"Its gradient is zero at $@h = {move}$:", **own)
                return []
            root = regulariser.metric.inverse_root
            free = self.start - self.sign * root @ (root.T @ self.gradient) / regulariser.weights.sum()
            work.say("Left to itself, the parabola would lead to")
            work.show(
                f"@start {'+' * (self.sign < 0)} {move} &= @point",
                point=vector_latex(free),
                **own,
            )
            has_penalty = self.whole.has_penalty
            work.say(
                f"Then comes the proximal map of $@psi$.{self.whole.soft_threshold(str(own['M']))} That gives"
                if has_penalty
                else "The nearest point that meets the constraints gives"
            )
            return []
        if work.order == 1:
            work.say(
                rf"Its gradient is zero where $\left(@H @pm @M {matrix}\right) @h = -\nabla @f(@start)$:",
                **own,
            )
            return []
        work.say(r"With $@r = \|@h\|" + "_@B" * (not work.is_euclidean) + "$, its gradient is zero where")
        work.show(rf"\left(@H @pm \frac{{@M @r}}{{2}} {matrix}\right) @h &= -\nabla @f(@start)", **own)
        work.say(
            "For a given $@r$ this is a linear system. Adjust $@r$ until the solution has just that length:"
        )
        return [
            "@r &= " + number_latex(math.sqrt(regulariser.metric.squared_norms(self.step.x - self.start)))
        ]

    def solution(self) -> None:
        whole, end = self.whole, self.step.x
        left_over = self.sign * self.surrogate.model_gradient(end)
        is_free = bool(np.abs(left_over).max() <= _BALANCED * np.abs(self.gradient).max())
        has_one_norm = self.has_terms and len(self.regularisers) == 1 and not self.objective[0].has_own_norms
        is_solvable = (whole.order == 1 and (is_free or self.is_taylor)) or (
            whole.order == 2 and is_free and self.is_taylor
        )
        if has_one_norm and is_solvable and self.objective[0].sign == self.sign:
            lines = self._by_formula(*self.regularisers[0], is_free)
        elif self.has_matrix and is_free and whole.order == 1 and not self.regularisers:
            lines = []
            whole.say(r"Its gradient is zero where $@H @h = -\nabla @f(@start)$:")
        else:
            lines = []
            whole.say("The solver of the subproblem returns")
        whole.show(
            *lines,
            "@h &= " + vector_latex(_without_noise(end - self.start)),
            "@x^{(1)} &= @start + @h = " + vector_latex(_without_noise(end)),
        )
        holders = ["$@psi$"] * whole.has_penalty + ["any active constraints"] * whole.is_constrained
        if self.has_terms and holders and not is_free and len(end) <= WHOLE_UP_TO:
            whole.say(
                "There the polynomial and the regulariser together have the gradient $@left$. It "
                "is not zero, "
                f"but balanced by {' and '.join(holders)}.",
                left=vector_latex(left_over),
            )

    def _values(self, before: float, after: float) -> list[tuple[str, float, str]]:
        whole, surrogate, end = self.whole, self.surrogate, self.step.x
        polynomial, model, total = (
            surrogate.polynomial.value(end),
            surrogate.model_value(end),
            surrogate.value(end),
        )
        exact = "the objective" if whole.is_proximal else "$@psi$"
        parts = {"the polynomial": polynomial, "the regulariser": model - polynomial, exact: total - model}
        shares = [("", self.sign * part, f"of which {name}") for name, part in parts.items() if part]
        rows = [
            ("$@F(@start)$", before, "the objective at the start"),
            ("$@G_0(@x^{(1)})$", self.sign * total, "the surrogate at the new iterate"),
            *shares * (len(shares) > 1),
            ("$@F(@x^{(1)})$", after, "the objective at the new iterate"),
        ]
        for work, own in self.limited:
            assert work.instance.use.source is not None
            true = work.instance.use.source.at(end).values[0]
            rows.append(
                (
                    work.fill("$@g(@x^{(1)})$"),
                    own.model_value(end) / _factor(work),
                    "the surrogate in the constraint",
                )
            )
            rows.append((work.fill("$@f(@x^{(1)})$"), true / _factor(work), "the sum that it stands for"))
        return rows

    def check(self, following: Iterator[Step]) -> None:
        whole, sign, end = self.whole, self.sign, self.step.x
        before, after = whole.problem.value(self.start), whole.problem.value(end)
        whole.say("The check of " + ("descent:" if sign > 0 else "ascent:"))
        rows = [
            (name, f"${number_latex(value, _CHECK_DIGITS)}$", what)
            for name, value, what in self._values(before, after)
        ]
        whole.add(Grid([list(map(whole.paragraph, row)) for row in [("", "value", ""), *rows]]))
        slack, sources = (
            _ROUNDING * abs(before),
            ((work.instance.use.source, own) for work, own in self.limited),
        )
        pairs = [(source.at(end).values[0], own.model_value(end)) for source, own in sources if source]
        are_limited = all(true <= model + _ROUNDING * abs(model) for true, model in pairs)
        if len(self.step.batch) < self.sums[0].count:
            whole.say(
                "The surrogate stands for only a part of the terms, so it need not bound the objective yet."
            )
        elif sign * after <= self.surrogate.value(end) + slack and are_limited:
            gain = "no worse than" if sign * (before - after) <= slack else "better than"
            whole.say(
                rf"So $@F(@x^{{(1)}}) @le @G_0(@x^{{(1)}}) @le @F(@start)$: the new iterate is "
                rf"{gain} the start."
                + " It is feasible too, since each sum in a constraint is on the safe side of its surrogate."
                * bool(pairs)
            )
        else:
            whole.say(
                "At the new iterate a surrogate is not a bound, so its constant was too small."
                + self._verdict(following)
            )

    def _verdict(self, following: Iterator[Step]) -> str:
        second = next(following, None) if self.whole.options.constants_rule == "adaptive" else None
        if second is None:
            return ""
        if len(second.batch):
            return " The solver keeps the step all the same, since it allows for some excess."
        larger = [
            number_latex(part.weights.sum() / self.sums[0].instance.terms.weight)
            for part in surrogate_of(second).regularisers
        ]
        again = f"$@M = {larger[0]}$" if self.whole.is_simple and larger else "a larger one"
        return f" The solver rejects the step, and tries again with {again}."


def the_step(whole: Whole, sums: list[Working], given: Floats, steps: Iterator[Step] | None) -> None:
    whole.section("step", "One step in numbers")
    if steps is None:
        whole.say("There is none, since the solver refuses the problem with these options.")
        return
    for writer in (whole, *sums):
        writer.letters["start"] = whole.fill("@x^{(0)}")
    try:
        step = _Step(whole, sums, next(steps))
    except ModelError as error:
        whole.add(quoted(str(error)))
        return
    text, batch = "Start at $@start = @point$.", len(step.step.batch)
    if not np.allclose(step.start, given, rtol=_ROUNDING, atol=0):
        text = "The given point is not a start that the solver can use, so it moves to $@start = @point$."
    if batch < sums[0].count:
        text += " This first step takes only @batch of the terms. With $@f$ their part of the @average,"
    elif not whole.is_simple and whole.added != 0:
        text += " The first step puts every anchor there. With $@f(@x) = @added$,"
    elif sums[0].count > 1:
        text += " The first step puts every anchor there. With $@f$ the @average of the terms,"
    else:
        text += " There"
    values = {"added": latex(whole.named(whole.added)), "average": sums[0].fill("@average")}
    whole.say(text, point=vector_latex(step.start), batch=f"{batch:,}", **values)
    step.ingredients()
    step.subproblem()
    step.solution()
    step.check(steps)

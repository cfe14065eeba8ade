"""The sections on the subproblem and its optimality conditions."""

import math

import sympy as sp

from shom_model.derivation.document import Display, Line, equation, in_words
from shom_model.derivation.sections.problem import constraint_lines
from shom_model.derivation.sections.surrogate import regulariser
from shom_model.derivation.sections.taylor import monomials
from shom_model.derivation.working import Working
from shom_model.notation.latex import Compound, Factor, Tex, latex
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.graph import LARGER, MAGNITUDE

_SAMPLING = {
    "uniform": "draws $@tau = @size$ of the terms uniformly at random and moves their anchors",
    "cyclic": "takes the next of @blocks fixed blocks of up to $@tau = @size$ terms and moves its anchor",
    "shuffle": "takes one of @blocks fixed blocks of up to $@tau = @size$ terms, in a new order each epoch, "
    "and moves its anchor",
}
_LIFTS = {
    MAGNITUDE: r"$|@v|$ becomes $@u$ with $-@u \le @v \le @u$",
    LARGER: "a maximum becomes $@u$ with $@u$ at least each of its arguments",
}
_CONE = r"a norm $\|@v\|$ becomes $@u$ with $(@v, @u)$ in the second-order cone"


def _lifts(exact: ExactPart) -> list[str]:
    """What becomes of each kind of kink that the subproblem has."""
    graph = exact.heights.graph
    nodes = (graph.node(position) for height in exact.heights.outputs for position in height.weights)
    return list(dict.fromkeys(_LIFTS.get(node.operation, _CONE) for node in nodes if node))


def the_subproblem(work: Working) -> None:
    work.section("subproblem", "The subproblem")
    plan, has_penalty = work.plan, work.declaration.written_penalty != 0
    if work.count == 1 or (plan and plan.sampler.sweep == 1):
        moves = "moves the anchor" if work.count == 1 else "moves all $@tau = @N$ anchors"
        work.say("Step $@k$ " + moves + " to the iterate $@x^{(@k)}$. The next iterate solves")
    elif plan is None:
        work.say(
            "Step $@k$ moves the anchors of $@tau$ terms to the iterate $@x^{(@k)}$. The next iterate solves"
        )
    else:
        work.say(
            "Step $@k$ "
            + _SAMPLING[work.options.sampling]
            + " to the iterate $@x^{(@k)}$. The other terms keep "
            "their surrogates. The next iterate solves",
            size=plan.sampler.batch_size or math.ceil(work.count / plan.sampler.sweep),
            blocks=plan.sampler.sweep,
        )
    goal = work.fill(r"\quad @G_@k(@x) = @mean @gi(@x)" + " @pm @psi(@x)" * has_penalty)
    constraints = constraint_lines(work)
    work.add(Display([Line(work.fill(r"\text{@minimise}"), goal), *constraints]))
    kept = " and the ".join(["penalty"] * has_penalty + ["constraints"] * bool(constraints))
    if kept:
        work.say("The @kept " + ("are" if constraints else "is") + " kept exact.", kept=kept)
    if plan and len(plan.exact.heights):
        work.say(
            "A smooth solver cannot take a kink, so @which becomes a new variable $@u$ that lies above it: "
            + in_words(_lifts(plan.exact))
            + ". Putting the kink's own value back for $@u$ gives a solution of the subproblem.",
            which=f"each of the {count:,} here" if (count := len(plan.exact.heights)) > 1 else "the one here",
        )


def _term_gradient(work: Working) -> list[Line]:
    family, sign, power = work.family, int(work.instance.sign), work.order + 1
    is_single, summands = len(work.steps) == 1, monomials(work) if family != "proximal" else None
    parts, lines = [], []
    if family == "proximal":
        parts.append(Tex(work.fill(r"\nabla @fi(@x)")))
    elif is_single and summands:
        polynomial = [*summands.values()] + [regulariser(work)] * (family == "bounded")
        slopes = [slope for part in polynomial if (slope := part.diff(work.steps[0])) != 0]
        direction = (
            sp.S.One if work.is_direct and work.instance.size == 1 else Factor(work.fill(r"\nabla @args"))
        )
        inner = " ".join(line.right for line in equation("", slopes, "")).replace(r"\quad {}", "")
        parts += (
            slopes
            if direction == 1
            else [Tex(rf"\left({inner.strip()}\right)" if slopes[1:] else inner.strip()) * direction]
        )
        known = work.gradient(work.form(work.split.forms[0])) if direction != 1 else None
        lines = equation(latex(direction), known) if known is not None else []
        total = sp.Add(*slopes) * direction
    elif work.steps:
        which = "@gi" if family == "bounded" else "@Ti"
        chain = rf"\sum_@j \frac{{\partial {which}}}{{\partial @s_@j}} \, \nabla @t_@j"
        parts.append(Tex(work.fill(rf"\nabla {which}(@x)" if work.is_direct else chain)))
    if not (is_single and summands):
        total = sp.Add(*parts)
    if family != "bounded":
        pull = Compound(work.fill("(@x - @anchor)" if work.is_euclidean else r"@B\,(@x - @anchor)"))
        parts.append(
            sign
            * Tex(work.fill("@Mi"))
            * work.distance(power - 2)
            * _Last(pull.name)
            / math.factorial(work.order)
        )
        total += parts[-1]
    first, *others = equation(work.fill(r"\nabla @gi(@x)"), parts)
    return [first._replace(expression=total), *others, *lines]


class _Last(Tex):
    """A vector, which follows every scalar in a product."""

    @classmethod
    def class_key(cls) -> tuple[int, int, str]:
        return 10, 0, cls.__name__


def the_optimality_conditions(work: Working) -> None:
    work.section("optimality", "Its optimality conditions")
    rows, compact = work.declaration.constraints.rows, work.notation.compact
    penalty = compact(work.declaration.written_penalty)
    forces = [r"@lam \, \nabla @c(@x)" if len(rows) == 1 else r"\sum_@j @lam_@j \nabla @c_@j(@x)"] * bool(
        rows
    )
    work.say("At the next iterate,")
    left = r"@mean \nabla @gi(@x)" + r" @pm \nabla @psi(@x)" * (penalty != 0)
    work.show(left + " &= " + (" + ".join(forces + ["@nu"] * work.is_boxed) or "0"))
    lines = _term_gradient(work)
    if penalty != 0 and (known := work.gradient(penalty)) is not None:
        lines += equation(work.fill(r"\nabla @psi(@x)"), known)
    if len(rows) == 1 and not any(side.is_Matrix for side in rows[0].source.args):
        known = work.gradient(compact(rows[0].source.lhs) - compact(rows[0].source.rhs))
        lines += equation(work.fill(r"\nabla @c(@x)"), known) if known is not None else []
    work.say("with")
    work.add(Display(lines))
    notes = []
    if rows:
        which, multiplier = ("@c", "@lam") if len(rows) == 1 else ("@c_@j", "@lam_@j")
        notes.append(
            f"Here ${which}$ is a constraint's left side minus its right side, and its multiplier "
            f"${multiplier}$ is the change of the optimum per unit of the right side."
        )
        if any(row.relation != "==" for row in rows):
            notes.append(
                rf"An inequality has ${multiplier} \, {which}(@x) = 0$, with ${multiplier} @le 0$ if it "
                r"reads $\le$, and the opposite sign if it reads $\ge$."
            )
    if work.is_boxed:
        notes.append(
            "An entry $@nu_@j$ is zero unless its variable is on a bound: $@nu_@j @le 0$ on an upper bound, "
            "with the opposite sign on a lower one."
        )
    if work.plan and len(work.plan.exact.heights):
        notes.append(
            r"At a kink, $\nabla$ stands for some subgradient. That of $|@v|$ is $\operatorname{sign}(@v)$, "
            r"which at 0 may be any number from $-1$ to $1$."
        )
    notes.append(
        "Once the anchors have caught up with the iterate, $\\nabla @gi = \\nabla @fi$, and these are the "
        "conditions of the problem itself."
    )
    work.say(" ".join(notes))

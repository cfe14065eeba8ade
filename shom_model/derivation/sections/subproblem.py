"""The sections on the subproblem and its optimality conditions."""

import math

import sympy as sp

from shom_model.derivation.document import Display, Line, equation, in_words, quoted
from shom_model.derivation.sections.problem import objective
from shom_model.derivation.sections.residual import model
from shom_model.derivation.sections.surrogate import regulariser
from shom_model.derivation.sections.taylor import monomials
from shom_model.derivation.whole import Whole
from shom_model.derivation.working import MOST_WORKED, Working
from shom_model.notation.latex import Compound, Factor, Tex, latex, signed_summands
from shom_model.problem.sums import DataSum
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


def _moves(whole: Whole, first: Working) -> None:
    ending = " to the iterate $@x^{(@k)}$."
    if whole.renews_all:
        moves = "all $@tau = @N$ anchors" if first.count > 1 else "the anchor"
        text = "moves " + (moves if whole.is_simple else "all anchors") + ending
    elif first.plan is None or not whole.is_simple:
        text = "moves the anchors of up to $@tau$ terms" + " of each sum" * (not whole.is_simple) + ending
    else:
        text = _SAMPLING[whole.options.sampling] + ending + " The other terms keep their surrogates."
    sampler = first.plan and first.plan.sampler
    size, blocks = (
        (sampler.batch_size or math.ceil(first.count / sampler.sweep), sampler.sweep) if sampler else (0, 0)
    )
    whole.say(f"Step $@k$ {text} The next iterate solves", size=size, blocks=blocks)


def _anchor_term(work: Working) -> str:
    """The regulariser of an objective that has no sum to majorise."""
    return work.fill(" @pm ") + latex(work.sign * regulariser(work)) if work.is_placeholder else ""


def the_subproblem(whole: Whole, sums: list[Working]) -> None:
    whole.section("subproblem", "The subproblem")
    plan = whole.plan
    if whole.refusal:
        is_said = any(each.no_bound and each.no_bound in whole.refusal for each in sums)
        whole.say(
            "!With these options the solver refuses the problem.!" + " The reason is given above." * is_said
        )
        if not is_said:
            whole.add(quoted(whole.refusal))
    _moves(whole, sums[0])
    goal = whole.fill(r"\quad @G_@k(@x) = ") + objective(whole, "g") + _anchor_term(sums[0])
    constraints = whole.constraint_lines(with_surrogates=True)
    whole.add(Display([Line(whole.fill(r"\text{@minimise}"), goal), *constraints]))
    if sums[0].is_placeholder:
        sums[0].say(
            "No sum is added to the objective, so it only gets a regulariser about the last "
            "iterate $@anchor$."
            + r" Here $\|@h\|_@B^2 = @h^\top @B @h$, with a matrix that sets the variables' scales."
            * (not whole.is_euclidean)
        )
    if whole.approximates_constraints:
        whole.say(
            "A surrogate in a constraint errs on the safe side. Where it does bound its sum, a point that "
            "meets these constraints meets the problem's too. All else is kept exact."
        )
    elif kept := [*["$@psi$"] * whole.has_penalty, *["the constraints"] * bool(constraints)]:
        whole.say(f"It keeps {in_words(kept)} exact.")
    if plan and len(plan.exact.heights):
        whole.say(
            "A smooth solver cannot take a kink, so @which becomes a new variable $@u$ that lies above it: "
            + in_words(_lifts(plan.exact))
            + ". Putting the kink's own value back for $@u$ gives a solution of the subproblem.",
            which=f"each of the {count:,} here" if (count := len(plan.exact.heights)) > 1 else "the one here",
        )


def _term_gradient(work: Working) -> list[Line]:
    family, sign, power = work.family, work.sign, work.order + 1
    is_single, summands = len(work.steps) == 1, monomials(work) if family != "proximal" else None
    parts, lines = [], []
    if family == "proximal":
        parts.append(Tex(work.fill(r"\nabla @fi(@x)")))
    elif family == "residual":
        squares = r"\nabla \left(" + " ".join(signed_summands(model(work))) + r"\right)"
        parts, summands = [Tex(squares)], None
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
        known = work.whole.gradient(work.form(work.split.forms[0])) if direction != 1 else None
        lines = equation(latex(direction), known) if known is not None else []
        total = sp.Add(*slopes) * direction
    elif work.steps:
        which = "@gi" if family == "bounded" else "@Ti"
        chain = rf"\sum_@j \frac{{\partial {which}}}{{\partial @s_@j}} \, \nabla @t_@j"
        parts.append(Tex(work.fill(rf"\nabla {which}(@x)" if work.is_direct else chain)))
    if not (is_single and summands):
        total = sp.Add(*parts)
    if family != "bounded" and (work.plan is None or work.plan.has_regulariser):
        pull = Compound(work.fill("(@x - @anchor)" if work.is_euclidean else r"@B\,(@x - @anchor)"))
        if work.has_own_norms:
            pull = Compound(
                work.fill(r"\sum_@j @w_@j^2 @s_@j \nabla @t_@j" if work.steps[1:] else r"@w^2 @s \nabla @t")
            )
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


def the_optimality_conditions(whole: Whole, sums: list[Working]) -> None:
    whole.section("optimality", "Its optimality conditions")
    rows, compact, penalty = whole.declaration.constraints.rows, whole.notation.compact, whole.shown_exact
    forces = [r"@lam \, \nabla @c(@x)" if len(rows) == 1 else r"\sum_@j @lam_@j \nabla @c_@j(@x)"] * bool(
        rows
    )
    whole.say("At the next iterate,")
    left = objective(whole, "g", r"\nabla ") + whole.fill(r" + \nabla @g(@x)") * sums[0].is_placeholder
    whole.add(
        Display([Line(left, whole.fill("= " + (" + ".join(forces + ["@nu"] * whole.is_boxed) or "0")))])
    )
    lines = [line for each in sums[:MOST_WORKED] for line in _term_gradient(each)]
    if penalty != 0 and (known := whole.gradient(penalty)) is not None:
        lines += equation(whole.fill(r"\nabla @psi(@x)"), known)
    if (
        len(rows) == 1
        and not rows[0].source.has(DataSum)
        and not any(side.is_Matrix for side in rows[0].source.args)
    ):
        known = whole.gradient(compact(rows[0].source.lhs) - compact(rows[0].source.rhs))
        lines += equation(whole.fill(r"\nabla @c(@x)"), known) if known is not None else []
    whole.say("with")
    whole.add(Display(lines))
    notes = []
    if rows:
        which, multiplier = ("@c", "@lam") if len(rows) == 1 else ("@c_@j", "@lam_@j")
        notes.append(
            f"Here ${which}$ is a constraint's left side minus its right side"
            + ", with the surrogates in it" * whole.approximates_constraints
            + f", and its multiplier "
            f"${multiplier}$ is the change of the optimum per unit of the right side."
        )
        if any(row.relation != "==" for row in rows):
            notes.append(
                rf"An inequality has ${multiplier} \, {which}(@x) = 0$, with ${multiplier} @le 0$ if it "
                r"reads $\le$, and the opposite sign if it reads $\ge$."
            )
    if whole.is_boxed:
        notes.append(
            "An entry $@nu_@j$ is zero unless its variable is on a bound: $@nu_@j @le 0$ on an upper bound, "
            "with the opposite sign on a lower one."
        )
    if whole.plan and len(whole.plan.exact.heights):
        notes.append(
            r"At a kink, $\nabla$ stands for some subgradient. That of $|@v|$ is $\operatorname{sign}(@v)$, "
            r"which at 0 may be any number from $-1$ to $1$."
        )
    notes.append(
        "Once the anchors have caught up with the iterate, each surrogate has its term's gradient, and "
        "these are the conditions of the problem itself."
    )
    whole.say(" ".join(notes))

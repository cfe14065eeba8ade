"""The sections on the surrogate, the subproblem and its optimality conditions."""

import math

import numpy as np
import sympy as sp

from shom_model.derivation.document import Display, Line, equation, in_words, quoted
from shom_model.derivation.sections.taylor import constraint_lines, monomials
from shom_model.derivation.working import Working
from shom_model.notation.latex import Compound, Factor, Tex, latex, number_latex
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.graph import LARGER, MAGNITUDE

_NORMS = {
    "auto": "The solver builds the matrix $@B$ from the data, so that the units of the variables do not "
    "matter.",
    "given": "The matrix $@B$ is the one given as `metric`.",
}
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


def has_blocks(work: Working) -> bool:
    """Whether several terms share an anchor, and so a constant."""
    return bool(work.plan and work.plan.sampler.blocks and len(work.plan.sampler.blocks) < work.count)


def given_constants_suffice(work: Working) -> bool:
    given = np.asarray(work.options.constants, dtype=float)
    if work.options.surrogate == "bounded":
        return work.bound is not None and bool((given >= 1).all())
    return work.bound is not None and work.is_euclidean and bool((given >= work.bound.per_term).all())


def _regulariser(work: Working) -> sp.Expr:
    power = work.order + 1
    if work.options.surrogate != "bounded":
        size = work.distance(power)
    elif len(work.steps) == 1:
        size = Tex(work.fill("@Si")) * work.steps[0] ** power
    else:
        size = Compound(work.fill(r"\sum_@j (@w_@j @s_@j)^2")) ** (power // 2)
    return int(work.instance.sign) * Tex(work.fill("@Mi")) * size / math.factorial(power)


def _constants(work: Working) -> None:
    rule, is_bounded = work.options.constants_rule, work.options.surrogate == "bounded"
    if rule == "given":
        given = np.asarray(work.options.constants, dtype=float)
        low, high = number_latex(given.min()), number_latex(given.max())
        text = (
            "The given constant is $@Mi = @low$."
            if low == high
            else "The given $@Mi$ run from $@low$ to $@high$."
        )
        if work.options.surrogate != "proximal":
            text += (
                " That is enough." if given_constants_suffice(work) else " That is not proven to be enough."
            )
        work.say(text, low=low, high=high)
    elif work.options.surrogate == "proximal":
        work.say("The solver takes one constant for all terms, and lowers it as the run goes.")
    elif rule == "adaptive":
        work.say(
            "With adaptive constants the solver takes one $@M$ for all terms. It is not derived from the "
            "Lipschitz bound: it is raised when a step shows it to be too small, and lowered otherwise. "
            "That is usually much faster, but the surrogate is then not certified to lie @above the term."
            + ' For a proof, use `constants="certified"`.'
            * (work.bound is not None)
        )
    elif work.bound is not None:
        factor = rf"{work.order}\," * (rule == "convex" and work.order > 1)
        value = (factor.removesuffix(r"\,") or "1") if is_bounded else factor + work.fill("@Li")
        text = "The solver takes $@Mi = @value$"
        text += "." if is_bounded or work.is_euclidean else ", with $@Li$ worked out in the norm of $@B$."
        if len(work.instance.terms.outer.arguments) > 1 and not is_bounded:
            text += (
                " It fits the weights $@w_@j$ to the variables' own scales, so its constants, though proven, "
                "may differ from the numbers above."
            )
        if factor:
            text += " With the factor @p, a convex term has a convex surrogate."
        if has_blocks(work) and not is_bounded:
            text += (
                " Terms that share an anchor need only their sum bounded, so it gives each such block one "
                "proven constant, which is at most the mean of its terms' own and often far less."
            )
        work.say(text, value=value)


def the_surrogate(work: Working) -> None:
    work.section("The surrogate")
    family = work.options.surrogate
    base = Tex(work.fill("@fi(@x)" if family == "proximal" else "@Ti(@x)"))
    work.say(
        {
            "taylor": "A regulariser of degree @q makes up for the error of the Taylor polynomial:",
            "bounded": "The order is odd, so the bound on the derivative of order @q is itself a "
            "polynomial. It takes the place of a norm, and acts only in the directions in which the term "
            "varies:",
            "proximal": "The proximal surrogate keeps the term itself, and so needs no derivative and no "
            "Lipschitz bound. It adds a power of the distance from an anchor $@anchor$, the iterate at which "
            "the term was last visited:",
        }[family]
    )
    work.add(Display(equation(work.fill("@gi(@x)"), [base, _regulariser(work)])))
    if family != "bounded" and not work.is_euclidean:
        kind = "auto" if isinstance(work.options.metric, str) else "given"
        work.say(r"Here $\|@h\|_{@B}^2 = @h^\top @B @h$. " + _NORMS[kind])
    gap = "@fi(@x) - @gi(@x)" if work.declaration.maximize else "@gi(@x) - @fi(@x)"
    touches = "At the anchor, it has the same value as $@fi$ and the same derivatives up to order @p."
    if family == "proximal":
        work.say(
            r"It lies @above $@fi$ for any $@Mi \ge 0$, since a norm is never negative, and touches it at "
            r"the anchor."
        )
    elif work.bound is None:
        work.say(touches + " With no Lipschitz bound, no $@Mi$ is proven to keep it @above $@fi$.")
    else:
        least = "1" if family == "bounded" else work.fill("@Li")
        norm = "" if family == "bounded" or work.is_euclidean else ", with $@Li$ taken in the same norm"
        work.say(
            touches
            + r" It lies @above $@fi$ on the region once $@Mi \ge @least$"
            + norm
            + ", because by Taylor's theorem",
            least=least,
        )
        size = _regulariser(work) * int(work.instance.sign) / Tex(work.fill("@Mi"))
        margin = Tex(work.fill("(@Mi - @least)", least=least)) * size
        work.add(Display([Line(work.fill(gap), rf"\ge {latex(margin)} \ge 0", margin)]))
    _constants(work)
    if work.refusal:
        is_said = work.refusal == work.no_bound
        work.say(
            "!With these options the solver refuses the problem.!" + " The reason is given above." * is_said
        )
        if not is_said:
            work.add(quoted(work.refusal))


def _lifts(exact: ExactPart) -> list[str]:
    """What becomes of each kind of kink that the subproblem has."""
    graph = exact.heights.graph
    nodes = (graph.node(position) for height in exact.heights.outputs for position in height.weights)
    return list(dict.fromkeys(_LIFTS.get(node.operation, _CONE) for node in nodes if node))


def the_subproblem(work: Working) -> None:
    work.section("The subproblem")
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
    family, sign, power = work.options.surrogate, int(work.instance.sign), work.order + 1
    is_single, summands = len(work.steps) == 1, monomials(work) if family != "proximal" else None
    parts, lines = [], []
    if family == "proximal":
        parts.append(Tex(work.fill(r"\nabla @fi(@x)")))
    elif is_single and summands:
        polynomial = [*summands.values()] + [_regulariser(work)] * (family == "bounded")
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
        parts.append(Tex(work.fill(rf"\sum_@j \frac{{\partial {which}}}{{\partial @s_@j}} \, \nabla @t_@j")))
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
    work.section("Its optimality conditions")
    instance, rows, compact = work.instance, work.declaration.constraints.rows, work.notation.compact
    penalty = compact(work.declaration.written_penalty)
    is_boxed = bool(np.isfinite(instance.lower).any() or np.isfinite(instance.upper).any())
    forces = [r"@lam \, \nabla @c(@x)" if len(rows) == 1 else r"\sum_@j @lam_@j \nabla @c_@j(@x)"] * bool(
        rows
    )
    work.say("At the next iterate,")
    left = r"@mean \nabla @gi(@x)" + r" @pm \nabla @psi(@x)" * (penalty != 0)
    work.show(left + " &= " + (" + ".join(forces + ["@nu"] * is_boxed) or "0"))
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
    if is_boxed:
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

"""The section on the surrogate: why it lies above the term, and the constant that the solver takes."""

import math

import numpy as np
import sympy as sp

from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.ranges import spread
from shom_model.derivation.sections.residual import keeping_the_square, model
from shom_model.derivation.working import Working
from shom_model.method.planning.sum_plan import SumPlan
from shom_model.notation.latex import Compound, Tex, latex, number_latex
from shom_model.symbolic.evaluation.numeric import Floats

_NORMS = {
    "auto": "The solver builds the matrix $@B$ from the data, so that the units of the variables do not "
    "matter.",
    "given": "The matrix $@B$ is the one given as `metric`.",
}


def has_blocks(work: Working) -> bool:
    """Whether several terms share an anchor, and so a constant."""
    return bool(work.plan and work.plan.sampler.blocks and len(work.plan.sampler.blocks) < work.count)


def given_constants_suffice(work: Working) -> bool:
    given = np.asarray(work.options.constants, dtype=float)
    if work.family == "bounded":
        return work.bound is not None and bool((given >= 1).all())
    return work.bound is not None and work.is_euclidean and bool((given >= work.bound.per_term).all())


def regulariser(work: Working) -> sp.Expr:
    power = work.order + 1
    if work.family != "bounded":
        size = work.distance(power)
    elif len(work.steps) == 1:
        size = Tex(work.fill("@Si")) * work.steps[0] ** power
    else:
        size = Compound(work.fill(r"\sum_@j (@w_@j @s_@j)^2")) ** (power // 2)
    return work.sign * Tex(work.fill("@Mi")) * size / math.factorial(power)


def _proven_constants(work: Working, plan: SumPlan, per_term: Floats) -> None:
    """The numbers are the plan's own, so M = L is said only where it is so."""
    factor = work.order if work.options.constants_rule == "convex" else 1
    times, name = rf"{factor}\," * (factor > 1), "@M" if has_blocks(work) else "@Mi"
    convex = " With the factor @p, a convex term has a convex surrogate." * (factor > 1)
    if work.family == "bounded" or work.has_own_norms:
        work.say(f"The solver takes $@Mi = {factor}$." + convex)
        return
    if not per_term.any():
        work.say("The solver takes $@Mi = 0$.")
        return
    if plan.fixed_metric is None:
        numbers = " Its value depends on the start, as $@B$ does, and is shown in a step worked with `at`."
    else:
        shares = work.instance.terms.weight * plan.sampler.unit_sums(work.instance.terms.shares)
        used = plan.unit_weights(plan.fixed_metric) / np.where(shares > 0, shares, np.nan)
        if work.is_euclidean and not has_blocks(work) and _are_the_same(used, factor * per_term, plan):
            work.say(f"The solver takes $@Mi = {times}@Li$." + convex)
            return
        numbers = " In numbers, $@numbers$."
        work.letters["numbers"] = spread(work.fill(name), used[shares > 0])
    if not has_blocks(work):
        how = r"with each length $\|\nabla @t\|$ measured as $\sqrt{\nabla @t^\top @B^{-1} \nabla @t}$"
        how = (
            "with a coarser bound on the singular value, as the forms are many" if work.is_euclidean else how
        )
        text = f"The solver's $@Mi$ is not the ${times}@Li$ above. It comes from the same argument, {how}."
        work.say(text + convex + numbers)
        return
    work.say(
        "Terms that share an anchor need only their sum bounded, and their largest errors need "
        "not lie in the same direction. So the solver gives "
        + ("all terms" if plan.sampler.sweep == 1 else "each block of terms")
        + " one $@M$, not their own $@Li$: "
        + "@p times " * (factor > 1)
        + "the largest eigenvalue of the mean of the matrices"
    )
    one = r"@Si \," + r"\|\nabla @args\|@power \," * (work.order > 1) + r"\nabla @args \, \nabla @args^\top"
    several = r"\|@Z_@i\|@power \," * (work.order > 1) + r"@Z_@i^\top @Z_@i"
    work.show(one if len(work.arguments) == 1 else several, power=f"^{{{work.order - 1}}}" * (work.order > 2))
    text = r"where $@Z_@i$ has the rows $@w_@j \nabla @t_@j^\top$. " * (len(work.arguments) > 1)
    text += (
        "That is proven too, and at most the mean of the $@Li$."
        if work.is_euclidean and factor == 1
        else "That is proven too."
    )
    work.say(
        text
        + " All of it is done in coordinates where $@B$ is the identity." * (not work.is_euclidean)
        + convex
        + numbers
    )


def _are_the_same(used: Floats, per_term: Floats, plan: SumPlan) -> bool:
    """Units of one term may be in another order than the terms."""
    own = plan.sampler.unit_sums(per_term)
    return bool(np.allclose(used[np.isfinite(used)], own[np.isfinite(used)], rtol=1e-6, atol=1e-300))


def _constants(work: Working) -> None:
    rule = work.options.constants_rule
    if rule == "given":
        given = np.asarray(work.options.constants, dtype=float)
        low, high = number_latex(given.min()), number_latex(given.max())
        text = (
            "The given constant is $@Mi = @low$."
            if low == high
            else "The given $@Mi$ run from $@low$ to $@high$."
        )
        if work.family != "proximal":
            text += (
                " That is enough." if given_constants_suffice(work) else " That is not proven to be enough."
            )
        work.say(text, low=low, high=high)
    elif work.family == "proximal":
        work.say("The solver takes one constant for all terms, and lowers it as the run goes.")
    elif rule == "adaptive":
        work.say(
            "With adaptive constants the solver takes one $@M$ for all terms. It is not derived from the "
            "Lipschitz bound: it is raised when a step shows it to be too small, and lowered otherwise. "
            "That is usually much faster, but the surrogate is then not certified to lie @above the term."
            + ' For a proof, use `constants="certified"`.'
            * (work.bound is not None)
        )
    elif work.bound is not None and work.plan is not None:
        _proven_constants(work, work.plan, work.bound.per_term)


def _own_norms(work: Working) -> None:
    work.say(
        "One norm over all the variables would tie each of them to every other, and fill the Hessian. So "
        "each term measures the step in its own forms, and the Hessian stays as sparse as the terms are:"
    )
    work.show(
        r"\|@x - @anchor\|_@i^2 &= " + (r"\sum_@j @w_@j^2 \, @s_@j^2" if work.steps[1:] else r"@w^2 @s^2")
    )
    if work.options.constants_rule == "adaptive":
        work.say("In this run the weights $@w$ are not proven ones: they follow the scales of the variables.")
    elif work.steps[1:]:
        work.say("The $@w_@j$ are proven as above, but in proportions that suit the scales of the forms.")
    else:
        work.say("Here $@w^{@q} = @Si$.")


def the_surrogate(work: Working) -> None:
    work.section("surrogate", "The surrogate")
    family = work.family
    if work.plan and not work.plan.has_regulariser and family == "taylor":
        work.say("The term is its own Taylor polynomial, so the constraint keeps it as it is: $@gi = @fi$.")
        return
    if not work.arguments and family != "proximal":
        work.say("A constant is its own Taylor polynomial: $@Ti = @fi$, and $@Li = 0$.")
    if work.instance.use.row is not None:
        work.say(
            "In its constraint the sum must not be too "
            + ("large" if work.sign > 0 else "small")
            + ", so it is bounded from @above."
        )
    if family == "residual":
        keeping_the_square(work)
    elif work.choice.squares is not None:
        work.say(
            "The term has squares, but this run expands it as a whole, because @why.", why=work.choice.reason
        )
    base = [Tex(work.fill("@fi(@x)"))] if family == "proximal" else model(work)
    work.say(
        {
            "taylor": "A regulariser of degree @q makes up for the error of the Taylor polynomial:",
            "residual": "A regulariser of degree @q makes up for what error is left:",
            "bounded": "The order is odd, so the bound on the derivative of order @q is itself a "
            "polynomial. It takes the place of a norm, and acts only in the directions in which the term "
            "varies:",
            "proximal": "The proximal surrogate keeps the term itself, and so needs no derivative and no "
            "Lipschitz bound. It adds a power of the distance from an anchor $@anchor$, the iterate at which "
            "the term was last visited:",
        }[family]
    )
    work.add(Display(equation(work.fill("@gi(@x)"), [*base, regulariser(work)])))
    if work.has_own_norms:
        _own_norms(work)
    elif family != "bounded" and not work.is_euclidean:
        kind = "auto" if isinstance(work.options.metric, str) else "given"
        work.say(r"Here $\|@h\|_{@B}^2 = @h^\top @B @h$. " + _NORMS[kind])
    gap = "@fi(@x) - @gi(@x)" if work.sign < 0 else "@gi(@x) - @fi(@x)"
    touches = "At the anchor, $@gi$ has the same value as $@fi$ and the same derivatives up to order @p."
    if family == "proximal":
        work.say(
            r"It lies @above $@fi$ for any $@Mi \ge 0$, since a norm is never negative, and touches it at "
            r"the anchor."
        )
    elif family == "residual":
        work.say(touches)
    elif work.bound is None:
        work.say(touches + " With no Lipschitz bound, no $@Mi$ is proven to keep it @above $@fi$.")
    else:
        is_scaled = family == "bounded" or (work.has_own_norms and work.options.constants_rule != "adaptive")
        least = "1" if is_scaled else work.fill("@Li")
        norm = "" if is_scaled or work.is_euclidean else ", with $@Li$ taken in the same norm"
        work.say(
            touches
            + r" It lies @above $@fi$ on the region once $@Mi \ge @least$"
            + norm
            + ", because by the bound on the error",
            least=least,
        )
        size = regulariser(work) * work.sign / Tex(work.fill("@Mi"))
        margin = Tex(work.fill("(@Mi - @least)", least=least)) * size
        work.add(Display([Line(work.fill(gap), rf"\ge {latex(margin)} \ge 0", margin)]))
    _constants(work)
    if work.number and work.count > 1:
        work.say("The whole sum gets $@g(@x) = @mean @gi(@x)$.")

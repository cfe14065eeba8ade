"""The name under which a student already knows the run, where it has one."""

from shom_model.derivation.whole import Whole
from shom_model.derivation.working import Working

_GRADIENT = r"@x^{(@k)} @mp \frac{1}{@M} \, @inverse \nabla @f(@x^{(@k)})"


def _first_order(work: Working) -> None:
    inverse = "" if work.is_euclidean else work.fill("@B^{-1}")
    direction = "ascent" if work.declaration.maximize else "descent"
    text = "At order 1 the surrogate is a parabola. Completing the square shows that this is "
    if work.whole.has_penalty:
        text += (
            r"the !proximal gradient method:! a gradient step of length $1/@M$, and then the proximal map of "
            r"$@psi$, which trades $@psi$ against the distance from that point"
            + " within the feasible set" * work.whole.is_constrained
            + "."
            + work.whole.soft_threshold(work.fill("@M"))
        )
        formula = rf"\operatorname{{prox}}_{{@psi/@M}}\left({_GRADIENT}\right)"
    elif work.whole.is_constrained:
        text += (
            f"!projected gradient {direction}:! a gradient step of length $1/@M$, and then the projection "
            "onto the feasible set."
        )
        formula = rf"\operatorname{{proj}}\left({_GRADIENT}\right)"
    else:
        text += f"!gradient {direction},! with steps of length $1/@M$."
        formula = _GRADIENT
    text += " Here $@f$ is the @average of the terms, and $@M$ that of their constants." * (work.count > 1)
    text += " The matrix $@B$ is a preconditioner, and gives the distance." * bool(inverse)
    text += " Finding $@M$ by trial is backtracking." * (work.options.constants_rule == "adaptive")
    work.say(text)
    work.show("@x^{(@k+1)} &= " + formula, inverse=inverse)


def _miso(work: Working) -> None:
    text = (
        "This is Mairal's !MISO,! a relative of SAG and Finito: each term keeps the gradient from its last "
        "visit. The sum of the parabolas has its vertex at"
    )
    work.say(text)
    work.show(
        r"\frac{@mean \left(@Mi \, @anchor @mp @inverse \nabla @fi(@anchor)\right)}{@mean @Mi}",
        inverse="" if work.is_euclidean else work.fill("@B^{-1}"),
    )
    if work.whole.has_penalty or work.whole.is_constrained:
        then = (
            r"the proximal map of $@psi$"
            if work.whole.has_penalty
            else "the projection onto the feasible set"
        )
        work.say(f"The next iterate is {then}, applied to that point.")
    else:
        work.say("That is the next iterate.")


def _higher_order(work: Working, is_whole: bool) -> str:
    if work.order > 2:
        return "This is " + ("Nesterov's" if is_whole else "an incremental") + " !tensor method! of order @p."
    text = "This is Nesterov and Polyak's !cubic regularisation! of Newton's method"
    text += "." if is_whole else ", in an incremental form: each term keeps the Hessian from its last visit."
    text += (
        " Without the regulariser the step would be Newton's; the cube keeps it where the model "
        "can be trusted."
    )
    return text + " With constants found by trial, it is known as ARC." * (
        is_whole and work.options.constants_rule == "adaptive"
    )


def _levenberg_marquardt(work: Working, is_whole: bool) -> None:
    if work.order > 1:
        work.say(
            "At order 1 this would be the !Levenberg-Marquardt method.! Here the residuals are expanded to "
            "order @p, so that a step can follow a curved valley. At order 2 that is known as the "
            "tensor-Newton method."
        )
        return
    work.say(
        f"This is {'the' if is_whole else 'an incremental form of the'} !Levenberg-Marquardt "
        "method:! linearised residuals make each step a linear least-squares problem, as in the "
        "Gauss-Newton method, and the regulariser damps it."
    )
    whole, is_pure = work.whole, work.squares is not None and work.squares.rest == 0
    if is_pure and is_whole and whole.is_simple and not (work.has_own_norms or whole.has_penalty):
        work.say(
            r"Write the terms together as $@f = @sign\|@res\|^2$, with all weights taken into one vector "
            "$@res$, and let $@J$ be its Jacobian. "
            + ("Where no constraint is active, the" if whole.is_constrained else "The")
            + " step $@h$ solves",
            sign="-" * (work.sign < 0),
        )
        matrix = "@I" if work.is_euclidean else "@B"
        work.show(
            rf"\left(2 @J^\top @J + @weight @M {matrix}\right) @h &= -2 @J^\top @res",
            weight=rf"{work.instance.terms.weight:g}\," * (work.instance.terms.weight != 1),
        )


def _moving_constraints(whole: Whole, is_round: bool) -> None:
    if whole.order == 1 and is_round:
        whole.say(
            "At order 1 a sum's surrogate is a round parabola, so a limit on it gives a ball inside the "
            "feasible set. This is Auslender, Shefi and Teboulle's !moving balls method.!"
        )
    else:
        whole.say(
            "This is Nabou and Necoara's !moving Taylor approximation:! each step works in a simpler set "
            "inside the feasible one, which moves with the iterate."
        )


def the_classical_method(whole: Whole, sums: list[Working]) -> None:
    work = next((each for each in sums if each.family == "residual"), sums[0])
    family, is_whole = work.family, whole.renews_all
    if whole.approximates_constraints and family != "bounded":
        whole.section("method", "The classical method")
        _moving_constraints(whole, all(each.family == "taylor" and not each.has_own_norms for each in sums))
        return
    has_one_norm = whole.is_simple and not work.has_own_norms
    has_name = {
        "taylor": has_one_norm or (work.order > 1 and not work.is_placeholder),
        "bounded": work.order == 1,
    }
    if is_whole is None or not has_name.get(family, True):
        return
    whole.section("method", "The classical method")
    if family == "proximal":
        work.say(
            "This is "
            + ("the" if is_whole else "a sampled form of the")
            + " !proximal point method:! minimise the objective itself, plus a price on the distance moved."
            + " The classical price is the square of the distance; here it is the power @q."
            * (work.order > 1)
        )
    elif family == "bounded":
        work.say(
            "This is Böhning and Lindsay's !quadratic bound method:! Newton's method, with the Hessian "
            "replaced by a fixed matrix that bounds it."
        )
    elif family == "residual":
        _levenberg_marquardt(work, is_whole)
    elif work.order > 1:
        work.say(_higher_order(work, is_whole))
    elif is_whole:
        _first_order(work)
    else:
        _miso(work)

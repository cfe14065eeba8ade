"""The section that leads from the supremum to the Lipschitz bound."""

import math

import numpy as np
import sympy as sp

from shom_model.bounds.lipschitz import LipschitzBound, euclidean
from shom_model.bounds.region import row_inputs
from shom_model.bounds.remainder import RemainderProof, remainder_bound
from shom_model.derivation.document import Display, Grid, Line, equation
from shom_model.derivation.ranges import rounded_up, spread, upper_latex
from shom_model.derivation.sections.supremum import is_narrower_by_row, with_short_factor
from shom_model.derivation.working import Working
from shom_model.notation.latex import Factor, Tex, latex, number_latex
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import taylor_weight

_MOST_MONOMIALS = 6


def _on_a_ball(work: Working, bound: LipschitzBound, proof: RemainderProof) -> tuple[sp.Expr, sp.Expr] | None:
    """Where |t| ≤ R ‖∇t‖ and the derivative is c·tᵐ, each row's own constant has a formula. With R ‖∇t‖."""
    exact, power, formula = proof.closed_form, work.order + 1, bound.formula
    assert exact is not None
    scale, degree = exact.function.as_coeff_exponent(exact.variable)
    if exact.meaning != exact.variable or not (
        scale.is_number and degree > 0 and is_narrower_by_row(work, proof)
    ):
        return None
    (low, high), (suprema,) = row_inputs(work.worked)[0].ends, proof.suprema.values()
    live = (suprema > 0) & (bound.per_term > 1e-290)
    radii = high[live] / (bound.per_term[live] / suprema[live]) ** (1 / power)
    if (
        not len(radii)
        or not np.allclose(-low, high, rtol=1e-8, atol=0)
        or not np.allclose(radii, radii[0], rtol=1e-8, atol=0)
    ):
        return None
    lengths = sp.Mul.make_args(formula / exact.supremum / work.tidy.plain(proof.size(exact.factor)))
    length = sp.Mul(*(base ** (exponent / power) for base, exponent in (f.as_base_exp() for f in lengths)))
    reach = sp.Rational(f"{radii[0]:.8g}") * length
    return formula / exact.supremum * abs(scale) * reach**degree, reach


def _signs(work: Working, formula: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """|b| = 1, for each column of labels ±1."""
    found = {}
    for array, values in work.worked.data.items():
        is_candidate = array.size == 1 and formula.has(array.element(0)) and work.worked.terms.is_in_memory
        if is_candidate and (np.abs(values if isinstance(values, np.ndarray) else dense(values)) == 1).all():
            found[array.element(0)] = sp.S.One
    return found


def _one_form(work: Working, bound: LipschitzBound, proof: RemainderProof) -> None:
    is_plain, factorial = work.is_direct and work.instance.size == 1, math.factorial(proof.degree)
    if is_plain:
        work.say(
            r"The remainder is at most $@Si \, |@s|^{@q} / @factorial$. So the constant is",
            factorial=factorial,
        )
    else:
        slope = work.whole.gradient(work.form(work.split.forms[0]))
        work.say(
            r"The remainder is at most $@Si \, |@s|^{@q} / @factorial$. The form is linear, with a constant "
            r"vector $\nabla @args@slope$ of coefficients, so by the Cauchy–Schwarz inequality",
            slope="" if slope is None else f" = {latex(slope)}",
            factorial=factorial,
        )
        work.show(
            r"\left|@s\right| &= |\nabla @args^\top (@x - @anchor)| \le \|\nabla @args\| \, \|@x - @anchor\|"
        )
        work.say(
            r"Raise that to the power @q, and collect what multiplies $\|@x - @anchor\|^{@q} / @factorial$:",
            factorial=factorial,
        )
    lines = [Line(work.fill("@Li"), work.fill("= @Si" + r" \, \|\nabla @args\|^{@q}" * (not is_plain)))]
    if bound.formula is None:
        work.add(Display(lines))
        return
    own = _on_a_ball(work, bound, proof)
    formula = with_short_factor(own[0] if own else bound.formula)
    signs, relation = _signs(work, formula), r"\le" if is_narrower_by_row(work, proof) and not own else "="
    lines += equation("", formula, relation) + (equation("", formula.xreplace(signs)) if signs else [])
    work.add(Display(lines))
    if own:
        work.say(r"This uses each row's own range, $|@args| \le @reach$.", reach=latex(own[1]))
    if signs:
        work.say(
            r"The last line holds because $@names = \pm 1$ in every row.", names=", ".join(map(latex, signs))
        )


def _to_weights(work: Working, proof: RemainderProof, weights: Floats) -> None:
    """From the bounds on the partial derivatives to (Σ (w_j s_j)²)^(q/2)."""
    power, goal = proof.degree, r"\sum_@j @w_@j^2 \, @s_@j^2"
    goal = rf"\left({goal}\right)^{{@half}}" if power > 2 else goal
    copies = {index: round(math.factorial(power) * taylor_weight(index)) for index in proof.suprema}
    sizes = {index: work.in_row(values) for index, values in proof.suprema.items()}
    monomials = [
        sp.Float(rounded_up(copies[index] * size))
        * sp.Mul(*(Factor(f"|{work.steps[j].name}|") for j in index))
        for index, size in list(sizes.items())[: _MOST_MONOMIALS + 1]
    ]
    left = work.fill(r"@factorial \, \left|@fi(@x) - @Ti(@x)\right|", factorial=math.factorial(power))
    if proof.pieces:
        work.say(
            "Each argument of $@phi$ gets a weight $@w_@j$: the root of order @q of that constant, times the "
            "factors that go with the argument."
            + " The rest of $@phi$ adds to its square." * bool(sizes)
            + " In the remainder, this gives"
        )
        work.show(r"@left &\le " + goal, left=left)
        return
    text = (
        "Put these bounds into the remainder. A mixed derivative occurs once for each order of its indices."
    )
    work.say(
        text + " Then look for a weight $@w_@j$ for each argument, such that a sum of squares covers it all:"
    )
    lines = equation(left, monomials, r"\le") if len(sizes) <= _MOST_MONOMIALS else []
    work.add(Display([*lines, Line("" if lines else left, work.fill(r"\le " + goal))]))
    if not any(len(set(index)) > 1 for index in sizes):
        work.say(
            r"There is no mixed product, so $@w_@j^{@q}$ can be the bound that multiplies "
            r"$|@s_@j|^{@q}$, or more."
        )
        return
    with np.errstate(all="ignore"):
        shares = {index: np.nan_to_num(size / np.prod(weights[list(index)])) for index, size in sizes.items()}
    if sum(copies[index] * share**2 for index, share in shares.items()) > 1 + 1e-6:
        work.say(
            "The inequality of the arithmetic and geometric means splits each mixed product into pure "
            r"powers, as in $2 |@one| |@two| \le @ratio \, @one^2 + @two^2 / @ratio$ for any $@ratio > 0$. "
            "The solver chooses the splits, and $@w_@j^{@q}$ is what then multiplies $|@s_@j|^{@q}$.",
            one=work.steps[0].name,
            two=work.steps[1].name,
        )
    elif lines:
        work.say(
            "By the Cauchy–Schwarz inequality, weights will do if the bounds, each divided by the weights of "
            "its indices, have squares that sum to at most 1. The weights in the table just meet that:"
        )
        divisors = {index: latex(sp.Mul(*map(work.weight, index))) for index in sizes}
        squares = (
            rf"{copies[index]}\," * (copies[index] > 1)
            + rf"\left(\frac{{{upper_latex(size)}}}{{{divisors[index]}}}\right)^2"
            for index, size in sizes.items()
        )
        work.add(Display([Line(" + ".join(squares), r"\le 1")]))


def _several_forms(work: Working, bound: LipschitzBound, proof: RemainderProof) -> None:
    weights = euclidean(work.worked, remainder_bound(work.worked, work.order))[1][work.row]
    _to_weights(work, proof, weights)
    lengths = np.sqrt(work.form_products.diagonal())
    heads = ["step", "weight $@w_@j$"] + [r"length $\|\nabla @t_@j\|$"] * (not work.is_direct)
    rows = [[work.paragraph(head) for head in heads]]
    for j in work.shown_forms:
        cells = work.steps[j].name, upper_latex(weights[j]), number_latex(lengths[j])
        rows.append([work.paragraph("$@cell$", cell=cell) for cell in cells[: len(heads)]])
    if work.which_row:
        work.say("For row @row, whose constant is the largest:")
    work.add(Grid(rows))
    name, value = work.in_this_row("L"), upper_latex(bound.per_term[work.row])
    if work.is_direct:
        work.say(r"The steps $@s_@j$ are entries of $@x - @anchor$, so the largest weight decides:")
        work.show(r"@name &= \max_@j @w_@j^{@q} = @value", name=name, value=value)
    elif np.count_nonzero(work.form_products * np.outer(weights, weights)) == np.count_nonzero(
        lengths * weights
    ):
        work.say(
            r"Each step is $@s_@j = \nabla @t_@j^\top (@x - @anchor)$. The weighted $\nabla @t_@j$ are "
            "orthogonal, so the longest decides:"
        )
        work.show(
            r"@name &= \max_@j \left(@w_@j \, \|\nabla @t_@j\|\right)^{@q} = @value", name=name, value=value
        )
    else:
        work.say(
            r"Each step is $@s_@j = \nabla @t_@j^\top (@x - @anchor)$. So the sum of squares is "
            r"$\|@Z (@x - @anchor)\|^2$, where the matrix $@Z$ has the rows $@w_@j \nabla @t_@j^\top$. With "
            r"$\|@Z\|$ its largest singular value,"
        )
        work.show(r"@name &= \|@Z\|^{@q} = @value", name=name, value=value)


def the_lipschitz_bound(work: Working) -> None:
    work.section("lipschitz", "The Lipschitz bound")
    proof, bound = work.proof, work.worked_bound
    if proof is None or bound is None:
        work.say(
            "Without that supremum there is no proven constant $@Li$, and the regulariser has to be found "
            "by trial."
        )
        return
    if not proof.suprema and not proof.pieces:
        work.add(Display(equation(work.fill("@Li"), sp.S.Zero)))
    elif proof.span and proof.suprema:
        _one_form(work, bound, proof)
    else:
        _several_forms(work, bound, proof)
    if work.bound is None:
        return
    work.say(
        "This is a Lipschitz constant of the derivative of order @p. "
        + ("Over all terms" if work.count > 1 else "In numbers")
        + ", $@numbers$. Anywhere in the region, therefore,",
        numbers=spread(work.fill("@Li"), work.bound.per_term),
    )
    error = Tex(work.fill("@Li")) * work.distance(work.order + 1, True) / math.factorial(work.order + 1)
    work.add(Display(equation(work.fill(r"\left|@fi(@x) - @Ti(@x)\right|"), error, r"\le")))

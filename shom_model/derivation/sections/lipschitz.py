"""The sections on the supremum of the last derivative, and on the Lipschitz bound that follows from it."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp

from shom_model.bounds.closed_form import ClosedForm
from shom_model.bounds.region import row_inputs
from shom_model.bounds.remainder import Proof, remainder_bound
from shom_model.derivation.document import Display, Grid, Line, equation, quoted
from shom_model.derivation.sections.taylor import partials_of
from shom_model.derivation.working import Working
from shom_model.notation.latex import Tex, latex, number_latex
from shom_model.symbolic.evaluation.graph_derivatives import dense
from shom_model.symbolic.evaluation.numeric import Floats

_DIGITS = 6


def _shortened(value: float, towards: Callable[[float], int] = math.ceil) -> float:
    """A bound stays a bound when it is printed."""
    if not 1e-300 < value < 1e300:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - _DIGITS + 1)
    return towards(value / unit) * unit


def _rounded(value: float, towards: Callable[[float], int] = math.ceil) -> str:
    return number_latex(_shortened(value, towards), _DIGITS)


def _with_short_factor(bound: sp.Expr) -> sp.Expr:
    number, rest = bound.as_coeff_Mul()
    return _shortened(float(number)) * rest if number.is_Float else bound


def _spread(name: str, values: Floats, relation: str = "=") -> str:
    least, most = float(values.min()), float(values.max())
    if _rounded(least) == _rounded(most):
        return f"{name} {relation} {_rounded(most)}"
    return rf"{_rounded(least, math.floor) if least > 1e-30 * most else 0} \le {name} \le {_rounded(most)}"


def _with_decimals(value: sp.Expr) -> str:
    if value.is_infinite or (value.is_Rational and value.q < 100):
        return latex(value)
    value = value.replace(
        sp.log, lambda inner: sp.log(min(sp.expand(sp.radsimp(inner)), inner, key=sp.count_ops))
    )
    decimals = number_latex(float(value))
    is_short = sp.count_ops(value) <= 8 and not value.has(sp.Float, sp.CRootOf) and not value.is_Rational
    return rf"{latex(value)} \approx {decimals}" if is_short else decimals


def _size(work: Working, factor: sp.Expr) -> sp.Expr:
    return sp.Mul(*map(sp.Abs, sp.Mul.make_args(work.tidy.plain(factor))))


def _candidates(work: Working, exact: ClosedForm, last: str) -> Grid:
    """The critical points and the ends of the range, from left to right."""
    points = [(place, value, "critical point") for place, value in exact.critical_points]
    points += [(place, value, "limit" if place.is_infinite else "end") for place, value in exact.limits]
    head = last if exact.factor == 1 else rf"\dfrac{{{last}}}{{{latex(work.tidy.plain(exact.factor))}}}"
    rows = [[work.paragraph(cell, head=head) for cell in ("$@args$", "$@head$", "")]]
    for place, value, kind in sorted(points, key=lambda point: float(point[0])):
        numbers = (work.paragraph("$@number$", number=_with_decimals(n)) for n in (place, value))
        rows.append([*numbers, work.paragraph(kind)])
    return Grid(rows)


def _by_critical_points(work: Working, proof: Proof, exact: ClosedForm) -> None:
    index = (0,) * (work.order + 2)
    last, following = work.derivative(index[1:]), work.derivative(index)
    if exact.limits:
        slope = (partials_of(work, len(index)) or {}).get(index) if exact.critical_points else None
        slope = None if slope is None else work.tidy(slope)
        text = "The largest $|@last|$ is at an end of the range, or at a zero of"
        if slope is not None:
            work.say(text, last=last)
            work.add(Display(equation(following, slope)))
        else:
            text += " $@following$." + " There is no such zero inside the range." * (
                not exact.critical_points
            )
            work.say(text, last=last, following=following)
        work.add(_candidates(work, exact, last))
    else:
        pieces = ", piece by piece" * bool(exact.function.free_symbols)
        work.say(f"The derivative of order @q is constant{pieces}.")
    largest = _with_short_factor(exact.supremum * _size(work, exact.factor))
    supremum = rf"\sup \left|{last}\right|"
    if is_narrower_by_row(work):
        work.say("With $@Si$ the supremum over the range of row $i$, therefore,")
        work.add(Display(equation(work.fill(r"@Si \le ") + supremum, largest)))
    else:
        work.say("Therefore")
        work.add(Display(equation(work.fill("@Si = ") + supremum, largest)))
    work.say(
        "The solver does not rely on this algebra. It takes the bound that interval arithmetic proves, "
        "rounded outward: $@spread$.",
        spread=_spread(work.fill("@Si"), next(iter(proof.suprema.values())), r"\le"),
    )


def is_narrower_by_row(work: Working) -> bool:
    """Whether some rows have a smaller bound because their form has a smaller range."""
    ends = row_inputs(work.instance)[0].ends
    (suprema,) = remainder_bound(work.instance, work.order).proof.suprema.values()
    # The proof itself leaves a slack of 0.1 %.
    return bool((ends != ends[:, :1]).any() and suprema.min() < 0.998 * suprema.max())


def _by_intervals(work: Working, proof: Proof) -> None:
    for theorem in dict.fromkeys(piece.theorem for piece in proof.pieces):
        constant = next(piece.constant for piece in proof.pieces if piece.theorem == theorem)
        work.say(
            "A theorem on @theorem covers "
            + ("a part of $@phi$" if proof.suprema else "the whole of it")
            + r": along any direction $@v$ in that function's own arguments, its derivative of order @q is "
            r"at most $@constant \, \|@v\|^{@q}$ in size.",
            theorem=theorem,
            constant=latex(constant),
        )
    if not proof.suprema:
        return
    work.say(
        "The "
        + ("rest" if proof.pieces else "bound")
        + " is proven by interval arithmetic. The range is cut "
        "into boxes, the derivative is enclosed on each with outward rounding, and the box with the largest "
        "enclosure is cut again. No point is merely sampled."
    )
    if len(work.instance.terms.outer.arguments) == 1:
        work.say(
            r"This gives $\sup \left|@last\right| \le @Si$, with $@spread$.",
            last=work.derivative((0,) * (work.order + 1)),
            spread=_spread(work.fill("@Si"), next(iter(proof.suprema.values()))),
        )
        return
    largest = sorted(proof.suprema, key=lambda index: -proof.suprema[index].max())[:4]
    if work.declaration.listed or proof.pieces:
        work.say("No partial derivative of order @q of it exceeds $@most$.", most=_rounded(proof.supremum))
        return
    which = "The largest bounds" if len(proof.suprema) > 4 else "The bounds"
    work.say(which + (", over all rows, are" if work.count > 1 else " are"))
    lines = (
        Line(rf"\left|{work.derivative(i)}\right|", rf"\le {_rounded(proof.suprema[i].max())}")
        for i in largest
    )
    work.add(Display(list(lines)))


def the_supremum(work: Working) -> None:
    work.section("The supremum of the last derivative")
    if work.bound is None:
        work.say("!No bound exists, or none could be proven.!")
        work.add(quoted(work.no_bound))
        return
    proof, region = remainder_bound(work.instance, work.order).proof, work.bound.region
    if not proof.suprema and not proof.pieces:
        work.say("The derivative of order @q is zero, so the term is its own Taylor polynomial.")
        return
    text = "The region is @region."
    if not region.is_everything:
        text = (
            "Taylor's remainder runs along a segment, so the bound must hold on a convex region around the "
            "feasible set. Here that is @region."
        )
    ends = {}
    if proof.span and proof.suprema and len(work.arguments) == 1:
        ends = dict(zip(("low", "high"), map(number_latex, proof.span), strict=True))
        whole = np.isinf(proof.span).all()
        text += (
            " There $@args$ takes every real value."
            if whole
            else " There $@args$ lies between $@low$ and $@high$"
        )
        text += (
            ""
            if whole
            else ", and each row has its own range within that."
            if is_narrower_by_row(work)
            else "."
        )
    work.say(text, region=region, **ends)
    exact = None if work.declaration.listed else proof.closed_form
    if exact is None:
        _by_intervals(work, proof)
    else:
        _by_critical_points(work, proof, exact)


def _on_a_ball(work: Working, formula: sp.Expr, proof: Proof) -> tuple[sp.Expr, sp.Expr] | None:
    """Where |t| ≤ R ‖∇t‖ and the derivative is c·tᵐ, each row's own constant has a formula. With R ‖∇t‖."""
    exact, power = proof.closed_form, work.order + 1
    assert exact is not None
    assert work.bound is not None
    scale, degree = exact.function.as_coeff_exponent(exact.variable)
    if (
        exact.meaning != exact.variable
        or not scale.is_number
        or not degree > 0
        or not is_narrower_by_row(work)
    ):
        return None
    (low, high), (suprema,) = (
        row_inputs(work.instance)[0].ends,
        proof.suprema.values(),
    )
    live = (suprema > 0) & (work.bound.per_term > 1e-290)
    radii = high[live] / (work.bound.per_term[live] / suprema[live]) ** (1 / power)
    if (
        not len(radii)
        or not np.allclose(-low, high, rtol=1e-8, atol=0)
        or not np.allclose(radii, radii[0], rtol=1e-8, atol=0)
    ):
        return None
    lengths = sp.Mul.make_args(formula / exact.supremum / _size(work, exact.factor))
    length = sp.Mul(*(base ** (exponent / power) for base, exponent in (f.as_base_exp() for f in lengths)))
    reach = sp.Rational(f"{radii[0]:.8g}") * length
    return formula / exact.supremum * abs(scale) * reach**degree, reach


def _signs(work: Working, formula: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """|b| = 1, for each column of labels ±1."""
    found = {}
    for array, values in work.instance.data.items():
        is_candidate = array.size == 1 and formula.has(array.element(0)) and work.instance.terms.is_in_memory
        if is_candidate and (np.abs(values if isinstance(values, np.ndarray) else dense(values)) == 1).all():
            found[array.element(0)] = sp.S.One
    return found


def _one_form(work: Working, proof: Proof) -> None:
    assert work.bound is not None
    last, formula = work.derivative((0,) * (work.order + 1)), work.bound.formula
    work.say(
        r"By the chain rule, $D^{@q} @fi(@x)[@h]^{@q} = @last \, (\nabla @args^\top @h)^{@q}$, where "
        r"$\nabla @args$ is the constant vector of the coefficients of $@args$. By Cauchy–Schwarz,"
        if work.instance.size > 1 or not work.is_direct
        else "With one variable, the constant is the supremum itself:",
        last=last,
    )
    general = r"= @Si \, \|\nabla @args\|^{@q}" if work.instance.size > 1 or not work.is_direct else "= @Si"
    lines = [Line(work.fill("@Li"), work.fill(general))]
    if formula is None:
        work.add(Display(lines))
        return
    own = _on_a_ball(work, formula, proof)
    formula = _with_short_factor(own[0] if own else formula)
    signs, relation = _signs(work, formula), r"\le" if is_narrower_by_row(work) and not own else "="
    lines += equation("", formula, relation) + (equation("", formula.xreplace(signs)) if signs else [])
    work.add(Display(lines))
    if own:
        work.say(r"This uses each row's own range, $|@args| \le @reach$.", reach=latex(own[1]))
    if signs:
        work.say(
            r"The last line holds because $@names = \pm 1$ in every row.", names=", ".join(map(latex, signs))
        )


def the_lipschitz_bound(work: Working) -> None:
    work.section("The Lipschitz bound")
    if work.bound is None:
        work.say(
            "Without that supremum there is no proven constant $@Li$, and the regulariser has to be found "
            "by trial."
        )
        return
    proof = remainder_bound(work.instance, work.order).proof
    if not proof.suprema and not proof.pieces:
        work.add(Display(equation(work.fill("@Li"), sp.S.Zero)))
        return
    if proof.span and proof.suprema and len(work.arguments) == 1:
        _one_form(work, proof)
    else:
        work.say(
            "These bounds give a weight $@w_@j$ to each argument $@t_@j$ of $@phi$, row by row, such that"
        )
        work.show(
            r"\left|D^{@q} @fi(@x)[@h]^{@q}\right| &\le \left(\sum_@j (@w_@j \, \nabla @t_@j^\top "
            r"@h)^2\right)^{@half} \le @Li \, \|@h\|^{@q}",
            half=work.order // 2 + 1 if work.order % 2 else f"{work.order + 1}/2",
        )
        work.say(
            r"where $@Li$ is the largest singular value of the matrix with rows $@w_@j \nabla @t_@j^\top$, "
            r"to the power @q."
        )
    work.say(
        "In the solver's numbers, $@spread$. Taylor's theorem then bounds the error, anywhere in the region:",
        spread=_spread(work.fill("@Li"), work.bound.per_term, r"\le"),
    )
    error = Tex(work.fill("@Li")) * work.distance(work.order + 1, True) / math.factorial(work.order + 1)
    work.add(Display(equation(work.fill(r"\left|@fi(@x) - @Ti(@x)\right|"), error, r"\le")))

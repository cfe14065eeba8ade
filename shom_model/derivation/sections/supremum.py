"""The section on the supremum of the last derivative: how it is found, or why there is none."""

import math

import numpy as np
import sympy as sp

from shom_model.bounds.closed_form import ClosedForm, closed_form
from shom_model.bounds.region import row_inputs
from shom_model.bounds.remainder import RemainderProof
from shom_model.bounds.structure import Piece
from shom_model.derivation.document import Display, Grid, Line, equation
from shom_model.derivation.pieces import Case, even_half
from shom_model.derivation.ranges import HandBound, interval_latex, rounded_up, spread, upper_latex
from shom_model.derivation.sections.unbounded import why_unbounded
from shom_model.derivation.working import Working
from shom_model.notation.cases import disjoint_cases
from shom_model.notation.latex import chain_latex, latex, number_latex
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.outer import Index

_MOST_PARTIALS, _MOST_INGREDIENTS = 4, 10
_SLACK = 0.998
"""The proof itself leaves 0.1 %, so bounds closer than this count as the same."""


def with_short_factor(bound: sp.Expr) -> sp.Expr:
    number, rest = bound.as_coeff_Mul()
    return rounded_up(float(number)) * rest if number.is_Float else bound


def _with_decimals(value: sp.Expr) -> str:
    if value.is_infinite or (value.is_Rational and value.q < 100):
        return latex(value)
    value = value.replace(
        sp.log, lambda inner: sp.log(min(sp.expand(sp.radsimp(inner)), inner, key=sp.count_ops))
    )
    decimals = number_latex(float(value))
    is_short = sp.count_ops(value) <= 8 and not value.has(sp.Float, sp.CRootOf) and not value.is_Rational
    return rf"{latex(value)} \approx {decimals}" if is_short else decimals


def is_narrower_by_row(work: Working, proof: RemainderProof) -> bool:
    """Whether some rows have a smaller bound because their form has a smaller range."""
    ends, (suprema,) = row_inputs(work.worked)[0].ends, proof.suprema.values()
    return bool((ends != ends[:, :1]).any() and suprema.min() < _SLACK * suprema.max())


def _over(work: Working, top: str, bottom: sp.Expr) -> str:
    below = work.tidy.plain(bottom)
    if sp.numer(below) == 1:
        return top if below == 1 else rf"{latex(1 / below)}\,{top}"
    return rf"\dfrac{{{top}}}{{{latex(below)}}}"


def _candidates(work: Working, exact: ClosedForm, last: str) -> Grid:
    """The critical points and the ends of the range, from left to right."""
    points = [(place, value, "critical point") for place, value in exact.critical_points]
    points += [(place, value, "limit" if place.is_infinite else "end") for place, value in exact.limits]
    heads = _over(work, work.fill("@args"), exact.scale), _over(work, last, exact.factor)
    rows = [[*(work.paragraph("$@head$", head=head) for head in heads), work.paragraph("")]]
    for place, value, kind in sorted(points, key=lambda point: float(point[0])):
        numbers = (work.paragraph("$@number$", number=_with_decimals(n)) for n in (place, value))
        rows.append([*numbers, work.paragraph(kind)])
    return Grid(rows)


def _by_critical_points(work: Working, exact: ClosedForm) -> None:
    index = (0,) * (work.order + 2)
    last, following = work.derivative(index[1:]), work.derivative(index)
    if not exact.limits:
        work.say(
            "The derivative $@last$ does not change with $@args$, so there is nothing to search.", last=last
        )
        return
    slope = (work.partials(len(index)) or {}).get(index) if exact.critical_points else None
    slope = None if slope is None else work.tidy(slope)
    text = "The largest $|@last|$ is at an end of the range, or at a zero of"
    if slope is not None:
        work.say(text, last=last)
        work.add(Display(equation(following, slope)))
    else:
        text += " $@following$." + " There is no such zero inside the range." * (not exact.critical_points)
        work.say(text, last=last, following=following)
    if exact.scale != 1:
        unit = latex(work.tidy.plain(exact.scale))
        work.say("With $@args$ measured in units of $@unit$, those places are plain numbers:", unit=unit)
    work.add(_candidates(work, exact, last))


def _largest_on(
    work: Working, value: sp.Expr, span: tuple[float, float], proof: RemainderProof
) -> str | None:
    """The largest size of one piece, and where it is reached."""
    if not proof.outer.depends_on(value):
        return latex(work.tidy.plain(proof.size(value)))
    numbers = {d: sp.Rational(f"{work.ranges.value(d).low[0]:.15g}") for d in proof.outer.constants}
    exact = closed_form(value.xreplace(numbers), span)
    if exact is None or not exact.limits:
        return None
    place = max(exact.critical_points + exact.limits[::-1], key=lambda point: abs(float(point[1])))[0]
    size = _with_decimals(exact.supremum * abs(exact.factor))
    return size + work.fill(r"\text{, at }@args = @place", place=_with_decimals(place))


def _by_pieces(work: Working, proof: RemainderProof, cases: list[Case]) -> bool:
    (t,), whole = proof.outer.arguments, work.ranges.value(proof.outer.arguments[0])
    last, half = work.derivative((0,) * proof.degree), even_half(cases, t)
    ends = [-math.inf] + [work.ranges.value(case.end).low[0] for case in cases[:-1]] + [math.inf]
    rows = [[work.paragraph(cell, last=last) for cell in ("where", "$@last$", "largest size there")]]
    shown = work.tidy.by_cases(cases)
    conditions = disjoint_cases(shown) if isinstance(shown, sp.Piecewise) else []
    if len(conditions) != len(half or cases):
        return False
    low, high = (0.0, whole.magnitude[0]) if half else (whole.low[0], whole.high[0])
    for k, (value, where) in enumerate(conditions, len(cases) - len(conditions)):
        span = max(ends[k], low), min(ends[k + 1], high)
        largest = (
            _largest_on(work, cases[k].value, span, proof) if span[0] < span[1] else r"\text{out of reach}"
        )
        if largest is None:
            return False
        place = r"\text{ and }".join(map(chain_latex, where)) or r"\text{elsewhere}"
        rows.append([work.paragraph("$@cell$", cell=cell) for cell in (place, latex(value), largest)])
    text = "Take the pieces one at a time."
    if any(proof.outer.depends_on(case.value) for case in cases):
        text += " On each, the largest size is at an end or at a critical point." + work.which_row
    work.say(text)
    work.add(Grid(rows))
    return True


def _bracketed(value: float) -> str:
    return f"({number_latex(value)})" if value < 0 else number_latex(value)


def _hand_lines(work: Working, index: Index, bound: HandBound) -> list[Line]:
    name, total = work.derivative(index), interval_latex(bound.total)
    summands = [(part.has(Branch) and work.tidy(part)) or work.tidy.plain(part) for part in bound.summands]
    lines = equation(name, summands)
    if bound.formula is not None:
        formula = work.tidy.plain(bound.formula)
        return lines + equation(rf"\left|{name}\right|", formula, r"\le") * (sp.Add(*summands) != formula)
    if sp.Add(*summands).is_number:
        return lines
    parts = [
        interval_latex(each) if work.split.outer.depends_on(part) else _bracketed(each.low[0])
        for part, each in zip(bound.summands, bound.ranges, strict=True)
    ]
    steps = [r"\in " + " + ".join(parts)] + [f"= {total}"] * (len(parts) > 1)
    return lines + [Line("", step) for step in steps]


def _by_hand(work: Working, proof: RemainderProof, indices: list[Index]) -> dict[Index, HandBound]:
    """Show the bounds that follow summand by summand, for as many of these derivatives as have one."""
    derivatives, ranges = proof.outer.derivatives(proof.degree), work.ranges
    found = {index: bound for index in indices if (bound := ranges.bound(derivatives[index], proof.size))}
    if not found:
        return {}
    is_symbolic = all(bound.formula is not None for bound in found.values())
    parts = ranges.ingredients([part for bound in found.values() for part in bound.summands])
    known = [
        spread(latex(work.tidy.plain(part)), ranges.value(part).ends)
        for part in parts[:_MOST_INGREDIENTS]
        if proof.outer.depends_on(part) or not is_symbolic
    ]
    if any(len(bound.summands) > 1 for bound in found.values()):
        text = "Bound each summand by itself, and add up."
    elif any(bound.summands[0].has(Branch) for bound in found.values()):
        text = "Bound each piece by itself, and take the worst."
    else:
        text = "A product is bounded factor by factor."
    text += work.which_row * (not is_symbolic)
    work.say(text + " All that is needed is:" * bool(known))
    if known:
        work.add(Display([Line("", r",\quad ".join(known[k : k + 3])) for k in range(0, len(known), 3)]))
        work.say("Then")
    work.add(Display([line for index, bound in found.items() for line in _hand_lines(work, index, bound)]))
    return found


def _by_intervals(work: Working, proof: RemainderProof) -> None:
    largest = sorted(proof.suprema, key=lambda index: -work.in_row(proof.suprema[index]))
    indices = sorted(largest[:_MOST_PARTIALS])
    by_hand = _by_hand(work, proof, indices)
    sizes = {index: work.in_row(proof.suprema[index]) for index in indices}
    by_boxes = "cuts the range into ever smaller boxes, and bounds the formula on each with outward rounding"
    if len(by_hand) < len(indices):
        text = f"No short rule bounds {'the others' if by_hand else 'it'}. The solver {by_boxes}. That proves"
    elif any(sizes[index] < _SLACK * bound.total.magnitude[0] for index, bound in by_hand.items()):
        text = (
            "The parts are not all at their extremes at once, so this can be sharpened. The solver "
            f"{by_boxes}. That proves"
        )
    else:
        text = "The solver does the same by interval arithmetic, and proves"
    if len(work.arguments) == 1:
        last, numbers = work.derivative(indices[0]), spread(work.fill("@Si"), proof.suprema[indices[0]])
        work.say(text + r" that $\left|@last\right| \le @Si$, with $@numbers$.", last=last, numbers=numbers)
        return
    work.say(
        text
        + (" for row @row" if work.which_row else "")
        + " these bounds"
        + ", of which the largest are shown" * (len(largest) > len(indices))
        + ":"
    )
    work.add(
        Display(
            [Line(rf"\left|{work.derivative(i)}\right|", rf"\le {upper_latex(sizes[i])}") for i in indices]
        )
    )


def _by_theorem(work: Working, piece: Piece, is_all: bool) -> None:
    if "log-sum-exp" in piece.theorem:
        text = (
            "For the logarithm of a sum of exponentials, think of a random variable that takes the value "
            "$@v_@j$ with a probability proportional to exponential number $@j$. The derivative of order @q "
            "along $@v$ is that variable's cumulant of order @q (of order 2, its variance). Its values lie "
            r"in an interval of length at most $\sqrt{2}\,\|@v\|$, and on an interval of length 1 that "
            "cumulant is at most $@unit$ in size. So the derivative is at most"
        )
    else:
        text = "Along a vector $@v$, the derivative of order @q of a norm to the power @q is at most"
    unit = latex(piece.constant / sp.sqrt(2) ** (work.order + 1))
    work.say(text, unit=unit)
    work.show(r"@constant \, \|@v\|^{@q}", constant=latex(piece.constant))
    work.say(
        "The rest of $@phi$ adds nothing at this order." if is_all else "That leaves the rest of $@phi$."
    )


def _the_region(work: Working, proof: RemainderProof) -> None:
    assert work.bound is not None
    text = (
        "The remainder is taken at an unknown point, so the bound has to hold wherever that can "
        "be: on @region."
    )
    if not work.bound.region.is_everything:
        text = (
            "The remainder is taken at an unknown point between two feasible points, so the bound has to "
            "hold on a convex region around the feasible set. Here that is @region."
        )
    ends = ""
    if proof.span and proof.suprema:
        ends = spread(work.fill("@args"), np.array(proof.span))
        text += " There $@args$ takes every real value" if np.isinf(proof.span).all() else " There $@ends$"
        text += ", and each row has its own range within that." if is_narrower_by_row(work, proof) else "."
    work.say(text, region=work.bound.region, ends=ends)


def _conclusion(work: Working, proof: RemainderProof) -> None:
    exact, last = proof.closed_form, work.derivative((0,) * proof.degree)
    if exact is not None:
        largest = with_short_factor(exact.supremum * work.tidy.plain(proof.size(exact.factor)))
        is_narrower = is_narrower_by_row(work, proof)
        work.say(
            "With $@Si$ the supremum over the range of row $@i$, therefore," if is_narrower else "Therefore"
        )
        left = work.fill(r"@Si @sign \sup \left|@last\right|", sign=r"\le" if is_narrower else "=", last=last)
        work.add(Display(equation(left, largest)))
    work.say(
        r"The solver proves the bound $\left|@last\right| \le @Si$ again by interval arithmetic, which may "
        "round it up a little: $@numbers$.",
        last=last,
        numbers=spread(work.fill("@Si"), next(iter(proof.suprema.values()))),
    )


def the_supremum(work: Working) -> None:
    work.section("supremum", "The supremum of the last derivative")
    proof = work.proof
    if proof is None:
        why_unbounded(work)
        return
    if not proof.suprema and not proof.pieces:
        work.say("The derivative of order @q is zero, so the term is its own Taylor polynomial.")
        return
    _the_region(work, proof)
    for piece in {piece.theorem: piece for piece in proof.pieces}.values():
        _by_theorem(work, piece, not proof.suprema)
    if not proof.suprema:
        return
    cases = work.cutter.cases(next(iter(proof.outer.derivatives(proof.degree).values())))
    if cases and _by_pieces(work, proof, cases):
        _conclusion(work, proof)
    elif proof.closed_form is not None and not cases:
        _by_critical_points(work, proof.closed_form)
        _conclusion(work, proof)
    else:
        _by_intervals(work, proof)

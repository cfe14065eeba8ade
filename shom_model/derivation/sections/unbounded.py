"""Why a term has no Lipschitz bound: a derivative that jumps, or one that grows without limit."""

from itertools import pairwise

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.derivation.document import Display, equation, quoted
from shom_model.derivation.working import Working
from shom_model.notation.latex import latex, tree_size
from shom_model.symbolic.outer import Index

_MOST_NODES = 30
"""Of a formula whose limit SymPy is asked for."""
_MOST_POLYNOMIAL_NODES = 200
_NEEDS = 'Finite `bounds` on the variables remove this cause, and `constants="adaptive"` needs no bound.'


def _jumps(work: Working) -> bool:
    """Say where a derivative that the order needs is not continuous, if the pieces show it."""
    kink = first_kink(work.worked, work.order)
    if kink is None or not kink.is_certain or len(work.arguments) != 1:
        return False
    index, (t,) = (0,) * (kink.continuous + 1), work.split.outer.arguments
    cases = work.cutter.cases((work.partials(len(index)) or {}).get(index, sp.S.Zero)) or []
    for left, right in list(pairwise(cases))[::-1]:
        sides = [sp.expand(case.value.xreplace({t: left.end})) for case in (left, right)]
        if not np.allclose(
            work.cutter.numbers(sides[0]), work.cutter.numbers(sides[1]), rtol=1e-9, atol=0, equal_nan=True
        ):
            before, after, place = (latex(work.tidy.plain(value)) for value in (*sides, left.end))
            work.say(
                "At $@args = @place$, $@name$ jumps from $@before$ to $@after$.",
                **{"place": place, "name": work.derivative(index), "before": before, "after": after},
            )
            return True
    return False


def _growth(work: Working, derivative: sp.Expr) -> tuple[int, str, int | None] | None:
    """An argument and an end of its range towards which the derivative is unbounded; and its degree there."""
    outer = work.split.outer
    if tree_size(derivative) > _MOST_POLYNOMIAL_NODES:
        return None
    numbers = {d: sp.Rational(f"{work.ranges.value(d).low[0]:.15g}") for d in outer.constants}
    function = derivative.xreplace(numbers)
    is_elementary = len(outer.arguments) == 1 and function.atoms(sp.Function) == function.atoms(sp.exp)
    is_elementary &= tree_size(function) <= _MOST_NODES
    for j in sorted(outer.depends_on(derivative)):
        t, ends = outer.arguments[j], work.ranges.value(outer.arguments[j]).ends[::-1, 0]
        for end in (sp.oo * int(np.sign(end)) for end in ends if np.isinf(end)):
            if function.is_polynomial(t):
                if function.has(t) and (degree := sp.degree(function, t)) > 0:
                    return j, latex(end), int(degree)
            elif is_elementary and sp.limit(function, t, end).is_infinite:
                return j, latex(end), None
    return None


def _grows(work: Working, index: Index, derivative: sp.Expr) -> bool:
    found, shown = _growth(work, derivative), work.tidy(derivative)
    if found is None or shown is None:
        return False
    j, end, degree = found
    work.say("!No bound exists.! The remainder needs one on")
    work.add(Display(equation(work.derivative(index), shown)))
    work.say(
        r"The region lets $@name \to @end$, and "
        + ("this is a polynomial of degree @degree in it, so it" if degree else "this")
        + r" grows past every number. The same step therefore errs more and more, the "
        r"further out the anchor lies, and no one constant covers all anchors. " + _NEEDS,
        **{"name": work.arguments[j].name, "degree": degree, "end": end},
    )
    outer = work.split.outer
    if (
        degree
        and outer.expression.is_polynomial(*outer.arguments)
        and tree_size(outer.expression) <= _MOST_NODES
    ):
        total = sp.total_degree(outer.expression, *outer.arguments)
        work.say(
            "At order @lower the last derivative is constant, so there a bound does exist.", lower=total - 1
        )
    return True


def why_unbounded(work: Working) -> None:
    kink = first_kink(work.worked, work.order)
    if kink is None and any(_grows(work, *pair) for pair in (work.partials(work.order + 1) or {}).items()):
        return
    work.say("!No bound exists.!" if kink and kink.is_certain else "!No bound could be proven.!")
    if kink is None or not _jumps(work):
        work.add(quoted(work.no_bound))
        return
    advice = (
        "The highest order with a bound is @highest."
        if kink.continuous > 0
        else 'No order has a bound. Move the kink to `penalty`, or use `surrogate="proximal"`.'
    )
    work.say(
        "Across that point the error of the Taylor polynomial shrinks more slowly than the distance to the "
        "power @q, so no constant covers it. " + advice,
        highest=kink.continuous,
    )

"""The sections on the derivatives, on the Taylor polynomial, and on its remainder."""

import math
from collections import Counter

import sympy as sp

from shom_model.bounds.smoothness.break_points import switches
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.derivation.document import Display, equation
from shom_model.derivation.working import Working, barred
from shom_model.notation.latex import Tex, tree_size
from shom_model.notation.names import subscripted
from shom_model.symbolic.outer import Index

_MOST_PARTIALS = 3
"""Shown of an order that has over twice as many."""
_MOST_MONOMIALS, _MOST_REMAINDERS = 11, 5


def the_derivatives(work: Working) -> None:
    work.section("derivatives", "The derivatives")
    lines, left_out, is_single = [], [], len(work.arguments) == 1
    has_zeros = False
    for order in range(1, work.order + 2):
        partials = work.partials(order)
        if partials == {}:
            lines += equation(work.derivative((0,) * order), sp.S.Zero) * is_single
            has_zeros = not is_single
            break
        every = list((partials or {}).items())
        has_zeros |= len(every) < math.comb(len(work.arguments) + order - 1, order)
        few = every if len(every) <= 2 * _MOST_PARTIALS else every[:_MOST_PARTIALS]
        shown = {index: work.tidy(value) for index, value in few}
        found = [
            equation(work.derivative(index), value) for index, value in shown.items() if value is not None
        ]
        lines += [line for group in found for line in group]
        if partials is None or len(found) < len(partials):
            left_out.append(
                f"{len(partials) - len(found):,} of order {order}" if partials else f"order {order}"
            )
    partial = ""
    if len(work.arguments) > 1:
        partial = r" Here $\partial_{@label}$ differentiates in $@first$, and so on."
    partial += " Those not listed are zero." * (has_zeros and not left_out)
    work.say(
        "The Taylor polynomial takes those up to order @p, and order @q bounds its error." + partial,
        label=work.labels[0] if partial else "",
        first=work.arguments[0].name if partial else "",
    )
    meanings = [(name.name, meaning) for meaning, name in work.tidy.abbreviations.items()]
    if lines:
        work.add(Display(lines))
    used = [
        equation(*pair)
        for pair in meanings
        if any(Tex(pair[0]) in (n.expression or sp.S.Zero).free_symbols for n in lines)
    ]
    if used:
        work.say("where" + ", with the others alike," * (len(used) > 3))
        work.add(Display([line for group in used[:3] for line in group]))
    if left_out:
        work.say("Left out here, for their number or their length: @what.", what=", ".join(left_out))
    if kink := first_kink(work.worked, work.order):
        what = "is not" if kink.is_certain else "may not be"
        work.say(
            f"The term {what} smooth enough for order @p everywhere: these formulas hold between its kinks."
        )


def monomials(work: Working) -> dict[Index, sp.Expr] | None:
    """The Taylor polynomial's summands, with φ's derivatives as symbols. None if they are too many."""
    orders = [work.partials(order) for order in range(work.order + 1)]
    if None in orders or sum(len(found or ()) for found in orders) > _MOST_MONOMIALS:
        return None
    return {
        index: Tex(work.derivative(index, work.fill("@bars"))) * _power(work, index)
        for found in orders
        for index in found or ()
    }


def _power(work: Working, index: Index) -> sp.Expr:
    return sp.Mul(*(work.steps[j] for j in index)) / math.prod(map(math.factorial, Counter(index).values()))


def _written_out(work: Working, indices: list[Index]) -> list[sp.Expr] | None:
    """The summands with the derivatives' formulas put in, if that stays short."""
    outer = work.split.outer
    values = [
        work.tidy(outer.derivatives(len(index))[index]) if index else work.tidy.plain(outer.expression)
        for index in indices
    ]
    if any(value is None or value.has(sp.Piecewise, sp.erfc) or tree_size(value) > 30 for value in values):
        return None
    bars = {s: Tex(barred(s.name)) for s in (*work.arguments, *work.tidy.abbreviations.values())}
    return [
        (_power(work, index) * value).xreplace(bars) for index, value in zip(indices, values, strict=True)
    ]


def _remainder(work: Working) -> None:
    """Taylor's theorem: in Lagrange's form or, where the last derivative may jump, as an integral."""
    power, is_single = work.order + 1, len(work.arguments) == 1
    if first_kink(work.worked, work.order):
        work.say("Taylor's theorem bounds the error only as long as no kink lies between the two points.")
        return
    outer, last = work.split.outer, work.partials(power)
    if last == {}:
        work.say(
            "The derivatives of order @q are zero, so by Taylor's theorem there is no error: $@fi = @Ti$."
        )
        return
    left = work.fill("@fi(@x) - @Ti(@x)")
    general = r"\sum_{|@alpha| = @q} \frac{1}{@alpha!} \, \partial^{@alpha} @phi(@where) \, @s^{@alpha}"
    if switches(outer):
        where = work.fill(r"@bars + @xi \, @s" if is_single else r"\bar{@t} + @xi \, @s")
        work.say(
            "The derivative of order @q may jump, so Taylor's theorem takes its integral form. The error "
            "is a weighted mean along the segment from the anchor:"
        )
        inner = (
            work.fill(
                r"@last \, \frac{@s^{@q}}{@factorial}",
                last=work.derivative((0,) * power, where),
                factorial=math.factorial(power),
            )
            if is_single
            else work.fill(general, where=where)
        )
        weight = r"@q \, (1 - @xi)" + "^{@p}" * (work.order > 1)
        work.show(rf"@left &= \int_0^1 {weight} \, @inner \; \mathrm{{d}}@xi", left=left, inner=inner)
        work.say(
            "The weight has the integral 1."
            + " Here $@t$ and $@s$ are the vectors of all arguments and steps." * (not is_single)
        )
    else:
        ends = "between $@bars$ and $@args$" if is_single else "on the segment from $(@bars)$ to $(@args)$"
        work.say(
            "Taylor's theorem gives the error: it is the next term, but taken at some point $@xi$ "
            + ends
            + "."
        )
        if last is None or len(last) > _MOST_REMAINDERS:
            work.show("@left &= " + general, left=left, where=work.fill("@xi"))
            work.say("The sum runs over the multi-indices $@alpha$: all ways to differentiate @q times.")
        else:
            at = work.fill("@xi")
            names = {i: work.derivative(i, at) + f"({at})" * (not is_single) for i in last}
            work.add(Display(equation(left, [Tex(name) * _power(work, i) for i, name in names.items()])))
    work.say(
        "So a bound on the size of the derivative"
        + "s" * (not is_single)
        + " of order @q is a bound on the error."
    )


def the_taylor_polynomial(work: Working) -> None:
    work.section("taylor", "The Taylor polynomial and its error")
    forms = len(work.arguments)
    t, s = (
        work.fill(f"@{k}") if forms < 2 else subscripted(work.fill(f"@{k}"), work.fill("@j")) for k in "ts"
    )
    text = "Each term has its own anchor $@anchor$," if work.count > 1 else "The anchor $@anchor$ is"
    text += " the point where it was last expanded." if work.count > 1 else " the last iterate."
    if work.is_direct or forms == 1:
        pairs = ((work.steps[j].name, work.arguments[j].name) for j in work.shown_forms)
        change = r",\; ".join(f"{step} = {name} - {barred(name)}" for step, name in pairs)
    else:
        change = f"{s} = {t} - {barred(t)}"
    text += " A bar marks a value there." + " With $@change$:" * bool(forms)
    work.say(text, change=change)
    summands = monomials(work)
    if summands is None:
        work.show(
            r"@Ti(@x) &= \sum_{|@alpha| \le @p} \frac{1}{@alpha!} \, \partial^{@alpha} @phi(@bars) \, "
            r"@s^{@alpha}"
        )
        work.say("The sum runs over the multi-indices $@alpha$ of the @count arguments.", count=f"{forms:,}")
    else:
        lines = equation(work.fill("@Ti(@x)"), list(summands.values()))
        written = _written_out(work, list(summands)) if len(summands) <= 4 else None
        work.add(Display(lines + (equation("", written) if written else [])))
        if forms > 1:
            work.say("Here $@phi$ and its derivatives are taken at $(@bars)$.")
    if forms:
        _remainder(work)

"""The first sections of a derivation: the problem, its structure, its derivatives, its Taylor polynomial."""

import math
from collections import Counter

import sympy as sp

from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.working import Working, barred
from shom_model.errors import ModelError
from shom_model.notation.latex import Tex, latex, name_latex, number_latex, subscripted, tree_size
from shom_model.symbolic.layout import Array
from shom_model.symbolic.outer import Index

_MOST_PARTIALS = 3
"""Shown of an order that has over twice as many."""
_MOST_MONOMIALS = 10
_ELLIPSIS = Line("", r"\;\;\vdots")


def _declared(arrays: list[Array]) -> str:
    def one(array: Array) -> str:
        if array.name.startswith("("):
            return rf"{latex(array.element(0))}, \dots, {latex(array.element(array.size - 1))}"
        shape = r" \times ".join(str(size) for size in array.shape if size > 1)
        return name_latex(array.name) + rf" \in \mathbb{{R}}^{{{shape}}}" * bool(shape)

    if len(arrays) > 5:
        return rf"{one(arrays[0])},\; \dots,\; {one(arrays[-1])}"
    return r"\text{ and }".join(filter(None, [r",\; ".join(map(one, arrays[:-1])), *map(one, arrays[-1:])]))


def constraint_lines(work: Working) -> list[Line]:
    relations = [row.source for row in work.declaration.constraints.rows]
    return [
        Line(*sides)
        for sides in work.notation.conditions(relations, work.instance.lower, work.instance.upper)
    ]


def _symbols(work: Working) -> None:
    instance, layout = work.instance, work.instance.layout
    text = (
        "The variable is $@variables$." if len(layout.variables) == 1 else "The variables are $@variables$."
    )
    if work.notation.is_stacked:
        text += " Together they are the vector $@x$."
    if instance.data:
        text += " The data have $@N = @count$ rows, and term $@fi$ takes $@data$ from row $i$."
    elif work.count > 1:
        text += " There are $@N = @count$ terms."
    if instance.weights is not None and work.count > 1:
        text += " The weights $@omega_i$ are scaled to sum to 1."
    numbers = [
        f"{name_latex(array.name)} = {number_latex(values[0])}" if array.size == 1 else _declared([array])
        for array, values in list(instance.parameters.items())[:8]
    ]
    if numbers:
        text += " Fixed: $@numbers$."
    data, variables = _declared(list(instance.data)), _declared(list(layout.variables))
    work.say(text, variables=variables, count=work.count, data=data, numbers=r",\; ".join(numbers))


def the_problem(work: Working) -> None:
    work.section("The problem")
    declaration, compact = work.declaration, work.notation.compact
    has_penalty = declaration.written_penalty != 0
    goal = work.fill(r"\quad @F(@x) = @mean @fi(@x)" + " @pm @psi(@x)" * has_penalty)
    work.add(Display([Line(work.fill(r"\text{@minimise}"), goal), *constraint_lines(work)]))
    lines, terms = [], declaration.written_terms
    for row in range(len(terms)) if len(terms) <= 4 else (0, 1, len(terms) - 1):
        name = subscripted(work.fill("@f"), row + 1) if len(terms) > 1 else work.fill("@fi")
        lines += [_ELLIPSIS] * (row > 3) + equation(name + work.fill("(@x)"), compact(terms[row]))
    if has_penalty:
        lines += equation(work.fill("@psi(@x)"), compact(declaration.written_penalty))
    work.say("with")
    work.add(Display(lines))
    _symbols(work)


def _outer(work: Working) -> sp.Expr:
    return work.tidy.plain(work.split.outer.expression)


def the_structure(work: Working) -> None:
    work.section("Its structure")
    forms = work.split.forms
    if len(work.declaration.splits) > 1:
        work.say(
            "The working below is for $i = 1$. The other terms go the same way, and the numbers cover them "
            "all."
        )
    if not forms:
        work.say("The term does not depend on the variables.")
        return
    if work.is_direct:
        work.say("No linear combination of the variables stands out, so the term is differentiated as it is:")
        work.add(Display(equation(work.fill("@fi(@x) = @phi(@args)"), _outer(work))))
        return
    what = "one linear form" if len(forms) == 1 else f"{len(forms):,} linear forms"
    work.say("The term depends on $@x$ only through @what: $@fi(@x) = @phi(@args)$, with", what=what)
    lines = equation(work.fill("@phi(@args)"), _outer(work))
    for place, j in enumerate(work.shown_forms):
        lines += [_ELLIPSIS] * (j > place) + equation(work.arguments[j].name, work.form(forms[j]))
    work.add(Display(lines))
    if work.options.surrogate != "proximal":
        work.say("So only $@phi$ has to be differentiated, however many variables there are.")


def partials_of(work: Working, order: int) -> dict[Index, sp.Expr] | None:
    try:
        return work.split.outer.derivatives(order)
    except ModelError:
        return None


def the_derivatives(work: Working) -> None:
    work.section("The derivatives")
    lines, left_out, is_single = [], [], len(work.arguments) == 1
    has_zeros = False
    for order in range(1, work.order + 2):
        partials = partials_of(work, order)
        if partials == {}:
            left = work.derivative((0,) * order) if is_single else work.fill("D^{@k} @phi", k=order)
            lines += equation(left, sp.S.Zero)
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
    partial = r" Here $\partial_@j$ differentiates in $@t_@j$, argument $@j$ of $@phi$." * (
        len(work.arguments) > 1
    )
    partial += " Those not listed are zero." * (has_zeros and not left_out)
    work.say("The Taylor polynomial takes those up to order @p, and order @q bounds its error." + partial)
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
    if kink := first_kink(work.instance, work.order):
        work.say("@what Beyond that, the formulas hold only piece by piece.", what=kink.description)


def monomials(work: Working) -> dict[Index, sp.Expr] | None:
    """The Taylor polynomial's summands, with φ's derivatives as symbols. None if they are too many."""
    orders = [partials_of(work, order) for order in range(work.order + 1)]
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
    values = [work.tidy(outer.derivatives(len(index))[index]) if index else _outer(work) for index in indices]
    if any(value is None or value.has(sp.Piecewise, sp.erfc) or tree_size(value) > 30 for value in values):
        return None
    bars = {s: Tex(barred(s.name)) for s in (*work.arguments, *work.tidy.abbreviations.values())}
    return [
        (_power(work, index) * value).xreplace(bars) for index, value in zip(indices, values, strict=True)
    ]


def the_taylor_polynomial(work: Working) -> None:
    work.section("The Taylor polynomial")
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
        return
    lines = equation(work.fill("@Ti(@x)"), list(summands.values()))
    written = _written_out(work, list(summands)) if len(summands) <= 6 else None
    work.add(Display(lines + (equation("", written) if written else [])))
    if forms > 1:
        work.say("Here $@phi$ and its derivatives are taken at $(@bars)$.")

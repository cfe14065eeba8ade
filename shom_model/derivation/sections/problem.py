"""The first sections of a derivation: the problem, and the structure of its term."""

from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.working import Working
from shom_model.notation.latex import latex, name_latex, number_latex, subscripted
from shom_model.symbolic.layout import Array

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
        text += " The data have $@N = @count$ rows, and term $@fi$ takes $@data$ from row $@i$."
    elif work.count > 1:
        text += " There are $@N = @count$ terms."
    if instance.weights is not None and work.count > 1:
        text += " The weights $@omega_@i$ are scaled to sum to 1."
    numbers = [
        f"{name_latex(array.name)} = {number_latex(values[0])}" if array.size == 1 else _declared([array])
        for array, values in list(instance.parameters.items())[:8]
    ]
    if numbers:
        text += " Fixed: $@numbers$."
    data, variables = _declared(list(instance.data)), _declared(list(layout.variables))
    work.say(text, variables=variables, count=work.count, data=data, numbers=r",\; ".join(numbers))


def the_problem(work: Working) -> None:
    work.section("problem", "The problem")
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


def the_structure(work: Working) -> None:
    work.section("structure", "Its structure")
    forms = work.split.forms
    if len(work.declaration.splits) > 1:
        work.say(
            "The working below is for $@i = 1$. The other terms go the same way, and the numbers cover them "
            "all."
        )
    if not forms:
        work.say("The term does not depend on the variables.")
        return
    if work.is_direct:
        work.say("No linear combination of the variables stands out, so the term is differentiated as it is:")
        work.add(
            Display(
                equation(
                    work.fill("@fi(@x) = @phi(@args)"), work.tidy.as_written(work.split.outer.expression)
                )
            )
        )
        return
    what = "one linear form" if len(forms) == 1 else f"{len(forms):,} linear forms"
    work.say("The term depends on $@x$ only through @what: $@fi(@x) = @phi(@args)$, with", what=what)
    lines = equation(work.fill("@phi(@args)"), work.tidy.as_written(work.split.outer.expression))
    for place, j in enumerate(work.shown_forms):
        lines += [_ELLIPSIS] * (j > place) + equation(work.arguments[j].name, work.form(forms[j]))
    work.add(Display(lines))
    if work.family != "proximal":
        work.say("So only $@phi$ has to be differentiated, however many variables there are.")

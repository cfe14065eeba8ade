"""The first sections of a derivation: the problem, and the structure of its term."""

from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.whole import Whole
from shom_model.derivation.working import Working, row_letters
from shom_model.notation.latex import latex, number_latex
from shom_model.notation.names import name_latex, subscripted
from shom_model.symbolic.layout import Array

_MOST_SUMS = 6
_ELLIPSIS = Line("", r"\;\;\vdots")


def _declared(arrays: list[Array]) -> str:
    def one(array: Array) -> str:
        if array.name.startswith("("):
            return rf"{latex(array.element(0))}, \dots, {latex(array.element(array.size - 1))}"
        shape = r" \times ".join(str(size) for size in array.shape if size > 1)
        return name_latex(array.name) + rf" \in \mathbb{{R}}^{{{shape}}}" * bool(shape)

    if len(arrays) > 8:
        return rf"{one(arrays[0])},\; \dots,\; {one(arrays[-1])}"
    return r"\text{ and }".join(filter(None, [r",\; ".join(map(one, arrays[:-1])), *map(one, arrays[-1:])]))


def _data(whole: Whole, formula: int) -> str:
    """What a sum runs over, as a template."""
    instance, text = whole.instance.about(formula), ""
    if instance.data:
        text += " The data have $@N = @count$ rows, and term $@fi$ takes $@data$ from row $@i$."
    elif instance.terms.count > 1:
        text += " There are $@N = @count$ terms."
    if instance.weights is not None and instance.terms.count > 1:
        is_total = getattr(instance.declaration.formula.owner, "is_total", False)
        text += " The $@omegai$ are the weights" + ("." if is_total else ", scaled to sum to 1.")
    return text.strip()


def _symbols(whole: Whole) -> None:
    instance, layout = whole.instance, whole.instance.layout
    text = (
        "The variable is $@variables$." if len(layout.variables) == 1 else "The variables are $@variables$."
    )
    text += " Together they are the vector $@x$." * whole.notation.is_stacked
    numbers = [
        f"{name_latex(array.name)} = {number_latex(values[0])}" if array.size == 1 else _declared([array])
        for array, values in list(instance.parameters.items())[:8]
    ]
    text += " Fixed: $@numbers$." * bool(numbers)
    whole.say(text, variables=_declared(list(layout.variables)), numbers=r",\; ".join(numbers))
    for k in whole.declaration.sums[:_MOST_SUMS]:
        formula, part = whole.declaration.formulas[k], instance.about(k)
        label = getattr(formula.owner, "label", None) if formula.is_written else None
        text = ("" if whole.is_simple else "Sum @number" + " is named “@label”" * bool(label) + ". ") + _data(
            whole, k
        )
        if label or _data(whole, k):
            data = _declared([array for array in part.data if not array.picks])
            values = {"count": part.terms.count, "data": data, "label": label, "number": whole.number(k)}
            whole.say(
                text.replace("Sum @number. The", "In sum @number, the"), **row_letters(whole, k), **values
            )


def _terms(whole: Whole, formula: int) -> list[Line]:
    letters, terms = row_letters(whole, formula), whole.declaration.formulas[formula].written_terms
    lines = []
    if not whole.is_simple and letters["mean"]:
        lines.append(Line(whole.fill("@f(@x)", **letters), whole.fill("= @mean @fi(@x)", **letters)))
    for row in range(len(terms)) if len(terms) <= 4 else (0, 1, len(terms) - 1):
        name = subscripted(str(letters["f"]), row + 1) if len(terms) > 1 else str(letters["fi"])
        lines += [_ELLIPSIS] * (row > 3) + equation(
            name + whole.fill("(@x)"), whole.notation.compact(terms[row])
        )
    return lines


def objective(whole: Whole, letter: str, before: str = "") -> str:
    """The objective or, with the letter g, its surrogate. `before` goes in front of each function."""
    exact = f"{before}@psi(@x)"
    if whole.added == 0:
        return whole.fill("-" * whole.declaration.maximize + exact)
    added = latex(whole.named(whole.added, f"@{letter}", before))
    if whole.is_simple:
        added = whole.fill(f"@mean {before}@{letter}i(@x)", **row_letters(whole, whole.declaration.sums[0]))
    return added + whole.fill(f" @pm {exact}") * whole.has_penalty


def the_problem(whole: Whole) -> None:
    whole.section("problem", "The problem")
    goal = whole.fill(r"\quad @F(@x) = ") + objective(whole, "f")
    whole.add(Display([Line(whole.fill(r"\text{@minimise}"), goal), *whole.constraint_lines()]))
    sums = whole.declaration.sums
    lines = [line for k in sums[:_MOST_SUMS] for line in _terms(whole, k)] + [_ELLIPSIS] * (
        len(sums) > _MOST_SUMS
    )
    whole.say("with")
    whole.add(Display(lines + equation(whole.fill("@psi(@x)"), whole.shown_exact) * whole.has_penalty))
    _symbols(whole)
    if not whole.is_simple:
        whole.say(
            "A sum that is added to the objective"
            + " or to one side of an inequality" * (not whole.is_proximal)
            + " gets a surrogate, which the sections below derive. Anywhere else, as in an "
            "equality or inside another function, a sum stays exact."
        )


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
    if any(block.gather for block in work.split.blocks):
        work.say("The indices in a row of the data choose which of the variables its term depends on.")

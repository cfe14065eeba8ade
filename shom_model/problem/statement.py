"""A problem as it is typeset: its objective and its constraints, in vector notation."""

from collections.abc import Callable

import sympy as sp

from shom_model.notation.latex import Compound, latex
from shom_model.notation.latex_vectors import Notation, after_word, aligned
from shom_model.notation.names import name_latex
from shom_model.problem.constraints import Row
from shom_model.problem.declaration import Declaration
from shom_model.problem.instance import Instance
from shom_model.symbolic.layout import Layout

_MOST_LISTED = 3


def notation_of(declaration: Declaration) -> Notation:
    """One for the symbols of all sums."""
    arrays = {array.name: array for formula in declaration.formulas for array in formula.layout.arrays}
    return Notation(Layout(list(arrays.values())))


def _for_each(instance: Instance, formula: int) -> str:
    columns = [array.name for array in instance.rows[formula].data if not array.picks]
    names = ", ".join([*map(name_latex, columns[:_MOST_LISTED]), *[r"\dots"] * (len(columns) > _MOST_LISTED)])
    return rf"\quad \text{{for each of the {instance.written_terms(formula).count:,} rows of }} {names}"


def constraint_lines(
    instance: Instance, notation: Notation, shown: Callable[[sp.Basic, int], sp.Basic]
) -> list[tuple[str, str]]:
    """The lines "subject to …". `shown` puts something for the sums in a side of the row with this number."""

    def relation(number: int, row: Row) -> sp.Basic:
        sides = tuple(shown(side, number) for side in row.source.args)
        return row.source if sides == row.source.args else row.source.func(*sides, evaluate=False)

    rows = instance.declaration.constraints.numbered
    plain = [relation(number, row) for number, row in rows if row.formula is None]
    each = dict.fromkeys(
        f"{latex(notation.compact(row.source))} {_for_each(instance, row.formula)}"
        for _, row in rows
        if row.formula is not None
    )
    return notation.conditions(plain, instance.lower, instance.upper, list(each))


def _sum(instance: Instance, number: int, notation: Notation, index: str) -> str:
    formula, count = instance.declaration.formulas[number], instance.written_terms(number).count
    terms, is_weighted = formula.written_terms, instance.rows[number].weights is not None
    shown = [
        notation.compact(term) for term in (terms if len(terms) <= _MOST_LISTED else [terms[0], terms[-1]])
    ]
    texts = [latex(term) for term in shown]
    if len(terms) > 1:
        listed = (r", \;\dots,\; " if len(terms) > _MOST_LISTED else r",\; ").join(texts)
        return rf"\text{{{'weighted ' * is_weighted}mean}}\left({listed}\right)"
    if count == 1 and not formula.is_written:
        return texts[0]
    term = rf"\left({texts[0]}\right)" if shown[0].is_Add or texts[0][0] == "-" else texts[0]
    is_mean = not is_weighted and not getattr(formula.owner, "is_total", False)
    weight = rf"\text{{weight}}_{{{index}}} \," * is_weighted
    return rf"\frac{{1}}{{{count}}}" * is_mean + rf"\sum_{{{index}=1}}^{{{count}}} {weight} {term}"


def statement(instance: Instance) -> str:
    declared = instance.declaration
    notation = notation_of(declared)
    index = notation.fresh("i", "n", "m")
    sums = {declared.formulas[k].owner: Compound(_sum(instance, k, notation, index)) for k in declared.sums}

    has_sums = any(declared.formulas[k].is_written for k in declared.sums)

    def shown(expression: sp.Basic, row: int = 0) -> sp.Basic:
        return expression.xreplace(sums) if has_sums else expression

    goal = latex(notation.compact(declared.written_objective.xreplace(sums)))
    if declared.written_penalty != 0:
        rest = notation.compact(shown(declared.written_penalty))
        text = rf"\left({latex(rest)}\right)" if rest.is_Add or latex(rest)[0] == "-" else latex(rest)
        goal += f" {'-' if declared.maximize else '+'} {text}"
    first = rf"\text{{{'maximise' if declared.maximize else 'minimise'}}}", after_word(goal)
    return aligned([first, *constraint_lines(instance, notation, shown)])

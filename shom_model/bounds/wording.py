"""Stand-ins and rows, put back into the user's words."""

import sympy as sp

from shom_model.notation.prose import in_prose
from shom_model.problem.instance import Instance
from shom_model.symbolic.affine import Affine, Block
from shom_model.symbolic.layout import Layout
from shom_model.symbolic.split import SplitTerm

_WRITTEN_OUT = 3
"""A block with more variables than this is shown as a dot product."""


def _block(block: Block, layout: Layout) -> sp.Expr:
    variables = [block.variable(k, layout) for k in range(min(len(block.variables), _WRITTEN_OUT + 1))]
    if len(variables) <= _WRITTEN_OUT:
        factors = [block.source.element(c) for c in block.columns] if block.source else [1] * len(variables)
        return sp.Add(*(factor * variable for factor, variable in zip(factors, variables, strict=True)))
    whole = [a for a in layout.variables if block.variables == tuple(range(a.start, a.start + a.size))]
    name = (
        whole[0].name if whole and not block.gather else f"({variables[0]}, …, {block.variable(-1, layout)})"
    )
    return sp.Symbol(f"{block.source.name}·{name}" if block.source else f"sum({name})")


def _form(form: Affine, split: SplitTerm, layout: Layout) -> sp.Expr:
    parts = (split.in_user_symbols(scale) * _block(block, layout) for block, scale in form.scales.items())
    return sp.Add(split.in_user_symbols(form.offset), *parts)


def in_user_prose(instance: Instance, expression: sp.Expr, split: SplitTerm | None = None) -> str:
    """An expression in the stand-ins, short enough for a message."""
    split = split or instance.terms.split
    used = split.outer.depends_on(expression)
    forms = [_form(form, split, instance.layout) if j in used else 0 for j, form in enumerate(split.forms)]
    written = split.in_user_symbols(expression, forms)
    decimals = {number: sp.Float(number, 12) for number in written.atoms(sp.Rational) if number.q > 100}
    return in_prose(written.xreplace(decimals))


def own_split(instance: Instance, row: int) -> SplitTerm:
    """The split that names a row's forms as the user wrote them."""
    return instance.declaration.splits[row if instance.declaration.listed else 0]


def which_term(instance: Instance, row: int) -> str:
    if instance.declaration.listed:
        return f"term {row} of the list"
    return f"the term of row {row}" if instance.terms.count > 1 else "the term"


def ordinal(count: int) -> str:
    names = ("first", "second", "third", "fourth", "fifth", "sixth")
    return names[count - 1] if count <= len(names) else f"order-{count}"

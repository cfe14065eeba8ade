"""The residual surrogate, which expands what is inside a square and keeps the square."""

from collections.abc import Callable
from functools import partial

import sympy as sp

from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.working import Working
from shom_model.notation.latex import Factor, Tex
from shom_model.notation.names import subscripted
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.squares import Squares

_MOST_SQUARES, _MOST_PARTIALS = 3, 8


def _names(work: Working, squares: Squares) -> list[str]:
    stem, count = work.fill("@res"), len(squares.parts)
    return [subscripted(stem, k + 1) if count > 1 else stem for k in range(count)]


def _expanded(work: Working, name: str) -> str:
    return work.whole.fill("@T[@name]", name=name)


def _summands(work: Working, squares: Squares, shown: Callable[[str], str]) -> list[sp.Expr]:
    pairs = zip(squares.parts, _names(work, squares), strict=True)
    parts = [work.tidy.plain(weight) * Factor(shown(name)) ** 2 for (weight, _), name in pairs]
    parts = parts if len(parts) <= _MOST_SQUARES else [parts[0], Tex(r"\cdots"), parts[-1]]
    return parts + [Tex(shown(work.fill("@rest")))] * (squares.rest != 0)


def model(work: Working) -> list[sp.Expr]:
    """The summands that take the place of the Taylor polynomial."""
    squares = work.squares
    return _summands(work, squares, partial(_expanded, work)) if squares else [Tex(work.fill("@Ti(@x)"))]


def _derivatives(work: Working, name: str, residual: sp.Expr) -> list[Line]:
    outer = work.split.outer
    function = Outer(residual, len(outer.arguments), len(outer.constants))
    partials = [pair for order in range(1, work.order + 1) for pair in function.derivatives(order).items()]
    shown = ((index, work.tidy(value)) for index, value in partials * (len(partials) <= _MOST_PARTIALS))
    return [
        line
        for index, value in shown
        if value is not None
        for line in equation(work.derivative(index, of=name), value)
    ]


def keeping_the_square(work: Working) -> None:
    work.say(
        "This run does not take $@Ti$ as it is. It keeps the squares, because @reason. For the method of the "
        'sections above, use `surrogate="taylor"`.',
        reason=work.choice.reason,
    )
    squares = work.squares
    if squares is None:
        work.say("In the terms that have a square, what is inside it is expanded. This first term has none.")
        return
    names = _names(work, squares)
    residuals = list(zip(names, (residual for _, residual in squares.parts), strict=True))[:_MOST_SQUARES]
    lines = equation(work.fill("@phi"), _summands(work, squares, str))
    lines += [line for name, residual in residuals for line in equation(name, work.tidy.plain(residual))]
    lines += equation(work.fill("@rest"), work.tidy.plain(squares.rest)) * (squares.rest != 0)
    work.say("What is inside a square is called a residual:")
    work.add(Display(lines))
    derivatives = [line for pair in residuals for line in _derivatives(work, *pair)]
    work.say(
        "Expand each residual, and square afterwards. Write $@T[@res]$ for the Taylor polynomial of $@res$."
        + " The nonzero derivatives that it takes are" * bool(derivatives),
        T=work.whole.fill("@T"),
    )
    if derivatives:
        work.add(Display(derivatives))
    work.say(
        "The error in a square is $@own^2 - @model^2 = (@own - @model)(@own + @model)$. The first factor "
        "is Taylor's remainder, and the second is small near a good fit. Far from one, the square still "
        "cannot become negative, as its Taylor polynomial can.",
        own=names[0],
        model=_expanded(work, names[0]),
    )

"""The residual surrogate, which expands what is inside a square and keeps the square."""

import sympy as sp

from shom_model.derivation.document import Display, Line, equation
from shom_model.derivation.working import Working
from shom_model.notation.latex import Tex, latex, subscripted
from shom_model.symbolic.outer import Outer
from shom_model.symbolic.squares import Squares

_MOST_SQUARES, _MOST_PARTIALS = 3, 8


def _names(work: Working, squares: Squares, mark: str = "{}") -> list[Tex]:
    stem, count = mark.format(work.fill("@res")), len(squares.parts)
    return [Tex(subscripted(stem, k + 1) if count > 1 else stem) for k in range(count)]


def _summands(work: Working, squares: Squares, mark: str) -> list[sp.Expr]:
    """Of φ, or with a mark on each function, of its model."""
    names = _names(work, squares, mark)
    parts = [
        work.tidy.plain(weight) * name**2 for (weight, _), name in zip(squares.parts, names, strict=True)
    ]
    shown = parts if len(parts) <= _MOST_SQUARES else [parts[0], Tex(r"\cdots"), parts[-1]]
    return shown + [Tex(mark.format(work.fill("@rest")))] * (squares.rest != 0)


def model(work: Working) -> list[sp.Expr]:
    """The summands that take the place of the Taylor polynomial."""
    squares = work.squares
    return _summands(work, squares, r"\hat{{{}}}") if squares else [Tex(work.fill("@Ti(@x)"))]


def _derivatives(work: Working, name: Tex, residual: sp.Expr) -> list[Line]:
    outer = work.split.outer
    function = Outer(residual, len(outer.arguments), len(outer.constants))
    partials = [pair for order in range(1, work.order + 1) for pair in function.derivatives(order).items()]
    shown = ((index, work.tidy(value)) for index, value in partials * (len(partials) <= _MOST_PARTIALS))
    return [
        line
        for index, value in shown
        if value is not None
        for line in equation(work.derivative(index, of=name.name), value)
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
    lines = equation(work.fill("@phi"), _summands(work, squares, "{}"))
    lines += [line for name, residual in residuals for line in equation(name.name, work.tidy.plain(residual))]
    lines += equation(work.fill("@rest"), work.tidy.plain(squares.rest)) * (squares.rest != 0)
    work.say("What is inside a square is called a residual:")
    work.add(Display(lines))
    derivatives = [line for pair in residuals for line in _derivatives(work, *pair)]
    work.say(
        "Expand each residual, and square afterwards. A hat marks the Taylor polynomial of order @p."
        + " The nonzero derivatives that it takes are" * bool(derivatives)
    )
    if derivatives:
        work.add(Display(derivatives))
    work.say(
        r"The error in a square is $@own^2 - @hat^2 = (@own - @hat)(@own + @hat)$. The first factor "
        r"is Taylor's "
        "remainder, and the second is small near a good fit. Far from one, the square still cannot become "
        "negative, as its Taylor polynomial can.",
        own=latex(names[0]),
        hat=latex(_names(work, squares, r"\hat{{{}}}")[0]),
    )

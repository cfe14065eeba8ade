"""A derivation before it has a format: sections of prose, formulas, lists and tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import sympy as sp

from shom_model.notation.latex import latex, signed_summands, summands

_LINE = 62
"""The visible characters of a formula's line."""


class Span(NamedTuple):
    kind: Literal["text", "math", "code", "bold"]
    content: str


class Line(NamedTuple):
    """One line of a display, aligned where `left` meets `right`."""

    left: str
    right: str
    expression: sp.Expr | None = None
    """What `right`, with the lines that continue it, was printed from."""


@dataclass(frozen=True)
class Paragraph:
    spans: list[Span]


@dataclass(frozen=True)
class Display:
    lines: list[Line]


@dataclass(frozen=True)
class Bullets:
    items: list[Paragraph]


@dataclass(frozen=True)
class Grid:
    """A table whose first row is its head."""

    rows: list[list[Paragraph]]


Block = Paragraph | Display | Bullets | Grid


@dataclass(frozen=True)
class Section:
    name: str
    """As `sections=` takes it."""
    title: str
    blocks: list[Block] = field(default_factory=list)


def in_words(items: Sequence[str]) -> str:
    """a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def quoted(message: str) -> Paragraph:
    """An error's message, with the names of arguments in it set as code."""
    parts = re.split(r"""`([a-z_]+)`|\b([a-z_]+=(?:"[a-z]+"|'[a-z]+'))""", message)
    return Paragraph([Span("code" if k % 3 else "text", part) for k, part in enumerate(parts) if part])


def _visible(text: str) -> int:
    return len(re.sub(r"\\(left|right|frac|bar|mathrm|,)|[{}^_ ]|(?<=\\)[a-zA-Z]+", "", text))


def equation(left: str, right: sp.Expr | Sequence[sp.Expr], relation: str = "=") -> list[Line]:
    """`left = right`, broken between summands if it is long. A list of summands keeps its order."""
    if isinstance(right, sp.Basic):
        total = right
        pieces = signed_summands(summands(right)) if right.is_Add and len(right.args) <= 8 else [latex(right)]
    else:
        total, pieces = sp.Add(*right), signed_summands([part for part in right if part != 0] or [sp.S.Zero])
    lines = [pieces[0]]
    for piece in pieces[1:]:
        if _visible(left + lines[-1] + piece) > _LINE and "cases" not in piece:
            lines.append(piece)
        else:
            lines[-1] += f" {piece}"
    return [Line(left, f"{relation} {lines[0]}", total), *(Line("", rf"\quad {{}} {t}") for t in lines[1:])]


class Writer:
    """Fills sections from templates, in which @name stands for a letter or a value.

    Markup is read before values are put in, so nothing in a value is ever taken for markup.
    """

    def __init__(self, letters: Mapping[str, object]) -> None:
        self.letters = dict(letters)
        self.sections: list[Section] = []

    def fill(self, template: str, **values: object) -> str:
        known = self.letters | values
        template = re.sub(r"([_^])(@[A-Za-z]+)", r"\1{\2}", template)  # a letter may bear a tilde
        filled = re.sub(r"@([A-Za-z]+)", lambda match: str(known[match[1]]), template)
        return re.sub(r"(_\{\d+)\}_\{", r"\1,", filled) if "_{@" in template else filled  # or a subscript

    def paragraph(self, template: str, **values: object) -> Paragraph:
        kinds: dict[str, Literal["math", "code", "bold"]] = {"$": "math", "`": "code", "!": "bold"}
        spans = []
        for k, part in enumerate(re.split(r"(\$[^$]+\$|`[^`]+`|![^!]+!(?= |$))", template)):
            if part:
                kind, content = (kinds[part[0]], part[1:-1]) if k % 2 else ("text", part)
                spans.append(Span(kind, self.fill(content, **values)))  # type: ignore[arg-type]
        return Paragraph(spans)

    def section(self, name: str, title: str) -> None:
        self.sections.append(Section(name, title))

    def add(self, block: Block) -> None:
        self.sections[-1].blocks.append(block)

    def say(self, template: str, **values: object) -> None:
        self.add(self.paragraph(template, **values))

    def show(self, *templates: str, **values: object) -> None:
        """A display whose lines are aligned at their &."""
        sides = (template.partition("&")[::2] for template in templates)
        filled = ([self.fill(side.strip(), **values) for side in pair] for pair in sides)
        self.add(Display([Line(left, right) for left, right in filled]))

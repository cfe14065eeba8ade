"""Sections as Markdown, as a LaTeX document, as one HTML file, and as plain text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from shom_model.derivation.document import Block, Bullets, Display, Grid, Paragraph, Section
from shom_model.notation.latex_vectors import aligned
from shom_model.notation.mathml import mathml, plain
from shom_model.notation.names import GREEK

_WIDTH = 100
_TEXT_IN_LATEX = {
    **{character: f"\\{character}" for character in "_%&#${}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\symbol{34}"},
}
_SIGNS_IN_LATEX = {
    **{letter: f"\\{name}" for letter, name in GREEK.items()},
    **{"−": "-", "∞": r"\infty", "→": r"\to", "≤": r"\le", "≥": r"\ge", "‖": r"\|", "…": r"\dots"},
    **{"ᵀ": r"^\top", "Σ": r"\Sigma", "√": r"\surd", "≠": r"\ne"},
}
_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage[T1]{fontenc}
\usepackage{lmodern,amsmath,amssymb,booktabs,graphicx,parskip}
\usepackage[a4paper,margin=21mm]{geometry}
\emergencystretch=3em
\providecommand{\DeclareUnicodeCharacter}[2]{}\let\spell\DeclareUnicodeCharacter"""
_FRAGMENT_NEEDS = "% Needs the packages amsmath, amssymb, booktabs and graphicx."
_MACROS = r"""\renewcommand{\arraystretch}{1.4}
% A formula that is wider than the page is made smaller.
\def\fit#1{\sbox0{$\displaystyle #1$}%
  \ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi}"""
_STYLE = """
body { font: 18px/1.5 Georgia, serif; max-width: 46em; margin: 2em auto; padding: 0 1em; color: #1a1a1a }
h1 { font-size: 1.6em; line-height: 1.2 }
h2 { font-size: 1.15em; margin: 1.6em 0 .4em; break-after: avoid }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math; font-size: 1.05em }
mtd { text-align: left; text-align: -webkit-left; math-style: normal }
.whole { white-space: nowrap }
code { font-size: .85em }
li { margin: .35em 0 }
.display { display: grid; grid-template-columns: auto auto; justify-content: safe center;
  align-items: baseline; row-gap: .55em; padding: .4em 0; overflow: auto hidden; break-inside: avoid }
.display > :nth-child(odd) { justify-self: end }
table { margin: 1em auto; border-collapse: collapse; border-block: 2px solid }
th { font-weight: normal; border-bottom: 1px solid }
th, td { padding: .35em 1em; text-align: left }
"""


def _inline(paragraph: Paragraph, **styles: Callable[[str], str]) -> str:
    return "".join(styles[span.kind](span.content) for span in paragraph.spans)


def _printable(text: str) -> str:
    """Line breaks and terminal codes in a name become spaces."""
    return "".join(" " if unicodedata.category(character)[0] == "C" else character for character in text)


def _formula(display: Display) -> str:
    return aligned([(line.left, line.right) for line in display.lines])


def _markdown_text(text: str) -> str:
    # Some renderers look for mathematics before they read backslashes, so a dollar sign is an entity.
    escaped = re.sub(r"([*_`\[\]|~])", r"\\\1", html.escape(_printable(text), False).replace("\\", "&#92;"))
    return escaped.replace("$", "<span>&#36;</span>")


def _markdown_cell(cell: Paragraph) -> str:
    """A bar would end the cell, even inside a formula."""
    return _markdown_block(cell).replace(r"\|", r"\Vert ").replace("|", r"\vert ")


def _markdown_block(block: Block) -> str:
    match block:
        case Paragraph():
            return _inline(
                block, text=_markdown_text, math="${}$".format, code="`{}`".format, bold="**{}**".format
            )
        case Display():
            return f"$$\n{_formula(block)}\n$$"
        case Bullets():
            return "\n".join(f"- {_markdown_block(item)}" for item in block.items)
        case Grid():
            head, *body = (f"| {' | '.join(map(_markdown_cell, row))} |" for row in block.rows)
            return "\n".join([head, "|---" * len(block.rows[0]) + "|", *body])


def as_markdown(title: str, sections: Sequence[Section]) -> str:
    parts = [f"# {title}"]
    for number, section in enumerate(sections, 1):
        parts += [f"## {number}. {_markdown_text(section.title)}", *map(_markdown_block, section.blocks)]
    return "\n\n".join(parts) + "\n"


def _latex_text(text: str) -> str:
    return "".join(_TEXT_IN_LATEX.get(character, character) for character in _printable(text))


def _latex_block(block: Block) -> str:
    match block:
        case Paragraph():
            return _inline(
                block,
                text=_latex_text,
                math="${}$".format,
                code=lambda text: rf"\texttt{{{_latex_text(text)}}}",
                bold=lambda text: rf"\textbf{{{_latex_text(text)}}}",
            )
        case Display():
            return rf"\[ \fit{{{_formula(block)}}} \]"
        case Bullets():
            items = (rf"\item{{}} {_latex_block(item)}" for item in block.items)
            return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])
        case Grid():
            head, *body = (" & ".join(map(_latex_block, row)) + r" \\" for row in block.rows)
            start = rf"\begin{{center}}\begin{{tabular}}{{{'l' * len(block.rows[0])}}}"
            return "\n".join(
                [start, r"\toprule", head, r"\midrule", *body, r"\bottomrule\end{tabular}\end{center}"]
            )


def _spellings(body: str) -> Iterator[tuple[str, str]]:
    """pdflatex stops at a character that its fonts lack, so each gets a command or its code point."""
    for character in sorted(set(body) - set("‘’–×·")):
        if ord(character) > 0xFF or 0x7F < ord(character) < 0xC0:
            letter, *marks = list(unicodedata.normalize("NFD", character))
            if character in _SIGNS_IN_LATEX:
                shown = rf"\ensuremath{{{_SIGNS_IN_LATEX[character]}}}"
            elif marks and letter.isascii() and letter.isalpha() and 0x100 <= ord(character) < 0x180:
                continue  # accented Latin, which LaTeX knows
            else:
                shown = f"[U+{ord(character):04X}]"
            yield character, shown


def as_latex(title: str, sections: Sequence[Section], is_fragment: bool) -> str:
    body = ""
    for section in sections:
        body += f"\n\n\\section{{{_latex_text(section.title)}}}"
        for block in section.blocks:
            body += ("\n" if isinstance(block, Display) else "\n\n") + _latex_block(block)
    if is_fragment:  # it can declare nothing, so its characters are spelled out in place
        body = body.translate({ord(character): shown for character, shown in _spellings(body)})
        return "\n".join([_FRAGMENT_NEEDS, r"\begingroup", _MACROS + body, "", r"\endgroup", ""])
    declarations = (rf"\spell{{{ord(character):04X}}}{{{shown}}}" for character, shown in _spellings(body))
    start = rf"\begin{{document}}{{\LARGE\bfseries {title}\par}}"
    return "\n".join([_PREAMBLE, _MACROS, *declarations, start + body, "", r"\end{document}", ""])


def _html_inline(paragraph: Paragraph) -> str:
    line = _inline(
        paragraph,
        text=lambda text: html.escape(_printable(text)),
        math=mathml,
        code=lambda text: f"<code>{html.escape(text)}</code>",
        bold=lambda text: f"<b>{html.escape(text)}</b>",
    )
    return re.sub(r"<math>(?:(?!<math>).)*?</math>[,.:]", r'<span class="whole">\g<0></span>', line)


def _html_block(block: Block) -> str:
    match block:
        case Paragraph():
            return f"<p>{_html_inline(block)}</p>"
        case Display():
            # The empty group gives a relation at the start of a line its usual space.
            sides = (
                side for line in block.lines for side in (line.left, line.right and r"\mbox{}" + line.right)
            )
            cells = "".join(f"<div>{mathml(side, True) if side else ''}</div>" for side in sides)
            return f'<div class="display">{cells}</div>'
        case Bullets():
            return f"<ul>{''.join(f'<li>{_html_inline(item)}</li>' for item in block.items)}</ul>"
        case Grid():
            tags = ["th"] + ["td"] * (len(block.rows) - 1)
            rows = (
                "".join(f"<{tag}>{_html_inline(cell)}</{tag}>" for cell in row)
                for tag, row in zip(tags, block.rows, strict=True)
            )
            return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def as_html(title: str, sections: Sequence[Section]) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
    ]
    for number, section in enumerate(sections, 1):
        parts += [
            f"<h2>{number}. {html.escape(_printable(section.title))}</h2>",
            *map(_html_block, section.blocks),
        ]
    return "\n".join([*parts, "</body>\n</html>\n"])


def _text_inline(paragraph: Paragraph) -> str:
    # A formula is not broken over lines.
    return _inline(
        paragraph, text=_printable, math=lambda f: plain(f).replace(" ", "\xa0"), code=str, bold=str
    )


def _columns(text: str) -> int:
    return sum(not unicodedata.combining(character) for character in text)


def _text_block(block: Block) -> str:
    match block:
        case Paragraph():
            return textwrap.fill(_text_inline(block), _WIDTH)
        case Display():
            lefts = [plain(line.left) for line in block.lines]
            width = max(map(_columns, lefts))
            rights = (
                re.sub(r"^([+−])", r"  \1 ", plain(line.right))
                if line.right.startswith(r"\quad {}")
                else plain(line.right)
                for line in block.lines
            )
            rows = zip(lefts, rights, strict=True)
            return "\n".join(
                f"    {' ' * (width - _columns(left))}{left} {right}".rstrip() for left, right in rows
            )
        case Bullets():
            wrap = textwrap.TextWrapper(_WIDTH, initial_indent="  - ", subsequent_indent="    ").fill
            return "\n".join(wrap(_text_inline(item)) for item in block.items)
        case Grid():
            cells = [list(map(_text_inline, row)) for row in block.rows]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            return "\n".join("    " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def as_text(title: str, sections: Sequence[Section]) -> str:
    parts = [f"{title}\n{'=' * len(title)}"]
    for number, section in enumerate(sections, 1):
        heading = f"{number}. {_printable(section.title)}"
        parts += [f"{heading}\n{'-' * len(heading)}", *map(_text_block, section.blocks)]
    return "\n\n".join(parts).replace("\xa0", " ")

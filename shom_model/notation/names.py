"""The user's names as LaTeX: a letter with scripts is mathematics, and all else stays text."""

import re
import unicodedata

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _SMALL.split(), strict=True))
_SPECIAL = {
    **{character: f"\\{character}" for character in "_%&#${}"},
    **{"\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "|": r"{\vert}", "`": r"\text{‘}"},
    **{"'": r"\text{’}", "…": r"{\dots}", "*": r"{\ast}"},
}
_NUMBERED = re.compile(r"(.*?[^\d_])_?([0-9]+)", re.DOTALL)
_LETTER = r"\\?[A-Za-zΑ-ω]+"
_MATHEMATICAL = re.compile(
    rf"(?:\\(?P<accent>hat|bar|tilde|vec|dot|mathbf|mathcal)\{{(?P<inner>{_LETTER})\}}|(?P<stem>{_LETTER}))"
    r"(?:_(?P<bare>\\?[^\W_]+(?:_[^\W_]+)*)|_\{(?P<braced>\\?[^\W_]+(?:, ?\\?[^\W_]+)*)\})?"
    r"(?:\^(?P<power>[0-9*])|\^\{(?P<raised>[0-9]+|\*|\([0-9]+\))\})?"
)
"""The spellings of a letter with an accent and scripts. No other command in a name is ever obeyed."""
_VARIANTS = ("varepsilon", "vartheta", "varphi", "varrho", "ell")
WORD = re.compile(r"\\mathrm\{((?:\\.|[^{}\\]|\{(?:\\.|[^{}\\])*\})*)\}")
"""A name that `name_latex` has set as text."""


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character in GREEK:
        return f"{{\\{GREEK[character]}}}"
    if unicodedata.category(character)[0] in "CZ":
        return r"\;"
    if not character.isascii():
        return rf"\text{{{character}}}"
    # The braces also keep Markdown from seeing a tag or a link.
    return character if character.isalnum() else f"{{{character}}}"


def word_text(word: str) -> str:
    """The name that the inside of a `WORD` stands for."""
    known = {_character(character): character for character in (*_SPECIAL, *GREEK, " ")}
    pieces = re.finditer(r"\\text\{(.)\}|\{\\\w+\}|\{(.)\}|\\.|.", word)
    return "".join(known.get(piece[0]) or piece[1] or piece[2] or piece[0] for piece in pieces)


def stem_and_digits(name: str) -> tuple[str, str]:
    match = _NUMBERED.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def subscripted(stem: str, subscript: object) -> str:
    if match := re.fullmatch(r"(\\?[A-Za-z]+_\{(?:[^{}]|\{[^{}]*\})*)\}", stem):  # it has a subscript already
        return f"{match[1]},{subscript}}}"
    return f"{{{stem}}}_{{{subscript}}}" if stem.endswith("}") else f"{stem}_{{{subscript}}}"


def _letter(word: str) -> str | None:
    """A Latin or Greek letter, from itself, its name or its command."""
    if len(word) == 1 and word.isascii() and word.isalpha():
        return word
    word = GREEK.get(word, word.removeprefix("\\").replace("lamda", "lambda"))
    return f"\\{word}" if word in (*GREEK.values(), *_VARIANTS) else None


def _word(word: str) -> str:
    return rf"\mathrm{{{''.join(map(_character, word))}}}"


def _mathematical(name: str) -> str | None:
    match = _MATHEMATICAL.fullmatch(name)
    letter = match and _letter(match["inner"] or match["stem"])
    if not match or not letter:
        return None
    text = rf"\{match['accent']}{{{letter}}}" if match["accent"] else letter
    if subscript := match["bare"] or match["braced"]:
        parts = re.split("_|, ?", subscript)
        shown = (
            part if part.isascii() and part.isdigit() else _letter(part) or _word(part) for part in parts
        )
        text += f"_{{{','.join(shown)}}}"
    raised = match["power"] or match["raised"]
    return f"{text}^{{{raised}}}" if raised else text


def name_latex(name: str) -> str:
    """A letter with scripts, such as x1, V_max or \\hat{\\theta}, is mathematics. All else is text."""
    stem, digits = stem_and_digits(name)
    letter = _mathematical(stem) or _word(stem)
    return _mathematical(name) or (subscripted(letter, digits) if digits else letter)

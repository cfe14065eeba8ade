"""The LaTeX of a formula as MathML for a browser, and from that as plain text for a terminal."""

import html
import re
import unicodedata
from xml.etree.ElementTree import Element, tostring

from shom_model.notation.names import WORD, word_text

_RAISED = dict(zip("0123456789+−⊤′″‴*()ijk", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵀ′″‴*⁽⁾ⁱʲᵏ", strict=True))
_ACCENTS = {"¯": "\u0304", "―": "\u0304", "‾": "\u0304", "~": "\u0303", "^": "\u0302"}
_RELATIONS, _SIGNS = set("=≤≥<>≠∈≈∧∨→"), set("+−×")
_GROUPS = ("math", "mrow", "mstyle")
_TALL = ("mfrac", "mtable", "msubsup", "munderover", "munder", "msqrt")
_OPERATORS = ("∑", "∏", "sup", "max", "min", "log", "exp", "sign")


def _tree(formula: str) -> Element:
    from latex2mathml.converter import convert_to_element

    # The user's words go round the converter, so that it can take nothing in them for mathematics.
    words: dict[str, str] = {}

    def set_aside(match: re.Match[str]) -> str:
        key = f"word{len(words)}"
        words[key] = word_text(match[1])
        return rf"\text{{{key}}}"

    root = convert_to_element(WORD.sub(set_aside, formula))
    for node in root.iter():
        if node.text in words:
            node.tag, node.text, node.attrib = "mi", words[node.text], {"mathvariant": "normal"}
        elif node.text:
            node.text = html.unescape(node.text)  # the converter leaves entities in its text
    return root


def _mend(parent: Element, place: int, is_display: bool) -> None:
    """Give a node the size and the spacing that TeX would, where a browser's own differ."""
    node, before = parent[place], parent[place - 1] if place else None
    if node.tag == "mo" and node.text in ("‖", "|", "/", "⊤", "∇", "∂", "∞"):
        node.attrib = {"stretchy": "false"} | node.attrib | {"lspace": "0", "rspace": "0"}
    if node.get("fence") and not any(inner.tag in _TALL for inner in parent.iter()):
        node.set("stretchy", "false")
    is_first = before is None or (not len(before) and (before.text or "") in (*_RELATIONS, "(", "[", ",", ""))
    if node.text == "−" and is_first:
        node.attrib |= {"form": "prefix", "lspace": "0", "rspace": "0"}
    if node.tag == "mo" and node.text in _OPERATORS[2:] and parent.tag in _GROUPS:
        node.attrib |= {"lspace": "0", "rspace": "0.17em"}
    if node.tag == "msup" and node[1].text in ("′", "″", "‴"):
        node.tag = "mrow"  # a font's primes are raised already
    if node.text == "*" and node.tag == "mo":
        node.text = "∗"
    if node.tag == "mover" and node[1].text == "¯":
        node.remove(node[1])  # a font's own macron is too faint to tell an anchor from a point
        node.tag, node.attrib = "mrow", {"style": "border-top: .055em solid; padding-top: .09em"}
    if node.tag == "mover":
        node.set("accent", "true")
    if is_display and node.tag in ("msub", "msubsup") and node[0].text == "∑":
        node.tag = "munder" if node.tag == "msub" else "munderover"


def mathml(formula: str, is_display: bool = False) -> str:
    root = _tree(formula)
    root.attrib = {"displaystyle": "true"} if is_display else {}
    for parent in root.iter():
        for place in range(len(parent)):
            _mend(parent, place, is_display)
    return tostring(root, encoding="unicode")


def _is_unit(node: Element) -> bool:
    """Whether it needs no brackets beside a slash or a caret."""
    if node.tag not in _GROUPS:
        return node.tag != "mfrac"
    return (
        _is_unit(node[0])
        if len(node) == 1
        else len(node) > 1 and node[0].get("form") == "prefix" and node[-1].get("form") == "postfix"
    )


def _unit(node: Element) -> str:
    text = _plain(node).strip()
    return text if _is_unit(node) else f"({text})"


def _row(node: Element) -> str:
    text = ""
    for child in node:
        part = _plain(child)
        if child.tag == "mo" and part in _RELATIONS:
            part = f" {part} "
        elif child.tag == "mo" and part in _SIGNS:
            before = text.rstrip()[-1:]
            part = f" {part} " if before and before not in _RELATIONS | set("(,[") else part
        elif (child.tag == "mo" and part == "," and len(node) > 3) or (
            child.tag == "mfrac" and child is not node[-1]
        ):
            part += " "
        elif text[-1:].isalnum() and (part[:3] in _OPERATORS or child.tag == "mfrac"):
            part = f" {part}"
        text += part
    return text


def _scripted(node: Element) -> str:
    base, scripts = _plain(node[0]).strip(), list(node)[1:]
    texts = [re.sub(r" *([=+−]) *", r"\1", _unit(script)) for script in scripts]
    if texts[0] in _ACCENTS:
        return base + _ACCENTS[texts[0]]
    text = base if node.tag in ("msup", "mover") else f"{base}_{texts.pop(0)}"
    for script in texts:
        bare = _plain(scripts[-1]).replace(" ", "")
        can_rise = set(bare) <= set(_RAISED) and base not in "∑∫"
        text += "".join(map(_RAISED.__getitem__, bare)) if can_rise else f"^{script}"
    return text + " " * (base in ("∑", "∏", "∫", "max"))


def _plain(node: Element) -> str:
    match node.tag:
        case "mi" | "mn" | "mo":
            # Styled letters go back to plain ones, which every terminal has.
            return "".join(
                unicodedata.normalize("NFKC", c) if ord(c) > 0xFFFF else c for c in node.text or ""
            )
        case "mtext":
            return (node.text or "").replace("\xa0", " ")
        case "mspace":
            return " "
        case "mfrac":
            return f"{_unit(node[0])}/{_unit(node[1])}"
        case "msqrt":
            return "√" + (_unit(node[0]) if len(node) == 1 else f"({_row(node)})")
        case "mroot":
            return f"{_unit(node[0])}^(1/{_plain(node[1])})"
        case "msub" | "munder" | "msup" | "mover" | "msubsup" | "munderover":
            return _scripted(node)
        case "mtable":
            return "; ".join(map(_plain, node))
        case "mtr":
            return " ".join(map(_plain, node))
    text = _row(node)
    return text + "}" * (text.startswith("{") and text.count("{") > text.count("}"))


def plain(formula: str) -> str:
    text = re.sub(r" +", " ", _plain(_tree(formula))).strip() if formula else ""
    return re.sub(r"(?<=\() | (?=[),;])", "", text)

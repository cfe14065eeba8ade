"""Formulas as MathML, which browsers set themselves, so that they need no script from the network."""

import html
import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from shom_model.notation.mathml import mathml


def typeset(formula: str, is_display: bool) -> str:
    """The converter knows arrays, but not `aligned`."""
    formula = formula.replace(r"\begin{aligned}", r"\begin{array}{rl}").replace("{aligned}", "{array}")
    return mathml(formula, is_display)


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    is_display = isinstance(node, nodes.math_block)
    text = typeset(node.astext(), is_display)
    writer.body.append(f'<div class="formula">{text}</div>' if is_display else text)
    raise nodes.SkipNode


def typeset_outputs(app: Sphinx, tree: nodes.document) -> None:
    """A notebook's HTML output leaves what stands between $$ to a script."""
    for node in tree.findall(nodes.raw):
        text = re.sub(r"\$\$(.+?)\$\$", lambda found: typeset(html.unescape(found[1]), True), node.astext())
        node[:] = [nodes.Text(text)]


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("doctree-read", typeset_outputs)

"""The reference shows docstrings as `help` does, and must cover every name in tests/interface.txt."""

import re
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.util import logging


def convert(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """From Google's style. As an extension, Napoleon would take an attribute's "this: that" for a type."""
    if what == "module":  # a template's text has commands and tables, laid out for a terminal
        lines[:] = [".. code-block:: text", "", *(f"   {line}" for line in lines)]
        return
    style = Config(napoleon_use_ivar=True, strip_signature_backslash=True)  # which keeps the _ of coef_
    converted = GoogleDocstring(lines, style).lines()
    # Outside code, |t| is an absolute value, where reStructuredText would see a substitution.
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in converted]


def check_coverage(app: Sphinx, environment: BuildEnvironment) -> None:
    pinned = (app.srcdir.parent / "tests" / "interface.txt").read_text(encoding="utf-8")
    for name in re.findall(r"^([\w.]+)(?:$|[( ])", pinned, re.MULTILINE):
        if f"shom_model.{name}" not in environment.domains.python_domain.objects:
            logging.getLogger(__name__).warning(f"{name} is public, but is not in the reference.")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", convert)
    app.connect("env-check-consistency", check_coverage)

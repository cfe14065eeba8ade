"""The reference shows docstrings as `help` does, and must cover every name in tests/interface.txt."""

import re
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging


def keep_bars(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """In a docstring |t| is an absolute value, where reStructuredText would see a substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def keep_colons(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes what precedes an attribute's first colon for its type, so give it an empty one."""
    if what in ("attribute", "property") and any(lines):
        lines[0] = f": {lines[0]}"


def check_coverage(app: Sphinx, environment: BuildEnvironment) -> None:
    pinned = (app.srcdir.parent / "tests" / "interface.txt").read_text(encoding="utf-8")
    for name in re.findall(r"^([\w.]+)(?:$|[( ])", pinned, re.MULTILINE):
        if f"shom_model.{name}" not in environment.domains.python_domain.objects:
            logging.getLogger(__name__).warning(f"{name} is public, but is not in the reference.")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("env-check-consistency", check_coverage)

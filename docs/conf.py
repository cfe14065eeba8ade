"""The manual as a site: `sphinx-build -W docs build/manual`, with the `docs` extra installed."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project = "shom-model"
release = metadata.version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "gallery", "mathml", "reference"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes in docstrings are those of Python strings

nb_execution_mode = "off"  # the gallery extension has run them
nb_render_markdown_format = "myst"  # derivations have formulas and tables

default_role = "literal"  # docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False

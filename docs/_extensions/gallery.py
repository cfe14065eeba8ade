"""Runs each example and lesson that gallery.md links to, and makes it a notebook for MyST-NB to show.

All run in this process: a Jupyter kernel for each would spend most of the build on imports.
"""

import ast
import logging
import re
from pathlib import Path

import matplotlib
import nbformat
from IPython.core.interactiveshell import InteractiveShell
from IPython.core.pylabtools import select_figure_formats
from IPython.display import display
from IPython.utils.capture import capture_output
from matplotlib import pyplot
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from sphinx.application import Sphinx
from traitlets.config import Config

_LINK = re.compile(r"\[([^\]]+)\]\(\.\./(examples/[\w/]+\.(?:py|ipynb))\)")
_PYTHON = {"language_info": {"name": "python"}}


def cells_of(title: str, path: Path) -> list[nbformat.NotebookNode]:
    """A lesson as it is. For a script: its docstring, what it prints and draws, and then its code."""
    source = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        return nbformat.reads(source, as_version=4).cells
    module = ast.parse(source)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    call = f"import runpy; runpy.run_path({str(path)!r}).get('figure')"
    return [
        new_markdown_cell(f"# {title}\n\n{ast.get_docstring(module)}"),
        new_markdown_cell(f"## Output\n\n`python examples/{path.name}`"),
        new_code_cell(call, metadata={"tags": ["remove-input"]}),
        new_markdown_cell(f"## Code\n\n```python\n{code}\n```"),
    ]


def outputs_of(code: str, shell: InteractiveShell) -> list[nbformat.NotebookNode]:
    with shell.display_trap, capture_output() as captured:  # in this order, a cell's value is captured too
        outcome = shell.run_cell(code)
        display(*map(pyplot.figure, pyplot.get_fignums()))
    outcome.raise_error()
    pyplot.close("all")
    streams = {"stdout": captured.stdout, "stderr": captured.stderr}
    printed = [new_output("stream", name=name, text=text) for name, text in streams.items() if text]
    return printed + [new_output("display_data", shown.data) for shown in captured.outputs]


def write_notebooks(app: Sphinx) -> None:
    folder = app.srcdir / "gallery"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.ipynb"):
        old.unlink()
    logging.getLogger().setLevel(logging.WARNING)  # the theme sets INFO, where cyipopt logs each callback
    pyplot.switch_backend("agg")
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    select_figure_formats(shell, "png")
    for title, file in _LINK.findall((app.srcdir / "gallery.md").read_text(encoding="utf-8")):
        cells = cells_of(title, app.srcdir.parent / file)
        shell.reset()
        with matplotlib.rc_context():
            for cell in (cell for cell in cells if cell.cell_type == "code"):
                cell.outputs = outputs_of(cell.source, shell)
        nbformat.write(new_notebook(cells=cells, metadata=_PYTHON), folder / f"{Path(file).stem}.ipynb")


def link_to_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """In the repository a link leads to the example's file, and on the site to its page."""
    if page == "gallery":
        entries = "\n".join(f"gallery/{Path(file).stem}" for _, file in _LINK.findall(source[0]))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"
    source[0] = _LINK.sub(lambda link: f"[{link[1]}](gallery/{Path(link[2]).stem}.ipynb)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_notebooks)
    app.connect("source-read", link_to_pages)

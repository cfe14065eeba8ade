"""The manual's code runs and prints what the manual shows, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from problems import seeded
from shared_data import shared_file

from shom_model.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

WITH_OUTPUT = ("README.md", "tutorial.md", "statistics.md", "proof.md", "teaching.md")
"""On these pages each line of a `text` block is a line that the Python blocks print."""
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("shom ")]


def is_same_line(shown, printed):
    """Rounding errors, and the counts of work, differ between machines."""
    if re.sub(NUMBER, "#", shown).split() != re.sub(NUMBER, "#", printed).split():
        return False
    left, right = ([float(number) for number in re.findall(NUMBER, line)] for line in (shown, printed))
    return shown.split()[0] == "work" or left == pytest.approx(right, rel=1e-5, abs=1e-7)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")  # restores the path, to which a model file's folder is added
    pyplot.switch_backend("agg")
    yield tmp_path
    pyplot.close("all")


@pytest.mark.filterwarnings("error::shom_model.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_blocks_run_in_order(page, folder, capsys):
    if "import dask" in text(page) or "from dask" in text(page):
        pytest.importorskip("distributed")
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    runpy.run_path("page.py")
    printed = capsys.readouterr().out.splitlines()
    if page in WITH_OUTPUT:
        for shown in filter(str.strip, "".join(blocks(page, "text")).splitlines()):
            assert any(is_same_line(shown, line) for line in printed), shown


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_shom_commands_succeed(page, folder):
    features, labels = seeded()
    x = np.linspace(80, 800, 10)
    np.savetxt("trial.csv", np.c_[features, labels], delimiter=",", header="a,b,c,d,cured", comments="")
    np.savetxt("data.csv", np.c_[x, 240 * -np.expm1(-5e-4 * x)], delimiter=",", header="x,y", comments="")
    for words in commands(page):
        is_signal = [word.endswith((".mat", ".dat.gz")) for word in words]
        located = [
            str(shared_file(f"signals/{w}")) if s else w for w, s in zip(words, is_signal, strict=True)
        ]
        assert main(located) == 0, words


@pytest.mark.parametrize("program", ["pytest -n", "sphinx-build"])
def test_ci_runs_the_readmes_command(program):
    command = next(block for block in blocks("README.md", "sh") if program in block)
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_gallery_links_to_every_example():
    examples = {path.name for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".ipynb")}
    assert {name for name in examples if f"/{name})" not in text("gallery.md")} == {"teaching_pictures.py"}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", text(page), flags=re.DOTALL)
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        assert (PAGES[page].parent / file).exists(), file
        if heading:
            titles = re.findall(r"^#+ (.*)", text(Path(file).name or page), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

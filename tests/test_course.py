"""The notebooks of the course run, and show what their text says. They need no Jupyter kernel here."""

import json
import runpy
from pathlib import Path

import matplotlib
import pytest
import sympy as sp
from matplotlib import pyplot

COURSE = Path(__file__).parents[1] / "examples" / "course"

pytestmark = pytest.mark.filterwarnings("error::shom_model.ConvergenceWarning")


@pytest.fixture
def lesson(tmp_path):
    def run(number):
        (path,) = COURSE.glob(f"{number}_*.ipynb")
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        script = tmp_path / "lesson.py"
        code = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
        script.write_text("\n".join(code), encoding="utf-8")
        return runpy.run_path(str(script))

    pyplot.switch_backend("agg")
    with matplotlib.rc_context({"figure.dpi": 30}):
        yield run
    pyplot.close("all")


def test_one_variable(lesson):
    names = lesson(1)
    assert float(names["L"]) == pytest.approx(1.5 + 2**0.5)
    assert names["f"].diff(names["x"], 2).subs(names["x"], 2) < sp.S.Zero
    assert float(names["by_hand"]) == pytest.approx(names["by_solver"], rel=1e-3)
    assert names["movie"].to_jshtml().count("data:image/png") == 5


def test_why_order_helps(lesson):
    names = lesson(2)
    assert [round(run.local_order) for run in names["runs"].values()] == [1, 2, 3]
    assert names["sampled"].descends


def test_constraints_and_the_sphere(lesson):
    names = lesson(3)
    assert names["predicted"] == pytest.approx(names["measured"], rel=2e-3)
    assert names["found"] == pytest.approx(30, abs=3)


def test_nonsmooth_penalties(lesson):
    names = lesson(4)
    assert names["run"].result.x[1] == 0
    assert names["pull"][0] == pytest.approx(0.15)
    assert abs(names["pull"][1]) < 0.15
    assert names["path"][0].all()
    assert not names["path"][-1].any()
    assert names["middle"].x[0] == pytest.approx(4)

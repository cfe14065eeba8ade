"""The notebooks of the course run, and show what their text says. They need no Jupyter kernel here."""

import json
import math
import runpy
from pathlib import Path

import matplotlib
import numpy as np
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
    assert float(names["gradient_step"]) == pytest.approx(names["first_order"])
    assert names["careless"].objective[0] > names["careless"].surrogate_at_end[0]
    assert names["boxed"].per_term == pytest.approx(math.exp(3), rel=2e-3)
    assert names["movie"].to_jshtml().count("data:image/png") == 5


def test_why_order_helps(lesson):
    names = lesson(2)
    assert [round(run.local_order) for run in names["runs"].values()] == [1, 2, 3]
    assert names["sampled"].descends
    counts, before = names["counts"], names["runs"]["order 1"].result.iterations
    assert counts[1, "identity"] > 3 * before > 3 * counts[1, "auto"]
    assert counts[2, "identity"] < counts[1, "identity"] / 10
    assert names["adaptive"].iterations < names["runs"]["order 2"].result.iterations


def test_constraints_and_the_sphere(lesson):
    names = lesson(3)
    assert names["predicted"] == pytest.approx(names["measured"], rel=2e-3)
    assert names["found"] == pytest.approx(30, abs=3)
    assert np.logaddexp(0, names["healthy"] @ names["careful"].iterates.T).mean(axis=0).max() <= 0.4 + 1e-9
    assert names["mirrored"].x == pytest.approx(-names["climb"].result.x)
    assert names["pushed"].multipliers[0] > 0


def test_nonsmooth_penalties(lesson):
    names = lesson(4)
    assert names["run"].result.x[1] == 0
    assert names["pull"][0] == pytest.approx(0.15)
    assert abs(names["pull"][1]) < 0.15
    assert names["path"][0].all()
    assert not names["path"][-1].any()
    assert names["middle"].iterates[0, 0] > 5
    assert names["middle"].result.x[0] == pytest.approx(4)
    assert [point.any() for point in names["path"]] == list(names["strengths"] < names["least"])
    assert names["shrunk"].x.all()


def test_proving_an_answer(lesson):
    names = lesson(5)
    assert names["is_proven"]
    assert names["proof"].lower[0] == pytest.approx(float(names["box"].mid), abs=1e-14)
    assert [bool(names[name]) for name in ("fitted", "coarse", "refused", "flat")] == [
        True,
        True,
        False,
        False,
    ]
    assert not names["fitted"].is_global
    assert [names["ends"](interval) for interval in names["enclosures"]] == [(-4, 4), (-1, 0)]

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import cyipopt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shom_model.cli.models import Model
from shom_model.cli.record import plain

STORED = Path(__file__).with_name("result_version_1.json")
LINE = "solve curve_fit line.csv --set model=a*x+b --set a=1 --set b=0"
TRIAL = "solve logistic trial.csv --target cured"
TEMPLATES = [
    "curve_fit",
    "ica",
    "linear",
    "logistic",
    "phase_retrieval",
    "poisson",
    "quantile",
    "robust",
    "softmax",
]
HEAD = "import sympy as sp\nimport shom_model as shom\nx, y, m = sp.symbols('x y m')\n"
VALLEY = "def build():\n    return shom.Problem(100 * (y - x**2) ** 2 + (1 - x) ** 2, [x, y])\n"


def own(text):
    Path("own.py").write_text(HEAD + text)


def test_the_summary_and_the_json(shom):
    run = shom(LINE)
    assert run.status == 0
    assert "converged" in run.out
    assert re.search(r"\n  a +2.2 +0.42426 .*\n  b +0.7 +0.79373 ", run.out)  # √0.18 and √0.63
    record = shom(LINE, "--json").json
    assert (record["status"], record["variables"]) == ("converged", ["a", "b"])
    assert [*record["x"], record["objective"]] == pytest.approx([2.2, 0.7, 0.45])


def test_notes_and_progress_go_to_standard_error(shom):
    Path("line.csv").write_text("A title\n\n" + Path("line.csv").read_text())
    run = shom(LINE, "--json", "--progress")
    assert run.json["success"]
    assert "Skipped line 1" in run.err
    assert "epoch" in run.err


def test_no_convergence_is_status_1_and_names_the_flag(shom):
    run = shom(TRIAL, "--max-epochs", 1, "--json")
    assert (run.status, run.json["status"]) == (1, "max_epochs")
    assert "--max-epochs" in run.json["message"]


def test_several_orders(shom):
    runs = shom(TRIAL, "--order", 3, 2, "--order", 1, "--json").json["runs"]
    assert [run["order"] for run in runs] == [3, 2, 1]
    assert [run["objective"] for run in runs] == pytest.approx([runs[0]["objective"]] * 3)
    assert runs[2]["epochs"] > runs[1]["epochs"]


def test_an_order_that_is_refused_does_not_lose_those_before_it(shom):
    run = shom(TRIAL, "--order", 1, 2, "--surrogate", "bounded", "--max-epochs", 3, "--output", "r.json")
    assert run.status == 2
    assert json.loads(Path("r.json").read_text())["order"] == 1


def test_columns_are_chosen_and_rows_weighted(shom, frame):
    frame.assign(name="Ann", times=np.arange(30) % 3).to_csv("more.csv", index=False)
    frame.loc[frame.index.repeat(np.arange(30) % 3)].to_csv("trial.csv", index=False)
    expected = shom(TRIAL, "--set", "l2=1/8", "--json").json["x"]
    words = "solve logistic more.csv --target cured --set l2=0.125 --weights times --json"
    assert shom(words, "--exclude", "name").json["x"] == pytest.approx(expected)
    assert shom(words, "--features", "dose,café").json["x"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Give a command"),
        ("solve", "MODEL"),
        ("solve logistic", "Give a data file"),
        ("solve logistik trial.csv", "Did you mean logistic?"),
        ("solve trial.csv logistic", "The model comes first"),
        ("solve absent.py trial.csv", "no model file absent.py"),
        ("solve logistic absent.csv", "Cannot open absent.csv"),
        ("solve logistic trial.csv", "with --target"),
        ("solve logistic trial.csv --target curd", "Did you mean 'cured'?"),
        ("solve poisson trial.csv --target cured", "'cured'"),
        (f"{TRIAL} --exclude dose,café", "left as a feature"),
        (f"{TRIAL} --set l3=1", "no setting 'l3'. It has target, l2"),
        (f"{TRIAL} --set l2", "NAME=VALUE"),
        (f"{TRIAL} --set l2=nan", "finite number"),
        (f"{TRIAL} --set l2=1 --set l2=2", "twice"),
        (f"{TRIAL} --set intercept=maybe", "true or false"),
        (f"{TRIAL} --order 0", "order"),
        (f"{TRIAL} --order two", "--order"),
        (f"{TRIAL} --batch-size 31", "--batch-size is 31"),
        (f"{TRIAL} --x0 1,2", "2 numbers"),
        (f"{TRIAL} --x0 line.csv", "not a result"),
        (f"{TRIAL} --output trial.csv", "would overwrite"),
        (f"{TRIAL} --output r.npz --checkpoint r.npz", "would overwrite"),
        (f"{TRIAL} --checkpoint trial.csv", "no checkpoint"),
        (f"{TRIAL} --output r.doc", ".json"),
        (f"{TRIAL} --output absent/r.json", "no folder absent"),
        (f"{LINE} --set c=one", "finite number"),
        ("solve curve_fit line.csv --set model=a.real --set a=1", "at character 2"),
        ("solve ica line.csv --set components=1.5", "whole number"),
        ("solve ica line.csv --seed -1", "seed at least 0"),
        ("solve curve_fit line.csv --set model=exp(tol=3)", "'exp(tol=3)'"),
        ("solve ica line.csv --weights x", "no --weights"),
        ("derive logistic --output d.pdf", ".tex"),
        ("new logistic line.csv", "exists already"),
        ("new logistic mine", "mine.py"),
        ("new logistic absent/mine.py", "absent/mine.py"),
    ],
)
def test_bad_input_is_status_2_and_one_line(shom, words, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = shom(words)
    assert (run.status, run.out, run.err.count("\n")) == (2, "", 1)
    assert cause in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@settings(max_examples=15)
@given(st.floats(allow_nan=False, allow_infinity=False), st.text())
def test_numbers_arrive_exactly_and_text_stays_text(number, text):
    model = Model("curve_fit")
    model.set([f"lambda={number!r}", f"model={text}"])
    assert model.settings == {"lambda": number, "model": text}


def test_a_model_of_ones_own(shom):
    own(
        "from sympy import plot\nprint('loading')\nOPTIONS = {'surrogate': 'proximal', 'order': 1}\n"
        "def build(table, shift=0):\n    return shom.Problem(abs(y + shift - m * x), m, table)\n"
    )
    run = shom("solve own.py --json line.csv --set shift=0.5")
    assert (run.json["order"], run.err) == (1, "loading\n")
    assert run.json["x"] == pytest.approx([8.5 / 3])
    assert "continuous first derivative" in shom("solve own.py line.csv --surrogate taylor").err
    assert sorted(os.listdir()) == ["line.csv", "own.py", "trial.csv"]


def test_a_start_picks_the_local_solution(shom):
    own("def build():\n    return shom.Problem((x**2 - 4) ** 2, x)\ndef start():\n    return {x: -3}\n")
    assert shom("solve own.py --json").json["x"] == pytest.approx([-2])
    assert shom("solve own.py --json --x0 3").json["x"] == pytest.approx([2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def build(table)\n", "line 4"),
        ("def build(table):\n    return 1 / 0\n", "own.py, line 5: ZeroDivisionError"),
        ("def build(table):\n    return table['z']\n", "own.py, line 5: There is no column 'z'"),
        ("def build(table):\n    pass\n", "must return a shom.Problem"),
        ("def build(table, rate):\n    pass\n", "needs --set rate=VALUE"),
        ("raise SystemExit(0)\n", "SystemExit"),
        ("", "must define build"),
        (VALLEY + "OPTIONS = {'ordre': 1}", "OPTIONS"),
        (VALLEY + "def run(table, solve):\n    return 1", "must return a Result"),
    ],
)
def test_a_faulty_model_file(shom, text, cause):
    own(text)
    run = shom("solve own.py line.csv")
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert cause in run.err


def test_a_faulty_report_does_not_lose_the_result(shom):
    own(VALLEY + "def report(table, result):\n    return 1 / 0\n")
    run = shom("solve own.py --json")
    assert run.status == 2
    assert "ZeroDivisionError" in run.err
    assert run.json["x"] == pytest.approx([1, 1])


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_prints_the_best_point_and_a_checkpoint_resumes(shom, presses):
    own(VALLEY)
    whole = shom("solve own.py --json").json
    press = f"[signal.raise_signal(signal.SIGINT) for _ in range({presses} * (step.k == 4))]"
    own(VALLEY + f"import signal\nOPTIONS = {{'callback': lambda step: {press} and None}}")
    run = shom("solve own.py --json --checkpoint state.npz --order 2 3")
    assert (run.status, run.json["status"]) == (1, "stopped")
    x, y = run.json["x"]
    assert run.json["objective"] == pytest.approx(100 * (y - x**2) ** 2 + (1 - x) ** 2)
    assert 0 < run.json["objective"] < 1
    own(VALLEY + "OPTIONS = {'callback': lambda step: print('step')}")
    resumed = shom("solve own.py --json --checkpoint state.npz")
    assert resumed.json["x"] == whole["x"]
    assert resumed.err.count("step") < whole["iterations"]


def test_each_output_format(shom):
    for name in ("r.json", "r.csv", "r.npz", "r.txt"):
        run = shom(TRIAL, "--output", name)
    record = json.loads(Path("r.json").read_text())
    assert Path("r.txt").read_text("utf-8") == run.out
    assert np.loadtxt("r.csv", delimiter=",", skiprows=1, usecols=1).tolist() == record["x"]
    with np.load("r.npz") as arrays:
        coefficients = dict(zip(arrays["coefficients_names"], arrays["coefficients"], strict=True))
    assert coefficients == record["report"]["coefficients"]


def test_version_1_is_still_written_and_read(shom):
    stored, record = json.loads(STORED.read_text()), shom(LINE, "--json").json
    assert {key: type(record[key]) for key in stored} == {key: type(stored[key]) for key in stored}
    assert (record["version"], record["x"]) == (1, pytest.approx(stored["x"]))
    assert shom(LINE, "--x0", STORED, "--json").json["iterations"] < record["iterations"]
    Path("newer.json").write_text(json.dumps(stored | {"version": 2}))
    assert "newer shom-model" in shom(LINE, "--x0", "newer.json").err


def test_what_is_not_finite_is_null(shom):
    own("def build():\n    return shom.Problem(x**2, x, constraints=[x >= 1, x <= 0])\n")
    run = shom("solve own.py --json")
    assert (run.status, run.json["status"], run.json["kkt_residual"]) == (1, "infeasible", None)
    assert plain({1: np.array([np.nan, -np.inf, 1]), "z": 1j}) == {"1": [None, None, 1], "z": "1j"}


def test_a_full_disk_leaves_the_old_file_and_prints_the_result(shom, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    Path("r.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    run = shom(LINE, "--output", "r.json", "--json")
    assert (run.status, run.json["status"], Path("r.json").read_text()) == (2, "converged", "old")
    assert sorted(os.listdir()) == ["line.csv", "r.json", "trial.csv"]


def test_a_link_to_the_data_is_not_overwritten(shom):
    os.link("line.csv", "same.csv")
    assert "would overwrite" in shom(LINE, "--output", "same.csv").err


def test_a_cube_gives_images_and_resumes_from_its_checkpoints(shom):
    np.save("cube.npy", np.random.default_rng(0).uniform(size=(12, 10, 2)) @ [[1, 2, 0], [1, -1, 3]])
    words = "solve ica cube.npy --set kind=sub --checkpoint state"
    assert shom(words, "--output", "r.npz", "--plot", "r.png").status == 0
    assert shom(words, "--output", "r.csv").status == 0
    with np.load("r.npz") as arrays:
        images = arrays["images"]
    assert images.shape == (2, 12, 10)
    assert pd.read_csv("r.csv").source2.to_numpy() == pytest.approx(images[1].ravel())
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_of_convergence(shom):
    assert shom(TRIAL, "--order", 2, 3, "--plot", "r.svg").status == 0
    assert "order 3" in Path("r.svg").read_text("utf-8")


@pytest.mark.parametrize("template", TEMPLATES)
def test_every_template_is_listed_described_copied_and_derived(shom, template):
    assert f"\n{template} " in "\n" + shom("templates").out
    assert "Settings" in shom("templates", template).out
    assert shom("new", template, "mine.py").status == 0
    settings = ["--set", "model=a*exp(-b*t)", "--set", "a=1", "--set", "b=1"] * (template == "curve_fit")
    run = shom("derive mine.py --order 1", *settings)
    assert run.status == 0, run.err
    assert "surrogate" in run.out.lower()
    assert "made-up" in run.err


@pytest.mark.parametrize(("name", "mark"), [("d.tex", "\\begin{"), ("d.md", "\n## "), ("d.html", "<math")])
def test_a_derivation_takes_the_format_of_its_extension(shom, name, mark):
    assert shom("derive logistic trial.csv --target cured --order 1 --output", name).status == 0
    assert mark in Path(name).read_text("utf-8")


def test_the_module_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "shom_model", "--version"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "IPOPT {}.{}.{}".format(*cyipopt.IPOPT_VERSION) in done.stdout

"""Saving and resuming. The files checkpoint_version_1*.npz were written by the release d54f2ba."""

import hashlib
import io
import os
import shutil
import signal
import subprocess
import sys
import warnings
import zipfile
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from problems import curve_fit, lasso, logistic, ridge, seeded, sphere
from scikit_peer import logistic_regression
from scipy import sparse

import shom_model as shom
from shom_model.cli import main
from shom_model.method.checkpoint import store as checkpoint

STORED = Path(__file__).with_name("checkpoint_version_1.npz")
FEATURES, LABELS = seeded()
BLOCKS = {"batch_size": 10, "solver": "newton"}


@cache
def problem(name="ridge"):
    if name == "fit":
        times = np.linspace(0, 4, 12)
        heights = 3 * np.exp(-0.7 * times) + 0.05 * np.cos(9 * times)
        return curve_fit(lambda b, t: b[0] * sp.exp(-b[1] * t), heights, times, [1, 1])
    if name == "edge":  # finite at the start, but its slope is not, so the run begins elsewhere
        x, c = sp.symbols("x c")
        return shom.Problem((x - c) ** 2 - sp.sqrt(x), x, {c: np.arange(12.0)}, bounds={x: (0, None)})
    parts = {
        "ridge": {"penalty": ridge(0.1)},
        "lasso": {"penalty": lasso(0.05)},
        "sphere": {"constraints": sphere, "bounds": (-0.35, None)},
    }
    return logistic(FEATURES, LABELS, **parts[name])


def trace(steps):
    return [(step.k, step.epochs, step.x.tobytes(), step.batch.tobytes()) for step in steps]


def stop_at(k):
    return lambda step: step.k >= k


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def saved(path):
    shom.solve(problem(), checkpoint=path, callback=stop_at(5), **BLOCKS)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ridge", {"solver": "newton"}),
        ("ridge", BLOCKS),
        ("ridge", BLOCKS | {"sampling": "shuffle", "order": 1}),
        ("ridge", BLOCKS | {"sampling": "uniform"}),
        ("ridge", BLOCKS | {"sampling": "uniform", "order": 1, "constants": 3.0}),
        ("ridge", BLOCKS | {"order": 3}),
        ("ridge", BLOCKS | {"constants": "certified"}),
        ("ridge", BLOCKS | {"surrogate": "bounded", "order": 3}),
        ("ridge", BLOCKS | {"surrogate": "proximal"}),
        ("ridge", {"batch_size": 20, "solver": "admm", "metric": np.diag([1, 2, 3, 4]), "max_epochs": 3}),
        ("lasso", {"batch_size": 20}),
        ("sphere", {"batch_size": 20}),
        ("fit", {"x0": [1, 3], "solver": "newton"}),
        ("fit", {"x0": [1, 3], "solver": "newton", "batch_size": 4}),
        ("edge", {}),
    ],
)
def test_a_run_resumed_after_every_step_has_the_same_iterates(name, options, path):
    whole = list(islice(shom.steps(problem(name), **options), 10))
    # The first step of each call is always saved.
    resumed = [next(shom.steps(problem(name), checkpoint=path, **options)) for _ in whole]
    assert len(whole) > 3
    assert trace(resumed) == trace(whole)
    first, second = whole[-1].result(), resumed[-1].result()
    assert (second.status, second.value_passes) == (first.status, first.value_passes)
    assert [row._replace(seconds=0) for row in second.history[1:]] == [
        row._replace(seconds=0) for row in first.history[1:]
    ]
    assert (np.diff([row.seconds for row in second.history]) >= 0).all()
    assert os.listdir(path.parent) == [path.name]


KILLED = """
import os, signal, sys
import numpy as np, sympy as sp
import shom_model as shom
from shom_model.method.checkpoint.store import Checkpoint

def build():
    x, a, b = shom.vector("x", 4), shom.vector("a", 4), sp.Symbol("b")
    rows = np.cos(np.arange(160.0) ** 2).reshape(40, 4)
    term = (b - sp.tanh(a[0] * x[0] + a[1] * x[1]) - sp.sin(a[2] * x[2]) - a[3] * x[3]) ** 2
    return shom.Problem(term, x, {a: rows, b: rows.sum(axis=1)}, penalty=x.dot(x) / 10)

def die_while_saving(step):
    if step.k == 7:
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)

options = {"batch_size": 10, "sampling": "uniform", "solver": "newton"}
if __name__ == "__main__":
    save = Checkpoint.save
    Checkpoint.save = lambda self, parts, now: save(self, parts, True)
    shom.solve(build(), checkpoint=sys.argv[1], callback=die_while_saving, **options)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_process_killed_while_saving_resumes_to_the_same_iterates(path, tmp_path_factory, monkeypatch):
    script = tmp_path_factory.mktemp("script") / "killed.py"
    script.write_text(KILLED)
    assert subprocess.run([sys.executable, script, path]).returncode == -signal.SIGKILL
    assert sorted(os.listdir(path.parent)) == ["run.npz", "run.npz.partial"]
    monkeypatch.syspath_prepend(script.parent)
    from killed import build, options

    whole = list(shom.steps(build(), **options))
    assert trace(shom.steps(build(), checkpoint=path, **options)) == trace(whole[7:])
    assert whole[-1].result().success
    assert os.listdir(path.parent) == ["run.npz"]


def test_a_larger_limit_goes_on_and_a_finished_run_can_be_repeated(path):
    whole = shom.solve(problem(), **BLOCKS)
    with pytest.warns(shom.ConvergenceWarning, match="max_epochs"):
        stopped = shom.solve(problem(), checkpoint=path, max_epochs=3, **BLOCKS)
    assert next(shom.steps(problem(), checkpoint=path, **BLOCKS)).k == stopped.iterations
    for _ in range(2):
        result = shom.solve(problem(), checkpoint=path, **BLOCKS)
        assert (result.x.tobytes(), result.epochs, result.success) == (whole.x.tobytes(), whole.epochs, True)


def refuses(path, match, other=None, **options):
    before = path.read_bytes()
    with pytest.raises(shom.DataError, match=f"{match}.*left untouched"):
        shom.solve(other or problem(), checkpoint=path, **BLOCKS | options)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


def with_entry(row, column, value):
    features = FEATURES.copy()
    features[row, column] = value
    return features


@pytest.mark.parametrize(
    ("what", "changes"),
    [
        ("data", {"features": with_entry(7, 2, np.nextafter(FEATURES[7, 2], 9))}),
        ("data", {"features": FEATURES[::-1], "labels": LABELS[::-1]}),
        ("data", {"features": -FEATURES, "labels": -LABELS}),
        ("data", {"features": FEATURES[:, :3]}),
        ("weights", {"weights": np.arange(40)}),
        ("bounds", {"bounds": (-50, None)}),
        ("constraints", {"constraints": sphere}),
        ("formulas", {"penalty": ridge(0.1 + 1e-9)}),
        ("formulas", {"maximize": True}),
    ],
)
def test_another_problem_is_refused(saved, what, changes):
    other = logistic(**{"features": FEATURES, "labels": LABELS, "penalty": ridge(0.1)} | changes)
    refuses(saved, f"another problem.*{what}", other, solver="ipopt" if what == "bounds" else "newton")


@pytest.mark.parametrize(
    ("match", "options"),
    [
        ("order=2", {"order": 1}),
        ("seed=0", {"seed": 1}),
        ("batch_size=10", {"batch_size": 8}),
        ("sampling='cyclic'", {"sampling": "shuffle"}),
        ("constants='adaptive'", {"constants": 2}),
        ("metric='auto'", {"metric": np.eye(4)}),
        ("surrogate='auto'", {"surrogate": "proximal"}),
        ("solver='newton'", {"solver": "admm"}),
        ("x0", {"x0": [1, 0, 0, 0]}),
    ],
)
def test_other_options_are_refused_and_the_stored_ones_named(saved, match, options):
    refuses(saved, match, **options)


def test_names_and_storage_do_not_make_another_problem(saved):
    w, row, y = shom.vector("w", 4), shom.vector("row", 4), sp.Symbol("y")
    data = {y: LABELS.astype(int), row: sparse.csc_array(FEATURES)}
    same = shom.Problem(sp.log(sp.exp(-y * row.dot(w)) + 1), w, data, penalty=w.dot(w) / 20)
    assert next(shom.steps(same, checkpoint=saved, tol=1e-6, **BLOCKS)).k == 6


def test_any_cut_and_any_flipped_bit_is_refused(saved):
    intact, generator = saved.read_bytes(), np.random.default_rng(0)
    for length in (0, 3, 100, len(intact) // 2, len(intact) - 64, len(intact) - 1):
        saved.write_bytes(intact[:length])
        refuses(saved, "damaged")
    for place in (0, 10, *generator.integers(len(intact), size=30), *range(-90, 0, 3)):
        damaged = bytearray(intact)
        damaged[place] ^= 1 << generator.integers(8)
        saved.write_bytes(damaged)
        refuses(saved, "damaged")


def rewrite(path, **changes):
    """Change entries, or drop those set to None, with a checksum as docs/large.md describes it."""
    with np.load(path) as archive:
        entries = {**archive, **changes}
    buffer = io.BytesIO()
    np.savez(buffer, **{name: value for name, value in entries.items() if value is not None})
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = bytes(64)
    body = buffer.getvalue()[:-64]
    path.write_bytes(body + hashlib.sha256(body).hexdigest().encode())


@pytest.mark.parametrize(
    "changes",
    [
        {"best": np.zeros(5)},
        {"best": np.full(4, "a")},
        {"first": np.zeros((4, 1))},
        {"history": np.zeros((3, 4))},
        {"iterations": None},
        {"run": "[]"},
        {"signature": None},
        {"format": "one"},
    ],
)
def test_wrong_entries_are_refused(saved, changes):
    rewrite(saved, **changes)
    refuses(saved, "damaged")


def test_an_edited_archive_is_refused(saved):
    with np.load(saved) as archive:
        entries = {**archive, "method.family.slopes": np.zeros(3)}
    np.savez(saved, **entries)
    refuses(saved, "damaged")


def test_a_pickle_inside_is_never_loaded(saved):
    class Leaves:
        def __reduce__(self):
            return os.mkdir, (str(saved.parent / "unpickled"),)

    rewrite(saved, best=np.array([Leaves()]))
    refuses(saved, "damaged")


def test_a_newer_format_is_refused(saved):
    rewrite(saved, format=2, run=None)
    refuses(saved, "format 2, which needs a newer")


@pytest.mark.parametrize("changes", [{"method": "shom-model 0.0.1"}, {"method.anchors.points": None}])
def test_another_version_goes_on_from_the_best_point(saved, changes):
    with np.load(saved) as archive:
        best, iterations = archive["best"], archive["iterations"]
    rewrite(saved, **changes)
    with pytest.warns(UserWarning, match="from its best point"):
        steps = list(shom.steps(problem(), checkpoint=saved, **BLOCKS))
    assert (steps[0].k, len(steps[0].batch)) == (iterations, len(LABELS))
    assert steps[0].result().objective <= problem().value(best)
    assert steps[-1].result().success


def stored_problem():
    """Whole numbers alone, so that no new NumPy or processor changes the data."""
    numbers = np.arange(1, 41)[:, None] ** 2 * [1, 2, 3, 5] % [7, 11, 13, 17]
    features, labels = numbers[:, :3] - 4.0, np.where(numbers[:, 3] > 8, 1.0, -1.0)
    return logistic(features, labels, ridge(0.1)), features, labels


def test_version_1_still_resumes(path):
    stored, features, labels = stored_problem()
    shutil.copy(STORED, path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*from its best point")
        steps = list(shom.steps(stored, checkpoint=path, **BLOCKS))
    peer = logistic_regression(C=0.25, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    assert (steps[0].k, steps[-1].result().success) == (6, True)
    assert steps[-1].x == pytest.approx(peer.fit(features, labels).coef_[0], abs=1e-8)


def test_a_default_run_of_version_1_still_resumes(path):
    height, rate, t, y = sp.symbols("height rate t y")
    halving = {t: [0, 1, 2, 3, 4], y: [16, 8, 4, 2, 1]}
    fit = shom.Problem((y - height * sp.exp(-rate * t)) ** 2, [height, rate], halving)
    shutil.copy(STORED.with_name("checkpoint_version_1_defaults.npz"), path)
    with pytest.warns(UserWarning, match="from its best point"):
        steps = list(shom.steps(fit, [1, 1], checkpoint=path))
    assert (steps[0].k, steps[-1].result().success) == (4, True)
    assert steps[-1].x == pytest.approx([16, np.log(2)], rel=1e-8)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_private_checkpoint_stays_private(saved):
    saved.chmod(0o600)
    shom.solve(problem(), checkpoint=saved, **BLOCKS)
    assert saved.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["", "missing/run.npz"])
def test_a_path_that_cannot_be_written_is_refused_at_once(tmp_path, name):
    with pytest.raises(shom.OptionError, match="must name a file"):
        shom.steps(problem(), checkpoint=tmp_path / name, **BLOCKS)


def test_a_full_disk_ends_a_run_only_at_its_first_save(path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    def fill_disk(step):
        if step.k == 1:
            monkeypatch.setattr(os, "fsync", fail)
        return step.k == 3

    with pytest.warns(UserWarning, match="No space left.*goes on"):
        assert shom.solve(problem(), checkpoint=path, callback=fill_disk, **BLOCKS).iterations == 4
    assert checkpoint.read_archive(path)["iterations"] == 1
    with pytest.raises(shom.OptionError, match="No space left"):
        shom.solve(problem(), checkpoint=path, **BLOCKS)
    assert os.listdir(path.parent) == [path.name]


def test_the_command_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("rows.csv", np.c_[FEATURES, LABELS], delimiter=",", header="p,q,r,s,label", comments="")
    words = ["solve", "logistic", "rows.csv", "--target", "label", "--batch-size", "10", "--solver", "newton"]
    assert main([*words, "--output", "whole.csv"]) == 0
    assert main([*words, "--checkpoint", "run.npz", "--max-epochs", "2"]) == 1
    assert main([*words, "--checkpoint", "run.npz", "--output", "resumed.csv"]) == 0
    assert Path("resumed.csv").read_text() == Path("whole.csv").read_text()
    assert main([*words, "--checkpoint", "run.npz", "--order", "1"]) == 2
    assert "other options: --order 2" in capsys.readouterr().err

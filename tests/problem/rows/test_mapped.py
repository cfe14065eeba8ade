import json
import mmap
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from problems import logistic, ridge, seeded
from scikit_peer import logistic_regression

import shom_model as shom
from shom_model.problem.rows import terms


def sorted_by_label(rows, columns):
    features, labels = seeded(rows, columns)
    order = np.argsort(labels)
    return features[order], labels[order]


def optimum(features, labels):
    peer = logistic_regression(C=1e3 / len(labels), fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    return peer.fit(features.astype(float), labels).coef_[0]


def mapped(folder, values):
    np.save(folder / "values.npy", values)
    return np.load(folder / "values.npy", mmap_mode="r")


@pytest.mark.parametrize(("kind", "order"), [("f8", "C"), ("f4", "C"), (">f8", "F")])
def test_a_read_only_file_is_never_copied(tmp_path, monkeypatch, kind, order):
    monkeypatch.setattr(terms, "_CHUNK_ENTRIES", 1 << 14)  # so that a small file has many chunks
    features, labels = sorted_by_label(30_000, 24)
    features = features.astype(kind, order=order)
    problem, file = logistic(features[:99], labels[:99], ridge(1e-3)), mapped(tmp_path, features)
    tracemalloc.start()
    result = shom.solve(problem.replace(data={"a": file, "b": labels}), solver="newton")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < features.nbytes / 2
    assert result.x == pytest.approx(optimum(features, labels), abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"sampling": "shuffle"}, {"order": 1}, {"order": 3}])
def test_blocks_are_contiguous_and_rows_sorted_by_label_converge(tmp_path, options):
    features, labels = sorted_by_label(2000, 5)
    problem = logistic(mapped(tmp_path, features), labels, ridge(1e-3))
    steps = list(shom.steps(problem, batch_size=250, solver="newton", max_epochs=60, **options))
    assert all((np.diff(step.batch) == 1).all() for step in steps)
    assert any(len(set(labels[step.batch])) == 1 for step in steps)
    assert steps[-1].result().success
    assert steps[-1].x == pytest.approx(optimum(features, labels), abs=1e-6)


def test_a_buffer_over_a_mapping_is_a_file_too_and_a_copy_of_a_file_is_not(tmp_path):
    features, labels = seeded()
    features.tofile(tmp_path / "raw")
    with (tmp_path / "raw").open("rb") as file:
        buffer = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)).reshape(features.shape)
    for values, is_contiguous in ((buffer, True), (mapped(tmp_path, features).copy(), False)):
        *_, step = shom.steps(logistic(values, labels), batch_size=10, solver="newton", max_epochs=2.9)
        assert (len(step.batch), (np.diff(step.batch) == 1).all()) == (10, is_contiguous)


def test_a_late_nan_is_named(tmp_path):
    features = np.zeros((100_000, 4))
    features[99_998, 2] = np.nan
    with pytest.raises(shom.DataError, match="nan in row 99998, column 2"):
        logistic(mapped(tmp_path, features), np.ones(len(features)))


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA caps all allocations only on Linux")
def test_a_run_under_a_memory_cap_smaller_than_the_file(tmp_path):
    script = Path(__file__).parents[3] / "benchmarks" / "capped.py"
    words = ["--times", "1.05", "--spare", "32", "--solver", "newton", "--folder", tmp_path]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # each has a buffer
    report = json.loads(
        subprocess.check_output([sys.executable, script, *words], env=one_thread, timeout=120)
    )
    assert (report["status"], report["a copy would fit"]) == ("converged", False)
    assert report["cap MiB"] < report["file MiB"]
    assert report["gradient norm"] < 1e-8

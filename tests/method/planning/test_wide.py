import re
import tracemalloc
from functools import cache

import numpy as np
import pytest
import sympy as sp
from problems import logistic
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import shom_model as shom
from shom_model.method.planning import memory


@cache
def sparse_data(rows, columns, per_row=8):
    generator = np.random.default_rng(0)
    places = np.repeat(np.arange(rows), per_row), generator.integers(columns, size=rows * per_row)
    features = sparse.csr_array((generator.normal(size=rows * per_row) / 3, places), shape=(rows, columns))
    return features, np.sign(features @ generator.normal(size=columns) + generator.normal(size=rows))


@cache
def wide(rows, columns, spelling="product", couples=False):
    b, j = sp.Symbol("b"), sp.Symbol("j", integer=True)
    if spelling == "product":
        x, a = sp.MatrixSymbol("x", columns, 1), sp.MatrixSymbol("a", columns, 1)
        form, square = sp.Trace(a.T * x), sp.Trace(x.T * x)
    else:
        x, a, every = sp.IndexedBase("x"), sp.IndexedBase("a"), (j, 0, columns - 1)
        form, square = (
            sp.Sum(a[j] * x[j], every),
            sp.Sum(x[j], every) ** 2 if couples else sp.Sum(x[j] ** 2, every),
        )
    features, labels = sparse_data(rows, columns)
    return shom.Problem(
        sp.log(1 + sp.exp(-b * form)), x, {a: features, b: labels}, penalty=square / (2 * rows)
    )


def with_peak(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("spelling", "options"), [("product", {}), ("sum", {"batch_size": 1000})])
def test_order_1_builds_nothing_square_and_nothing_dense(spelling, options):
    problem = wide(3000, 2500, spelling)
    result, peak = with_peak(lambda: shom.solve(problem, order=1, solver="newton", **options))
    peer = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-13).fit(
        *sparse_data(3000, 2500)
    )
    assert peak < 8 * 2500**2 / 10
    assert result.success
    assert result.x == pytest.approx(peer.coef_[0], abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"sampling": "uniform", "batch_size": 20_000}])
def test_order_2_keeps_tall_sparse_data_sparse_and_few_hessians(options):
    problem = wide(60_000, 400)
    _, peak = with_peak(lambda: next(shom.steps(problem, np.full(400, 0.1), solver="newton", **options)))
    assert peak < 8 * 60_000 * 400 / 6


@pytest.mark.parametrize(
    ("problem", "options", "remedy"),
    [
        (lambda: wide(3000, 2500), {}, "2,500 × 2,500 matrices: use order=1.*solver='newton'"),
        (lambda: wide(3000, 2500), {"surrogate": "bounded", "order": 1}, "use surrogate='taylor'"),
        (lambda: wide(3000, 2500), {"order": 1, "batch_size": 1}, "blocks: raise `batch_size`"),
        (lambda: wide(3000, 2500), {"order": 1, "batch_size": 1, "sampling": "uniform"}, "anchors: raise"),
        (lambda: wide(3000, 2500, "sum", couples=True), {"order": 1}, "penalty and the constraints"),
        (lambda: logistic(np.ones((10**6, 1)), np.ones(10**6)), {"order": 3}, "rows: use order 1 or 2"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_allocates(monkeypatch, problem, options, remedy):
    monkeypatch.setattr(memory, "available_memory", lambda: 100 * 2**20)
    with pytest.raises(shom.OptionError, match=f"need about [0-9.]+ [MG]iB.*100 MiB are available.*{remedy}"):
        shom.steps(problem(), **options)


def test_the_estimate_is_near_what_a_run_takes(monkeypatch):
    problem = wide(600, 600)
    _, peak = with_peak(lambda: shom.solve(problem, solver="newton"))
    monkeypatch.setattr(memory, "available_memory", lambda: 0)
    with pytest.raises(shom.OptionError) as refusal:
        shom.steps(problem, solver="newton")
    assert 0.5 < int(re.search(r"about (\d+) MiB", str(refusal.value))[1]) * 2**20 / peak < 2


def test_the_real_limit_refuses_terabytes():
    x, a = sp.MatrixSymbol("x", 300_000, 1), sp.MatrixSymbol("a", 300_000, 1)
    problem = shom.Problem((sp.Trace(a.T * x) - 1) ** 2, x, {a: sparse.eye_array(2, 300_000)})
    with pytest.raises(shom.OptionError, match="300,000 × 300,000"):
        shom.solve(problem)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "3145728"}),
        ("0::/", {"memory.max": "3145728"}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "3145728"}),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_counts(tmp_path, monkeypatch, line, files):
    for name, text in {
        "cgroup": f"1:cpu:/\n{line}",
        "status": "Name: x\nRssAnon:\t 1024 kB",
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory() == 2 * 2**20

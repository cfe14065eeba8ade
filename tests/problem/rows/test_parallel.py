import multiprocessing
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from problems import lasso, logistic, ridge, seeded
from scikit_peer import logistic_regression
from scipy import sparse

import shom_model as shom
from shom_model.symbolic.outer import Outer, argument

X, C = sp.symbols("x c")


def two_wells(shifts=(-0.5, 0.25, 1.0), **more):
    return shom.Problem((X**2 - 1) ** 2 + C * X, X, {C: shifts}, **more)


def check_multistart(executor, problem, **options):
    starts = [[-1.2], [1.1], [-0.9]]
    found = shom.multistart(problem, starts, executor=executor, **options)
    lowest, _, highest = np.sort(np.roots([4, 0, -4, 0.25]))
    assert [result[X] for result, _ in found] == pytest.approx([lowest, highest])
    assert [count for _, count in found] == [2, 1]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_multistart_in_processes():
    # A spawned process would spend seconds on imports, and the Dask worker below is one.
    method = "fork" if multiprocessing.get_start_method() != "spawn" else "spawn"
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as executor:
        check_multistart(executor, two_wells(constraints=[X**2 <= 9]))


def test_multistart_in_threads():
    with ThreadPoolExecutor(4) as executor:
        check_multistart(executor, two_wells(constraints=[X**2 <= 9]))


def test_threads_can_be_the_first_to_differentiate_one_term():
    class Yielding(Outer):
        def depends_on(self, node):
            time.sleep(1e-3)  # lets the other threads in
            return super().depends_on(node)

    outer = Yielding(sum(sp.exp(k * argument(0)) for k in (1, 2, 3)), 1, 0)
    with ThreadPoolExecutor(4) as executor:
        curvatures = executor.map(lambda _: outer.evaluate(2, [0.0], [])[0, 0], range(4))
        assert list(curvatures) == [1 + 4 + 9] * 4


@pytest.fixture(scope="module")
def da():
    return pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        yield client


@pytest.fixture
def arrivals(client, monkeypatch):
    """The size in bytes of each result that reaches this process."""
    sizes, gather = [], client.gather

    def counted(*arguments, **options):
        results = gather(*arguments, **options)
        sizes.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(client, "gather", counted)
    return sizes


@pytest.fixture
def no_cluster(da):
    import dask

    with dask.config.set(scheduler="synchronous"):
        yield


def test_sorted_rows_converge_on_a_cluster_and_stay_there(da, client, arrivals, tmp_path):
    features, labels = seeded(24_000, 6)
    features, labels = features[np.argsort(labels)], np.sort(labels)
    heights = (5000, 1000, 1, 5999, 3000, 2000, 4000, 3000)
    rows, signs = client.persist([da.from_array(features, (heights, -1)), da.from_array(labels, 13_000)])
    problem = logistic(rows, signs, ridge(1e-3))
    steps = list(shom.steps(problem, solver="newton", checkpoint=tmp_path / "run.npz"))
    peer = logistic_regression(C=1e3 / len(labels), fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    assert steps[-1].result().success
    assert steps[-1].x == pytest.approx(peer.fit(features, labels).coef_[0], abs=1e-7)
    assert [tuple(step.batch[[0, -1]]) for step in steps[1:3]] == [(0, 11_999), (12_000, 23_999)]
    assert len(arrivals) > len(steps)
    assert max(arrivals) < features[:200].nbytes
    assert sum(arrivals) < features.nbytes / 5


def test_proven_constants_bring_a_few_numbers_a_row(da, client, arrivals):
    features, labels = seeded(1000, 30)
    options = {"constants": "certified", "order": 1, "solver": "newton"}
    step = next(shom.steps(logistic(da.from_array(features, 500), labels, ridge(0.1)), **options))
    assert step.x == pytest.approx(next(shom.steps(logistic(features, labels, ridge(0.1)), **options)).x)
    assert 0 < sum(arrivals) < features.nbytes / 3


@pytest.mark.parametrize("is_distributed", [False, True])
def test_multistart_on_a_cluster(da, client, is_distributed):
    shifts = np.array([-0.5, 0.25, 1.0])
    problem = two_wells(client.persist(da.from_array(shifts)) if is_distributed else shifts)
    check_multistart(client.get_executor(), problem, solver="newton")


@pytest.mark.usefixtures("no_cluster")
@pytest.mark.parametrize("form", ["columns cut", "empty chunk", "sparse", "labels alone", "frame", "weights"])
def test_each_form_of_dask_data_gives_the_optimum_in_memory(da, form):
    features, labels = seeded(60, 4)
    weights = np.arange(60) % 3 if form == "weights" else None
    rows, signs = da.from_array(features, 35), da.from_array(labels.astype(int), 25)
    if form == "frame":
        frames = pytest.importorskip("dask.dataframe", exc_type=ImportError)
        rows, signs = frames.from_array(features, 35), frames.from_array(labels, 25)
    elif form == "columns cut":
        rows = rows.rechunk((35, 3))
    elif form == "sparse":
        rows = rows.map_blocks(sparse.csr_matrix, dtype=float)
    rows = {"empty chunk": da.from_array(features, ((20, 0, 40), 4)), "labels alone": features}.get(
        form, rows
    )
    expected = shom.solve(logistic(features, labels, ridge(0.1), weights=weights), solver="newton")
    result = shom.solve(logistic(rows, signs, ridge(0.1), weights=weights), solver="newton", batch_size=40)
    assert result.success
    assert result.x == pytest.approx(expected.x, abs=1e-7)


@pytest.mark.usefixtures("no_cluster")
def test_a_checkpoint_of_a_nonsmooth_dask_problem_resumes_exactly(da, tmp_path):
    features, labels = seeded()
    problem = logistic(da.from_array(features, 20), labels, lasso(0.05))
    expected = shom.solve(problem, batch_size=20)
    shom.solve(problem, batch_size=20, checkpoint=tmp_path / "run", callback=lambda step: step.k == 2)
    steps = list(shom.steps(problem, batch_size=20, checkpoint=tmp_path / "run"))
    assert (steps[0].k, steps[-1].x.tobytes()) == (3, expected.x.tobytes())


@pytest.mark.usefixtures("no_cluster")
def test_bad_dask_data_is_named(da):
    import dask

    features, labels = seeded()
    features[33, 3] = np.nan
    with pytest.raises(shom.DataError, match="nan in row 33, column 3"):
        logistic(da.from_array(features, (10, 3)), labels)
    counts, k = da.arange(9, -1, -1, chunks=4), sp.Symbol("k", positive=True)
    for term, values, message in [
        (X**2 * sp.log(C), counts, "no finite value in row 9"),
        (X**2 * C, counts[counts > 2], "compute_chunk_sizes"),
        (X**2 * C, counts.astype(object), "astype"),
        (X**2 * C, da.ma.masked_equal(counts, 3), "nan in row 6"),
        (X**2 * C, dask.delayed(np.ones)(3), "Give a Dask array"),
        (X**2 * k, counts - 1, "k is -1 in row 9"),
    ]:
        with pytest.raises(shom.DataError, match=message):
            shom.Problem(term, X, dict.fromkeys(term.free_symbols - {X}, values))


@pytest.mark.usefixtures("no_cluster")
@pytest.mark.parametrize("options", [{"order": 3}, {"sampling": "uniform"}, {"surrogate": "proximal"}])
def test_what_would_bring_the_rows_here_is_refused(da, options):
    features, labels = seeded()
    problem, reads = logistic(da.from_array(features, 20), labels), []
    from dask.callbacks import Callback

    with Callback(start=reads.append), pytest.raises(shom.OptionError, match="With Dask data"):
        shom.steps(problem, **options)
    assert not reads

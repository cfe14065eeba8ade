"""The scripts behind docs/experiments.md, on small made-up data."""

import gzip
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scikit_peer import logistic_regression
from scipy.io import savemat
from scipy.stats import zscore
from sklearn.datasets import dump_svmlight_file
from sklearn.decomposition import FastICA

import shom_model as shom

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).resolve().parents[1])
    from benchmarks.cases import real_case
    from benchmarks.paper import rivals, traces, variants
    from benchmarks.paper.__main__ import main
    from benchmarks.paper.separation import Separation


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A data folder, and a scene whose three bands mix one peaked source with two flat ones."""
    folder, generator = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    features = generator.normal(size=(400, 3))
    labels = np.sign(features @ [1, -1, 0.5] + generator.logistic(size=400))
    (folder / "libsvm").mkdir()
    with gzip.open(folder / "libsvm/a8a.gz", "wb") as file:
        dump_svmlight_file(features, labels, file, zero_based=False)
    sources = np.dstack([generator.laplace(size=(20, 15)) ** 3, generator.uniform(size=(20, 15, 2))])
    savemat(folder / "scene.mat", {"cube": sources @ generator.normal(size=(3, 3))})
    np.save(folder / "sources.npy", sources.reshape(-1, 3))
    return folder


def printed_tables(text):
    """{title: rows of cells}, without the heads."""
    sections = (section.strip().splitlines() for section in text.split("### ")[1:])
    return {title: [line[2:-2].split(" | ") for line in lines[3:]] for title, *lines in sections}


def test_constants_are_the_papers():
    norms = np.array([1.0, 2.0])
    assert [variants.logistic_constant(norms, p) for p in (1, 2, 3)] == pytest.approx([1, 16 / 3, 32])
    assert variants.logistic_constant(norms, 3, as_printed=True) == pytest.approx(34)
    assert [variants.ica_constant(norms, p) for p in (1, 2)] == pytest.approx([22, 123.2])


def test_both_sagas_reach_newtons_answer(folder):
    case = real_case("a8a", folder)
    case = replace(case, features=case.features.toarray())
    referee = logistic_regression(C=2.5, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    answer = referee.fit(case.features, case.labels).coef_.ravel()
    for step in rivals.saga_steps(case, 20):
        *_, point = itertools.islice(rivals.minibatch_saga(case, 20, step), 2000)
        assert point.epochs == 101
        assert point.x == pytest.approx(answer, abs=1e-6)
    *_, point = rivals.scikit_learn_saga(case, 30)
    assert point.epochs == 30
    assert point.x == pytest.approx(answer, abs=1e-6)


def test_fastica_is_scikit_learns_and_finds_a_source(folder, tmp_path):
    scene = Separation(shom.read(folder / "scene.mat"), traces.Runner(tmp_path), starts=1)
    first = np.vstack([scene.start(0), np.eye(3)[:2]])
    referee = FastICA(algorithm="deflation", whiten=False, fun="exp", w_init=first, tol=1e-14)
    (trace,) = scene.fastica_runs()
    assert trace.reached
    assert abs(referee.fit(scene.white).components_[0] @ trace.x) == pytest.approx(1, abs=1e-9)
    correlations = np.corrcoef(scene.source(trace), np.load(folder / "sources.npy").T)[0, 1:]
    assert abs(correlations).max() > 0.98


def test_cleaning_leaves_out_a_faulty_pixel_and_the_image_keeps_its_layout(tmp_path):
    cube = np.random.default_rng(0).normal(size=(12, 9, 4))
    cube[2, 7] = 50
    np.save(tmp_path / "cube.npy", cube)
    scene = Separation(
        shom.read(tmp_path / "cube.npy"), traces.Runner(tmp_path, max_epochs=1), 1, cleaned_to=2
    )
    assert scene.white.shape == (107, 2)
    assert np.argwhere(np.isnan(scene.image(scene.fastica_runs()[0]))).tolist() == [[2, 7]]


@pytest.mark.parametrize(
    ("limits", "target", "restarted", "epochs", "seconds"),
    [
        ((99, 99), 0.25, False, 4, 8),
        ((3, 99), 0.25, False, 3, 6),
        ((99, 3), 0.25, False, 2, 4),
        ((5, 99), 0.0, True, 5, 2),
    ],
)
def test_a_run_ends_at_its_target_or_limit_and_measuring_is_free(limits, target, restarted, epochs, seconds):
    ticks = []

    def method():
        for k in itertools.count(1):
            ticks.append(2)
            yield traces.Point(k, np.array([1 / k]), restarted)

    def error(x):
        ticks.append(1000)
        return x[0]

    trace = traces.follow(method, traces.Goal(error, target, ""), traces.Limits(*limits), lambda: sum(ticks))
    assert (trace.epochs[-1], trace.seconds[-1], trace.errors[-1]) == (epochs, seconds, 1 / epochs)
    assert trace.reached == (epochs == 4)


def test_the_cache_tells_names_data_and_limits_apart(tmp_path):
    calls = []

    def method():
        calls.append(1)
        yield traces.Point(1, np.ones(1))

    for name, data, factor in 2 * [("a", 1, 1), ("b", 1, 1), ("a", 2, 1), ("a", 1, 2)]:
        goal = traces.Goal(lambda x: x[0], 0, traces.fingerprint(data))
        assert traces.Runner(tmp_path, factor)(name, method, goal, traces.Limits(1, 1)).errors == [1]
    assert len(calls) == 4


def test_the_command_makes_its_tables_and_figures(folder, tmp_path, capsys):
    places = ["--data", folder, "--scene", folder / "scene.mat", "--images", tmp_path, "--cache", tmp_path]
    small = "--only a8a batches ica --batch-sizes 200 --repeats 1 --max-epochs 7"
    main([*map(str, places), *small.split(), "--time-factor", "inf"])
    tables = printed_tables(capsys.readouterr().out)

    # The paper's 1/4, 2/3 and 2, over the suprema 1/4, 1/(6√3) and 1/8 of the logistic loss's derivatives.
    assert [float(row[3]) for row in tables["a8a: constants"]] == pytest.approx([1, 4 * 3**0.5, 16], rel=0.01)
    for rows in (
        {name: cells[1] for name, *cells in tables["a8a: orders"]},
        dict(zip(variants.VARIANTS, tables["a8a: batch sizes at order 2"][0][1:], strict=True)),
    ):
        assert rows["default"].startswith("**")
        assert " after " in rows["paper's constants"]
    contrasts = {name: float(cell.split()[-1]) for name, cell in tables["ica: starts"]}
    peaked = zscore(np.load(folder / "sources.npy")[:, 0])
    assert contrasts["minimise, default, order 2"] == pytest.approx(
        -np.exp(-(peaked**2) / 2).mean(), abs=2e-3
    )
    assert contrasts["maximise, default, order 2"] > -(0.5**0.5)  # a Gaussian's
    for *_, moved, apart in tables["ica: ADMM"]:
        assert float(apart) < 1e-6 * float(moved)
    for name in ("a8a", "batches", "ica", "ica_images"):
        with Image.open(tmp_path / f"paper_{name}.png") as image:
            assert 0.01 < np.mean(np.asarray(image.convert("L")) < 240) < 0.9


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--only madelon", "madelon_train"),
        ("--only ica --scene sources.npy", "rows × columns × bands"),
        ("--repeats 0", "must be positive"),
    ],
)
def test_bad_input_is_named(folder, monkeypatch, capsys, words, message):
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit):
        main(["--data", ".", *words.split()])
    assert message in capsys.readouterr().err.splitlines()[-1]

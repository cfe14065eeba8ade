import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from shared_data import shared_file
from shom_model.templates import ica
from sklearn.decomposition import FastICA

import shom_model as shom


def mixture(seed, rows=2000):
    generator, time = np.random.default_rng(seed), np.arange(rows)
    flat = [generator.uniform(-1, 1, rows), np.sign(np.sin(0.13 * time))]
    sources = np.column_stack([*flat, generator.laplace(size=rows), generator.exponential(size=rows)])
    mixing = generator.normal(size=(4, 4))
    return sources / sources.std(axis=0) @ mixing.T, mixing


def amari(unmixing, mixing):
    gains = abs(unmixing @ mixing)
    excess = sum((gains.sum(axis) / gains.max(axis) - 1).sum() for axis in (0, 1))
    return excess / (2 * len(gains) * (len(gains) - 1))


@pytest.mark.parametrize(
    ("seed", "contrast", "theirs"), [(0, "logcosh", "logcosh"), (1, "exp", "exp"), (2, "kurtosis", "cube")]
)
def test_mixtures_are_separated_as_well_as_by_fastica(seed, contrast, theirs):
    signals, mixing = mixture(seed)
    report = ica.run(shom.Table(signals), contrast=contrast)
    # FastICA's error depends on the order in which its random starts happen to find the sources.
    peers = [FastICA(algorithm="deflation", fun=theirs, random_state=k, tol=1e-8) for k in range(10)]
    typical = np.mean([amari(peer.fit(signals).components_, mixing) for peer in peers])
    assert amari(report["unmixing"], mixing) <= 1.2 * typical
    assert sorted(report["kinds"]) == ["sub", "sub", "super", "super"]
    assert all(result.success for result in report["results"])
    sources = report["sources"].matrix()
    assert sources.T @ sources / len(sources) == pytest.approx(np.eye(4), abs=1e-7)
    assert (signals - report["mean"]) @ report["unmixing"].T == pytest.approx(sources, abs=1e-9)
    assert sources @ report["mixing"].T + report["mean"] == pytest.approx(signals, abs=1e-6)


@pytest.mark.parametrize("kind", ["sub", "super"])
@pytest.mark.parametrize("contrast", ["logcosh", "kurtosis"])
def test_one_kind_of_source(kind, contrast):
    signals, mixing = mixture(3)
    report = ica.run(shom.Table(signals), components=1, kind=kind, contrast=contrast)
    gains = abs(report["unmixing"] @ mixing)[0]
    assert report["kinds"] == [kind]
    assert gains[:2].max() > 0.99 if kind == "sub" else gains[2:].max() > 0.99


@given(st.lists(st.integers(-60, 60), min_size=6, max_size=6))
def test_the_rank_is_found_in_any_units(exponents):
    signals, _ = mixture(0, 50)
    signals = np.column_stack([signals, signals[:, 0] - signals[:, 1] + 5, np.full(50, 0.1)])
    _, _, white = ica.whiten(signals * 10.0 ** np.array(exponents), 6)
    assert white.T @ white / 50 == pytest.approx(np.eye(4), abs=1e-9)


def test_fewer_dimensions_are_the_principal_ones():
    signals = mixture(0, 50)[0] * [1, 10, 0.1, 3]
    principal = np.linalg.svd(signals - signals.mean(axis=0), full_matrices=False)[0][:, :2]
    assert abs(ica.whiten(signals, 2)[2]) == pytest.approx(abs(principal) * np.sqrt(50))


def test_a_stopped_run_keeps_the_components_so_far():
    calls = []

    def solve(problem, start):
        calls.append(problem)
        return shom.solve(problem, start, callback=lambda step: len(calls) > 2)

    report = ica.run(shom.Table(mixture(0)[0]), solve)
    assert [result.status for result in report["results"]] == ["converged", "stopped"]
    assert report["unmixing"].shape == (2, 4)


def test_one_component_of_the_ecg_is_the_foetal_beat():
    table = shom.read(shared_file("signals/foetal_ecg.dat.gz")).choose(exclude="x1")
    rhythms = set()
    for source in ica.run(table, components=4)["sources"].matrix().T:
        beats, _ = signal.find_peaks(abs(source), height=3, distance=50)
        if len(beats) > 5 and np.diff(beats).std() < 0.1 * np.diff(beats).mean():
            rhythms.add(round(60 * 250 / np.diff(beats).mean(), -1))
    assert rhythms == {80, 130}  # beats a minute, of the mother and the foetus


def test_the_images_of_salinas_show_the_fields():
    report = ica.run(shom.read(shared_file("signals/salinas_a.mat")), components=6, dimensions=6)
    fields = shom.read(shared_file("signals/salinas_a_classes.mat")).matrix()
    assert report["images"].shape == (6, *fields.shape)
    labelled = [report["images"][:, fields == field] for field in np.unique(fields)[1:]]
    within = sum(pixels.var(axis=1) * pixels.shape[1] for pixels in labelled)
    total = report["images"][:, fields > 0].var(axis=1) * np.sum(fields > 0)
    assert np.sum(within < 0.2 * total) >= 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"components": 5}, "from 1 to 4"),
        ({"components": 0}, "from 1 to 4"),
        ({"contrast": "cube"}, "logcosh, exp, kurtosis"),
        ({"kind": "flat"}, "super, sub, both"),
        ({"alpha": 0}, "from 1 to 2"),
        ({"dimensions": 0}, "at least 1"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(shom.OptionError, match=message):
        ica.run(shom.Table(mixture(0, 50)[0]), **given)


def test_constant_channels_are_refused():
    with pytest.raises(shom.DataError, match="constant"):
        ica.run(shom.Table(np.full((9, 2), 0.1)))

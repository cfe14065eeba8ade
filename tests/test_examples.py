"""Each example runs, and agrees with the outside solver that it calls."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    "name",
    [
        "logistic_regression",
        "ica_on_the_sphere",
        "leading_eigenvector",
        "portfolio",
        "robust_fit",
        "limited_misses",
    ],
)
def test_an_example_agrees_with_its_peer(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    result, reference = names["result"], names["reference"]
    assert result.status == "converged"
    assert result.objective == pytest.approx(names["problem"].value(reference), abs=1e-10)
    assert result.x == pytest.approx(reference, abs=1e-5)


def test_the_map_of_the_robot_follows_the_streets():
    names = runpy.run_path(str(EXAMPLES / "robot_map.py"))
    result, start = names["result"], names["start"]
    off_street = [
        abs((np.array(path) + 7.5) % 15 - 7.5).min(axis=0).max()
        for path in (start[:2], [result["X"], result["Y"]])
    ]
    assert result.success
    assert off_street[1] < 3 < off_street[0]

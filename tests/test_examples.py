"""Each example runs, and agrees with the outside solver that it calls."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    "name", ["logistic_regression", "ica_on_the_sphere", "leading_eigenvector", "portfolio", "robust_fit"]
)
def test_an_example_agrees_with_its_peer(name):
    names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    result, reference = names["result"], names["reference"]
    assert result.status == "converged"
    assert result.objective == pytest.approx(names["problem"].value(reference), abs=1e-10)
    assert result.x == pytest.approx(reference, abs=1e-5)

"""Classification under a limit on one class's loss, against SciPy's SLSQP."""

import json

import numpy as np
import pytest
from problems import seeded
from scipy import optimize
from shom_model.templates import neyman_pearson

import shom_model as shom
from shom_model.cli import main

FEATURES, LABELS = seeded(rows=80)
ROWS = np.c_[FEATURES, np.ones(80)] * LABELS[:, None]


@pytest.mark.parametrize("positive", [1, -1])
def test_the_command_finds_the_constrained_optimum(positive, tmp_path, capsys):
    np.savetxt(tmp_path / "rows.csv", np.c_[FEATURES, LABELS], delimiter=",", header="p,q,r,s,y", comments="")
    settings = ["--set", "limit=0.1", "--set", f"positive={positive}"]
    assert main(["solve", "neyman_pearson", str(tmp_path / "rows.csv"), *settings, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)

    def loss(v, label):
        return np.logaddexp(0, -ROWS[label == LABELS] @ v).mean()

    peer = optimize.minimize(
        lambda v: loss(v, positive) + v[:4] @ v[:4] / 160,
        np.zeros(5),
        jac="3-point",
        constraints={"type": "ineq", "fun": lambda v: 0.1 - loss(v, -positive)},
        tol=1e-14,
    )
    assert found["x"] == pytest.approx(positive * peer.x, abs=1e-5)
    assert found["report"]["false_alarm_rate"] == np.mean(ROWS[positive != LABELS] @ peer.x < 0)


def test_an_unknown_class_is_refused():
    with pytest.raises(shom.OptionError, match="must be 'no' or 'yes', not 'maybe'"):
        neyman_pearson.build(shom.Table({"x": [1, 2], "y": ["no", "yes"]}), positive="maybe")

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from shom_model.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(scope="session")
def frame():
    generator = np.random.default_rng(0)
    dose, weight = generator.normal(size=30).round(2), generator.uniform(900, 1500, size=30).round(1)
    cured = np.where(dose + generator.normal(size=30) > 0, "sí", "no")
    return pd.DataFrame({"dose": dose, "café": weight, "cured": cured})


@pytest.fixture
def shom(tmp_path, monkeypatch, capsys, frame):
    """The command, in an empty folder but for trial.csv and line.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")  # restores the path, to which a model file's folder is added
    frame.to_csv("trial.csv", index=False)
    Path("line.csv").write_text("x,y\n0,1\n1,3\n2,4\n3,8\n")

    def run(words, *more):
        status = main([*words.split(), *map(str, more)])
        return Run(status, *capsys.readouterr())

    return run

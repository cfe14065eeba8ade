"""Public data sets, read in place from the folder `shared/data` beside the checkout."""

import os
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_file(name):
    """The path of a data file. Without it a test skips, or fails where `CI` is set."""
    path = FOLDER / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the data file shared/data/{name}")
    return path

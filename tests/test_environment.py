"""environment.yml must ask for what pyproject.toml does, since the package goes into it with `--no-deps`."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
CHANNELS, PACKAGES = (
    re.findall(r"^ +- (\S+)", part, re.MULTILINE)
    for part in (ROOT / "environment.yml").read_text("utf-8").split("\ndependencies:")
)


def test_the_environment_has_the_same_packages_and_versions_with_the_official_cyipopt():
    needed = {line.partition(";")[0] for line in PROJECT["dependencies"] if "cyipopt-wheels" not in line}
    # conda-forge's matplotlib-base is matplotlib without Qt.
    listed = {line.replace("matplotlib-base", "matplotlib") for line in PACKAGES} - {"pip", "pip:"}
    assert listed == needed | {"python" + PROJECT["requires-python"]}


def test_cyipopt_comes_from_conda_forge_and_no_other_channel():
    assert CHANNELS == ["conda-forge", "nodefaults"]
    assert any(line.startswith("cyipopt>") for line in PACKAGES[: PACKAGES.index("pip:")])

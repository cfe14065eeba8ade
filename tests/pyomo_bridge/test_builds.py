"""What is said of each way to have cyipopt, with made-up records of pip's in front of the real ones."""

import subprocess
import sys
from types import ModuleType

import cyipopt
import pytest

from shom_model.cli import main

IPOPT = "IPOPT {}.{}.{}".format(*cyipopt.IPOPT_VERSION)


@pytest.fixture
def install(tmp_path, monkeypatch):
    def record(name, version, installer="pip"):
        folder = tmp_path / f"{name.replace('-', '_')}-{version}.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (folder / "INSTALLER").write_text(installer + "\n")

    monkeypatch.syspath_prepend(tmp_path)
    return record


@pytest.fixture
def version(capsys):
    def output():
        assert main(["--version"]) == 0
        return capsys.readouterr().out

    return output


@pytest.mark.parametrize(
    ("name", "origin"), [("cyipopt", "the official"), ("cyipopt-wheels", "a third party's")]
)
def test_the_build_is_named_and_one_that_it_hides_is_no_conflict(install, version, name, origin):
    install(name, "9.8")
    (line,) = version().splitlines()
    assert f"({IPOPT} through {name} 9.8, {origin} build;" in line


@pytest.mark.parametrize(("installer", "command"), [("conda", "micromamba"), ("pip", "pip")])
def test_two_builds_are_reported_with_the_repair_for_their_installer(install, version, installer, command):
    install("cyipopt", "9.8", installer)
    install("cyipopt-wheels", "7.6")
    first, second = version().splitlines()
    assert f"{IPOPT} through cyipopt 9.8 and cyipopt-wheels 7.6, mixed" in first
    assert second.startswith("Both cyipopt and cyipopt-wheels are installed")
    assert f"`pip uninstall cyipopt-wheels`, then `{command} install --force-reinstall" in second


def test_two_builds_give_a_warning_when_the_solver_loads(install, tmp_path):
    install("cyipopt", "9.8")
    install("cyipopt-wheels", "7.6")
    command = [sys.executable, "-c", "import shom_model.pyomo_bridge.persistent"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "UserWarning: Both cyipopt and cyipopt-wheels are installed" in done.stderr


@pytest.mark.parametrize("remains", [None, ModuleType("cyipopt")], ids=["no module", "an empty folder"])
def test_a_build_that_lost_its_files_is_reported_with_its_repair(install, version, monkeypatch, remains):
    install("cyipopt", "9.8", "conda")
    monkeypatch.setitem(sys.modules, "cyipopt", remains)
    line = version()
    assert "no IPOPT: cyipopt 9.8 cannot be loaded" in line
    assert "Run `micromamba install --force-reinstall -c conda-forge cyipopt`" in line

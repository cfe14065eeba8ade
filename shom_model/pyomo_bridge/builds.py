"""Which build of cyipopt is installed. Two packages write the same files, and pip lets them."""

import sys
from importlib.metadata import Distribution, distributions

_OFFICIAL, _WHEELS = "cyipopt", "cyipopt-wheels"


def _installed() -> dict[str, Distribution]:
    """The packages in the first folder on the path that has either: its files hide those of any other."""
    for folder in sys.path:
        found = {
            name: build for name in (_OFFICIAL, _WHEELS) for build in distributions(name=name, path=[folder])
        }
        if found:
            return found
    return {}


def _repair(builds: dict[str, Distribution]) -> str:
    """Removing one package deletes files of the other, so the one that stays must be installed again."""
    if _OFFICIAL not in builds:
        return f"`pip install --force-reinstall --no-deps {_WHEELS}=={builds[_WHEELS].version}`"
    if (builds[_OFFICIAL].read_text("INSTALLER") or "").strip() == "conda":
        again = "micromamba install --force-reinstall -c conda-forge cyipopt"
    else:
        again = "pip install --force-reinstall --no-deps cyipopt"
    return f"`pip uninstall {_WHEELS}`, then " * (_WHEELS in builds) + f"`{again}`"


def conflict() -> str:
    """What to tell the user if both packages are installed, and otherwise nothing."""
    builds = _installed()
    if len(builds) < 2:
        return ""
    return (
        f"Both {_OFFICIAL} and {_WHEELS} are installed, and one has overwritten files of the other. "
        f"To keep the official {_OFFICIAL}, run {_repair(builds)}. "
        "From then on, install shom-model with `pip install --no-deps`."
    )


def description() -> str:
    """IPOPT's version and the package that provides it, or why there is none."""
    builds = _installed()
    packages = " and ".join(f"{name} {build.version}" for name, build in builds.items())
    try:
        import cyipopt

        ipopt = ".".join(map(str, cyipopt.IPOPT_VERSION))
    except (ImportError, AttributeError) as error:  # a folder emptied by pip still imports
        if not builds:
            return f"no IPOPT: {error}. Install {_WHEELS} or {_OFFICIAL}"
        return f"no IPOPT: {packages} cannot be loaded: {error}. Run {_repair(builds)}"
    if not builds:
        return f"IPOPT {ipopt} through cyipopt {cyipopt.__version__}, of unknown origin"
    origin = (
        "mixed"
        if len(builds) > 1
        else "the official build"
        if _OFFICIAL in builds
        else "a third party's build"
    )
    return f"IPOPT {ipopt} through {packages}, {origin}"

"""Makes `SolverFactory("shom_ipopt")` known once Pyomo is loaded, which is slow and left until needed."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_PYOMO = "pyomo.environ"


def _solver(**arguments: Any) -> Any:
    from shom_model.pyomo_bridge.ipopt import ShomIpopt

    return ShomIpopt(**arguments)


def _register(pyomo: ModuleType) -> None:
    pyomo.SolverFactory.register("shom_ipopt", doc="IPOPT through cyipopt, from shom-model")(_solver)


class _LoadThenRegister(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _register(module)


class _WhenPyomoLoads:
    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None, /) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _PYOMO else None
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _LoadThenRegister(name, spec.loader.path)
        return spec


def register_solver() -> None:
    if _PYOMO in sys.modules:
        _register(sys.modules[_PYOMO])
    else:
        sys.meta_path.insert(0, _WhenPyomoLoads())

"""A modelling language for finite-sum optimisation: write f_i in SymPy, and `solve` derives the rest."""

import importlib
from types import ModuleType

from shom_model.bounds.lipschitz import LipschitzBound, lipschitz
from shom_model.derivation.derive import Derivation, derive
from shom_model.errors import BoundError, ConvergenceWarning, DataError, ModelError, OptionError, ShomError
from shom_model.files import read
from shom_model.inference.statistics import Statistics, statistics
from shom_model.method.multistart import multistart
from shom_model.method.result import Result
from shom_model.method.solve import solve, steps, to_pyomo
from shom_model.method.step import Step
from shom_model.problem.problem import Problem
from shom_model.problem.sums import each, mean, total
from shom_model.problem.symbols import vector
from shom_model.problem.taylor import taylor
from shom_model.proof.statement import Proof
from shom_model.proof.verify import verify
from shom_model.pyomo_bridge import registration
from shom_model.table import Table

__all__ = [
    "BoundError",
    "ConvergenceWarning",
    "DataError",
    "Derivation",
    "LipschitzBound",
    "ModelError",
    "OptionError",
    "Problem",
    "Proof",
    "Result",
    "ShomError",
    "Statistics",
    "Step",
    "Table",
    "derive",
    "each",
    "lipschitz",
    "mean",
    "multistart",
    "read",
    "solve",
    "statistics",
    "steps",
    "taylor",
    "to_pyomo",
    "total",
    "vector",
    "verify",
]

registration.register_solver()

_ON_FIRST_USE = ("estimators", "plot")
"""They bring in matplotlib and scikit-learn, which take a second to load."""


def __getattr__(name: str) -> ModuleType:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_FIRST_USE})

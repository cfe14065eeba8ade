"""A modelling language for finite-sum optimisation."""

from shom_model.errors import BoundError, ConvergenceWarning, DataError, ModelError, OptionError, ShomError
from shom_model.problem.problem import Problem
from shom_model.problem.symbols import vector
from shom_model.problem.taylor import taylor

__all__ = [
    "BoundError",
    "ConvergenceWarning",
    "DataError",
    "ModelError",
    "OptionError",
    "Problem",
    "ShomError",
    "taylor",
    "vector",
]

"""Nodes of a graph that something else evaluates from the variables: a sum over data, or a table of rows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from shom_model.symbolic.evaluation.numeric import Floats


class SourcePoint(Protocol):
    """A source at one point. A matrix is dense or sparse, with a column for each of the user's variables."""

    @property
    def values(self) -> Floats: ...

    @property
    def magnitudes(self) -> Floats:
        """The size of the summands of each value."""

    @property
    def jacobian(self) -> Any: ...

    def hessian(self, multipliers: Floats) -> Any:
        """That of Σ multiplier · value."""


@dataclass(frozen=True, eq=False)
class Structure:
    """A source at any point: its derivatives are positive wherever the true ones can be nonzero."""

    jacobian: Any
    curvature: Any

    @property
    def values(self) -> Floats:
        return np.zeros(self.jacobian.shape[0])

    magnitudes = values

    def hessian(self, multipliers: Floats) -> Any:
        return self.curvature


class Source(Protocol):
    count: int
    """Its number of values."""
    variable_count: int
    """It is a function of this many inputs of the graph, the first ones."""
    is_sparse: bool
    """Whether its Hessian is."""

    def at(self, x: Floats) -> SourcePoint: ...

    @property
    def structure(self) -> Structure: ...

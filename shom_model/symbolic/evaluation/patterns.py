"""Where the derivatives of a graph's outputs can be nonzero, at any point."""

from typing import Any

import numpy as np

from shom_model.caching import cached_property
from shom_model.symbolic.evaluation.either_storage import EntryPicker, ones_like
from shom_model.symbolic.evaluation.graph_derivatives import Evaluation, Functions
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.evaluation.sources import Source, SourcePoint


class _Structure(Evaluation):
    """An evaluation whose derivatives are positive wherever the true ones can be nonzero."""

    def _weights(self, matrix: Any) -> Any:
        return ones_like(matrix)

    def _point(self, source: Source, x: Floats) -> SourcePoint:
        return source.structure

    def gradient(self, multipliers: Floats) -> Floats:
        return self._chain_gradient(multipliers)  # the shortcut would give the true one

    @cached_property
    def _partials(self) -> Floats:
        layout = self.functions.partials_layout
        partials = np.zeros(len(layout.owners))
        for spans in layout.spans:
            for span in spans.values():
                partials[span] = 1
        return partials


class Pattern(EntryPicker):
    """The places where a derivative can be nonzero: IPOPT needs the same list at every point."""

    def __init__(self, functions: Functions, rows: Integers, columns: Integers) -> None:
        super().__init__(rows, columns)
        self.functions = functions

    @classmethod
    def of_jacobian(cls, functions: Functions) -> "Pattern":
        return cls(functions, *_Structure(functions, np.zeros(functions.size)).jacobian.nonzero())

    @classmethod
    def of_hessian(cls, functions: Functions) -> "Pattern":
        """The lower triangle."""
        hessian = _Structure(functions, np.zeros(functions.size)).chain_hessian(np.ones(len(functions)))
        rows, columns = hessian.nonzero()
        return cls(functions, rows[rows >= columns], columns[rows >= columns])

    @cached_property
    def _constant_entries(self) -> Floats:
        return self.entries(self.functions.constant_hessian)

    def hessian_entries(self, x: Floats, multipliers: Floats) -> Floats:
        if not len(self.rows):
            return np.zeros(0)
        if self.functions.is_quadratic and len(multipliers) == 1:
            return multipliers[0] * self._constant_entries
        return self.entries(self.functions.at(x).hessian(multipliers))

"""The proximal surrogate: each term itself plus the regulariser, so a term needs no derivative."""

from shom_model.surrogates.family import Draw, Expansion
from shom_model.surrogates.polynomial import Quadratic, zero_quadratic
from shom_model.symbolic.evaluation.numeric import Floats


class Proximal:
    """No term is approximated: all are in the exact part, and a step only moves anchors."""

    saved = ()

    def expand(self, draw: Draw, x: Floats, with_sizes: bool) -> Expansion:
        return Expansion()

    def accept(self, draw: Draw, expansion: Expansion) -> None:
        """There is nothing to keep."""

    def polynomial(self, centre: Floats) -> Quadratic:
        return zero_quadratic(centre)

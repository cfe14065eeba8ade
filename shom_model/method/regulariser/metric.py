"""The rules for the regulariser's norm and for the scales: fixed at the start, or following the iterates."""

from dataclasses import replace

import numpy as np

from shom_model.surrogates.anchors import Norm
from shom_model.surrogates.family import Expansion
from shom_model.surrogates.form_norm import FormMetric
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import Floats


class FixedMetric:
    saved: tuple[str, ...] = ()
    follows_iterates = False

    def __init__(self, scales: Scales, norm: Norm) -> None:
        self._scales, self._norm = scales, norm

    @property
    def scales(self) -> Scales:
        return self._scales

    @property
    def norm(self) -> Norm:
        return self._norm

    def follow(self, expansion: Expansion, reach: Floats) -> None:
        """Nothing changes."""


class FollowingMetric(FixedMetric):
    """Possible only with one anchor: the constants of older anchors would refer to an older norm.

    With `keeps_norm` the user chose the norm, and the scales alone follow.
    """

    saved = ("curvatures", "diagonal")
    follows_iterates = True

    def __init__(self, scales: Scales, norm: Norm, keeps_norm: bool) -> None:
        super().__init__(scales, norm)
        self.keeps_norm = keeps_norm
        self.curvatures = scales.curvatures
        self.diagonal: Floats = np.zeros(0)
        """That of the norm's matrix. Empty until the first expansion."""
        self._latest: tuple[Floats, Norm] = self.diagonal, norm

    @property
    def scales(self) -> Scales:
        return replace(self._scales, curvatures=self.curvatures)

    @property
    def norm(self) -> Norm:
        if self._latest[0] is not self.diagonal and len(self.diagonal) and not self.keeps_norm:
            self._latest = self.diagonal, self._norm.with_diagonal(self.diagonal)
        return self._latest[1]

    def follow(self, expansion: Expansion, reach: Floats) -> None:
        is_first = not len(self.diagonal)
        self.curvatures, self.diagonal = self.scales.refreshed(expansion.local_sizes, reach, forget=is_first)
        if isinstance(self._norm, FormMetric):
            # Of thousands of variables some are always near zero, and holding those back would halt the rest.
            self.diagonal = self.curvatures

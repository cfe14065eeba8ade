"""Where each term was last expanded, and the norm-power regulariser around those points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shom_model.caching import cached_property
from shom_model.surrogates.form_norm import FormMetric, FormPower
from shom_model.surrogates.metric import Metric
from shom_model.surrogates.polynomial import add_matrices
from shom_model.symbolic.evaluation.numeric import Floats, Integers


@dataclass(frozen=True, eq=False)
class NormPower:
    """Σ_a weights_a ‖y − points_a‖^power / power!, in the norm of `metric`."""

    points: Floats
    weights: Floats
    power: int
    metric: Metric

    @cached_property
    def coefficients(self) -> Floats:
        return self.weights / math.factorial(self.power)

    def value(self, y: Floats) -> float:
        return float(self.coefficients @ self.metric.squared_norms(y - self.points) ** (self.power / 2))

    def _parts(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """B(y − point), the squared distance, and the factor of B(y − point) in the gradient."""
        steps = y - self.points
        pulled = self.metric.times(steps)
        squares = np.maximum(np.einsum("aj,aj->a", steps, pulled), 0)
        return pulled, squares, self.power * self.coefficients * squares ** (self.power / 2 - 1)

    def gradient(self, y: Floats) -> Floats:
        pulled, _, factors = self._parts(y)
        return factors @ pulled

    def hessian(self, y: Floats) -> Floats:
        """A matrix, or its diagonal alone for power 2 in a diagonal metric."""
        if self.power == 2:
            return self.weights.sum() * self.metric.entries
        pulled, squares, factors = self._parts(y)
        # On an anchor the textbook formula is 0/0; its limit is 0.
        radial = np.divide(factors, squares, out=np.zeros_like(factors), where=squares > 0)
        pulled *= np.sqrt((self.power - 2) * radial)[:, None]
        return add_matrices(pulled.T @ pulled, factors.sum() * self.metric.entries)


Norm = Metric | FormMetric
Regulariser = NormPower | FormPower


class Anchors:
    """The anchor of each unit: a fixed block of terms or, under uniform sampling, one term.

    Units that were moved together share one stored point.
    """

    saved = ("owners", "points", "weights", "counts")

    def __init__(
        self, unit_weights: Floats, size: int, members: Callable[[], tuple[Integers, Floats]]
    ) -> None:
        """`members` gives each term's unit, and its share of that unit."""
        self.members = members
        self.unit_weights = unit_weights
        """Each unit's share of the mean, times its constant."""
        self.owners = np.full(len(unit_weights), -1)
        """The row of `points` that each unit is anchored at, or −1 before its first visit."""
        self.points = np.zeros((0, size))
        self.weights = np.zeros(0)
        self.counts = np.zeros(0, dtype=np.intp)

    def are_placed(self, units: Integers) -> bool:
        return bool((self.owners[units] >= 0).all())

    def move(self, units: Integers, x: Floats) -> None:
        placed = units[self.owners[units] >= 0]
        np.subtract.at(self.counts, self.owners[placed], 1)
        np.subtract.at(self.weights, self.owners[placed], self.unit_weights[placed])
        if self.counts.all():
            self.points = np.vstack([self.points, x])
            self.weights, self.counts = np.append(self.weights, 0.0), np.append(self.counts, 0)
        slot = int(np.argmin(self.counts))
        self.points[slot], self.owners[units] = x, slot
        self.weights[slot], self.counts[slot] = self.unit_weights[units].sum(), len(units)

    def regulariser(
        self, factor: float, power: int, metric: Norm, units: Integers | None = None
    ) -> Regulariser:
        """That of the whole surrogate, or of some units alone. Later moves leave it unchanged."""
        if isinstance(metric, FormMetric):
            return self._by_terms(
                factor, power, metric, np.flatnonzero(self.owners >= 0) if units is None else units
            )
        if units is None:
            live = np.flatnonzero(self.counts)
            weights = np.maximum(self.weights[live], 0)
        else:
            live, places = np.unique(self.owners[units], return_inverse=True)
            weights = np.bincount(places, self.unit_weights[units])
        return NormPower(self.points[live], factor * weights, power, metric)

    def _by_terms(self, factor: float, power: int, metric: FormMetric, units: Integers) -> FormPower:
        owners, weights = np.zeros(len(self.owners), dtype=np.intp), np.zeros(len(self.owners))
        live, owners[units] = np.unique(self.owners[units], return_inverse=True)
        weights[units] = factor * self.unit_weights[units]
        unit_of, shares = self.members()
        points = self.points[live] if len(live) else np.zeros((1, self.points.shape[1]))
        return FormPower(points, owners[unit_of], weights[unit_of] * shares, power, metric)

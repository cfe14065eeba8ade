"""One step's surrogate g(y) = polynomial + regularisers + exact part."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from shom_model.surrogates.anchors import NormPower, add_matrices
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.polynomial import Quadratic, RowPolynomial
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import Floats


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Immutable, so a `Step` can hand out its subproblem at any later time."""

    polynomial: Quadratic | RowPolynomial
    regularisers: tuple[NormPower, ...]
    exact: ExactPart
    scales: Scales

    @property
    def is_quadratic(self) -> bool:
        squares = all(part.power == 2 for part in self.regularisers)
        return squares and isinstance(self.polynomial, Quadratic) and self.exact.objective.is_quadratic

    def model_value(self, y: Floats) -> float:
        """The value without the exact part. So are the two derivatives that follow."""
        return self.polynomial.value(y) + sum(part.value(y) for part in self.regularisers)

    def model_gradient(self, y: Floats) -> Floats:
        return reduce(np.add, (part.gradient(y) for part in self.regularisers), self.polynomial.gradient(y))

    def model_hessian(self, y: Floats) -> Floats:
        """A matrix, or its diagonal where it has nothing else."""
        return reduce(
            add_matrices, (part.hessian(y) for part in self.regularisers), self.polynomial.hessian(y)
        )

    def lifted_value(self, z: Floats) -> float:
        return self.model_value(z[: self.exact.size]) + float(self.exact.objective.at(z).values[0])

    def lifted_gradient(self, z: Floats) -> Floats:
        gradient = self.exact.objective.at(z).gradient(np.ones(1)).copy()
        gradient[: self.exact.size] += self.model_gradient(z[: self.exact.size])
        return gradient

    def value(self, y: Floats) -> float:
        return self.lifted_value(self.exact.lift(y))

"""One step's surrogate g(y) = polynomial + regularisers + exact part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.problem.rows.sources import SumSource
from shom_model.surrogates.anchors import NormPower, Regulariser
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.polynomial import Polynomial, PolynomialSum, Quadratic, add_matrices
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.evaluation.sources import Structure


@dataclass(frozen=True, eq=False)
class SumModel:
    """What stands in for sums: their Taylor polynomials, and the regularisers around their anchors."""

    polynomial: Polynomial
    regularisers: tuple[Regulariser, ...]

    def model_value(self, y: Floats) -> float:
        return self.polynomial.value(y) + sum(part.value(y) for part in self.regularisers)

    def model_gradient(self, y: Floats) -> Floats:
        return reduce(np.add, (part.gradient(y) for part in self.regularisers), self.polynomial.gradient(y))

    def model_hessian(self, y: Floats) -> Any:
        """A dense or a sparse matrix, or its diagonal where it has nothing else."""
        return reduce(
            add_matrices, (part.hessian(y) for part in self.regularisers), self.polynomial.hessian(y)
        )


def joint_model(models: Sequence[SumModel]) -> SumModel:
    if len(models) == 1:
        return models[0]
    parts = [model.polynomial for model in models]
    quadratics = [part for part in parts if isinstance(part, Quadratic)]
    polynomial = reduce(Quadratic.plus, quadratics) if quadratics == parts else PolynomialSum(parts)
    return SumModel(polynomial, tuple(part for model in models for part in model.regularisers))


class _ModelPoint:
    def __init__(self, model: SumModel, x: Floats) -> None:
        self.model, self.x = model, x.copy()
        self.values = np.array([model.model_value(x)])

    @cached_property
    def jacobian(self) -> Floats:
        return self.model.model_gradient(self.x)[None]

    @property
    def magnitudes(self) -> Floats:
        return np.abs(self.values) + np.abs(self.jacobian) @ np.abs(self.x)

    def hessian(self, multipliers: Floats) -> Any:
        hessian = multipliers[0] * self.model.model_hessian(self.x)
        return hessian if hessian.ndim == 2 else sparse.diags_array(hessian, format="csr")


class ModelSource:
    """A sum's surrogate, in the place of that sum in a constraint."""

    count = 1

    def __init__(self, model: SumModel, original: SumSource) -> None:
        self.model, self.original = model, original
        self.variable_count, self.is_sparse = original.variable_count, original.is_sparse

    def at(self, x: Floats) -> _ModelPoint:
        return _ModelPoint(self.model, x)

    @property
    def structure(self) -> Structure:
        """A norm over all the variables reaches even those that a sparse sum does not hold."""
        own, size = self.original.structure, self.variable_count
        norms = [part for part in self.model.regularisers if isinstance(part, NormPower)]
        if not (norms and self.is_sparse):
            return own
        is_diagonal = all(part.power == 2 and part.metric.is_diagonal for part in norms)
        coupled = sparse.eye_array(size) if is_diagonal else sparse.csr_array(np.ones((size, size)))
        return Structure(np.ones((1, size)), own.curvature + coupled)


@dataclass(frozen=True, eq=False)
class Surrogate(SumModel):
    """Immutable, so a `Step` can hand out its subproblem at any later time."""

    exact: ExactPart
    scales: Scales
    coupling: Any = None
    """Where the model's Hessian can be nonzero, if it is sparse."""

    @property
    def is_quadratic(self) -> bool:
        squares = all(part.power == 2 for part in self.regularisers)
        return squares and isinstance(self.polynomial, Quadratic) and self.exact.objective.is_quadratic

    def lifted_value(self, z: Floats) -> float:
        return self.model_value(z[: self.exact.size]) + float(self.exact.objective.at(z).values[0])

    def lifted_gradient(self, z: Floats) -> Floats:
        gradient = self.exact.objective.at(z).gradient(np.ones(1)).copy()
        gradient[: self.exact.size] += self.model_gradient(z[: self.exact.size])
        return gradient

    def value(self, y: Floats) -> float:
        return self.lifted_value(self.exact.lift(y))

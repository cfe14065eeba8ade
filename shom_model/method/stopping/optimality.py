"""The optimality conditions of the original problem at a point, in ratios that no change of units alters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.method.stopping.curvature import LocalModel
from shom_model.method.stopping.multipliers import admissible, refitted, shortest
from shom_model.method.stopping.term_sums import TermSums, term_sums
from shom_model.problem.rows.hessians import KeptHessian
from shom_model.problem.rows.terms import Terms
from shom_model.subproblem.scaling import lifted_lengths
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.metric import FULL_UP_TO
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.numeric import EPSILON, STEEP_FROM, TINY, Floats

_ZERO = 1e-4
"""A variable or a multiplier near zero is measured against this share of its natural size instead."""
_NEAR_LIMIT = 0.1
"""A row or a bound is tight within `tol` times its own numbers, plus this share of a natural step."""
_MOST_SIZES = 1e6
"""That share counts up to this many times the variable's size, since a flat variable's step is huge."""
_ROW_FLOOR = 1e-3
"""All the summands of a row without a constant can vanish. This share of its natural change cannot."""
_NO_PULL = 1e-12
"""A multiplier below this share of the gradient's summands is rounding error, and holds nothing."""
_SUM_ERROR, _MULTIPLIER_ERROR = 8 * EPSILON, 1e-13
"""The error of a sum, relative to its summands; and that of a multiplier, which is IPOPT's tolerance."""
_SPARSE_FROM = 300
"""Variables, from which a sparse Hessian stays sparse. All eigenvectors of a smaller one take 0.02 s."""


class Doubt(NamedTuple):
    way: Floats
    curvature: float = 0.0
    """The Lagrangian's second derivative along it."""


@dataclass(frozen=True, eq=False)
class Optimality:
    residual: float
    """The KKT residual: what is left of each sum that should vanish, relative to its summands."""
    multipliers: Floats
    bound_multipliers: Floats
    tight: np.ndarray
    """Which rows hold with equality."""
    size: float
    """Σ |f_i| + |penalty|."""
    effects: Floats
    """How far the summands change, by their slopes and curvatures, when a variable moves by its own size."""
    clearances: Floats
    """For a variable that is near a bound but pulled away from it, its signed distance from there; else 0."""
    is_steep: bool
    """Whether a slope is infinite and no bound holds it, so that the derivatives say nothing."""
    has_hessian: bool = True
    """False if it is too large and dense to be examined."""
    step: Floats | None = None
    """Newton's step along the active constraints, if there is a Hessian."""
    step_sizes: Any = 0.0
    """That step relative to each variable."""
    decrement: float = 0.0
    """Twice the decrease that it promises."""
    doubts: list[Doubt] = field(default_factory=list)
    """Directions along the active constraints in which the curvature is negative or vanishes."""
    downhills: list[Floats] = field(default_factory=list)
    """Directions in which it is negative beyond rounding."""
    is_curved: bool = False
    """Whether it is positive beyond rounding in every direction, even in the doubtful ones."""
    held: Any = None
    """Which rows those directions follow."""
    free: Any = None
    """Which variables they may move."""

    @property
    def idle(self) -> np.ndarray:
        """The variables whose effect is lost in the rounding of the objective."""
        return self.effects <= EPSILON * self.size


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.where(top == 0, 0.0, np.inf), where=bottom > 0)


@dataclass(eq=False)
class Examination:
    """The conditions at x, in the lifted variables z. `sums` are those that `exact` does not hold."""

    sums: Sequence[Terms]
    exact: ExactPart
    x: Floats
    witness: Floats
    """Multipliers that may show x to be optimal, such as the subproblem's."""
    scales: Scales
    reach: Floats
    """The largest size that each variable has had: its rounding error is all that is left of a zero."""
    first: Floats
    """Where the scales were first taken."""
    tol: float
    is_last_resort: bool = False
    """Whether the steps can do no more. Then the multipliers are fitted to x anew, and a slope that could not
    change the objective by one rounding error is left to the test of Newton's step."""
    kept: Sequence[KeptHessian] = ()
    """For all the blocks of some sums. They give a lower bound on the Hessian, which hides no saddle."""

    def __post_init__(self) -> None:
        exact, lengths = self.exact, self.scales.lengths
        self.z = exact.lift(self.x)
        self.rows = exact.rows.at(self.z)
        self.lengths, self.row_changes = lifted_lengths(exact, self.z, lengths)
        # A natural length can be far too long, and must not make a violation look small.
        self.floors, self.row_floors = lifted_lengths(exact, self.z, np.minimum(self.reach + 1, lengths))
        self.steepness = abs(self.rows.jacobian)
        self.row_sizes = self.rows.magnitudes + self.steepness @ np.abs(self.z)
        self.plain_sizes = np.abs(self.z) + _ZERO * self.floors
        self.has_hessian = len(self.x) <= FULL_UP_TO or all(terms.is_sparse for terms in self.sums)

    def result(self, pinned: int | None = None) -> Optimality:
        """Newton's step leaves the variable `pinned` where it is."""
        n, (multipliers, tight) = len(self.x), self.multipliers
        first_order = Optimality(
            residual=self.residual,
            multipliers=multipliers,
            bound_multipliers=self.bound_multipliers[:n],
            tight=tight,
            size=self.objective.size,
            effects=((self.summands + self.bends) * self.sizes)[:n],
            clearances=self._clearances()[:n],
            is_steep=bool(np.any(np.abs(self.gradient) > STEEP_FROM)),
            has_hessian=self.has_hessian,
        )
        if not np.isfinite(self.residual) or first_order.is_steep:
            return first_order
        if not self.has_hessian:
            return replace(first_order, doubts=self._doubts_without_hessian())
        model = self._local_model(pinned)
        found = model.analysed()
        # Far out in a valley, the point itself shows its direction more exactly than any eigenvector.
        doubts = [*found.doubts, self.z] if found.doubts and model.is_doubtful(self.z) else found.doubts
        by_slopes = _ratio(self.summands, np.abs(self.hessian.diagonal()) + model.natural)
        return replace(
            first_order,
            step=found.step[:n],
            step_sizes=_ratio(np.abs(found.step), self.sizes + np.nan_to_num(by_slopes, posinf=0.0))[:n],
            decrement=-float(model.gradient @ found.step),
            doubts=[Doubt(way[:n], way @ (self.hessian @ way)) for way in doubts],
            downhills=[way[:n] for way in found.downhills],
            is_curved=found.is_curved,
            held=self.held,
            free=model.free[:n],
        )

    def _doubts_without_hessian(self) -> list[Doubt]:
        """Where no term has any slope, as at the start 0 of an even function, the residual shows nothing."""
        if self.objective.summands.any():
            return []
        way = self.scales.lengths * np.random.default_rng(0).normal(size=len(self.x))
        return [Doubt(way), Doubt(self.x)]

    def _clearances(self) -> Floats:
        """Near x = 0 the curvature of x log x makes any slope look small, though the optimum may be far."""
        gradient = self.gradient
        behind = self.z - np.where(gradient < 0, self.exact.lower, self.exact.upper)
        is_pulled = np.abs(gradient) > np.sqrt(self.tol) * self.summands
        return np.where(is_pulled & (np.abs(behind) < np.sqrt(self.tol) * self.sizes), behind, 0.0)

    def _padded(self, values: Any) -> Floats:
        return np.append(np.broadcast_to(values, len(self.x)), np.zeros(len(self.z) - len(self.x)))

    @cached_property
    def objective(self) -> TermSums:
        """Of the terms and the penalty together, but `hessian` is that of the terms alone."""
        total = term_sums(self.sums, self.x, self.plain_sizes[: len(self.x)], self.has_hessian, self.kept)
        penalty = self.exact.objective.at(self.z)
        slope = penalty.gradient(np.ones(1))
        return TermSums(
            total.size + float(penalty.magnitudes[0]),
            self._padded(total.gradient) + slope,
            self._padded(total.summands) + np.abs(slope),
            total.hessian,
            self._padded(total.bends),
        )

    @cached_property
    def multipliers(self) -> tuple[Floats, np.ndarray]:
        """Those of the rows, and which rows are tight."""
        exact, z, gradient = self.exact, self.z, self.objective.gradient
        margins = self.tol * (self.row_sizes + _NEAR_LIMIT * self.row_floors)
        multipliers, tight = admissible(exact, z, self.witness, margins, gradient)
        if self.is_last_resort:
            is_inside = np.minimum(z - exact.lower, exact.upper - z) > self._bound_margins
            multipliers = refitted(exact, z, multipliers, gradient, self.lengths * is_inside)
            multipliers, tight = admissible(exact, z, multipliers, margins, gradient)
        return shortest(exact, z, multipliers, self.lengths), tight

    @cached_property
    def _bound_margins(self) -> Floats:
        near = np.minimum(_NEAR_LIMIT * self.lengths, _MOST_SIZES * self.plain_sizes)
        return self.tol * (np.abs(self.z) + near)

    @cached_property
    def _left_by_rows(self) -> Floats:
        return self.objective.gradient - self.rows.gradient(self.multipliers[0])

    @cached_property
    def bound_multipliers(self) -> Floats:
        left = self._left_by_rows
        slack = np.where(left > 0, self.z - self.exact.lower, self.exact.upper - self.z)
        return np.where(slack <= self._bound_margins, left, 0.0)

    @cached_property
    def gradient(self) -> Floats:
        """The Lagrangian's, as are `summands` and `hessian`."""
        return self._left_by_rows - self.bound_multipliers

    @cached_property
    def summands(self) -> Floats:
        return self.objective.summands + np.abs(self.multipliers[0]) @ self.steepness

    @cached_property
    def hessian(self) -> Any:
        """Without `has_hessian`, it lacks the terms."""
        n, size, of_terms = len(self.x), len(self.z), self.objective.hessian
        hessian = self.exact.objective.at(self.z).hessian(np.ones(1))
        if len(self.exact.rows):
            hessian = hessian - self.rows.hessian(self.multipliers[0])
        if size < _SPARSE_FROM or (isinstance(of_terms, np.ndarray) and size <= FULL_UP_TO):
            hessian = dense(hessian).copy()
            hessian[:n, :n] += dense(of_terms) if np.ndim(of_terms) else 0.0
            return np.where(np.abs(hessian) > STEEP_FROM, 0.0, hessian)
        of_terms = sparse.csr_array(of_terms if np.ndim(of_terms) else (n, n), dtype=float)
        of_terms.resize((size, size))
        hessian = sparse.csr_array(hessian) + of_terms
        hessian.data[np.abs(hessian.data) > STEEP_FROM] = 0.0
        return hessian

    @cached_property
    def sizes(self) -> Floats:
        """What each variable is measured against: itself, unless it is near zero."""
        if not self.has_hessian:
            return self.plain_sizes
        here = np.sqrt(self.scales.objective / np.abs(self.hessian.diagonal()))
        return np.abs(self.z) + _ZERO * np.minimum(self.floors, here)

    @cached_property
    def bends(self) -> Floats:
        """The change in each entry of the gradient if every variable moved by its size."""
        return abs(self.hessian) @ self.sizes + self.objective.bends

    @cached_property
    def natural_pulls(self) -> Floats:
        """What the tight rows would add to the gradient with multipliers of their natural size."""
        scale = min(self.scales.objective, np.max(self.sizes * (self.summands + self.bends)))
        return (self.multipliers[1] * scale / self.row_changes) @ self.steepness

    @cached_property
    def residual(self) -> float:
        stationarity = _ratio(np.abs(self.gradient), self.summands + self.bends + _ZERO * self.natural_pulls)
        if self.is_last_resort and self.has_hessian:
            gains = np.abs(self.gradient) * (np.abs(self.z) + self.floors)
            stationarity[gains <= EPSILON * self.objective.size] = 0.0
        floors = _ROW_FLOOR * self.row_floors * (self.exact.rows.offset == 0)
        feasibility = _ratio(self.exact.violations(self.z), self.row_sizes + floors)
        errors = np.concatenate([stationarity, feasibility, [self._complementarity]])
        return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))

    @property
    def _complementarity(self) -> float:
        """What the rows' distances from their limits are worth. At a cusp, multipliers grow as they fall."""
        objective = self.objective
        distances = np.maximum(np.abs(self.rows.values) - _SUM_ERROR * self.row_sizes, 0)  # limits are 0
        pulls = np.abs(self.multipliers[0])
        size = max(objective.size + float(objective.summands @ self.sizes), _ZERO * self.scales.objective)
        if _MULTIPLIER_ERROR * np.max(pulls * self.row_floors, initial=0) > size:
            return 1.0  # the objective is lost in their errors, so they show nothing
        return pulls @ distances / size

    @cached_property
    def held(self) -> np.ndarray:
        """The equalities, and the rows whose multipliers pull."""
        exact, changes, (multipliers, tight) = self.exact, self.row_changes, self.multipliers
        natural = self.steepness @ (self.lengths * self.summands * self.lengths) / np.maximum(changes, TINY)
        held = (exact.row_lower == exact.row_upper) | (
            _ratio(np.abs(multipliers) * changes, natural) > _NO_PULL
        )
        held[[row for cone in exact.cones for row in cone.apex if tight[row]]] = True
        return held

    def _local_model(self, pinned: int | None) -> LocalModel:
        exact, z, margins = self.exact, self.z, self.tol * self.sizes
        free = (exact.lower < exact.upper) & (np.abs(self.bound_multipliers) <= _NO_PULL * self.summands)
        if pinned is not None:
            free[pinned] = False
        return LocalModel(
            gradient=self.gradient,
            errors=_SUM_ERROR * self.summands + _MULTIPLIER_ERROR * self.natural_pulls,
            hessian=self.hessian,
            jacobian=self.rows.jacobian[self.held],
            free=free,
            bound_sides=(z >= exact.upper - margins) * 1.0 - (z <= exact.lower + margins),
            sizes=self.sizes,
            natural=self.scales.objective / self.lengths**2,
            travel=self._padded(self.x - self.first),
        )

"""The default subproblem solver: IPOPT, with every answer judged here by feasibility and descent."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from shom_model.errors import OptionError
from shom_model.subproblem import face
from shom_model.subproblem.greybox import StepModel
from shom_model.subproblem.scaling import Scaling, step_scaling
from shom_model.subproblem.solution import ACCURACY, VALUE_ERROR, Solution
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import EPSILON, TINY, Floats, Integers

_SCALED = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "min_refinement_steps": 0,
    "mumps_mem_percent": 100,
}
"""The model comes scaled. MUMPS would waste time on scaling, on refining good solves and on spare memory."""
_SPARSE_ORDERING = {"mumps_pivot_order": 6}
"""QAMD sets aside a variable that all the terms share, on which AMD would spend n² time."""
_ON_FACE: dict[str, Any] = {"max_iter": 40, "warm_start_init_point": "yes", "perturb_always_cd": "yes"}
"""Starting from the last multipliers, and regularised, IPOPT copes with redundant rows."""
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"mu_init": 0.01},
    {"mu_init": 1e-6, "bound_push": 1e-8, "bound_frac": 1e-8, "perturb_always_cd": "yes"},  # stays near
    {"mu_strategy": "adaptive", "bound_push": 0.1, "bound_frac": 0.1, "max_iter": 1000},  # leaves an edge
)
_SOLVED = (0, 1, 3)
"""The codes after which IPOPT's point is stationary, as far as rounding allows."""
_LOOSEST = 1e-3
"""The tolerance for a long step of a sparse problem. It shrinks with the steps, which keeps their rate."""
_ON_FACE_TOLERANCE = 1e-13
"""As near as rounding allows, since the stopping test measures each variable against itself."""
_LARGE = 500
"""With more variables or rows than this an iteration is costly, and the settings that follow apply."""
_LARGE_ON_FACE = {"acceptable_tol": 1e-10, "acceptable_iter": 1}
"""Rounding stays above _ON_FACE_TOLERANCE there."""
_LARGE_SETTLED = 1e-11
"""Just above that rounding. A last solution that still meets the conditions so well needs no iteration."""
_LARGE_SEARCH = {
    "tol": 1e-8,
    "fast_step_computation": "yes",
    "barrier_tol_factor": 100.0,
    "corrector_type": "primal-dual",
    "skip_corr_in_monotone_mode": "no",
}
"""The first search only has to show the face, so it checks no solve and follows the central path loosely.

With a looser `tol` the face comes out wrong along a path's limit, and a round on it mends only a row or two.
Correctors pay for that. Mehrotra's choice of the barrier is as quick, but loses its way on curved limits.
"""
_REGULARISATION, _FEW_ROWS = 1e-8, 50
"""IPOPT's own, for redundant rows. A chain of m rows has pivots of 1/m², so past a few it must shrink."""
_ROUGHLY = 1e-4
"""IPOPT's tolerance for a point that only has to lie well inside."""
_RESOLUTION = 4 * EPSILON
"""In the step's units. A smaller coordinate is what IPOPT's arithmetic leaves of a zero."""
_INFEASIBLE, _ITERATION_LIMIT, _INVALID_OPTION = 2, -1, -12
_ITERATIONS, _INSIDE_ITERATIONS = 300, 100
"""IPOPT's limits: in general, and for a point inside the set."""
_FREE = {"max_iter": 50, "max_soc": 0}
"""Without constraints it needs few iterations, and a second-order correction would only repeat its step."""
_COARSEST, _ACCEPTABLE = 0.1, 1e-7
"""The loosest tolerance that rounding may force; and what will do if IPOPT gets no further."""
_ROUNDS_FROM_LAST, _ROUNDS_FROM_SEARCH = 2, 6
"""Faces that are tried. The last step's is only a guess, but to give up after a search wastes the search."""
_INTO_CONE, _OFF_RIDGE = 0.1, 0.01
"""In the step's units: the push away from a cone's apex, where its row is 0/0, and off a saddle's ridge."""
_NEGLIGIBLE_RISE = 1e-12
"""In the step's units, where the gain is about 1. It still counts as descent."""


class IpoptSolver:
    saved = ("sides", "multipliers")

    def __init__(self, exact: ExactPart, options: Mapping[str, Any], deadline: float = np.inf) -> None:
        self.exact, self.options = exact, options
        self.deadline = deadline
        """The value of `time.perf_counter` at which IPOPT is stopped."""
        self.model = StepModel(exact)
        self.sides: Integers = face.UNKNOWN
        """The face of the last solution."""
        self.multipliers = np.zeros(len(exact.rows))
        self.last_point: Floats = np.zeros(len(exact.lower))
        """Where the last search with all the inequalities ended, feasible or not."""

    def solve(self, surrogate: Surrogate, start: Floats, must_descend: bool = True) -> Solution:
        """Without `must_descend` the start may be infeasible, and a failure is left to other starts."""
        z = surrogate.exact.lift(start)
        if not self._pose(surrogate, z):
            return Solution(start, self.multipliers, "the surrogate's derivatives overflow")
        self._ceiling = _ceiling(surrogate, z, self._scaling) if must_descend else np.inf
        self._violations, self._failure, self._code = np.nan_to_num(self.exact.violations(z)), "", 0
        solution = None
        if len(self.sides):
            tolerance = _LARGE_SETTLED if self._is_large else _ON_FACE_TOLERANCE
            solution = self._on_face(self.sides, z, self.multipliers, _ROUNDS_FROM_LAST, tolerance)
        quick = [_ATTEMPTS[0] | _LARGE_SEARCH] if self._is_large and not self.exact.is_free else []
        attempts = [*quick, *_ATTEMPTS]
        for attempt in attempts if must_descend else attempts[:1]:
            solution = solution or self._from_inside(z, attempt)
        if solution is None:
            return Solution(start, self.multipliers, self._failure)
        self.multipliers = solution.multipliers
        return solution

    def interior_point(self, surrogate: Surrogate, start: Floats, barrier: float) -> Floats | None:
        """Roughly the minimum of the surrogate − `barrier` · Σ log(distance to each inequality and bound)."""
        z = surrogate.exact.lift(start)
        if not self._pose(surrogate, z):
            return None
        weight = barrier / self._scaling.objective
        options = {"mu_init": weight, "mu_target": weight, "max_iter": _INSIDE_ITERATIONS}
        found = self._run(z, self.multipliers, face.limits(self.exact), _ROUGHLY, options)[0]
        return found[: len(start)] if np.isfinite(found).all() else None

    @property
    def _is_large(self) -> bool:
        return max(len(self.exact.lower), len(self.exact.rows)) > _LARGE

    def _pose(self, surrogate: Surrogate, z: Floats) -> bool:
        """False if the surrogate has no finite units."""
        self.exact, self._surrogate, self._scaling = surrogate.exact, surrogate, step_scaling(surrogate, z)
        self.model.pose(surrogate, self._scaling)
        return bool(
            np.isfinite([*self._scaling.variables, self._scaling.objective, self._scaling.noise]).all()
        )

    def _run(
        self, z: Floats, multipliers: Floats, limits: Any, tolerance: float, options: Mapping[str, Any]
    ) -> tuple[Floats, Floats, bool]:
        tolerance = min(max(tolerance, self._scaling.noise), _COARSEST)
        ending = {
            "tol": tolerance,
            "acceptable_tol": max(_ACCEPTABLE, tolerance),
            "acceptable_iter": 3,
            "max_iter": _ITERATIONS,
        }
        ordering = {} if self._surrogate.coupling is None else _SPARSE_ORDERING
        options = {**_SCALED, **ordering, **ending, **options, **self.options}
        outcome = self.model.solve(z, multipliers, limits, options, self.deadline)
        self._code = outcome.code
        if self._code == _INVALID_OPTION:
            raise OptionError(f"IPOPT cannot run with ipopt_options={dict(self.options)}.")
        self._failure = "it found no descent" if self._code in _SOLVED else outcome.message
        return outcome.x, outcome.multipliers, self._code in _SOLVED

    def _conditions(self, z: Floats, multipliers: Floats) -> face.Conditions:
        return face.conditions(self.exact, z, self._surrogate.lifted_gradient(z), multipliers, self._scaling)

    def _accepted(self, x: Floats, multipliers: Floats) -> Solution | None:
        """With exact zeros if they do no harm: a remnant such as 1e-23 would later be taken for a scale."""
        is_remnant = (x != 0) & (np.abs(x) <= _RESOLUTION * self._scaling.variables[: len(x)])
        is_remnant &= (self.exact.lower[: len(x)] <= 0) & (self.exact.upper[: len(x)] >= 0)
        cleaned = self._if_good(np.where(is_remnant, 0.0, x), multipliers) if is_remnant.any() else None
        return cleaned or self._if_good(x, multipliers)

    def _if_good(self, x: Floats, multipliers: Floats) -> Solution | None:
        z = self.exact.lift(x)
        if not self.exact.is_free and not self._conditions(z, multipliers).is_feasible:
            return None
        # A start that is infeasible by a rounding error may lie lower than any feasible point.
        ceiling = self._ceiling + 2 * np.abs(multipliers) @ self._violations
        return Solution(x, multipliers) if self._surrogate.lifted_value(z) <= ceiling else None

    def _search(self, z: Floats, options: Mapping[str, Any]) -> tuple[Floats, Floats, Integers | None]:
        """Solve with all the inequalities: the point, its multipliers, and the face that it approaches."""
        z = z.copy()
        for cone in self.exact.cones:
            z[cone.variable] += _INTO_CONE * self._scaling.variables[cone.variable]
        if self.exact.is_free:
            return self._free_search(z, options), self.multipliers, None
        z, multipliers, _ = self._run(z, self.multipliers, face.limits(self.exact), ACCURACY / 10, options)
        self.last_point = z
        if self._code == _INFEASIBLE:
            return z, multipliers, None
        found = self._conditions(z, multipliers)
        sides = face.guessed(self.exact, found)
        return z, multipliers, face.strongest(self.exact, sides, found) if self._is_large else sides

    @property
    def _free_tolerance(self) -> float:
        """A sparse problem's iterations cost as much as a step, so a long step is solved only roughly."""
        if self._surrogate.coupling is None:
            return ACCURACY
        relative_step = np.sqrt(self._scaling.objective / self._surrogate.scales.objective)
        return float(np.clip(relative_step, ACCURACY, _LOOSEST))

    def _free_search(self, z: Floats, options: Mapping[str, Any]) -> Floats:
        """IPOPT crawls along the ridge of a saddle, where a symmetric point keeps it, so it is pushed off."""
        run = partial(
            self._run,
            multipliers=self.multipliers,
            limits=face.limits(self.exact),
            tolerance=self._free_tolerance,
            options={**_FREE, **options},
        )
        first = run(z)[0]
        if self._code != _ITERATION_LIMIT:
            return first
        push = _OFF_RIDGE * self._scaling.variables * np.random.default_rng(0).normal(size=len(z))
        second = run(first + push)[0]
        return min(first, second, key=self._surrogate.lifted_value)

    def _from_inside(self, z: Floats, options: Mapping[str, Any]) -> Solution | None:
        z, multipliers, sides = self._search(z, options)
        self.sides = face.UNKNOWN
        if sides is not None:
            slopes = self._surrogate.lifted_gradient(z)
            for cone in self.exact.cones:  # the apex rows take over the pull of the cone's row
                if sides[len(multipliers) + cone.variable]:
                    values = self.exact.rows.at(z).values[cone.apex]
                    pull = -2 * multipliers[cone.row] * values / max(z[cone.variable], TINY)
                    multipliers[cone.apex] = pull * min(
                        1, abs(slopes[cone.variable]) / (np.linalg.norm(pull) or 1)
                    )
                    multipliers[cone.row] = 0
            solution = self._on_face(sides, z, multipliers, _ROUNDS_FROM_SEARCH, _ON_FACE_TOLERANCE)
            if solution is not None:
                return solution
        is_rough = _LARGE_SEARCH.items() <= options.items()
        return (
            None if is_rough and self._ceiling < np.inf else self._accepted(z[: self.exact.size], multipliers)
        )

    def _on_face(
        self, sides: Integers, z: Floats, multipliers: Floats, rounds: int, tolerance: float
    ) -> Solution | None:
        exact, options = self.exact, _ON_FACE | (_LARGE_ON_FACE if self._is_large else {})
        for _ in range(rounds):
            limits = face.face_limits(exact, sides)
            held = np.isfinite(limits[0][: len(exact.rows)]).sum()
            options["jacobian_regularization_value"] = _REGULARISATION / max(held / _FEW_ROWS, 1) ** 2
            found, pulls, solved = self._run(z, multipliers, limits, tolerance, options)
            if not solved:
                return None
            gradient = self._surrogate.lifted_gradient(found)
            if face.leaves_an_apex(exact, sides, found, gradient, pulls):
                return None
            better = face.corrected(
                exact, sides, face.conditions(exact, found, gradient, pulls, self._scaling)
            )
            if np.array_equal(better, sides):
                self.sides = sides
                return self._accepted(face.pinned(exact, sides, found), pulls)
            sides = better
        return None


def _ceiling(surrogate: Surrogate, z: Floats, scaling: Scaling) -> float:
    """The surrogate at the start, plus the rounding error of its value and of the constraints."""
    exact_size = float(surrogate.exact.objective.at(z).magnitudes[0])
    model_size = abs(surrogate.model_value(z[: surrogate.exact.size]))
    rounding = VALUE_ERROR * (exact_size + model_size + np.abs(surrogate.lifted_gradient(z)) @ np.abs(z))
    return surrogate.lifted_value(z) + rounding + _NEGLIGIBLE_RISE * scaling.objective

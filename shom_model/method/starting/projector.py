"""Feasible points: the start of a run, and the reason when there is none."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from shom_model.method.result import Result
from shom_model.problem.instance import Instance
from shom_model.problem.symbols import listing
from shom_model.problem.values import as_point, strict_signs
from shom_model.subproblem import face
from shom_model.subproblem.newton import sphere_of
from shom_model.surrogates.anchors import NormPower
from shom_model.surrogates.exact import ExactPart, exact_part
from shom_model.surrogates.metric import Metric
from shom_model.surrogates.polynomial import zero_quadratic
from shom_model.surrogates.scales import Scales, known_lengths
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats

_SPREADS = (0.0, 1e-2, 0.3, 1e-2, 1.0, 1.0, 3.0, 30.0, 1e3, 1e6, 1e9, 1e12, 1e16)
"""How far, in each variable's own length, the successive tries start from the user's point."""
_IN_PLAIN_UNITS = (3, 5)
"""The tries that do without those lengths, in case the constraints gave misleading ones."""
_FAR = 1e3
_MOST_ROWS_TO_SIFT = 30


def start_point(instance: Instance, x0: Any, what: str = "x0") -> Floats:
    """What is left out is 0. A symbol made positive or negative starts at ±1, since 0 is often its pole."""
    signs = strict_signs(instance.layout)
    rest = signs * np.minimum(1, np.where(signs > 0, instance.upper, -instance.lower).clip(0) / 2)
    return as_point(
        instance.layout, x0.x if isinstance(x0, Result) else {} if x0 is None else x0, what, rest + 0.0
    )


class Projector:
    """Finds a feasible point near a given one. Past the `deadline` it tries no further starts."""

    def __init__(self, instance: Instance, exact: ExactPart | None = None, deadline: float = np.inf) -> None:
        self.instance, self.deadline = instance, deadline
        self.exact = exact or exact_part(instance, with_penalty=False)
        self.sphere = sphere_of(self.exact)

    @property
    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline

    @cached_property
    def _solver(self) -> Any:
        from shom_model.subproblem.interior import IpoptSolver

        return IpoptSolver(self.exact, {}, self.deadline)

    def violated(self, x: Floats) -> np.ndarray:
        rows, count = self.instance.constraints.at(x), len(self.instance.constraints)
        margin = 1e-13 * rows.magnitudes
        with np.errstate(invalid="ignore"):
            above = rows.values >= self.exact.row_lower[:count] - margin
            return ~(above & (rows.values <= self.exact.row_upper[:count] + margin) & np.isfinite(margin))

    def nearest(self, x: Floats, lengths: Floats) -> Floats | None:
        x = np.clip(x, self.instance.lower, self.instance.upper)
        if not self.violated(x).any():
            return x
        if self.sphere is not None:
            return self.sphere.nearest(x) if (x != self.sphere.centre).any() else None
        curvatures = lengths**-2.0
        distance = NormPower(x[None], np.ones(1), 2, Metric(curvatures))
        scales = Scales(1.0, np.zeros(0), 0 * x, curvatures)
        self._solver.sides = face.UNKNOWN
        solution = self._solver.solve(Surrogate(zero_quadratic(x), (distance,), self.exact, scales), x, False)
        return None if solution.failure else solution.x

    def candidates(self, x0: Floats, seed: int, tries: int | None = None) -> Iterator[Floats]:
        """Feasible points, the nearest to x0 first. The later ones also stand off the bounds."""
        lower, upper = self.instance.lower, self.instance.upper
        x0 = np.clip(x0, lower, upper)
        own_lengths = np.nan_to_num(known_lengths(self.instance, x0), nan=1.0)
        generator = np.random.default_rng(seed)
        for k, spread in enumerate(_SPREADS[:tries]):
            lengths = 1 + np.abs(x0) if k in _IN_PLAIN_UNITS else own_lengths
            steps = np.minimum(spread * lengths, (upper - lower) / 8) * generator.normal(size=len(x0))
            steps = np.abs(steps) if spread == 0.3 or spread >= _FAR else steps  # many formulas want x > 0
            x = np.where((x0 + steps < lower) | (x0 + steps > upper), x0 - steps, x0 + steps)
            found = self.nearest(x, lengths + np.abs(steps) * (spread >= _FAR))
            if found is not None and spread >= _FAR:  # that was feasible only on the far scale
                found = self.nearest(found, lengths + np.abs(found))
            if found is not None:
                yield found
            if self.is_late:
                return

    def conflict(self, x0: Floats, seed: int) -> str:
        """The constraints that cannot hold together: each is dropped for good if the rest still conflict."""
        rows, exact = self.instance.declaration.constraints.rows, self.exact
        suspects = list(range(len(rows)))

        def has_point(dropped: int | None, with_bounds: bool = True) -> bool:
            gone = [k for k in range(len(rows)) if k not in suspects or k == dropped]
            lower, upper, instance = exact.row_lower.copy(), exact.row_upper.copy(), self.instance
            lower[gone], upper[gone] = -np.inf, np.inf
            relaxed = replace(exact, row_lower=lower, row_upper=upper)
            if not with_bounds:
                free = np.full(instance.size, np.inf)
                instance = replace(
                    instance, declaration=replace(instance.declaration, lower=-free, upper=free)
                )
                relaxed = replace(
                    relaxed,
                    lower=np.append(-free, exact.lower[instance.size :]),
                    upper=np.full(len(exact.upper), np.inf),
                )
            return (
                next(Projector(instance, relaxed, self.deadline).candidates(x0, seed, tries=4), None)
                is not None
            )

        if len(rows) > _MOST_ROWS_TO_SIFT:
            broken = self.violated(np.clip(x0, self.instance.lower, self.instance.upper))
            names = listing(rows[k] for k in np.flatnonzero(broken))
            return f"the {len(rows)} constraints, of which the start breaks {names}"
        for k in range(len(rows)):
            if len(suspects) > 1 and not has_point(k):
                suspects.remove(k)
        culprits = [str(rows[k]) for k in suspects]
        bounded = np.isfinite(self.instance.lower) | np.isfinite(self.instance.upper)
        if bounded.any() and has_point(None, with_bounds=False):
            culprits.append("the bounds")
        return " and ".join(culprits)

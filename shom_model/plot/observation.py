"""A run, recorded step by step in the quantities that the theory speaks of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shom_model.caching import cached_property
from shom_model.method.result import Result
from shom_model.method.solve import steps
from shom_model.method.step import Step, surrogate_of
from shom_model.problem.points import as_point
from shom_model.problem.problem import Problem, instance_of
from shom_model.surrogates.surrogate import Surrogate
from shom_model.symbolic.evaluation.numeric import Floats, Integers

KEPT_SURROGATES = 60
"""Those of the first steps, for the animation."""
_NOISE = 1e-9
"""A distance below this share of the points' size is the subproblem solver's error, not the method's."""
_FLOOR = 1e-6
"""That error can be this large where the optimum is not isolated, as in softmax regression."""


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """A run as `observe` recorded it. Entry k of each array belongs to step k."""

    problem: Problem
    result: Result
    order: int
    optimum: Floats
    """The point that distances and gaps are measured from."""
    starts: Floats
    """Where each step began: the iterate before, unless adaptive constants rejected that one."""
    iterates: Floats
    """Where each step ended."""
    objective: Floats
    """At the step's end."""
    surrogate_at_end: Floats
    """G_k(x_{k+1}): the subproblem's objective at its solution."""
    surrogate_at_start: Floats
    """G_k(x_k): the same at the step's start."""
    _anchors: list[tuple[Integers, Floats]] = field(repr=False)
    """For each step: the steps at whose starts there are anchors, and their shares of the mean."""
    _surrogates: list[Surrogate] = field(repr=False)
    _sweep: int = field(repr=False)
    _drawn_share: float | None = field(repr=False)
    """τ/N, if the terms are drawn uniformly."""

    def anchors(self, step: int = -1) -> tuple[Floats, Floats]:
        """The distinct anchors in a step, and the share of the terms at each."""
        owners, shares = self._anchors[step]
        return self.starts[owners], shares

    @cached_property
    def _sign(self) -> float:
        return instance_of(self.problem).sign

    def _mean_over_anchors(self, values: Floats) -> Floats:
        return np.array([shares @ values[owners] for owners, shares in self._anchors])

    @cached_property
    def lyapunov_values(self) -> Floats:
        """Φ_k: the mean over terms of the objective's gap at the anchor, to the power (p + 1)/2."""
        values = np.array([self.problem.value(x) for x in self.starts])
        gaps = np.maximum(self._sign * (values - self.problem.value(self.optimum)), 0)
        return self._mean_over_anchors(gaps ** ((self.order + 1) / 2))

    @cached_property
    def lyapunov_distances(self) -> Floats:
        """W_k: the mean over terms of the anchor's distance from the optimum, to the power p + 1."""
        return self._mean_over_anchors(np.linalg.norm(self.starts - self.optimum, axis=1) ** (self.order + 1))

    @cached_property
    def descends(self) -> bool:
        """Whether F(x_{k+1}) ≤ G_k(x_{k+1}) ≤ G_k(x_k) ≤ G_{k−1}(x_k) held throughout, up to rounding."""
        low, middle, high = (
            self._sign * v for v in (self.objective, self.surrogate_at_end, self.surrogate_at_start)
        )
        slack = 1e-11 * (np.abs(middle) + abs(high[0] - low.min()))
        links = (low <= middle + slack, middle <= high + slack, high[1:] <= (middle + slack)[:-1])
        return all(link.all() for link in links)

    @cached_property
    def errors(self) -> Floats:
        """The distance from the optimum once an epoch, at the points that were kept, down to the noise."""
        points = np.vstack([self.starts, self.iterates[-1]])
        points = points[np.append(True, np.diff(points, axis=0).any(axis=1))][:: self._sweep]
        errors = np.linalg.norm(points - self.optimum, axis=1)
        size = max(errors[0], float(np.linalg.norm(self.optimum)))
        is_noise = errors <= _NOISE * size
        if len(errors) > 2:  # a fast run that slows down this close has met the optimum's own error
            earlier, before, after = errors[:-2], errors[1:-1], errors[2:]
            is_noise[2:] |= (
                (after < _FLOOR * size) & (before < 0.01 * earlier) & (after * earlier > before**2)
            )
        return errors[: np.argmax(is_noise) if is_noise.any() else None]

    @cached_property
    def local_order(self) -> float:
        """The r of e_{k+1} ≈ C e_kʳ in the last of `errors`: 1 is linear. NaN if there are under three."""
        logs = np.log(self.errors)
        gains = -np.diff(logs)
        # A superlinear run gains more digits with each step, and shows its order only at the very end.
        is_fast = len(gains) and gains[-1] >= max(*gains, np.log(10)) and (np.diff(gains[-3:]) > 0).all()
        if self._sweep == 1:  # under sampling, single ratios are too noisy; in a slow run they are too
            logs = logs[-3:] if is_fast else logs[-max(3, len(logs) // 3) :]
        if len(logs) < 3 or not np.ptp(logs[:-1]):
            return np.nan
        return float(np.polyfit(logs[:-1], logs[1:], 1)[0])

    def __repr__(self) -> str:
        chain = "held" if self.descends else "was broken"
        order = f"{self.local_order:.2f}" if np.isfinite(self.local_order) else "not measurable"
        return (
            f"<Observation: {len(self.iterates)} steps at order {self.order}, {self.result.status}; "
            f"the descent chain {chain}; local order {order}>"
        )


def _polished(problem: Problem, last: Step, options: dict[str, Any]) -> Floats:
    """The optimum to more digits than the run has, or its last iterates would show no error."""
    is_proximal = options.get("surrogate") == "proximal"
    chosen: dict[str, Any] = {"surrogate": "proximal", "order": 1} if is_proximal else {}
    sums = [part.terms for part in instance_of(problem).parts if part.use.row is None or not is_proximal]
    if not any(terms.distributed for terms in sums):
        chosen["batch_size"] = max(terms.count for terms in sums)
    *_, end = steps(problem, last.result(), tol=1e-13, max_epochs=100, progress=False, **chosen)
    return end.result().x


def observe(problem: Problem, x0: Any = None, *, optimum: Any = None, **options: Any) -> Observation:
    """Run the method as `solve` does, and record every step, at the cost of a pass over the data each.

    `optimum` is the point to measure from. By default a second, more accurate run finds it.
    Of several sums, the anchors are those of the objective's first.
    """
    instance = instance_of(problem).parts[0]
    known = None if optimum is None else as_point(instance.layout, optimum, "optimum")
    owners = np.zeros(instance.terms.count, dtype=np.intp)
    starts, iterates, values, anchors, surrogates, sizes = [], [], [], [], [], []
    for k, step in enumerate(steps(problem, x0, **options)):
        surrogate = surrogate_of(step)
        start = surrogate.polynomial.centre
        owners[step.batch] = k
        shares = np.bincount(owners, instance.terms.shares).astype(float)
        anchors.append((np.flatnonzero(shares), shares[shares > 0]))
        starts.append(start)
        iterates.append(step.x)
        values.append((problem.value(step.x), step.surrogate_value, instance.sign * surrogate.value(start)))
        surrogates += [surrogate] * (k < KEPT_SURROGATES)
        sizes += [len(step.batch)] * bool(len(step.batch))
    objective, at_end, at_start = np.transpose(values)
    return Observation(
        problem,
        step.result(),
        options.get("order", 2),
        _polished(problem, step, options) if known is None else known,
        np.array(starts),
        np.array(iterates),
        objective,
        at_end,
        at_start,
        anchors,
        surrogates,
        int(np.ceil(instance.terms.count / np.median(sizes))),
        min(sizes) / instance.terms.count if options.get("sampling") == "uniform" else None,
    )

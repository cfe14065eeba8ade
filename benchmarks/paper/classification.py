"""Logistic regression: the orders against SAGA (the paper's figure 1 and table 1), and τ (its figure 2)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

import shom_model as shom
from benchmarks.cases import Logistic
from benchmarks.paper import rivals
from benchmarks.paper.traces import Goal, Limits, Runner, Trace, fingerprint
from benchmarks.paper.variants import (
    DEFAULT,
    PAPER,
    VARIANTS,
    logistic_constant,
    options_of,
    shom_points,
)

GAP = 1e-10
ORDERS = (1, 2, 3)
BATCH_SIZE = 300
EPOCHS = 150


class Classification:
    """The runs on one data set, each from x = 0."""

    def __init__(self, case: Logistic, run: Runner, seconds: float) -> None:
        self.case, self.run, self.limits = case, run, Limits(EPOCHS, seconds)
        self.problem, self.norms, optimum = case.problem(), rivals.row_norms(case), case.optimum
        data = fingerprint(case.features, case.labels, case.strength)
        self.goal = Goal(lambda x: case.value(x) - optimum, GAP, data)

    def _shom(self, variant: str, order: int, limits: Limits, as_printed: bool = False, **more: int) -> Trace:
        constant = logistic_constant(self.norms, order, as_printed)
        options = {**options_of(variant, constant), "order": order, "batch_size": BATCH_SIZE, **more}
        return self.run(options, partial(shom_points, self.problem, None, **options), self.goal, limits)

    def orders(self) -> dict[str, dict[int, Trace]]:
        return {v: {order: self._shom(v, order, self.limits) for order in ORDERS} for v in VARIANTS}

    def printed_third_order(self) -> Trace:
        return self._shom(PAPER, 3, self.limits._replace(epochs=10), as_printed=True)

    def sagas(self) -> dict[str, Trace]:
        short, long = rivals.saga_steps(self.case, BATCH_SIZE)
        methods = {
            "minibatch SAGA, short step": partial(rivals.minibatch_saga, self.case, BATCH_SIZE, short),
            "minibatch SAGA, long step": partial(rivals.minibatch_saga, self.case, BATCH_SIZE, long),
            "scikit-learn's SAGA": partial(rivals.scikit_learn_saga, self.case, EPOCHS),
        }
        return {name: self.run(name, method, self.goal, self.limits) for name, method in methods.items()}

    def batches(self, sizes: Sequence[int], seeds: int) -> dict[tuple[int, str], dict[int, list[Trace]]]:
        """By order and variant, then by τ. The default depends on the seed, so it gets several."""

        def traces(order: int, variant: str, size: int) -> list[Trace]:
            count, epochs = (seeds, 30) if variant == DEFAULT else (1, 10)
            limits = self.limits._replace(epochs=epochs)
            return [self._shom(variant, order, limits, batch_size=size, seed=seed) for seed in range(count)]

        return {(p, v): {size: traces(p, v, size) for size in sizes} for p in (2, 3) for v in VARIANTS}

    def constants(self, order: int) -> tuple[float, float]:
        """The paper's M, and the largest certified one."""
        certified = np.max(shom.lipschitz(self.problem, order).per_term)
        return logistic_constant(self.norms, order), float(certified)

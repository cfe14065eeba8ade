"""A box around the points that satisfy some constraints, by forward-backward propagation on their graph.

Each input and node has an interval that holds its value at every feasible point where it has one. A forward
pass encloses each node from its arguments; a backward pass narrows the arguments to what can give the node.
Like nodes of one depth are treated as one array.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb

from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.ball_graph import BallGraph, enclosures
from shom_model.intervals.interval import EVERYTHING, Interval, choose
from shom_model.intervals.narrowing import image, narrowed
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.graph import Linear, Operation
from shom_model.symbolic.evaluation.numeric import Floats

_LEAST_ROUNDS, _MOST_ROUNDS = 2, 20
_WORK = 200_000
"""Between those limits, the rounds together visit about this many weights."""
_PROGRESS = 1e-3
"""Another round follows if an end has moved by this share of its interval."""
_ONE = -1
"""The position of the number 1, of which constants are multiples."""


class _Sums:
    """Linear combinations, added up in pairs. The way back down that tree subtracts no summand from a total
    that holds it, so a small summand is not lost beside a large one."""

    def __init__(self, sums: Sequence[Linear]) -> None:
        self.rows = rows = np.repeat(np.arange(len(sums)), [len(value.weights) + 1 for value in sums])
        self.positions = np.array([k for value in sums for k in (*value.weights, _ONE)])
        self.weights = enclosures(w for value in sums for w in (*value.weights.values(), arb(value.constant)))
        self.levels: list[tuple[Any, Any]] = []
        """At each height: which entries begin a pair, and each one's partner, or −1."""
        while len(rows) > len(sums):
            leads = (np.arange(len(rows)) - np.searchsorted(rows, rows)) % 2 == 0
            partners, second = np.full(len(rows), -1), np.flatnonzero(~leads)
            partners[second], partners[second - 1] = second - 1, second
            self.levels.append((leads, partners))
            rows = rows[leads]

    def _climb(self, values: Floats) -> tuple[Interval, list[Interval]]:
        terms, others = self.weights * Interval(values[:, self.positions]), []
        for leads, partners in self.levels:
            others.append(Interval(np.where(partners < 0, 0.0, terms.ends[:, partners])))
            terms = Interval(terms.ends[:, leads]) + Interval(others[-1].ends[:, leads])
        return terms, others

    def enclose(self, values: Floats) -> Interval:
        return self._climb(values)[0]

    def impose(self, wanted: Interval, active: Any, values: Floats, defined: Any) -> None:
        """Narrow `values` by the `active` sums, which have a value in `wanted` at every feasible point."""
        for (leads, _), others in zip(self.levels[::-1], self._climb(values)[1][::-1], strict=True):
            wanted = Interval(wanted.ends[:, np.cumsum(leads) - 1]) - others
        used = active[self.rows] & ~self.weights.contains(0)
        low, high = (wanted / self.weights).ends[:, used]
        np.fmax.at(values[0], self.positions[used], low)
        np.fmin.at(values[1], self.positions[used], high)
        defined[self.positions[used]] = True


class _Layer:
    """Nodes of one kind and depth."""

    def __init__(self, graph: BallGraph, operation: Operation, positions: list[int]) -> None:
        self.operation, self.positions = operation, np.array(positions)
        nodes = [graph.nodes[k - graph.input_count] for k in positions]
        self.arguments = list(map(_Sums, zip(*(node.arguments for node in nodes), strict=True)))

    def forward(self, values: Floats) -> None:
        found = image(self.operation, [sums.enclose(values) for sums in self.arguments])
        values[:, self.positions] = found.meet(Interval(values[:, self.positions])).ends

    def backward(self, values: Floats, defined: Any) -> None:
        active = defined[self.positions]
        wanted = choose(active, Interval(values[:, self.positions]), EVERYTHING)
        arguments = [sums.enclose(values) for sums in self.arguments]
        needed = [active] * len(arguments)
        if self.operation[0] is Branch:  # a piece says nothing about the points where the other applies
            condition, above, otherwise = arguments
            needed[1] = active & ((condition.low > 0) | ~otherwise.overlaps(wanted))
            needed[2] = active & ((condition.high <= 0) | ~above.overlaps(wanted))
        ranges = narrowed(self.operation, arguments, wanted)
        for sums, found, is_needed in zip(self.arguments, ranges, needed, strict=True):
            sums.impose(found, is_needed, values, defined)


def _layers(graph: BallGraph, outputs: Sequence[Linear]) -> list[_Layer]:
    """In the order of evaluation. A node of an unknown operation is in none, so it keeps the whole line."""
    depths: dict[int, int] = {}
    kinds: dict[tuple[int, Operation], list[int]] = {}
    for position in graph.needed(outputs):
        node = graph.nodes[position - graph.input_count]
        if node.operation[0] in INTERVALS:
            depths[position] = 1 + max(depths.get(k, 0) for value in node.arguments for k in value.weights)
            kinds.setdefault((depths[position], node.operation), []).append(position)
    return [_Layer(graph, kind[1], kinds[kind]) for kind in sorted(kinds, key=lambda kind: kind[0])]


def _has_progressed(before: Floats, after: Floats) -> bool:
    width = after[1] - after[0]
    return bool((np.abs(after - before) > _PROGRESS * np.where(np.isinf(width), np.abs(after), width)).any())


@np.errstate(all="ignore")
def tightened(graph: BallGraph, outputs: Sequence[Linear], limits: Interval, box: Interval) -> Interval:
    """A part of `box` that holds all its points at which each output has a value within its `limits`.

    If there turns out to be no such point, the last box before that was known.
    """
    if not outputs:
        return box
    size, rows, layers = graph.input_count, _Sums(outputs), _layers(graph, outputs)
    values = np.hstack([box.ends, np.repeat(EVERYTHING.ends, len(graph.nodes), axis=1), np.ones((2, 1))])
    defined = np.zeros(values.shape[1], dtype=bool)  # known to have a value at every feasible point
    weight_count = len(rows.rows) + sum(len(sums.rows) for layer in layers for sums in layer.arguments)
    for _ in range(min(max(_WORK // weight_count, _LEAST_ROUNDS), _MOST_ROUNDS)):
        before = values[:, :size].copy()
        for layer in layers:
            layer.forward(values)
        rows.impose(limits, np.ones(len(outputs), dtype=bool), values, defined)
        for layer in reversed(layers):
            layer.backward(values, defined)
        if (values[0] > values[1]).any():
            return Interval(before)
        if not _has_progressed(before, values[:, :size]):
            break
    return Interval(values[:, :size] + 0.0)

"""A graph's nodes in the order of evaluation: by depth into levels, and each level by kind into layers.

On a small graph the time goes into calls, not arithmetic, so all the arguments of a level come from one
sparse product. The values are the inputs, the sources' and then the nodes', in this order. The arguments are
numbered alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.symbolic.evaluation.graph import FROM_SOURCE, Graph, Linear, outer_of
from shom_model.symbolic.evaluation.numeric import Floats, Integers, numpy_function
from shom_model.symbolic.evaluation.sources import Source
from shom_model.symbolic.outer import Index, Outer


@dataclass(frozen=True)
class Layer:
    """Nodes of one kind and depth, which are evaluated as one array."""

    outer: Outer
    function: Callable[..., Floats]
    place: slice
    """Among the values."""
    arguments: list[slice]
    """Where argument j of each node stands among all arguments."""


@dataclass(frozen=True)
class Level:
    """Nodes of one depth. Their arguments are `matrix @ earlier values + offset`."""

    layers: list[Layer]
    place: slice
    arguments: slice
    matrix: sparse.csr_array
    offset: Floats

    @cached_property
    def transpose(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def gather(self) -> sparse.csr_array:
        """Adds up, for each node, the arguments that it has a slope in. A branch's condition is none."""
        sloped = [(layer, j) for layer in self.layers for (j,) in layer.outer.derivatives(1)]
        rows = _numbers([layer.place for layer, _ in sloped]) - self.place.start
        columns = _numbers([layer.arguments[j] for layer, j in sloped]) - self.arguments.start
        order, shape = np.argsort(rows, kind="stable"), (self.place.stop - self.place.start, len(self.offset))
        starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
        return sparse.csr_array((np.ones(len(rows)), columns[order], starts), shape=shape)


def _numbers(spans: Sequence[slice]) -> Integers:
    return np.concatenate([np.zeros(0, np.intp), *(np.arange(span.start, span.stop) for span in spans)])


def stack(rows: Sequence[Linear], places: dict[int, int], width: int) -> tuple[sparse.csr_array, Floats]:
    """Linear combinations as a matrix over the values, and their constants."""
    columns = [places.get(k, k) for row in rows for k in row.weights]
    weights = [weight for row in rows for weight in row.weights.values()]
    starts = np.cumsum([0, *(len(row.weights) for row in rows)])
    parts = (np.array(weights, dtype=float), np.array(columns, dtype=np.intp), starts)
    matrix = sparse.csr_array(parts, shape=(len(rows), width))
    matrix.sort_indices()  # SciPy would do it later, in place, while another thread reads the matrix
    return matrix, np.array([row.constant for row in rows])


def arrange(
    graph: Graph, outputs: Sequence[Linear]
) -> tuple[dict[Source, slice], list[Level], dict[int, int]]:
    """The sources and the levels that the outputs need, and the place of each node among the values."""
    size, depths = graph.input_count, dict[int, int]()
    groups: dict[int, dict[tuple[Any, int], list[int]]] = {}
    needed = graph.needed(outputs)
    for position in needed:
        node = graph.nodes[position - size]
        if node.operation is FROM_SOURCE:
            continue
        depth = depths[position] = 1 + max(depths.get(k, 0) for v in node.arguments for k in v.weights)
        groups.setdefault(depth, {}).setdefault((node.operation, len(node.arguments)), []).append(position)
    levels, places, first = [], dict[int, int](), 0
    sources, wanted = {}, set(needed if graph.sources else ())
    for source, own in graph.sources.items():
        if not wanted.isdisjoint(own):
            sources[source] = place = slice(size + len(places), size + len(places) + len(own))
            places.update(zip(own, range(place.start, place.stop), strict=True))
    for depth in sorted(groups):
        start, layers, rows = size + len(places), [], list[Linear]()
        for (operation, arity), positions in groups[depth].items():
            count, place = len(positions), slice(size + len(places), size + len(places) + len(positions))
            spans = [slice(k, k + count) for k in (first + len(rows) + j * count for j in range(arity))]
            function = numpy_function(operation[0], operation[1], arity)
            layers.append(Layer(outer_of(operation, arity), function, place, spans))
            rows += [graph.nodes[k - size].arguments[j] for j in range(arity) for k in positions]
            places.update(zip(positions, range(place.start, place.stop), strict=True))
        place, arguments = slice(start, size + len(places)), slice(first, first + len(rows))
        levels.append(Level(layers, place, arguments, *stack(rows, places, start)))
        first = arguments.stop
    return sources, levels, places


class PartialsLayout:
    """All nodes' first and second partial derivatives as one array: one for each argument, then each pair."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.spans: list[dict[Index, slice]] = []
        """For each layer, where each of its derivatives stands."""
        owners = [layer.place for layer in layers for _ in layer.arguments]
        self.argument_count = end = layers[-1].arguments[-1].stop if layers else 0
        left, right = [], []
        for layer in layers:
            spans = {index: layer.arguments[index[0]] for index in layer.outer.derivatives(1)}
            for j, k in layer.outer.derivatives(2):
                spans[j, k] = slice(end, end := end + layer.place.stop - layer.place.start)
                owners.append(layer.place)
                left.append(layer.arguments[j])
                right.append(layer.arguments[k])
            self.spans.append(spans)
        self.owners = _numbers(owners)
        """The node of each derivative, by its place among the values."""
        self.left, self.right = _numbers(left), _numbers(right)
        """The two arguments of each pair."""
        self.shares = np.where(self.left == self.right, 0.5, 1.0)
        """Of each pair in half of the Hessian, which is then added to its transpose."""

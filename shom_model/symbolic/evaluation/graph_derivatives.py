"""Values, Jacobians and Hessians of a graph's outputs, with like nodes evaluated as one array."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.symbolic.evaluation.either_storage import dense, ones_like, scale_rows, shareable, stacked
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.levels import PartialsLayout, arrange, stack
from shom_model.symbolic.evaluation.numeric import STEEP, Floats
from shom_model.symbolic.evaluation.sources import Source, SourcePoint

_DENSE_ENTRIES = 50_000
"""Below this many entries in the Jacobian of all nodes and outputs, dense arrays beat sparse ones."""


class Functions:
    """Outputs of a graph as a vector function of its inputs. Derivatives are dense if small, else CSR."""

    def __init__(self, graph: Graph, outputs: Sequence[Linear]) -> None:
        self.graph, self.outputs = graph, list(outputs)
        self.size = graph.input_count
        self.source_places, self.levels, self.places = arrange(graph, outputs)
        self.sources = {source: source for source in self.source_places}
        """What evaluates each source of the graph: itself, or a stand-in."""
        self.layers = [layer for level in self.levels for layer in level.layers]
        self.width = self.size + len(self.places)
        self.matrix, self.offset = stack(outputs, self.places, self.width)
        self.is_quadratic = (
            len(self.levels) <= 1
            and not self.sources
            and not any(
                layer.outer.derivatives(3) or not layer.outer.expression.is_polynomial()
                for layer in self.layers
            )
        )
        self.is_dense = (self.width + len(outputs)) * self.size <= _DENSE_ENTRIES
        self._is_constant = not self.matrix.nnz
        self._last: tuple[bytes, Evaluation] | None = None

    def __len__(self) -> int:
        return len(self.outputs)

    def with_sources(self, stand_ins: Mapping[Any, Source]) -> "Functions":
        other = copy.copy(self)
        other.sources, other._last = {key: stand_ins.get(key, own) for key, own in self.sources.items()}, None
        return other

    def at(self, x: Floats) -> "Evaluation":
        last = self._last  # solvers ask for a value and its derivatives in separate calls
        if last is None or not (self._is_constant or last[0] == x.tobytes()):
            self._last = last = x.tobytes(), Evaluation(self, np.zeros(self.size) if self._is_constant else x)
        return last[1]

    @cached_property
    def identity(self) -> Any:
        return np.eye(self.size) if self.is_dense else sparse.eye_array(self.size, format="csr")

    @cached_property
    def are_sources(self) -> bool:
        """Whether the outputs are just the sources' values, in order, as for `each` alone."""
        own = np.arange(self.size, self.width)
        is_selection = np.array_equal(self.matrix.indices, own) and (self.matrix.data == 1).all()
        return bool(
            is_selection
            and not self.levels
            and 0 < len(own) == len(self)
            and (np.diff(self.matrix.indptr) == 1).all()
        )

    @cached_property
    def transpose(self) -> sparse.csc_array:
        return self.matrix.T

    @cached_property
    def absolute_matrix(self) -> sparse.csr_array:
        return abs(self.matrix)

    @cached_property
    def partials_layout(self) -> PartialsLayout:
        return PartialsLayout(self.layers)

    @cached_property
    def hessian_entry_bound(self) -> float:
        """At most this many second derivatives are nonzero, going by the variables under each node."""
        layout, reached = self.partials_layout, np.ones(self.width)
        counts, own = np.zeros(layout.argument_count), 0
        for source, place in self.source_places.items():
            if not source.is_sparse:
                return self.size**2
            reached[place] = (source.structure.jacobian != 0).sum(axis=1)
            own += source.structure.curvature.nnz
        for level in self.levels:
            counts[level.arguments] = (ones_like(level.matrix) @ reached[: level.place.start]).clip(
                0, self.size
            )
            reached[level.place] = level.gather @ counts[level.arguments]
        return min(own + float(counts[layout.left] @ counts[layout.right]), self.size**2)

    @cached_property
    def constant_hessian(self) -> Any:
        """That of the one output, if it is quadratic."""
        return shareable(Evaluation(self, np.zeros(self.size)).chain_hessian(np.ones(1)))

    @cached_property
    def separable_quadratic(self) -> tuple[Floats, Floats] | None:
        """The gradient at 0 and the Hessian's diagonal, if there is no more to it: a ridge or a sphere."""
        if not self.is_quadratic or len(self) != 1:
            return None
        diagonal = self.constant_hessian.diagonal()
        if (self.constant_hessian != 0).sum() > np.count_nonzero(diagonal):
            return None
        return Evaluation(self, np.zeros(self.size)).adjoints(np.ones(1))[: self.size], diagonal


class Evaluation:
    """The functions at one point. Each quantity is computed when first asked for."""

    def __init__(self, functions: Functions, x: Floats) -> None:
        self.functions, levels = functions, functions.levels
        self.nodes = nodes = np.empty(functions.width)
        self._arguments = arguments = np.empty(levels[-1].arguments.stop if levels else 0)
        nodes[: functions.size] = x
        self._sources: list[tuple[slice, SourcePoint]] = []
        with np.errstate(all="ignore"):
            for key, source in functions.sources.items():
                place, point = functions.source_places[key], self._point(source, x)
                self._sources.append((place, point))
                nodes[place] = point.values
            for level in levels:
                arguments[level.arguments] = level.matrix @ nodes[: level.place.start] + level.offset
                for layer in level.layers:
                    nodes[layer.place] = layer.function(*[arguments[span] for span in layer.arguments])
            self.values: Floats = functions.matrix @ nodes + functions.offset

    def _point(self, source: Source, x: Floats) -> SourcePoint:
        return source.at(x[: source.variable_count])

    def _weights(self, matrix: Any) -> Any:
        return matrix

    def _fitted(self, matrix: Any, height: int) -> Any:
        """A source's matrix in the storage used here, and with zeros for the inputs after its own."""
        shape = height, self.functions.size
        if self.functions.is_dense:
            return np.pad(dense(matrix), [(0, a - b) for a, b in zip(shape, matrix.shape, strict=True)])
        if matrix.shape == shape and isinstance(matrix, sparse.csr_array):
            return matrix
        matrix = sparse.csr_array(matrix)
        starts = np.pad(matrix.indptr, (0, height - matrix.shape[0]), mode="edge")
        return sparse.csr_array((matrix.data, matrix.indices, starts), shape=shape)

    def _pulled(self, adjoints: Floats) -> Iterator[tuple[SourcePoint, Floats]]:
        return ((point, adjoints[place]) for place, point in self._sources if adjoints[place].any())

    @cached_property
    def magnitudes(self) -> Floats:
        """The size of the summands of each value: what its rounding error is proportional to."""
        sizes = np.abs(self.nodes)
        for place, point in self._sources:
            sizes[place] = point.magnitudes
        return self.functions.absolute_matrix @ sizes + np.abs(self.functions.offset)

    @cached_property
    def _partials(self) -> Floats:
        """In the order of `PartialsLayout`."""
        layout = self.functions.partials_layout
        partials = np.zeros(len(layout.owners))
        for layer, spans in zip(self.functions.layers, layout.spans, strict=True):
            found = layer.outer.evaluate(2, [self._arguments[span] for span in layer.arguments], ())
            for index, span in spans.items():
                partials[span] = found[index]
        # An undefined node spoils the values that use it; in a branch not taken it must spoil nothing.
        defined = np.isfinite(self.nodes)[layout.owners]
        return np.where(defined, np.minimum(np.maximum(partials, -STEEP), STEEP), 0)

    def adjoints(self, multipliers: Floats) -> Floats:
        """The derivative of Σ multiplier · output with respect to every input and node."""
        adjoints = self._weights(self.functions.transpose) @ multipliers
        for level in reversed(self.functions.levels):
            owners = self.functions.partials_layout.owners[level.arguments]
            pulled = adjoints[owners] * self._partials[level.arguments]
            adjoints[: level.place.start] += self._weights(level.transpose) @ pulled
        return adjoints

    @property
    def _source_jacobians(self) -> list[Any]:
        return [self._fitted(point.jacobian, len(point.values)) for _, point in self._sources]

    @cached_property
    def _forward(self) -> tuple[list[Any], Any]:
        """The Jacobian of each level's arguments, and that of all values."""
        jacobian, inner = self.functions.identity, []
        with np.errstate(all="ignore"):
            jacobian = stacked([jacobian, *self._source_jacobians])
            for level in self.functions.levels:
                inner.append(self._weights(level.matrix) @ jacobian)
                nodes = level.gather @ scale_rows(inner[-1], self._partials[level.arguments])
                jacobian = stacked([jacobian, nodes])
        return inner, jacobian

    @cached_property
    def jacobian(self) -> Any:
        if len(self.functions) == 1:
            return self.gradient(np.ones(1))[None]
        if self.functions.are_sources:
            return shareable(stacked(self._source_jacobians))
        return shareable(self._weights(self.functions.matrix) @ self._forward[1])

    def gradient(self, multipliers: Floats) -> Floats:
        """The gradient of Σ multiplier · output."""
        if self.functions.separable_quadratic is not None:
            slope, diagonal = self.functions.separable_quadratic
            return multipliers[0] * (slope + diagonal * self.nodes[: len(slope)])
        return self._chain_gradient(multipliers)

    @np.errstate(all="ignore")
    def _chain_gradient(self, multipliers: Floats) -> Floats:
        adjoints = self.adjoints(multipliers)
        for point, pulls in self._pulled(adjoints):
            adjoints[: point.jacobian.shape[1]] += pulls @ point.jacobian
        return adjoints[: self.functions.size]

    def hessian(self, multipliers: Floats) -> Any:
        """The Hessian of Σ multiplier · output."""
        if self.functions.is_quadratic and len(multipliers) == 1:
            hessian = self.functions.constant_hessian
            return hessian if multipliers[0] == 1 else multipliers[0] * hessian
        return self.chain_hessian(multipliers)

    def chain_hessian(self, multipliers: Floats) -> Any:
        total = self._node_hessian(multipliers)
        if self._sources:
            with np.errstate(all="ignore"):
                for point, pulls in self._pulled(self.adjoints(multipliers)):
                    part = self._fitted(point.hessian(pulls), self.functions.size)
                    if part.size:  # that of a sparse matrix counts its entries
                        total = total + part if total.size else part
        return total

    def _node_hessian(self, multipliers: Floats) -> Any:
        layout, shape = self.functions.partials_layout, (self.functions.size,) * 2
        if not len(layout.left):
            return np.zeros(shape) if self.functions.is_dense else sparse.csr_array(shape)
        pairs, inner = slice(layout.argument_count, None), stacked(self._forward[0])
        with np.errstate(all="ignore"):
            weights = self.adjoints(multipliers)[layout.owners[pairs]] * self._partials[pairs] * layout.shares
            half = inner[layout.left].T @ scale_rows(inner[layout.right], weights)
            return half + half.T if self.functions.is_dense else (half + half.T).tocsr()

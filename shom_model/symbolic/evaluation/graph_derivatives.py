"""Values, Jacobians and Hessians of a graph's outputs, with like nodes evaluated as one array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.symbolic.evaluation.graph import Graph, Linear, outer_of
from shom_model.symbolic.evaluation.numeric import Floats, Integers
from shom_model.symbolic.outer import Index, Outer

_DENSE_ENTRIES = 6000
"""Below this many entries in the Jacobian of all nodes, dense arrays beat sparse ones' overhead."""
_STEEP = 1e100
"""Stands in for an infinite slope, so that its product with an exact zero is zero, as for ‖h‖³ at 0."""


@dataclass(frozen=True)
class _Layer:
    """Nodes of one kind and depth. Argument j of each is `matrices[j] @ earlier values + offsets[j]`."""

    outer: Outer
    place: slice
    matrices: list[sparse.csr_array]
    offsets: list[Floats]

    @cached_property
    def transposes(self) -> list[sparse.csc_array]:
        return [matrix.T for matrix in self.matrices]


def _stack(rows: Sequence[Linear], places: dict[int, int], width: int) -> tuple[sparse.csr_array, Floats]:
    columns = [places.get(k, k) for row in rows for k in row.weights]
    weights = [weight for row in rows for weight in row.weights.values()]
    starts = np.cumsum([0, *(len(row.weights) for row in rows)])
    parts = (np.array(weights, dtype=float), np.array(columns, dtype=np.intp), starts)
    return sparse.csr_array(parts, shape=(len(rows), width)), np.array([row.constant for row in rows])


def scale_rows(matrix: Any, factors: Any) -> Any:
    """diag(factors) @ matrix, for a dense or a CSR matrix."""
    if np.ndim(factors) == 0:
        return matrix * factors
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Functions:
    """Outputs of a graph as a vector function of its inputs. Derivatives are dense if small, else CSR."""

    def __init__(self, graph: Graph, outputs: Sequence[Linear]) -> None:
        self.graph, self.outputs = graph, list(outputs)
        self.size = graph.input_count
        depths: dict[int, int] = {}
        kinds: dict[tuple[Any, ...], list[int]] = {}
        for position in graph.needed(outputs):
            node = graph.nodes[position - self.size]
            depths[position] = 1 + max(depths.get(k, 0) for value in node.arguments for k in value.weights)
            kinds.setdefault((depths[position], node.operation, len(node.arguments)), []).append(position)
        self.places: dict[int, int] = {}
        """Where each node of the graph stands among the values, which are ordered by layer."""
        self.layers: list[_Layer] = []
        for (_, operation, arity), positions in sorted(kinds.items(), key=lambda item: item[0][0]):
            start = self.size + len(self.places)
            columns = zip(*(graph.nodes[k - self.size].arguments for k in positions), strict=True)
            matrices, offsets = zip(*(_stack(column, self.places, start) for column in columns), strict=True)
            place = slice(start, start + len(positions))
            self.layers.append(_Layer(outer_of(operation, arity), place, list(matrices), list(offsets)))
            self.places.update(zip(positions, range(place.start, place.stop), strict=True))
        self.width = self.size + len(self.places)
        self.matrix, self.offset = _stack(outputs, self.places, self.width)
        self.transpose = self.matrix.T
        self.is_quadratic = max(depths.values(), default=0) <= 1 and not any(
            layer.outer.derivatives(3) or not layer.outer.expression.is_polynomial() for layer in self.layers
        )
        self.is_dense = self.width * self.size <= _DENSE_ENTRIES
        self._last: tuple[bytes, Evaluation] | None = None

    def __len__(self) -> int:
        return len(self.outputs)

    def at(self, x: Floats) -> "Evaluation":
        last = self._last  # solvers ask for a value and its derivatives in separate calls
        if last is None or last[0] != x.tobytes():
            self._last = last = x.tobytes(), Evaluation(self, x)
        return last[1]

    @cached_property
    def constant_hessian(self) -> Any:
        """That of the one output, if it is quadratic."""
        return Evaluation(self, np.zeros(self.size)).chain_hessian(np.ones(1))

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
        self.functions = functions
        self.nodes = np.empty(functions.width)
        self.nodes[: functions.size] = x
        self._arguments = []
        with np.errstate(all="ignore"):
            for layer in functions.layers:
                earlier = self.nodes[: layer.place.start]
                t = [m @ earlier + c for m, c in zip(layer.matrices, layer.offsets, strict=True)]
                self._arguments.append(t)
                self.nodes[layer.place] = layer.outer.evaluate(0, t, ())[()]
            self.values: Floats = functions.matrix @ self.nodes + functions.offset

    def _weights(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix

    @cached_property
    def magnitudes(self) -> Floats:
        """The size of the summands of each value: what its rounding error is proportional to."""
        return abs(self.functions.matrix) @ np.abs(self.nodes) + np.abs(self.functions.offset)

    @cached_property
    def _partials(self) -> list[dict[Index, Floats]]:
        found = []
        for layer, t in zip(self.functions.layers, self._arguments, strict=True):
            partials = layer.outer.evaluate(2, t, ())
            defined = np.isfinite(partials.pop(()))
            if defined.all() and all(np.abs(values).max() < _STEEP for values in partials.values()):
                found.append(partials)
                continue
            # An undefined node spoils the values that use it; in a branch not taken it must spoil nothing.
            found.append({i: np.where(defined, np.clip(v, -_STEEP, _STEEP), 0) for i, v in partials.items()})
        return found

    def adjoints(self, multipliers: Floats) -> Floats:
        """The derivative of Σ multiplier · output with respect to every input and node."""
        adjoints = self._weights(self.functions.transpose) @ multipliers
        for layer, partials in zip(self.functions.layers[::-1], self._partials[::-1], strict=True):
            for j, transpose in enumerate(layer.transposes):
                if (j,) in partials:
                    pulled = adjoints[layer.place] * partials[(j,)]
                    adjoints[: layer.place.start] += self._weights(transpose) @ pulled
        return adjoints

    @cached_property
    def _forward(self) -> tuple[list[list[Any]], Any]:
        """The Jacobians of each layer's arguments, and that of the outputs."""
        size, is_dense = self.functions.size, self.functions.is_dense
        jacobian = np.eye(size) if is_dense else sparse.eye_array(size, format="csr")
        inner = []
        with np.errstate(all="ignore"):
            for layer, partials in zip(self.functions.layers, self._partials, strict=True):
                parts = [self._weights(matrix) @ jacobian for matrix in layer.matrices]
                rows = [scale_rows(part, partials[(j,)]) for j, part in enumerate(parts) if (j,) in partials]
                blocks = [jacobian, sum(rows[1:], rows[0])]
                jacobian = np.vstack(blocks) if is_dense else sparse.vstack(blocks, format="csr")
                inner.append(parts)
            return inner, self._weights(self.functions.matrix) @ jacobian

    @cached_property
    def jacobian(self) -> Any:
        return self.gradient(np.ones(1))[None] if len(self.functions) == 1 else self._forward[1]

    def gradient(self, multipliers: Floats) -> Floats:
        """The gradient of Σ multiplier · output."""
        if self.functions.separable_quadratic is not None:
            slope, diagonal = self.functions.separable_quadratic
            return multipliers[0] * (slope + diagonal * self.nodes[: len(slope)])
        with np.errstate(all="ignore"):
            return self.adjoints(multipliers)[: self.functions.size]

    def hessian(self, multipliers: Floats) -> Any:
        """The Hessian of Σ multiplier · output."""
        if self.functions.is_quadratic and len(multipliers) == 1:
            hessian = self.functions.constant_hessian
            return hessian if multipliers[0] == 1 else multipliers[0] * hessian
        return self.chain_hessian(multipliers)

    def chain_hessian(self, multipliers: Floats) -> Any:
        shape = (self.functions.size,) * 2
        total = np.zeros(shape) if self.functions.is_dense else sparse.csr_array(shape)
        with np.errstate(all="ignore"):
            adjoints = self.adjoints(multipliers)
            for layer, partials, parts in zip(
                self.functions.layers, self._partials, self._forward[0], strict=True
            ):
                for index, values in partials.items():
                    if len(index) == 2:
                        j, k = index
                        block = parts[j].T @ scale_rows(parts[k], adjoints[layer.place] * values)
                        total = total + (block if j == k else block + block.T)
        return total


class _Structure(Evaluation):
    """An evaluation whose derivatives are positive wherever the true ones can be nonzero."""

    def _weights(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)

    def gradient(self, multipliers: Floats) -> Floats:
        return self.adjoints(multipliers)[: self.functions.size]  # the shortcut would give the true one

    @cached_property
    def _partials(self) -> list[dict[Index, Floats]]:
        return [
            {i: np.ones(len(layer.offsets[0])) for k in (1, 2) for i in layer.outer.derivatives(k)}
            for layer in self.functions.layers
        ]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places where a derivative can be nonzero: IPOPT needs the same list at every point."""

    functions: Functions
    rows: Integers
    columns: Integers

    @classmethod
    def of_jacobian(cls, functions: Functions) -> "Pattern":
        return cls(
            functions, *sparse.coo_array(_Structure(functions, np.zeros(functions.size)).jacobian).nonzero()
        )

    @classmethod
    def of_hessian(cls, functions: Functions) -> "Pattern":
        """The lower triangle."""
        hessian = _Structure(functions, np.zeros(functions.size)).chain_hessian(np.ones(len(functions)))
        return cls(functions, *sparse.tril(sparse.coo_array(hessian)).nonzero())

    def entries(self, matrix: Any) -> Floats:
        return np.asarray(matrix[self.rows, self.columns]) if len(self.rows) else np.zeros(0)

    @cached_property
    def _constant_entries(self) -> Floats:
        return self.entries(self.functions.constant_hessian)

    def hessian_entries(self, x: Floats, multipliers: Floats) -> Floats:
        if not len(self.rows):
            return np.zeros(0)
        if self.functions.is_quadratic and len(multipliers) == 1:
            return multipliers[0] * self._constant_entries
        return self.entries(self.functions.at(x).hessian(multipliers))

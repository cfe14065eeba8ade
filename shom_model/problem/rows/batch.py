"""Some rows of the data as matrices, and the chain rule from φ's derivatives to those in x."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.caching import cached_property
from shom_model.problem.rows.stack import FormStack
from shom_model.symbolic.affine import Block
from shom_model.symbolic.evaluation.either_storage import dense, scale_rows, with_entries
from shom_model.symbolic.evaluation.numeric import NUMPY, Floats, Integers
from shom_model.symbolic.layout import Array, Gather
from shom_model.symbolic.outer import Index, Outer
from shom_model.symbolic.split import SplitTerm

Partials = Mapping[Index, Any]
"""Partial derivatives of φ, each with one number a row or one for all rows."""

_DENSE_PRODUCT_FROM = 0.04
"""The share of nonzeros from which BLAS on a dense copy beats a sparse product."""
_FEW_ROWS = 0.5
"""With less than this share of nonzero weights, it pays to copy their rows out before a product."""


@dataclass(frozen=True, eq=False)
class Design:
    """A linear form on each row: scale · (matrix @ x[support]) + offset. `matrix` is dense or CSR."""

    support: Any
    """A slice or an array of distinct positions in x."""
    matrix: Any
    scale: Any
    offset: Any

    def times(self, direction: Floats) -> Floats:
        return self.scale * (self.matrix @ direction[self.support])

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def squares(self) -> Any:
        """The transpose, with each entry squared."""
        return _entrywise(np.square, self.matrix).T

    def absolute(self) -> "Design":
        return Design(self.support, _entrywise(np.abs, self.matrix), np.abs(self.scale), np.abs(self.offset))

    def full_matrix(self, variable_count: int) -> sparse.csr_array:
        """The rows a_i, with their scale, over all the variables."""
        scaled = sparse.csr_array(scale_rows(self.matrix, self.scale))
        columns = np.arange(variable_count)[self.support][scaled.indices]
        return sparse.csr_array(
            (scaled.data, columns, scaled.indptr), shape=(scaled.shape[0], variable_count)
        )


def _entrywise(function: Any, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return function(matrix)
    return with_entries(matrix, function(matrix.data))


def block_matrix(block: Block, values: Mapping[Array, Any], count: int) -> Any:
    if block.source is None:
        return np.ones((count, len(block.variables)))
    source, columns = values[block.source], block.column_index
    if block.source.role == "parameter":
        return np.tile(source[columns], (count, 1))
    return (
        source if isinstance(columns, slice) and len(block.columns) == source.shape[1] else source[:, columns]
    )


def gather_shifts(gather: Gather, values: Mapping[Array, Any]) -> Integers:
    """How far each row moves the flat position in the gathered array."""
    parts = (
        c.step
        * math.prod(gather.array.shape[c.axis + 1 :])
        * (constant_column(c.array, values, c.position) - c.first)
        for c in gather.columns
    )
    return np.asarray(sum(parts), dtype=np.intp)


def _gathered(
    blocks: Sequence[Block], matrices: list[Any], values: Mapping[Array, Any], variable_count: int
) -> sparse.csr_array:
    """The matrix over all variables. It stores its zeros, so that its pattern is that of the formula."""
    rows, columns, entries = [], [], []
    for block, matrix in zip(blocks, matrices, strict=True):
        if sparse.issparse(matrix):
            (i, j), data = (part := matrix.tocoo()).coords, part.data
        else:
            (i, j), data = np.indices(matrix.shape).reshape(2, -1), matrix.ravel()
        rows.append(i)
        columns.append(
            np.array(block.variables)[j] + (gather_shifts(block.gather, values)[i] if block.gather else 0)
        )
        entries.append(data)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(entries), places), shape=(matrices[0].shape[0], variable_count))


def _design(
    blocks: Sequence[Block], coefficients: Iterator[Any], values: Mapping[Array, Any], shape: tuple[int, int]
) -> Design:
    offset = next(coefficients)
    parts = [(block_matrix(block, values, shape[0]), next(coefficients)) for block in blocks]
    if any(block.gather for block in blocks):
        matrix = _gathered(blocks, [scale_rows(*part) for part in parts], values, shape[1])
        return Design(slice(0, shape[1]), matrix, 1.0, offset)
    if len(parts) == 1 and isinstance(blocks[0].variable_index, slice):
        return Design(blocks[0].variable_index, *parts[0], offset)
    scaled = [scale_rows(*part) for part in parts]
    stack = (
        sparse.hstack([sparse.csr_array(m) for m in scaled], "csr")
        if any(map(sparse.issparse, scaled))
        else np.hstack(scaled)
    )
    variables = np.concatenate([block.variables for block in blocks])
    support, places = np.unique(variables, return_inverse=True)
    if not np.array_equal(support, variables):
        stack = stack @ sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
    contiguous = support[-1] - support[0] + 1 == len(support)
    return Design(slice(support[0], support[-1] + 1) if contiguous else support, stack, 1.0, offset)


def _cross_product(left: Design, right: Design, weights: Floats) -> Floats:
    """leftᵀ diag(weights) right."""
    matrix = right.matrix
    if np.count_nonzero(weights) < _FEW_ROWS * len(weights):
        rows = np.flatnonzero(weights)
        if not len(rows):
            return np.zeros((left.matrix.shape[1], matrix.shape[1]))
        few = Design(right.support, matrix[rows], 1.0, 0.0)
        same = few if left is right else Design(left.support, left.matrix[rows], 1.0, 0.0)
        return _cross_product(same, few, weights[rows])
    if sparse.issparse(matrix) and matrix.nnz < _DENSE_PRODUCT_FROM * matrix.shape[0] * matrix.shape[1]:
        return dense(left.transposed @ scale_rows(matrix, weights))
    if left is right and weights.min() >= 0:
        root = dense(scale_rows(matrix, np.sqrt(weights)))
        return root.T @ root  # NumPy sees the symmetry, which halves the work
    return dense(left.matrix).T @ dense(scale_rows(matrix, weights))


def _grid(rows: Any, columns: Any) -> tuple[Any, Any]:
    both_arrays = isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray)
    return (rows[:, None] if both_arrays else rows), columns


class Batch:
    """Terms evaluated together. Sums over them carry `weights`: each term's share times the sum's factor."""

    def __init__(
        self,
        split: SplitTerm,
        values: Mapping[Array, Any],
        weights: Floats,
        variable_count: int,
        is_sparse: bool = False,
    ) -> None:
        self.outer, self.weights, self.variable_count = split.outer, weights, variable_count
        self.count = len(weights)
        self.is_sparse = is_sparse
        """Whether its Hessians are CSR matrices."""
        values = {array: entries.astype(float, copy=False) for array, entries in values.items()}
        self.constants = [constant_column(array, values, position) for array, position in split.constants]
        """The value of each of `outer.constants`: one a row, or one for all."""
        with np.errstate(all="ignore"):
            coefficients = iter(split.coefficients.run(NUMPY, self.constants))
        shape = self.count, variable_count
        self.designs = [_design(list(form.scales), coefficients, values, shape) for form in split.forms]

    def changes(self, direction: Floats) -> list[Floats]:
        """A_j h for each form j."""
        return [design.times(direction) for design in self.designs]

    def arguments(self, x: Floats) -> list[Floats]:
        return [design.times(x) + design.offset for design in self.designs]

    def partials(self, x: Floats, order: int) -> dict[Index, Floats]:
        return self.evaluate(order, self.arguments(x))

    def evaluate(self, order: int, t: Sequence[Floats], part: Outer | None = None) -> dict[Index, Floats]:
        """φ, or a `part` of it, and its derivatives up to `order`. A row of weight 0 need not be defined."""
        partials = (part or self.outer).evaluate(order, t, self.constants, lambda: self.fixed)
        if self.weights.all():
            return partials
        return {i: np.where(np.isfinite(v) | (self.weights != 0), v, 0.0) for i, v in partials.items()}

    @cached_property
    def fixed(self) -> list[Any]:
        """For each form, the rows on which it holds no variable."""
        return [design.absolute().times(np.ones(self.variable_count)) == 0 for design in self.designs]

    def total(self, values: Any) -> float:
        return float(self.weights @ values if np.ndim(values) else self.weights.sum() * values)

    def gradient(self, partials: Partials, designs: Sequence[Design] | None = None) -> Floats:
        """Σ_i weight_i A_iᵀ ∇φ, from the partial derivatives of order 1."""
        gradient = np.zeros(self.variable_count)
        for j, design in enumerate(designs or self.designs):
            if (j,) in partials:
                gradient[design.support] += design.transposed @ (self.weights * design.scale * partials[(j,)])
        return gradient

    @cached_property
    def stack(self) -> FormStack:
        matrices = [design.full_matrix(self.variable_count) for design in self.designs]
        return FormStack(matrices, self.count, self.variable_count)

    def jacobian(self, partials: Partials) -> sparse.csr_array:
        """The gradient of each term, without its weight."""
        return self.stack.combined([partials.get((j,), 0.0) for j in range(len(self.designs))])

    def hessian(self, partials: Partials) -> Any:
        """Σ_i weight_i A_iᵀ ∇²φ A_i, from the partial derivatives of order 2."""
        if self.is_sparse:
            return self.stack.sandwich({i: self.weights * v for i, v in partials.items() if len(i) == 2})
        hessian = np.zeros((self.variable_count,) * 2)
        for index, values in partials.items():
            if len(index) == 2:
                left, right = (self.designs[j] for j in index)
                block = _cross_product(left, right, self.weights * left.scale * right.scale * values)
                hessian[_grid(left.support, right.support)] += block
                if left is not right:
                    hessian[_grid(right.support, left.support)] += block.T
        return hessian

    def diagonal(self, curvatures: Sequence[Any]) -> Floats:
        """The diagonal of Σ_i |weight_i| Σ_j curvature_ij a_ij a_ijᵀ."""
        diagonal = np.zeros(self.variable_count)
        for design, values in zip(self.designs, curvatures, strict=True):
            diagonal[design.support] += design.squares @ (np.abs(self.weights) * design.scale**2 * values)
        return diagonal


def constant_column(array: Array, values: Mapping[Array, Any], position: int) -> Any:
    if array.picks is not None:
        gather, first = array.picks
        source, positions = values[gather.array], first + gather_shifts(gather, values)
        return source[positions] if source.ndim == 1 else source[np.arange(len(positions)), positions]
    entries = values[array]
    if array.role == "parameter":
        return entries[position]
    return entries[:, [position]].toarray().ravel() if sparse.issparse(entries) else entries[:, position]

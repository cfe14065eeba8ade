"""A proven upper bound on the largest eigenvalue. LAPACK only supplies a guess, which is then checked."""

import numpy as np

from shom_model.symbolic.evaluation.numeric import EPSILON, Floats


def sum_error(length: int) -> float:
    """The relative error of adding `length` products in any order, with room for a few more operations."""
    return (length + 8) * EPSILON


def frobenius(matrices: Floats) -> Floats:
    """An upper bound on the norm of each matrix."""
    return np.linalg.norm(matrices, axis=(-2, -1)) * (1 + sum_error(matrices.shape[-1] ** 2))


def largest_eigenvalue(matrices: Floats) -> Floats:
    """At least 0 and max uᵀAu over unit vectors u, for each matrix A of a stack.

    For any V and diagonal Λ ≥ 0, that maximum is at most max Λ · ‖V‖² + ‖A − VΛVᵀ‖.
    """
    size = matrices.shape[-1]
    scales = np.ldexp(1.0, np.frexp(np.abs(matrices).max(axis=(-2, -1)))[1] - 1)  # squares must not underflow
    matrices = matrices / scales[..., None, None]
    values, vectors = np.linalg.eigh(matrices)
    values, transposed = np.maximum(values, 0), np.swapaxes(vectors, -2, -1)
    product_error = sum_error(size) * frobenius(vectors) ** 2
    stretch = 1 + frobenius(transposed @ vectors - np.eye(size)) + product_error
    residual = frobenius(matrices - (vectors * values[..., None, :]) @ transposed)
    return scales * (values.max(axis=-1) * (stretch + product_error) + residual) * (1 + sum_error(0))

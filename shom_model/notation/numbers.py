"""Vectors and matrices of numbers as LaTeX. Of a large one, the first entries are shown."""

from typing import Any

import numpy as np
from scipy import sparse

from shom_model.notation.latex import number_latex
from shom_model.symbolic.evaluation.numeric import Floats

WHOLE_UP_TO, _CORNER = 5, 3


def _shown(count: int) -> int:
    return count if count <= WHOLE_UP_TO else _CORNER


def vector_latex(values: Floats) -> str:
    count = _shown(len(values))
    entries = [*map(number_latex, values[:count]), *[r"\dots"] * (count < len(values))]
    return entries[0] if len(values) == 1 else r"\left(" + r",\; ".join(entries) + r"\right)"


def matrix_latex(matrix: Any) -> str:
    """Of a square matrix, dense or sparse, or of one given by its diagonal."""
    size, count = matrix.shape[0], _shown(matrix.shape[0])
    if sparse.issparse(matrix):
        corner = sparse.csr_array(matrix)[:count, :count].toarray()
    else:
        corner = np.diag(matrix[:count]) if matrix.ndim == 1 else matrix[:count, :count]
    if size == 1:
        return number_latex(corner[0, 0])
    rows = [[*map(number_latex, row), *[r"\cdots"] * (count < size)] for row in corner]
    rows += [[r"\vdots"] * count + [r"\ddots"]] * (count < size)
    return r"\begin{pmatrix} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{pmatrix}"

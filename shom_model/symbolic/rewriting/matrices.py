"""Entries of matrix expressions as scalar expressions, with products kept as unexpanded sums."""

from functools import lru_cache

import sympy as sp
from sympy.matrices.expressions.dotproduct import DotProduct
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.errors import ModelError
from shom_model.symbolic.brief import brief

MATRIX_VALUED = (sp.MatrixExpr, sp.MatrixBase)
MATRIX_SCALARS = (MatrixElement, sp.Trace, DotProduct, sp.Determinant)
_LARGEST_POWER = 4


def _contract(summand: sp.Expr, index: sp.Dummy, length: sp.Expr) -> sp.Expr:
    return summand.xreplace({index: sp.S.Zero}) if length == 1 else sp.Sum(summand, (index, 0, length - 1))


@lru_cache(maxsize=4096)
def _product_entry(factors: tuple[sp.MatrixExpr, ...], row: sp.Expr, column: sp.Expr) -> sp.Expr:
    first, others = factors[0], factors[1:]
    if not others:
        return entry(first, row, column)
    if first.has(sp.ImmutableMatrix) or others[0].has(sp.ImmutableMatrix):
        inner = map(sp.Integer, range(first.shape[1]))
        return sp.Add(*(entry(first, row, k) * _product_entry(others, k, column) for k in inner))
    index = sp.Dummy("k", integer=True)
    return _contract(entry(first, row, index) * _product_entry(others, index, column), index, first.shape[1])


def entry(matrix: sp.MatrixExpr, row: sp.Expr, column: sp.Expr) -> sp.Expr:
    if isinstance(matrix, sp.MatrixSymbol):
        return MatrixElement(matrix, row, column)
    if isinstance(matrix, sp.Transpose | sp.Adjoint):
        return entry(matrix.arg, column, row)
    if isinstance(matrix, sp.MatAdd):
        return sp.Add(*(entry(part, row, column) for part in matrix.args))
    if isinstance(matrix, sp.MatMul):
        scale, factors = matrix.as_coeff_matrices()
        return scale * _product_entry(tuple(factors), row, column)
    if isinstance(matrix, sp.MatPow) and matrix.shape == (1, 1):
        return entry(matrix.base, row, column) ** matrix.exp
    if isinstance(matrix, sp.MatPow):
        if not (matrix.exp.is_Integer and 1 <= matrix.exp <= _LARGEST_POWER):
            raise ModelError(
                f"{brief(matrix)} is not supported: a matrix can be raised to the powers 1 to "
                f"{_LARGEST_POWER}. Compute an inverse or a higher power with NumPy, "
                "and give it in `parameters`."
            )
        return _product_entry((matrix.base,) * int(matrix.exp), row, column)
    if isinstance(matrix, sp.HadamardProduct):
        return sp.Mul(*(entry(part, row, column) for part in matrix.args))
    return matrix[row, column]


def scalar(node: sp.Basic) -> sp.Expr:
    """The scalar that a 1 × 1 matrix, an element, a trace, a dot product or a determinant stands for."""
    zero = sp.S.Zero
    if isinstance(node, MatrixElement):
        return entry(node.parent, node.i, node.j)
    if isinstance(node, sp.Determinant):
        if node.arg.shape[0] > 5:
            raise ModelError(f"{brief(node)} is too large to write out: determinants work up to 5 × 5.")
        return node.arg.as_explicit().det(method="berkowitz")
    if isinstance(node, sp.Trace):
        if node.arg.has(sp.ImmutableMatrix):
            return sp.Add(*(entry(node.arg, k, k) for k in map(sp.Integer, range(node.arg.shape[0]))))
        index = sp.Dummy("k", integer=True)
        return _contract(entry(node.arg, index, index), index, node.arg.shape[0])
    if isinstance(node, DotProduct):
        left, right = node.args
        pair = (left if left.shape[0] == 1 else left.T, right if right.shape[1] == 1 else right.T)
        return _product_entry(pair, zero, zero)
    if node.shape != (1, 1):
        rows, columns = node.shape
        raise ModelError(
            f"Expected a number, but {brief(node)} is a {rows} × {columns} matrix. "
            "Take an entry, a dot product or a sum of it."
        )
    return entry(node, zero, zero)

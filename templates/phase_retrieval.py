"""Phase retrieval: a real signal x, up to its sign, from the intensities y ≈ (a·x)².

Minimise  mean ((a·x)² − y)²,  from a spectral start. With `magnitudes`, the target holds |a·x| instead.
"""

import numpy as np
import sympy as sp
from scipy import linalg, sparse

import shom_model as shom


def build(table: shom.Table, target: str | None = None, magnitudes: bool = False) -> shom.Problem:
    target = table.target_name(target)
    sensing, intensities = table.matrix(exclude=target), table.numbers(target) ** (2 if magnitudes else 1)

    x, a = sp.IndexedBase("x"), sp.IndexedBase("a")
    y, j = sp.symbols("y j")
    amplitude = sp.Sum(a[j] * x[j], (j, 0, sensing.shape[1] - 1))
    return shom.Problem((amplitude**2 - y) ** 2, variables=x, data={a: sensing, y: intensities})


def start(table: shom.Table, target: str | None = None, magnitudes: bool = False) -> np.ndarray:
    """The direction that the bright rows share and the dark rows avoid, at the length that the data imply."""
    target = table.target_name(target)
    sensing, intensities = table.matrix(exclude=target), table.numbers(target) ** (2 if magnitudes else 1)
    sensing = sensing.toarray() if sparse.issparse(sensing) else sensing
    if intensities.mean() <= 0 or not sensing.any():
        raise shom.DataError(
            f"{target!r} must hold intensities, positive on average, of rows that are not 0."
        )
    # Bounded weights, so that a few very bright rows do not decide alone.
    brightness = np.maximum(intensities, 0) / intensities.mean()
    weights = (brightness - 1) / (brightness + 0.5)
    basis = linalg.orth(sensing)
    amplitudes = basis @ linalg.eigh(basis.T @ (weights[:, None] * basis))[1][:, -1]
    return linalg.lstsq(sensing, amplitudes * np.sqrt(intensities.sum()))[0]

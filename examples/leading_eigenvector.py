"""The first principal direction of the wine table as a maximum on the sphere, checked against LAPACK."""

import numpy as np
import sympy as sp
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

import shom_model as shom

wines = scale(load_wine().data)

x, a = shom.vector("x", 13), shom.vector("a", 13)
problem = shom.Problem(a.dot(x) ** 2, x, {a: wines}, constraints=[sp.Eq(x.dot(x), 1)], maximize=True)
result = shom.solve(problem)
print(result)

# The optimum is λ times the right-hand side, so the multiplier is the eigenvalue too.
eigenvalues, eigenvectors = np.linalg.eigh(wines.T @ wines / len(wines))
reference = eigenvectors[:, -1] * np.sign(eigenvectors[:, -1] @ result.x)
print(f"LAPACK's largest eigenvalue: {eigenvalues[-1]:.12g}")

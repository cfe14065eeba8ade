"""A Cauchy fit of the diabetes table whose predictions may hardly correlate with age, checked against SLSQP.

Both the loss and the constraint are nonconvex.
"""

import numpy as np
import sympy as sp
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import shom_model as shom

features, progression = map(scale, load_diabetes(return_X_y=True))
correlations = np.corrcoef(features.T)  # age is the first column
least_squares = np.linalg.lstsq(features, progression)[0]

x, a, y = shom.vector("x", 10), shom.vector("a", 10), sp.Symbol("y")
covariances = sp.Matrix(correlations) * x
problem = shom.Problem(
    sp.log(1 + (y - a.dot(x)) ** 2),
    variables=x,
    data={a: features, y: progression},
    constraints=[covariances[0] / sp.sqrt(x.dot(covariances)) <= 0.1],
)
result = shom.solve(problem, least_squares)  # this start breaks the constraint
print(result)

reference = minimize(
    lambda v: np.log1p((progression - features @ v) ** 2).mean(),
    least_squares,
    method="SLSQP",
    constraints={"type": "ineq", "fun": lambda v: 0.1 - np.corrcoef(features @ v, features[:, 0])[0, 1]},
    tol=1e-15,
).x
print(f"SLSQP's objective: {problem.value(reference):.12g}")

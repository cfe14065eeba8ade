"""Logistic regression on the Wisconsin breast cancer table, checked against scikit-learn."""

import numpy as np
import sympy as sp
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import shom_model as shom

features, benign = load_breast_cancer(return_X_y=True)  # unscaled: its columns range from 0.001 to 4,000
labels = 2.0 * benign - 1

x, a, b = shom.vector("x", 30), shom.vector("a", 30), sp.Symbol("b")
problem = shom.Problem(
    sp.log(1 + sp.exp(-b * a.dot(x))),
    variables=x,
    data={a: features, b: labels},
    penalty=x.dot(x) / (2 * len(labels)),
)
result = shom.solve(problem, order=2)
print(result)
print(f"Rows classified correctly: {np.mean(np.sign(features @ result[x]) == labels):.1%}")
print("Proven Lipschitz constant of each term's Hessian:", shom.lipschitz(problem, 2).formula)

peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-10)
reference = peer.fit(features, labels).coef_[0]
print(f"scikit-learn's objective: {problem.value(reference):.12g}")

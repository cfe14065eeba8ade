"""A diagnosis that may miss few malignant tumours, and what each tighter limit costs in false alarms.

The data are the Wisconsin breast cancer measurements (Wolberg, Street and Mangasarian) that come with
scikit-learn. The last fit is checked against SciPy's SLSQP. Give a file name to save the picture.
"""

import sys

import numpy as np
import sympy as sp
from matplotlib.figure import Figure
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer

import shom_model as shom

features, is_benign = load_breast_cancer(return_X_y=True)
features = features[:, :10]  # the mean of each measurement over a sample's cells
features = np.c_[(features - features.mean(axis=0)) / features.std(axis=0), np.ones(len(features))]
benign, malignant = features[is_benign == 1], features[is_benign == 0]

w, a, limit = shom.vector("w", 11), shom.vector("a", 11), sp.Symbol("limit")
alarms = shom.mean(sp.log(1 + sp.exp(a.dot(w))), {a: benign}, name="alarms")
misses = shom.mean(sp.log(1 + sp.exp(-a.dot(w))), {a: malignant}, name="misses")
problem = shom.Problem(
    alarms, w, penalty=w.dot(w) / 2000, constraints=[misses <= limit], parameters={limit: 1}
)

limits, rates, result = np.geomspace(0.5, 0.01, 12), [], None
for value in limits:
    problem = problem.replace(parameters={limit: value})
    result = shom.solve(problem, result)
    rates.append([np.mean(malignant @ result.x <= 0), np.mean(benign @ result.x > 0)])
    print(f"limit {value:.3f}: {rates[-1][0]:6.1%} missed, {rates[-1][1]:6.1%} false alarms")
print(result)

reference = minimize(
    lambda v: np.logaddexp(0, benign @ v).mean() + v @ v / 2000,
    np.zeros(11),
    method="SLSQP",
    jac="3-point",
    constraints={"type": "ineq", "fun": lambda v: 1 - np.logaddexp(0, -malignant @ v).mean() / limits[-1]},
    tol=1e-15,
    options={"maxiter": 500},
).x
print(f"SLSQP's objective: {problem.value(reference):.12g}")

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
axes.semilogx(limits, 100 * np.array(rates), "o-", label=["malignant, missed", "benign, false alarm"])
axes.set(xlabel="limit on the mean loss of the malignant class", ylabel="errors in the class (%)")
axes.legend(frameon=False)
if __name__ == "__main__" and len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)

"""One independent component: the least Gaussian direction on the unit sphere, checked against FastICA."""

import numpy as np
import sympy as sp
from sklearn.decomposition import PCA, FastICA

import shom_model as shom

generator = np.random.default_rng(0)
sources = np.column_stack([generator.laplace(size=5000), generator.uniform(-1, 1, (5000, 3))])
white = PCA(whiten=True).fit_transform(sources @ generator.normal(size=(4, 4)))

# The minima of this contrast are the heavy-tailed sources, here the first; its maxima the light-tailed ones.
x, v = shom.vector("x", 4), shom.vector("v", 4)
problem = shom.Problem(-sp.exp(-(v.dot(x) ** 2) / 2), x, {v: white}, constraints=[sp.Eq(x.dot(x), 1)])
result = shom.solve(problem)
print(result)
print(
    f"Correlation with the heavy-tailed source: {abs(np.corrcoef(white @ result.x, sources[:, 0])[0, 1]):.4f}"
)

start = np.linalg.qr(np.column_stack([result.x + 0.1, np.eye(4)]))[0].T
peer = FastICA(algorithm="deflation", fun="exp", whiten=False, w_init=start, tol=1e-14).fit(white)
reference = peer.components_[0] * np.sign(peer.components_[0] @ result.x)
print(f"FastICA's contrast: {problem.value(reference):.12g}")

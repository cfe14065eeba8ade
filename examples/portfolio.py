"""The portfolio of fastest growth under a cap on its variance, checked against SciPy's SLSQP.

The prices are those in matplotlib's sample file of monthly quotes, 2000 to 2022.
"""

import numpy as np
import pandas as pd
import sympy as sp
from matplotlib.cbook import get_sample_data
from scipy.optimize import minimize

import shom_model as shom

stocks = ["IBM", "AAPL", "MSFT", "XRX", "AMZN", "ADBE"]
with get_sample_data("Stocks.csv") as file:
    prices = pd.read_csv(file, comment="#", index_col="Date").loc["2000":, stocks].dropna()
returns = prices.pct_change().dropna().to_numpy()
covariance, cap = np.cov(returns.T), 0.07**2

w, r = sp.Matrix(sp.symbols(stocks)), shom.vector("r", len(stocks))
problem = shom.Problem(
    sp.log(1 + r.dot(w)),
    variables=list(w),
    data={r: returns},
    constraints=[sp.Eq(sum(w), 1), w.dot(sp.Matrix(covariance) * w) <= cap],
    bounds=dict.fromkeys(w, (0, None)),
    maximize=True,
)
result = shom.solve(problem)
print(result)
print(f"A cap higher by 1e-4 would add {1e-4 * result.multipliers[1]:.4%} of growth a month.")

reference = minimize(
    lambda v: -np.log1p(returns @ v).mean(),
    np.full(len(stocks), 1 / len(stocks)),
    method="SLSQP",
    bounds=[(0, None)] * len(stocks),
    constraints=[
        {"type": "eq", "fun": lambda v: v.sum() - 1},
        {"type": "ineq", "fun": lambda v: 1 - v @ covariance @ v / cap},
    ],
    tol=1e-15,
).x
print(f"SLSQP's objective: {problem.value(reference):.12g}")

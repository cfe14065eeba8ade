"""Each solver as a function from a case and a tolerance to its answer, modelling included."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import casadi
import cvxpy
import numpy as np
from cases import Logistic
from fastica import fastica_step
from scipy import sparse
from sympy.core.cache import clear_cache

import shom_model as shom
from shom_model.symbolic.outer import outer_function

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from scikit_peer import logistic_regression


def ours(case: Logistic, tolerance: float, **options: Any) -> np.ndarray:
    """With no derivative left over from an earlier run."""
    clear_cache()
    outer_function.cache_clear()
    return shom.solve(case.problem(), progress=False, **{"tol": tolerance, **options}).x


def scikit_learn(case: Logistic, tolerance: float, solver: str) -> np.ndarray:
    strength = 1 / (case.strength * len(case.labels))
    model = logistic_regression(C=strength, fit_intercept=False, solver=solver, tol=tolerance, max_iter=1000)
    return model.fit(case.features, case.labels).coef_.ravel()


def with_cvxpy(case: Logistic, tolerance: float) -> np.ndarray:
    x = cvxpy.Variable(case.features.shape[1])
    x.value = np.full(x.size, x.size**-0.5 * case.on_sphere)
    loss = cvxpy.sum(cvxpy.logistic(cvxpy.multiply(-case.labels, case.features @ x))) / len(case.labels)
    rows = [cvxpy.sum_squares(x) == 1] if case.on_sphere else []
    problem = cvxpy.Problem(cvxpy.Minimize(loss + case.strength / 2 * cvxpy.sum_squares(x)), rows)
    problem.solve(nlp=True, solver=cvxpy.IPOPT, tol=tolerance, print_level=0, sb="yes")
    return np.asarray(x.value)


def with_casadi(case: Logistic, tolerance: float) -> np.ndarray:
    size = case.features.shape[1]
    x = casadi.MX.sym("x", size)
    features = casadi.DM(
        sparse.csc_matrix(case.features) if sparse.issparse(case.features) else case.features
    )
    loss = casadi.sum1(casadi.log1p(casadi.exp(-case.labels * (features @ x)))) / len(case.labels)
    model = {"x": x, "f": loss + case.strength / 2 * casadi.sumsqr(x)}
    model |= {"g": casadi.sumsqr(x) - 1} if case.on_sphere else {}
    options = {"print_time": False, "ipopt": {"tol": tolerance, "print_level": 0, "sb": "yes"}}
    start = np.full(size, size**-0.5 * case.on_sphere)
    return casadi.nlpsol("solver", "ipopt", model, options)(x0=start, lbg=0, ubg=0)["x"].full().ravel()


def one_unit_fastica(pixels: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, int]:
    """The direction at which the fixed point settles, and its passes."""
    direction, passes = start / np.linalg.norm(start), 0
    while passes < 2000:
        gradient, following = fastica_step(pixels, direction)
        passes += 1
        if np.linalg.norm(gradient - (gradient @ direction) * direction) <= 1e-8:
            break
        direction = following
    return direction, passes


SOLVERS: dict[str, Callable[[Logistic, float], np.ndarray]] = {
    "shom, defaults": partial(ours, tol=1e-8),
    "shom": ours,
    "shom, newton": partial(ours, solver="newton"),
    "newton-cholesky": partial(scikit_learn, solver="newton-cholesky"),
    "lbfgs": partial(scikit_learn, solver="lbfgs"),
    "saga": partial(scikit_learn, solver="saga"),
    "CVXPY": with_cvxpy,
    "CasADi": with_casadi,
}

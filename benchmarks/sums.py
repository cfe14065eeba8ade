"""Sums and rows in constraints, with default options, beside CasADi's IPOPT and SciPy's HiGHS.

python benchmarks/sums.py

Times are processor seconds on one thread, modelling included.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import sympy as sp
from scipy import optimize, sparse
from sparse_rows import timed
from threadpoolctl import threadpool_limits

import shom_model as shom

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from problems import labelled

LIMIT, RIDGE = 0.2, 1e-4


def neyman_pearson(first: Any, second: Any) -> shom.Problem:
    """The loss on the rows `first`, with that on `second` limited. Each row carries the sign of its class."""
    w, a = shom.vector("w", first.shape[1]), shom.vector("a", first.shape[1])
    loss, limited = (shom.mean(sp.log(1 + sp.exp(-a.dot(w))), {a: rows}) for rows in (first, second))
    return shom.Problem(loss, w, penalty=RIDGE / 2 * w.dot(w), constraints=limited <= LIMIT)


def with_casadi(first: Any, second: Any) -> tuple[float, float]:
    w = casadi.MX.sym("w", first.shape[1])
    loss, limited = (
        casadi.sum1(casadi.log1p(casadi.exp(-casadi.DM(sparse.csc_matrix(rows)) @ w))) / rows.shape[0]
        for rows in (first, second)
    )
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0.0}
    model = {"x": w, "f": loss + RIDGE / 2 * casadi.sumsqr(w), "g": limited}
    found = casadi.nlpsol("solver", "ipopt", model, {"print_time": False, "ipopt": options})(ubg=LIMIT)
    return float(found["f"]), -float(found["lam_g"])


def classification(limited_label: int) -> str:
    features, labels = labelled("a9a")
    rows = [label * features[labels == label] for label in (-limited_label, limited_label)]
    result, seconds = timed(lambda: shom.solve(neyman_pearson(*rows)))
    (objective, multiplier), theirs = timed(partial(with_casadi, *rows))
    proven = list(shom.steps(neyman_pearson(*rows), constants="certified", max_epochs=40))
    excess = max(np.logaddexp(0, -rows[1] @ step.x).mean() for step in proven) - LIMIT
    return (
        f"| {limited_label:+d} | {result.status} | {result.epochs:.1f} "
        f"| {abs(result.objective - objective):.0e} | {abs(result.multipliers - multiplier):.0e} "
        f"| {seconds:.1f} | {theirs:.1f} | {excess:.0e} |"
    )


def minimax(count: int) -> str:
    generator = np.random.default_rng(0)
    rows = generator.normal(size=(count, 5))
    values = rows @ np.arange(5) + generator.uniform(-1, 1, count)
    w, a, (t, y) = shom.vector("w", 5), shom.vector("a", 5), sp.symbols("t y")
    error, lines = a.dot(w) - y, []
    sides = np.c_[np.r_[rows, -rows], -np.ones(2 * count)]
    linear = partial(optimize.linprog, np.eye(6)[5], sides, np.r_[values, -values], bounds=(None, None))
    peer, theirs = timed(linear)
    for name, relation in (("two sides", [error <= t, -error <= t]), ("Abs", sp.Abs(error) <= t)):
        limits = shom.each(relation, {a: rows, y: values})
        problem, declaring = timed(partial(shom.Problem, t, [w, t], constraints=limits))
        result, seconds = timed(partial(shom.solve, problem))
        lines.append(
            f"Minimax on {count:,} rows, {name}: declared in {declaring:.2f} s, "
            f"{result.status} in {seconds:.1f} s, "
            f"{abs(result.objective - peer.fun):.0e} from HiGHS, which takes {theirs:.2f} s"
        )
    return "\n".join(lines)


def main() -> None:
    with threadpool_limits(1):
        minimax(20)  # loads the libraries
        print("| limited | status | epochs | objective gap | multiplier gap | seconds | CasADi's | excess |")
        print("|---" * 8 + "|")
        for label in (-1, 1):
            print(classification(label), flush=True)
        print("\nThe excess is the largest loss over the limit, among the iterates with certified constants.")
        print(minimax(10_000))


if __name__ == "__main__":
    main()

"""From a finished logistic expression to derivatives and a bound at order 3, against SymPy building it.

Run `python benchmarks/symbolic.py`. Each measurement has a new process, so that no cache is warm; imports
are not counted. It fails if a written-out expression takes us longer than it took SymPy.
"""

import importlib
import multiprocessing
import statistics
import sys
import time

import numpy as np
import sympy as sp

import shom_model as shom
from shom_model.problem.problem import instance_of

ORDER, ROWS, REPEATS = 3, 100, 3
CASES = {"written out": (500, 5000), "Sum": (500, 5000, 50_000), "matrix product": (500, 5000, 50_000)}


def symbols(spelling: str, size: int) -> list[sp.Basic]:
    if spelling == "written out":
        return [shom.vector(name, size) for name in "xa"]
    if spelling == "Sum":
        return [sp.IndexedBase(name, shape=(size,)) for name in "xa"]
    return [sp.MatrixSymbol(name, size, 1) for name in "xa"]


def score(spelling: str, x: sp.Basic, a: sp.Basic) -> sp.Expr:
    if spelling == "written out":
        return a.dot(x)
    j = sp.Symbol("j", integer=True)
    return sp.Sum(a[j] * x[j], (j, 0, x.shape[0] - 1)) if spelling == "Sum" else sp.Trace(a.T * x)


def measure(spelling: str, size: int) -> tuple[float, float]:
    """Processor seconds for SymPy to build the expression, and for all that we then do with it."""
    importlib.import_module("shom_model.bounds.rows")
    (x, a), b = symbols(spelling, size), sp.Symbol("b")
    _ = b + 1  # SymPy loads more of itself on its first sum
    generator = np.random.default_rng(0)
    data = {a: generator.normal(size=(ROWS, size)), b: generator.choice([-1.0, 1.0], ROWS)}
    start = time.process_time()
    term = sp.log(1 + sp.exp(-b * score(spelling, x, a)))
    built = time.process_time()
    problem = shom.Problem(term, x, data)
    instance_of(problem).terms.batch(range(ROWS)).partials(np.zeros(size), ORDER)
    constants = shom.lipschitz(problem, ORDER).per_term
    finished = time.process_time()
    np.testing.assert_allclose(constants, np.linalg.norm(data[a], axis=1) ** 4 / 8)
    return built - start, finished - built


def main() -> int:
    slower = False
    print(f"{'spelling':16}{'variables':>10}{'SymPy (s)':>11}{'ours (s)':>10}{'ratio':>7}")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for spelling, sizes in CASES.items():
            for size in sizes:
                runs = [pool.apply(measure, (spelling, size)) for _ in range(REPEATS)]
                theirs, ours = map(statistics.median, zip(*runs, strict=True))
                ratio = f"{ours / theirs:7.2f}" if spelling == "written out" else ""
                slower |= bool(ratio) and ours > theirs
                print(f"{spelling:16}{size:10,}{theirs:11.3f}{ours:10.3f}{ratio}", flush=True)
    return int(slower)


if __name__ == "__main__":
    sys.exit(main())

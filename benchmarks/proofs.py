"""How many solutions `verify` proves, why not the others, and its time beside that of the solve.

python benchmarks/proofs.py [nist] [hock-schittkowski] [cutest] [time]

The problems are those of the tests, which read their files from `shared/data` beside the clone.
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import shom_model as shom

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import cutest_problems
from hock_schittkowski import PROBLEMS, hock_schittkowski
from problems import NIST_MODELS, curve_fit, nist_file, ridge_logistic

Cases = Iterator[tuple[str, shom.Problem, np.ndarray]]
"""Names, problems and starts."""

REASONS = ("dependent", "zero multiplier", "singular", "saddle", "not close")
REPEATS = 5


def nist() -> Cases:
    for name, model in NIST_MODELS.items():
        columns, starts, certified = nist_file(name)
        yield name, curve_fit(model, *columns, np.ones(len(certified))), starts[1]


def hock_and_schittkowski() -> Cases:
    for number in PROBLEMS:
        yield f"HS{number}", *hock_schittkowski(number)[:2]


def cutest() -> Cases:
    for name in sorted(cutest_problems.records().keys() - cutest_problems.INFEASIBLE):
        formulas = cutest_problems.formulas(name)
        yield name, formulas.problem(), formulas.start


def ipopts_point(problem: shom.Problem, start: np.ndarray, seconds: float) -> tuple[np.ndarray, bool]:
    model = shom.to_pyomo(problem)
    for k, value in enumerate(start):
        model.x[k].set_value(float(value), skip_validation=True)
    found = pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-9}, timelimit=seconds)
    return np.array([model.x[k].value for k in range(len(start))]), pyo.check_optimal_termination(found)


def count(cases: Callable[[], Cases], seconds: float) -> None:
    """At the point of `solve`, or where that does not converge in time, of IPOPT on the whole problem."""
    outcomes = defaultdict(list)
    for name, problem, start in cases():
        result = shom.solve(problem, start, max_time=seconds, progress=False)
        point, is_solved = (result.x, True) if result.success else ipopts_point(problem, start, seconds)
        proof = shom.verify(problem, point)
        if proof.holds:
            outcome = "proven global" if proof.is_global else "proven local"
        else:
            print(f"{name}: {proof.message}", flush=True)
            reason = next((reason for reason in REASONS if reason in proof.message), "another reason")
            outcome = reason if is_solved else "not solved"
        outcomes[outcome].append(name)
    print(f"\n| {cases.__name__} | count | problems |\n|---|---|---|")
    for outcome, names in sorted(outcomes.items()):
        print(f"| {outcome} | {len(names)} | {', '.join(names)} |")


def timing() -> None:
    print("| logistic | solve, s | verify, s | ratio | global |\n|---|---|---|---|---|")
    for name in ("a9a", "mushrooms"):
        seconds = []
        for _ in range(REPEATS):
            problem, began = ridge_logistic(name), time.process_time()
            result, solved = shom.solve(problem, progress=False), time.process_time()
            proof = shom.verify(problem, result)
            seconds.append((solved - began, time.process_time() - solved))
        solve, verify = np.median(seconds, axis=0)
        print(f"| {name} | {solve:.2f} | {verify:.2f} | {verify / solve:.1f} | {proof.is_global} |")


def main() -> None:
    warnings.simplefilter("ignore")
    collections = {"nist": (nist, 60), "hock-schittkowski": (hock_and_schittkowski, 5), "cutest": (cutest, 5)}
    for part in sys.argv[1:] or [*collections, "time"]:
        timing() if part == "time" else count(*collections[part])


if __name__ == "__main__":
    main()

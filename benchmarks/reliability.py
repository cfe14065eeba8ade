"""Hard small problems with default options: NIST's curve fits beside SciPy, and Hock-Schittkowski.

python benchmarks/reliability.py

The problems are those of the tests, which read NIST's files from `shared/data/nist` beside the clone.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

import shom_model as shom

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from hock_schittkowski import PROBLEMS, hock_schittkowski
from problems import NIST_MODELS, canonical, curve_fit, nist_file

Fit = Callable[[str, np.ndarray, np.ndarray], tuple[np.ndarray, bool]]
"""From a NIST problem, a start and units: the parameters found, and whether success was claimed."""


def ours(name: str, start: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    result = shom.solve(curve_fit(NIST_MODELS[name], *nist_file(name)[0], units), start, progress=False)
    return result.x, result.success


def scipy_defaults(name: str, start: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, bool]:
    (ys, xs), b, x = nist_file(name)[0], sp.symbols(f"b:{len(start)}"), sp.Symbol("x")
    model = sp.lambdify([b, x], NIST_MODELS[name](b, x))
    try:
        result = least_squares(lambda scaled: model(scaled * units, xs) - ys, start)
    except ValueError:  # a Jacobian that is not finite
        return start, False
    return result.x, result.success


def random_units(seed: int, size: int, largest_power: int) -> np.ndarray:
    return 10.0 ** np.random.default_rng(seed).integers(-largest_power, largest_power + 1, size)


def nist_row(fit: Fit, largest_power: int) -> str:
    errors, claims, began = [], [], time.process_time()
    for seed, name in enumerate(NIST_MODELS):
        _, starts, certified = nist_file(name)
        units = random_units(seed, len(certified), largest_power)
        for start in starts:
            found, claimed = fit(name, start / units, units)
            errors.append(np.max(np.abs(canonical(name, found * units) / canonical(name, certified) - 1)))
            claims.append(claimed)
    six, four = (np.less_equal(errors, bound) for bound in (1e-6, 1e-4))
    seconds = time.process_time() - began
    return f"| {six.sum()} | {four.sum()} | {np.sum(claims & ~four)} | {seconds:.1f} |"


def hock_schittkowski_count(largest_power: int) -> int:
    solved = 0
    for number, (_, start, _, _) in PROBLEMS.items():
        problem, x0, optimum = hock_schittkowski(number, random_units(number, len(start), largest_power))
        result = shom.solve(problem, x0, progress=False)
        solved += result.success and bool(np.isclose(result.objective, optimum, rtol=1e-8, atol=1e-9))
    return solved


def main() -> None:
    warnings.simplefilter("ignore")
    units = {"as published": 0, "changed by up to 1e±8": 8}
    print(f"| {2 * len(NIST_MODELS)} runs | units | six digits | four digits | false successes | seconds |")
    print("|---" * 6 + "|")
    for label, power in units.items():
        for name, fit in (("shom", ours), ("`least_squares`", scipy_defaults)):
            print(f"| {name} | {label} {nist_row(fit, power)}", flush=True)
    for label, power in units.items():
        print(f"\nHock-Schittkowski, units {label}: {hock_schittkowski_count(power)} of {len(PROBLEMS)}")


if __name__ == "__main__":
    main()

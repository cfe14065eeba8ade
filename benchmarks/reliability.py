"""Hard small problems: NIST's curve fits beside SciPy, other sums of squares, and Hock-Schittkowski.

python benchmarks/reliability.py [scipy] [orders] [squares] [constrained]

The problems are those of the tests, which read NIST's files from `shared/data/nist` beside the clone.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import least_squares
from sympy.core.cache import clear_cache

import shom_model as shom
from shom_model.symbolic.outer import outer_function

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import hock_schittkowski as constrained
import more_garbow_hillstrom as classic
from problems import NIST_MODELS, canonical, curve_fit, nist_file

Fit = Callable[[str, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, bool, int]]
"""From a NIST model, its data, a start and units: the parameters, whether success was claimed, the steps."""
SCIPYS_BEST = {
    "jac": "cs",
    "x_scale": "jac",
    "ftol": 1e-15,
    "xtol": 1e-15,
    "gtol": 1e-15,
    "max_nfev": 100_000,
}


class Runs(NamedTuple):
    errors: np.ndarray
    claims: np.ndarray
    steps: np.ndarray
    seconds: np.ndarray


def ours(name: str, data: np.ndarray, start: np.ndarray, units: np.ndarray, **options: Any) -> Any:
    result = shom.solve(curve_fit(NIST_MODELS[name], *data, units), start, progress=False, **options)
    return result.x, result.success, result.iterations


def numpy_model(name: str, size: int) -> Any:
    b, x = sp.symbols(f"b:{size}"), sp.Symbol("x")
    return sp.lambdify([b, x], NIST_MODELS[name](b, x))


def scipys(
    name: str, data: np.ndarray, start: np.ndarray, units: np.ndarray, ready: Any = None, **options: Any
) -> Any:
    """With `ready` models, SciPy's time is that of a user who wrote NumPy in the first place."""
    (ys, xs), model = data, ready[name] if ready else numpy_model(name, len(start))
    try:
        result = least_squares(lambda scaled: model(scaled * units, xs) - ys, start, **options)
    except ValueError:  # a Jacobian that is not finite
        return start, False, 0
    return result.x, result.success, result.nfev - 1  # like ours, these include the rejected steps


def random_units(seed: int, size: int, largest_power: int) -> np.ndarray:
    return 10.0 ** np.random.default_rng(seed).integers(-largest_power, largest_power + 1, size)


def nist_runs(fits: dict[str, Fit], largest_power: int) -> dict[str, Runs]:
    """The fits take turns on each run. Each declares its model anew, with SymPy's cache empty."""
    found: dict[str, list[Any]] = {label: [] for label in fits}
    for seed, name in enumerate(NIST_MODELS):
        data, starts, certified = nist_file(name)
        units = random_units(seed, len(certified), largest_power)
        for start in starts:
            for label, fit in fits.items():
                clear_cache()
                outer_function.cache_clear()
                began = time.process_time()
                x, claimed, steps = fit(name, data, start / units, units)
                seconds = time.process_time() - began
                error = np.max(np.abs(canonical(name, x * units) / canonical(name, certified) - 1))
                found[label].append((error, claimed, steps, seconds))
    return {label: Runs(*map(np.array, zip(*rows, strict=True))) for label, rows in found.items()}


def print_table(heads: list[str], rows: Iterable[list[Any]]) -> None:
    for cells in chain([heads, ["---"] * len(heads)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def step_counts(steps: np.ndarray) -> str:
    return f"{steps.sum():,}; {np.median(steps):g}"


def beside_scipy() -> None:
    ready = {name: numpy_model(name, len(nist_file(name)[2])) for name in NIST_MODELS}
    fits: dict[str, Fit] = {
        "shom": ours,
        'shom, `solver="newton"`': partial(ours, solver="newton"),
        "SciPy, defaults": scipys,
        "SciPy, best": partial(scipys, **SCIPYS_BEST),
        "the same in NumPy": partial(scipys, ready=ready, **SCIPYS_BEST),
    }
    data, starts, _ = nist_file("Misra1a")
    for fit in fits.values():  # so that no import is timed
        fit("Misra1a", data, starts[1], np.ones(2))
    rows = []
    for units, power in {"as published": 0, "changed by up to 1e±8": 8}.items():
        found = nist_runs(fits, power)
        peers = found["SciPy, best"].seconds, found.pop("the same in NumPy").seconds
        for label, runs in found.items():
            six, four = (runs.errors <= bound for bound in (1e-6, 1e-4))
            counts = [six.sum(), four.sum(), np.sum(runs.claims & ~four), step_counts(runs.steps)]
            ratios = "; ".join(f"{np.median(runs.seconds / peer):.1f}" for peer in peers)
            rows.append([label, units, *counts, f"{runs.seconds.sum():.1f}", ratios])
    heads = ["six digits", "four digits", "false successes", "steps in all; median", "seconds in all"]
    print_table(
        [
            f"{2 * len(NIST_MODELS)} runs",
            "units",
            *heads,
            "median time over SciPy's best: from SymPy; from NumPy",
        ],
        rows,
    )


def rows_by_order() -> Iterator[list[Any]]:
    """By the direct solver, which takes nearly the same steps in half the time."""
    for surrogate, order in (("residual", 3), ("residual", 2), ("residual", 1), ("taylor", 2)):
        (runs,) = nist_runs(
            {"": partial(ours, surrogate=surrogate, order=order, solver="newton")}, 0
        ).values()
        counts = [np.sum(runs.errors <= 1e-6), step_counts(runs.steps), f"{runs.seconds.sum():.0f}"]
        yield [f'`"{surrogate}"`', order, *counts, *runs.steps[::2]]


def orders() -> None:
    heads = ["surrogate", "order", "six digits", "steps in all; median", "seconds", *NIST_MODELS]
    print_table(heads, rows_by_order())


def other_squares() -> None:
    rows = []
    for surrogate in ("residual", "taylor"):
        solved, steps, began = 0, [], time.process_time()
        for name in classic.PROBLEMS:
            problem, start, minima = classic.more_garbow_hillstrom(name)
            result = shom.solve(problem, start, surrogate=surrogate, progress=False)
            solved += result.success and np.isclose(result.objective, minima, rtol=1e-5, atol=1e-12).any()
            steps.append(result.iterations)
        rows.append([surrogate, solved, step_counts(np.array(steps)), f"{time.process_time() - began:.1f}"])
    print_table(
        [f"{len(classic.PROBLEMS)} sums of squares", "solved", "steps in all; median", "seconds"], rows
    )


def hock_schittkowski() -> None:
    for power in (0, 8):
        solved = 0
        for number, (_, start, _, _) in constrained.PROBLEMS.items():
            problem, x0, optimum = constrained.hock_schittkowski(
                number, random_units(number, len(start), power)
            )
            result = shom.solve(problem, x0, progress=False)
            solved += result.success and bool(np.isclose(result.objective, optimum, rtol=1e-8, atol=1e-9))
        print(f"Hock-Schittkowski, units up to 1e±{power}: {solved} of {len(constrained.PROBLEMS)}")


PARTS = {"scipy": beside_scipy, "orders": orders, "squares": other_squares, "constrained": hock_schittkowski}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

"""100 constrained CUTEst problems with default options: how the runs end, and their time beside IPOPT's.

python benchmarks/cutest.py [NAME ...]

A success is true if the point is feasible, and CasADi's IPOPT, restarted there, finds no better feasible one.
Times are processor times from the parsed formulas to the answer, so both sides pay for their derivatives.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
import sympy as sp

import shom_model as shom

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from cutest_problems import INFEASIBLE, Formulas, formulas, other_units, records

FEASIBLE, BETTER = 1e-7, 1e-6
"""The relative violation that still counts as none, and the relative gain that counts as a better point."""
QUIET = {"print_level": 0, "sb": "yes"}
RESTART = {
    **dict.fromkeys(["mu_init", "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"], 1e-9),
    "tol": 1e-10,
    "bound_relax_factor": 0.0,
}
"""Without these, IPOPT would first move well inside, and might then reach another local minimum."""
FUNCTIONS = {name: getattr(casadi, name) for name in ("sqrt", "exp", "log", "sin", "cos", "acos")}


class Outcome(NamedTuple):
    judgement: str
    """"right", "missed", or "false" for a success or an `infeasible` that is untrue."""
    time_ratio: float
    """Ours over IPOPT's, where both succeed; else NaN."""
    line: str


class Peer(NamedTuple):
    x: np.ndarray
    objective: float
    bought: float
    """Σ |multiplier| · violation: to first order, what the point gains by breaking its limits."""
    has_succeeded: bool
    seconds: float


def with_ipopt(model: Formulas, start: np.ndarray, options: dict[str, Any]) -> Peer:
    typed = sp.lambdify([model.x], [model.objective, *model.rows], [FUNCTIONS | {"abs": casadi.fabs}])
    began = time.process_time()
    x = casadi.SX.sym("x", len(model.x))
    objective, *rows = typed(casadi.vertsplit(x))
    settings = {"print_time": False, "show_eval_warnings": False, "ipopt": QUIET | options}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": objective, "g": casadi.vertcat(*rows)}, settings)
    found = solver(x0=start, lbx=model.lower, ubx=model.upper, lbg=model.row_lower, ubg=model.row_upper)
    seconds = time.process_time() - began
    values, multipliers = (np.append(found[f"{kind}x"], found[f"{kind}g"]) for kind in ("", "lam_"))
    limits = np.append(model.lower, model.row_lower), np.append(model.upper, model.row_upper)
    bought = np.abs(multipliers) @ np.abs(values - np.clip(values, *limits))
    return Peer(values[: len(start)], float(found["f"]), bought, solver.stats()["success"], seconds)


def is_local_minimum(model: Formulas, x: np.ndarray, objective: float) -> bool:
    if not (np.isfinite(objective) and model.violation(x) <= FEASIBLE):
        return False
    peer = with_ipopt(model, x, RESTART)
    # Where two limits touch, as in ALLINITC, a violation buys twice its first-order worth.
    gain = objective - peer.objective - 2 * peer.bought
    return not (gain > BETTER * (1 + abs(objective)) and model.violation(peer.x) <= FEASIBLE)


def run(name: str, units: np.ndarray, max_time: float) -> Outcome:
    given = formulas(name)
    model = given.in_units(units)
    began = time.process_time()
    result = shom.solve(model.problem(), model.start, max_time=max_time, progress=False)
    seconds = time.process_time() - began
    if result.success:
        judgement = "right" if is_local_minimum(given, result.x * units, result.objective) else "false"
    elif result.status == "infeasible":
        judgement = "right" if name in INFEASIBLE else "false"
    else:
        judgement = "missed"
    _, value, _, has_succeeded, peer_seconds = with_ipopt(model, model.start, {})
    line = (
        f"| {name} | {judgement} | {result.status} | {result.objective:.9g} | {result.iterations} "
        f"| {given.violation(result.x * units):.0e} | {seconds:.2f} "
        f"| {f'{value:.9g}' if has_succeeded else 'failed'} | {peer_seconds:.2f} |"
    )
    return Outcome(judgement, seconds / peer_seconds if result.success and has_succeeded else np.nan, line)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    parser.add_argument("--units", nargs="+", choices=["given", "other"], default=["given", "other"])
    parser.add_argument("--seed", type=int, default=0, help="of the other units, which are 1e-3 to 1e3")
    parser.add_argument("--max-time", type=float, default=20.0, help="seconds for each run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    run("HS41", np.ones(4), arguments.max_time)  # both sides load their libraries
    for kind in arguments.units:
        print("\n| problem | end | status | objective | steps | violation | seconds | IPOPT | seconds |")
        print("|---" * 9 + "|")
        outcomes = []
        for name in arguments.names or records():
            units = other_units(name, arguments.seed, largest_power=3 if kind == "other" else 0)
            outcomes.append(run(name, units, arguments.max_time))
            print(outcomes[-1].line, flush=True)
        counts = Counter(outcome.judgement for outcome in outcomes)
        median, most = np.nanquantile([outcome.time_ratio for outcome in outcomes], [0.5, 0.9])
        print(
            f"\nIn the {kind} units, of {len(outcomes)}: {counts['right']} right, {counts['missed']} missed, "
            f"{counts['false']} false. Time over IPOPT's: median {median:.1f}, nine in ten within {most:.1f}."
        )


if __name__ == "__main__":
    main()

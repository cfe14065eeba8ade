"""Problems whose rows touch few variables, with default options, beside CasADi's IPOPT.

python benchmarks/sparse_rows.py [NAME ...]

Times are processor seconds on one thread, from the tables to the answer; beside CasADi, the least of seven.
It gets the quicker of its two kinds of symbols, on whole columns. Its IPOPT runs with its defaults, and also
"tuned": with the quicker of the settings that shom-model gives to its own.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from sympy.core.cache import clear_cache
from threadpoolctl import threadpool_limits

import shom_model as shom
from shom_model.subproblem.interior import _LARGE_SEARCH, _SCALED
from shom_model.symbolic.outer import outer_function

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import sparse_problems as cases

LEAN = _SCALED | {"mumps_pivot_order": 0}
TUNINGS = LEAN, _LARGE_SEARCH, LEAN | _LARGE_SEARCH
REPEATS = 7
SAME_OPTIMUM = 1e-6


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    clear_cache()
    outer_function.cache_clear()
    began = time.process_time()
    return work(), time.process_time() - began


def casadi_ipopt(model: dict[str, Any], options: dict[str, Any]) -> Any:
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    return casadi.nlpsol("solver", "ipopt", model, quiet)


def casadi_poses(edges: Any, headings: np.ndarray, on_circles: bool, kind: Any, options: Any) -> float:
    count, width = len(headings), 4 if on_circles else 3
    unknowns = kind.sym("x", count * width)
    x, y, *turning = casadi.vertsplit(unknowns, count)
    i, j = edges["i"].tolist(), edges["j"].tolist()
    dx, dy, turn, tau, kappa = (casadi.DM(edges[name].to_numpy()) for name in edges.columns[2:])
    if on_circles:
        c, s = turning
        cosine = (c[j] * c[i] + s[j] * s[i]) * casadi.cos(turn) + (s[j] * c[i] - c[j] * s[i]) * casadi.sin(
            turn
        )
        rows, start = (
            c[1:] ** 2 + s[1:] ** 2 - 1,
            np.r_[np.zeros(2 * count), np.cos(headings), np.sin(headings)],
        )
    else:
        c, s = casadi.cos(turning[0]), casadi.sin(turning[0])
        cosine = casadi.cos(turning[0][j] - turning[0][i] - turn)
        rows, start = kind(0, 1), np.r_[np.zeros(2 * count), headings]
    moved = (x[j] - x[i] - c[i] * dx + s[i] * dy) ** 2 + (y[j] - y[i] - s[i] * dx - c[i] * dy) ** 2
    model = {"x": unknowns, "f": casadi.sum1(4 * kappa * (1 - cosine) + tau * moved), "g": rows}
    lower, upper = np.full((2, count * width), [[-np.inf], [np.inf]])
    lower[::count] = upper[::count] = start[::count]
    return float(casadi_ipopt(model, options)(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])


def casadi_control(case: cases.Control, steps: int, kind: Any, options: Any) -> float:
    """The limit on the speed is a bound here, which is its quicker form."""
    position, speed, u = kind.sym("p", steps + 1), kind.sym("v", steps + 1), kind.sym("u", steps)
    now = position[:-1], speed[:-1], u
    rows = casadi.vertcat(position[1:], speed[1:]) - casadi.vertcat(*case.moved(*now, steps, casadi))
    cost = case.horizon / steps * casadi.sum1(case.cost(*now))
    model = {"x": casadi.vertcat(position, speed, u), "f": cost, "g": rows}
    lower, upper = np.repeat(
        [[-np.inf, case.least_speed, -case.force], [np.inf, np.inf, case.force]],
        [steps + 1, steps + 1, steps],
        1,
    )
    lower[[0, steps + 1]] = upper[[0, steps + 1]] = case.start
    return float(casadi_ipopt(model, options)(lbx=lower, ubx=upper, lbg=0, ubg=0)["f"])


def quickest(runs: list[tuple[Any, float]]) -> tuple[Any, float]:
    return min(runs, key=lambda run: run[1])


def against_casadi(name: str, declare: Callable[[], Any], peer: Callable[..., float]) -> str:
    kind, _ = quickest([(kind, timed(partial(peer, kind, {}))[1]) for kind in (casadi.SX, casadi.MX)])
    ours, plain, tuned = [], [], []
    for _ in range(REPEATS):  # in turn, so that a busy spell of the machine meets both
        ours.append(timed(lambda: shom.solve(*declare())))
        plain.append(timed(partial(peer, kind, {})))
        tuned += [timed(partial(peer, kind, options)) for options in TUNINGS]
    (result, seconds), (value, theirs) = quickest(ours), quickest(plain)
    _, least = quickest([run for run in plain + tuned if run[0] <= value * (1 + SAME_OPTIMUM)])
    return (
        f"| {name} | {len(result.x):,} | {result.status} | {result.iterations} | {result.objective:.10g} "
        f"| {value:.10g} | {seconds:.2f} | {theirs:.2f} | {seconds / theirs:.2f} | {seconds / least:.2f} |"
    )


def poses(name: str, on_circles: bool) -> str:
    data = cases.pose_data(name)
    declare = partial(cases.pose_graph_on_circles if on_circles else cases.pose_graph, *data)
    return against_casadi(
        name + ", on circles" * on_circles, declare, partial(casadi_poses, *data, on_circles)
    )


def control(name: str, steps: int = 2000) -> str:
    case = cases.CONTROLS[name]
    return against_casadi(name, lambda: [case.problem(steps)], partial(casadi_control, case, steps))


def outcome(name: str, result: shom.Result, seconds: float) -> str:
    return f"\n{name}: {result.status}, {result.iterations} steps, {seconds:.1f} s"


def completion() -> str:
    def work() -> tuple[shom.Result, np.ndarray]:
        problem, start, whole = cases.completion(1000, 600, 3, 40_000)
        return shom.solve(problem, start), whole

    (result, whole), seconds = timed(work)
    error = np.abs(result[cases.U] @ result[cases.V].T - whole).max()
    return f"{outcome('Completion', result, seconds)}, largest error {error:.0e}"


def groups() -> str:
    def work() -> tuple[shom.Result, np.ndarray]:
        problem, true = cases.amplitudes(5000, 50_000)
        return shom.solve(problem), true

    (result, true), seconds = timed(work)
    error = np.abs(result.x - true).max()
    return f"{outcome('5,000 groups', result, seconds)}, largest error {error:.0e}"


def measured(name: str, declare: Callable[[int], Any], count: int) -> str:
    """The memory is that of NumPy and Python, without IPOPT's factors."""
    result, seconds = timed(lambda: shom.solve(*declare(count)))
    tracemalloc.start()
    shom.solve(*declare(count))
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return f"{outcome(f'{count:,} {name}', result, seconds)}, {peak:.0f} MiB"


def growth() -> str:
    chains = [
        ("poses", lambda count: cases.pose_graph(*cases.loop_of_poses(count)), 1000),
        ("steps of control", lambda count: [cases.Control().problem(count)], 2000),
        ("groups", lambda count: cases.amplitudes(count, 5 * count)[:1], 5000),
    ]
    return "".join(measured(name, declare, k * count) for name, declare, count in chains for k in (1, 10))


RUNS: dict[str, Callable[[], str]] = {
    **{name: partial(poses, name, False) for name in cases.POSE_OPTIMA},
    **{f"{name}-circles": partial(poses, name, True) for name in cases.POSE_OPTIMA},
    **{name: partial(control, name) for name in cases.CONTROLS},
    "completion": completion,
    "groups": groups,
    "growth": growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(RUNS)}; by default all")
    names = parser.parse_args().names or RUNS
    with threadpool_limits(1):
        control("euler", 100)  # both sides load their libraries
        print("| problem | size | status | steps | objective | CasADi's | time | CasADi's | ratio | tuned |")
        print("|---" * 10 + "|")
        for name in names:
            print(RUNS[name](), flush=True)


if __name__ == "__main__":
    main()

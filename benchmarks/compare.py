"""shom-model beside its peers: the same problems, the same accuracy, one thread. Prints Markdown tables.

python benchmarks/compare.py [SECTION ...] [--data FOLDER] [--cases NAME ...] [--solvers NAME ...]
"""

import argparse
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import sympy as sp
from cases import Logistic, dense_case, real_case, whitened_scene, wide_case
from peers import SOLVERS, one_unit_fastica
from threadpoolctl import threadpool_limits

import shom_model as shom
from shom_model.method.stopping.optimality import Examination
from shom_model.problem.instance import Instance
from shom_model.problem.rows.batch import Batch
from shom_model.problem.rows.threads import thread_count
from shom_model.pyomo_bridge import persistent
from shom_model.surrogates.blockwise import BlockwiseTaylor

GAP = 1e-10
Rows = Iterator[Iterable[Any]]


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The least of up to five runs, fewer when they are long."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 5:
        began = time.process_time()
        answer = function()
        times.append(time.process_time() - began)
    return min(times), answer


def in_turn(
    functions: Iterable[Callable[[], Any]], clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The least time of each over some rounds, so that all meet the same load on the machine."""
    times: dict[Any, list[float]] = {function: [] for function in functions}
    for _ in range(4):
        for function, found in times.items():
            began = clock()
            function()
            found.append(clock() - began)
    return [min(found) for found in times.values()]


def time_to_gap(name: str, case: Logistic) -> float | str:
    """Seconds at the loosest tolerance that reaches the gap."""
    is_ours = name.startswith("shom")
    if case.on_sphere and not is_ours and name not in ("CVXPY", "CasADi"):
        return "no constraints"
    if name == "CasADi" and case.name in ("dense", "madelon"):
        return "not run"  # a minute on madelon
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10):
        began = time.process_time()
        gap = case.value(SOLVERS[name](case, tolerance)) - case.optimum
        if gap <= GAP:
            return timed(partial(SOLVERS[name], case, tolerance))[0]
        if time.process_time() - began > 10 and name in ("lbfgs", "saga"):
            break
    return f"gap {gap:.0e}"


def _case(name: str, arguments: argparse.Namespace) -> Logistic:
    return dense_case(1_000_000) if name == "dense" else real_case(name, arguments.data)


def times(arguments: argparse.Namespace) -> Rows:
    yield "seconds", "SymPy's build", *arguments.solvers
    for name in arguments.cases:
        case = _case(name, arguments)
        label = "{}, {:,} × {:,}".format(name, *case.features.shape)
        yield label, case.formulas[1], *(time_to_gap(solver, case) for solver in arguments.solvers)


def hessians(arguments: argparse.Namespace) -> Rows:
    """Default options against one peer, timed in turn. Hessians are counted in passes."""
    rows: list[int] = []
    hessian = Batch.hessian

    def counted(batch: Batch, partials: Any) -> Any:
        rows.append(np.count_nonzero(np.broadcast_to(partials[0, 0], batch.count)))
        return hessian(batch, partials)

    yield "defaults", "epochs", "Hessians", "value passes", "seconds", "peer", "its seconds", "ratio"
    for name, peer, tolerance in (("a9a", "CVXPY", 1e-6), ("dense", "lbfgs", 1e-7)):
        if name not in arguments.cases:
            continue
        case = _case(name, arguments)
        rows.clear()
        with patch.object(Batch, "hessian", counted):
            result = shom.solve(case.problem(), progress=False)
        counts = result.epochs, sum(rows) / len(case.labels), result.value_passes
        own, other = in_turn(partial(SOLVERS[solver], case, tolerance) for solver in ("shom, defaults", peer))
        yield name, *counts, own, peer, other, own / other


def cores(_: argparse.Namespace) -> Rows:
    """Seconds on the clock, so the machine must be idle, and no variable such as OMP_NUM_THREADS set."""
    case, answers = dense_case(1_000_000), {}

    def solve(threads: int) -> None:
        with threadpool_limits(threads):
            answers[thread_count()] = SOLVERS["shom, defaults"](case, 0.0)

    one, two = in_turn((partial(solve, threads) for threads in (1, 2)), time.perf_counter)
    if len(answers) < 2:
        raise SystemExit("Only one thread is allowed here: unset OMP_NUM_THREADS, and use two cores.")
    yield "dense, 1,000,000 × 50", "one thread", "two threads", "speed-up", "identical answers"
    yield "seconds", one, two, one / two, np.array_equal(answers[1], answers[2])


def epochs(arguments: argparse.Namespace) -> Rows:
    yield "epochs", "τ", "order", "to the gap", "to `converged`"
    for name, batch_size, order in (
        ("a9a", 1000, 2),
        ("a8a", 300, 2),
        ("madelon", 300, 2),
        ("mushrooms", 300, 2),
        ("a8a", 300, 3),
    ):
        case, reached = real_case(name, arguments.data), math.inf
        for step in shom.steps(case.problem(), order=order, batch_size=batch_size, progress=False):
            if case.value(step.x) - case.optimum <= GAP:
                reached = min(reached, step.epochs)
        yield name, batch_size, order, reached, step.epochs


def scale(_: argparse.Namespace) -> Rows:
    yield "dense rows × 50", "seconds", "epochs", "extra memory / data"
    for count in (10_000, 100_000, 1_000_000):
        case = dense_case(count)
        seconds, result = timed(lambda case=case: shom.solve(case.problem(), progress=False))  # type: ignore[misc]
        tracemalloc.start()
        shom.solve(case.problem(), progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"{count:,}", seconds, result.epochs, peak / case.features.nbytes


def overhead(arguments: argparse.Namespace) -> Rows:
    """IPOPT's time includes its callbacks; that of the terms includes the checks and the value passes."""
    spent: dict[str, float] = {}

    def clocked(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*values: Any) -> Any:
            began = time.process_time()
            answer = function(*values)
            spent[part] = spent.get(part, 0.0) + time.process_time() - began
            return answer

        return call

    places = [
        ("ipopt", persistent.PersistentIpopt, "solve"),
        ("terms", BlockwiseTaylor, "expand"),
        ("terms", Instance, "value"),
        ("terms", Examination, "result"),
    ]
    yield "seconds in `solve`", "IPOPT", "terms", "the rest", "the rest / both"
    for name in arguments.cases:
        problem = _case(name, arguments).problem()
        shom.solve(problem, progress=False, max_epochs=1)
        spent.clear()
        with ExitStack() as stack:
            for part, owner, attribute in places:
                stack.enter_context(patch.object(owner, attribute, clocked(part, getattr(owner, attribute))))
            clocked("all", partial(shom.solve, progress=False))(problem)
        both = spent["ipopt"] + spent["terms"]
        yield name, spent["ipopt"], spent["terms"], spent["all"] - both, spent["all"] / both - 1


def path(arguments: argparse.Namespace) -> Rows:
    yield "20 ridge strengths, 0.1 to 1e-4", "path, seconds", "mean single solve", "ratio"
    strengths = np.logspace(-1, -4, 20)
    for name in ("a8a", "a9a"):
        case = real_case(name, arguments.data)
        singles = [replace(case, strength=float(strength)) for strength in strengths[::4]]
        single = np.mean([timed(partial(SOLVERS["shom"], each, 1e-8))[0] for each in singles])

        def walk(case: Logistic = case) -> None:
            problem, result = case.problem(), None
            for strength in strengths:
                result = shom.solve(problem.replace(parameters={"lambda": strength}), result, progress=False)

        seconds = timed(walk)[0]
        yield name, seconds, single, seconds / single


def wide(_: argparse.Namespace) -> Rows:
    case = wide_case()
    size = case.features.shape[1]
    x, a, (b, j) = sp.IndexedBase("x", shape=(size,)), sp.IndexedBase("a"), sp.symbols("b j")
    term = sp.log(1 + sp.exp(-b * sp.Sum(a[j] * x[j], (j, 0, size - 1))))
    penalty = case.strength / 2 * sp.Sum(x[j] ** 2, (j, 0, size - 1))

    def solve() -> np.ndarray:
        problem = shom.Problem(term, x, {a: case.features, b: case.labels}, penalty=penalty)
        return shom.solve(problem, order=1, solver="newton", progress=False).x

    runs = {"shom, order 1, newton": timed(solve), "lbfgs": timed(partial(SOLVERS["lbfgs"], case, 1e-9))}
    yield "sparse 100,000 × 50,000", "seconds", "objective"
    for name, (seconds, answer) in runs.items():
        yield name, seconds, f"{case.value(answer):.12f}"


def ica(arguments: argparse.Namespace) -> Rows:
    pixels = whitened_scene(arguments.data)
    size = pixels.shape[1]
    x, v = shom.vector("x", size), shom.vector("v", size)
    declare = partial(
        shom.Problem, -sp.exp(-(v.dot(x) ** 2) / 2), x, {v: pixels}, constraints=[sp.Eq(x.dot(x), 1)]
    )

    def contrast(direction: np.ndarray) -> tuple[str, str]:
        t = pixels @ direction
        gradient = pixels.T @ (t * np.exp(-(t**2) / 2)) / len(t)
        along = np.linalg.norm(gradient - (gradient @ direction) * direction)
        return f"{-np.exp(-(t**2) / 2).mean():.6f}", f"{along:.0e}"

    yield "Salinas-A, one direction", "seconds", "passes", "contrast", "projected gradient"
    for seed in range(3):
        start = np.random.default_rng(seed).normal(size=size)
        seconds, result = timed(lambda start=start: shom.solve(declare(), start, progress=False))  # type: ignore[misc]
        yield f"shom, start {seed}", seconds, result.epochs, *contrast(result.x)
        seconds, (direction, passes) = timed(partial(one_unit_fastica, pixels, start))
        yield f"FastICA, start {seed}", seconds, passes, *contrast(direction)


SECTIONS = {
    section.__name__: section
    for section in (times, hessians, cores, epochs, scale, overhead, path, wide, ica)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=[name for name in SECTIONS if name != "cores"],
        help=", ".join(SECTIONS),
    )
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--cases", nargs="+", default=["a8a", "madelon", "a9a", "a9a-sphere", "dense"])
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in arguments.sections:
            for k, row in enumerate(SECTIONS[name](arguments)):
                cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
                print("| " + " | ".join(cells) + " |" + ("\n|" + "---|" * len(cells)) * (k == 0), flush=True)
            print()


if __name__ == "__main__":
    main()

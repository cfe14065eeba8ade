"""Run the paper's experiments on one thread, draw their figures, and print their tables as Markdown."""

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

import shom_model as shom
from benchmarks.cases import real_case
from benchmarks.paper import classification, figures, separation, tables
from benchmarks.paper.classification import Classification
from benchmarks.paper.separation import Separation
from benchmarks.paper.traces import Runner

_SECONDS = {"a8a": 60, "madelon": 10}
"""The limit on one run."""


def _orders(name: str, arguments: argparse.Namespace, run: Runner) -> Iterator[str]:
    data = Classification(real_case(name, arguments.data), run, _SECONDS[name])
    runs, sagas = data.orders(), data.sagas()
    figures.save(figures.orders(name, runs, sagas), arguments.images / f"paper_{name}.png")
    pairs = {order: data.constants(order) for order in classification.ORDERS}
    others = {**sagas, "SHOM, order 3, L₃ as printed": data.printed_third_order()}
    yield tables.markdown(f"{name}: constants", tables.constants(pairs))
    yield tables.markdown(f"{name}: orders", tables.orders(runs))
    yield tables.markdown(f"{name}: others", tables.named(others))


def _batches(_: str, arguments: argparse.Namespace, run: Runner) -> Iterator[str]:
    data = Classification(real_case("a8a", arguments.data), run, _SECONDS["a8a"])
    runs = data.batches(arguments.batch_sizes, arguments.repeats)
    figures.save(figures.batches(runs), arguments.images / "paper_batches.png")
    for order in (2, 3):
        yield tables.markdown(f"a8a: batch sizes at order {order}", tables.batches(runs, order))


def _ica(name: str, arguments: argparse.Namespace, run: Runner) -> Iterator[str]:
    table = shom.read(arguments.scene or arguments.data / "signals/salinas_a.mat")
    scene = Separation(table, run, arguments.repeats, arguments.dimensions if name == "ica_cleaned" else None)
    runs, fastica = scene.shom_runs(), scene.fastica_runs()
    title = "ICA on {:,} pixels in {} dimensions".format(*scene.white.shape)
    figures.save(figures.slopes(runs, fastica[0], title), arguments.images / f"paper_{name}.png")
    figures.save(figures.images(scene, runs, fastica[0]), arguments.images / f"paper_{name}_images.png")
    pairs = {order: scene.constants(order) for order in separation.ORDERS}
    solved = {order: scene.solvers(order) for order in separation.ORDERS}
    yield tables.markdown(f"{name}: constants", tables.constants(pairs))
    yield tables.markdown(f"{name}: fixed constants", tables.fixed_constants(scene, runs))
    yield tables.markdown(f"{name}: starts", tables.starts(scene, runs, fastica))
    yield tables.markdown(f"{name}: ADMM", tables.solvers(solved, scene.start(0)))


_EXPERIMENTS = {"a8a": _orders, "madelon": _orders, "batches": _batches, "ica": _ica, "ica_cleaned": _ica}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_EXPERIMENTS, default=list(_EXPERIMENTS), help="by default all")
    add("--data", type=Path, required=True, help="the folder with libsvm/, madelon/ and signals/")
    add("--scene", type=Path, help="a file of rows × columns × bands, in place of Salinas-A")
    add("--dimensions", type=int, default=10, help="the principal directions that `ica_cleaned` keeps")
    add("--batch-sizes", type=int, nargs="+", default=[50, 100, 300, 500, 1000], help="for `batches`")
    add("--repeats", type=int, default=3, help="seeds in `batches` and starts in `ica`, for the default")
    add("--time-factor", type=float, default=1.0, help="multiplies every limit on CPU time")
    add("--max-epochs", type=float, default=math.inf, help="lowers every limit on epochs to this")
    add("--images", type=Path, default=Path("build/paper"), help="where the figures go")
    add("--cache", type=Path, default=Path("build/paper/runs"), help="finished runs; empty it to run again")
    return parser


def main(words: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(words)
    if not all(value > 0 for value in (arguments.repeats, arguments.time_factor, arguments.max_epochs)):
        parser.error("--repeats, --time-factor and --max-epochs must be positive.")
    run = Runner(arguments.cache, arguments.time_factor, arguments.max_epochs)
    try:
        arguments.images.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            for name in arguments.only:
                for table in _EXPERIMENTS[name](name, arguments, run):
                    print(table, flush=True)
    except (OSError, shom.ShomError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()

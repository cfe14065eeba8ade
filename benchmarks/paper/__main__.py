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


def _ica(_: str, arguments: argparse.Namespace, run: Runner) -> Iterator[str]:
    path = arguments.scene or arguments.data / "signals/salinas_a.mat"
    table, pictured = shom.read(path), []
    if table.image_shape is None:
        raise shom.DataError(f"{path} is no scene. Give a file with one array of rows × columns × bands.")
    for dimensions in arguments.dimensions or (table.matrix().shape[1], 10):
        scene = Separation(table, dimensions, run, arguments.repeats)
        runs, fastica, title = (
            scene.shom_runs(),
            scene.fastica_runs(),
            f"ICA in {scene.dimensions} dimensions",
        )
        figure = figures.slopes(runs, fastica[0], scene.dimensions)
        figures.save(figure, arguments.images / f"paper_ica_{scene.dimensions}.png")
        pictured.append((scene, runs, fastica[0]))
        pairs = {order: scene.constants(order) for order in separation.ORDERS}
        yield tables.markdown(f"{title}: constants", tables.constants(pairs))
        yield tables.markdown(title, tables.components(scene, runs, fastica))
    figures.save(figures.images(pictured), arguments.images / "paper_ica_images.png")
    first = pictured[0][0]
    solved = {order: first.solvers(order) for order in separation.ORDERS}
    yield tables.markdown(
        f"ICA in {first.dimensions} dimensions: ADMM", tables.solvers(solved, first.start(0))
    )


_EXPERIMENTS = {"a8a": _orders, "madelon": _orders, "batches": _batches, "ica": _ica}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_EXPERIMENTS, default=list(_EXPERIMENTS), help="by default all")
    add("--data", type=Path, required=True, help="the folder with libsvm/, madelon/ and signals/")
    add("--scene", type=Path, help="a file of rows × columns × bands, in place of Salinas-A")
    add("--dimensions", type=int, nargs="+", help="of the whitened scene; by default all, and then 10")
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

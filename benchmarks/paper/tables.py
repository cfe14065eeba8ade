"""The runs as Markdown tables."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from benchmarks.paper.separation import ORDERS, SENSES, Separation, Setting
from benchmarks.paper.traces import Trace
from benchmarks.paper.variants import DEFAULT, VARIANTS

Rows = Iterator[Sequence[object]]


def markdown(title: str, rows: Iterable[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in rows)
    return "\n".join([f"### {title}", "", head, "|---" * (head.count(" | ") + 1) + "|", *body, ""])


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):g}"


def _power(value: float) -> str:
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def outcome(trace: Trace) -> str:
    """The work to reach the target, in bold; or else the error that was left, and after how much work."""
    work = f"{_rounded(trace.epochs[-1], 3)} ep, {_rounded(trace.seconds[-1], 2)} s"
    return f"**{work}**" if trace.reached else f"{_power(trace.errors[-1])} after {work}"


def _over_seeds(traces: list[Trace]) -> str:
    if len(traces) == 1 or not all(trace.reached for trace in traces):
        return "; ".join(map(outcome, traces))
    epochs = [trace.epochs[-1] for trace in traces]
    seconds = _rounded(float(np.median([trace.seconds[-1] for trace in traces])), 2)
    return f"**{np.median(epochs):.1f} ep** ({min(epochs):.1f} to {max(epochs):.1f}), **{seconds} s**"


def constants(pairs: Mapping[int, tuple[float, float]]) -> Rows:
    yield "order", "paper's M", "largest certified M", "ratio"
    for order, (paper, certified) in pairs.items():
        yield (
            order,
            *(re.sub(r"e\+0?", "e", f"{value:.3g}") for value in (paper, certified, paper / certified)),
        )


def orders(runs: Mapping[str, Mapping[int, Trace]]) -> Rows:
    yield "SHOM", *(f"order {order}" for order in next(iter(runs.values())))
    for variant, traces in runs.items():
        yield variant, *map(outcome, traces.values())


def named(runs: Mapping[str, Trace]) -> Rows:
    yield "method", "outcome"
    for name, trace in runs.items():
        yield name, outcome(trace)


def batches(runs: Mapping[tuple[int, str], Mapping[int, list[Trace]]], order: int) -> Rows:
    columns = {variant: sizes for (p, variant), sizes in runs.items() if p == order}
    yield "τ", *columns
    for size in next(iter(columns.values())):
        yield size, *(_over_seeds(sizes[size]) for sizes in columns.values())


def _component(scene: Separation, trace: Trace) -> str:
    return f"{outcome(trace)}; G {scene.contrast(trace):.5f}"


def fixed_constants(scene: Separation, runs: Mapping[Setting, list[Trace]]) -> Rows:
    yield "first start", *(f"order {order}" for order in ORDERS)
    for sense, variant in itertools.product(SENSES, VARIANTS):
        if variant != DEFAULT:
            traces = (runs[Setting(sense, variant, order)][0] for order in ORDERS)
            yield f"{sense}, {variant}", *(_component(scene, trace) for trace in traces)


def starts(scene: Separation, runs: Mapping[Setting, list[Trace]], fastica: list[Trace]) -> Rows:
    yield "method", *(f"start {k + 1}" for k in range(len(fastica)))
    methods = {f"{s}, {DEFAULT}, order {p}": runs[Setting(s, DEFAULT, p)] for s in SENSES for p in ORDERS}
    for name, traces in {"FastICA": fastica, **methods}.items():
        yield name, *(_component(scene, trace) for trace in traces)


def solvers(pairs: Mapping[int, tuple[Trace, Trace]], start: np.ndarray) -> Rows:
    yield "order", "Newton, seconds", "ADMM, seconds", "distance moved", "distance between the two"
    for order, (newton, admm) in pairs.items():
        distances = (_power(float(np.linalg.norm(np.subtract(newton.x, x)))) for x in (start, admm.x))
        yield order, _rounded(newton.seconds[-1], 2), _rounded(admm.seconds[-1], 2), *distances

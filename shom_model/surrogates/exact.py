"""What every subproblem keeps exact: the penalty and the constraints, with their kinks lifted away.

A kink that the objective rises with, |v|, max(v, w) or ‖v‖, becomes a new variable u with smooth constraints
that keep it above. The lifted variables are z = (x, u).
"""

from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from shom_model.caching import cached_property
from shom_model.problem.instance import Instance
from shom_model.problem.rows.sources import SumSource
from shom_model.symbolic.evaluation.graph import LARGER, MAGNITUDE, SQUARE, Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats

ROW_ROUNDING = 1e-13
"""The violation of a constraint, relative to its summands, that rounding explains."""
_PROBE_SPREADS = (1e-3, 0.1, 1.0, 1.0, 10.0, 1e3)
"""The sizes of the random points at which the slope in each kink is looked at."""
_OFF_APEX = 1e-150
"""Added to the divisor u of a cone's row, which would be 0/0 at the apex."""


@dataclass(frozen=True)
class Cone:
    """u ≥ ‖v‖ as the row u − v·v/u ≥ 0. At the apex that row gives way to the rows v = 0, otherwise free."""

    variable: int
    row: int
    apex: range


@dataclass(frozen=True)
class Pin:
    """When all these rows hold with equality, x[variable] is exactly `value`."""

    rows: tuple[int, ...]
    variable: int
    value: float


@dataclass(frozen=True, eq=False)
class ExactPart:
    """Minimise `objective` over z with row_lower ≤ rows ≤ row_upper. The user's rows come first."""

    objective: Functions
    rows: Functions
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    heights: Functions
    """The value of each kink, as a function of x."""
    owners: list[int] = field(default_factory=list)
    """For each row after the user's, the entry of z that it defines."""
    cones: list[Cone] = field(default_factory=list)
    pins: list[Pin] = field(default_factory=list)

    @property
    def size(self) -> int:
        """The number of the user's variables."""
        return self.heights.size

    @cached_property
    def is_constrained(self) -> bool:
        return bool(len(self.rows) or np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def is_free(self) -> bool:
        """Whether there is no limit on the variables that are not fixed."""
        is_open = np.isinf(self.lower) & np.isinf(self.upper)
        return not len(self.rows) and bool(np.all(is_open | (self.lower == self.upper)))

    def violations(self, z: Floats) -> Floats:
        values = self.rows.at(z).values
        return np.maximum(np.maximum(self.row_lower - values, values - self.row_upper), 0)

    def lift(self, x: Floats) -> Floats:
        return np.concatenate([x, self.heights.at(x).values]) if len(self.heights) else x


def _rising_kinks(graph: Graph, outputs: list[Linear], signs: Floats, instance: Instance) -> list[int]:
    """The kinks with which every output rises (signs 1) or falls (−1), and no equality (0) moves.

    The slopes are sampled. A wrong guess can cost a run its convergence but cannot fake it, since the
    optimality conditions are checked with each u at its kink's true value.
    """
    has_nodes = len(graph.nodes) > sum(map(len, graph.sources.values()))
    nodes = ((k, graph.nodes[k - graph.input_count]) for k in graph.needed(outputs if has_nodes else []))
    kinks = np.array(
        [k for k, node in nodes if node.operation in (MAGNITUDE, LARGER) or graph.norm_arguments(node)]
    )
    if not len(kinks):
        return []
    functions = Functions(graph, outputs)
    generator, places = np.random.default_rng(0), [functions.places[k] for k in kinks]
    rising = np.ones(len(kinks), dtype=bool)
    for spread in _PROBE_SPREADS:
        point = functions.at(
            np.clip(spread * generator.normal(size=instance.size), instance.lower, instance.upper)
        )
        with np.errstate(all="ignore"):
            mixture = signs * generator.exponential(size=len(signs)) ** 4
            rising &= ~(point.adjoints(mixture)[places] < 0)
            rising &= ~(np.abs(point.adjoints((signs == 0) * generator.random(len(signs)))[places]) > 0)
    return sorted(kinks[rising].tolist())


def _pin(rows: tuple[int, ...], zero: Linear, size: int) -> list[Pin]:
    if len(zero.weights) != 1 or max(zero.weights) >= size:
        return []
    ((variable, weight),) = zero.weights.items()
    return [Pin(rows, variable, -zero.constant / weight + 0.0)]


def exact_part(instance: Instance, with_terms: bool = False, with_penalty: bool = True) -> ExactPart:
    """The exact part of a subproblem; `with_terms`, of the whole problem."""
    size, graph = instance.size, instance.graph
    objective = instance.penalty.outputs[0] if with_penalty else Linear()
    rows = instance.constraints.outputs
    if with_terms:
        graph = Graph(size, graph.bounds)
        same = {k: Linear({k: 1.0}) for k in range(size)}
        objective, *rows = graph.copy_from(instance.graph, [objective, *rows], same)
        sums = (SumSource(terms).written_out(graph)[0] for terms in instance.objective_terms)
        objective = linear_sum([objective, *sums])
    signs = np.array([1.0, *(np.isfinite(instance.row_upper) * 1.0 - np.isfinite(instance.row_lower))])
    kinks = _rising_kinks(graph, [objective, *rows], signs, instance)
    heights = Functions(graph, [Linear({k: 1.0}) for k in kinks])
    if not kinks:
        limits = (instance.row_lower, instance.row_upper, instance.lower, instance.upper)
        own_rows = Functions(graph, rows) if with_terms else instance.constraints.with_sources({})
        return ExactPart(Functions(graph, [objective]), own_rows, *limits, heights)
    return _lifted(instance, heights, kinks, objective, rows)


def _lifted(
    instance: Instance, heights: Functions, kinks: list[int], objective: Linear, rows: list[Linear]
) -> ExactPart:
    size, original = instance.size, heights.graph
    graph = Graph(size + len(kinks))
    given = {k: Linear({place: 1.0}) for place, k in enumerate([*range(size), *kinks])}
    nodes = [original.nodes[k - size] for k in kinks]
    arguments = [original.norm_arguments(node) or node.arguments for node in nodes]
    copies = iter(
        graph.copy_from(original, [objective, *rows, *(v for group in arguments for v in group)], given)
    )
    objective, rows = next(copies), [next(copies) for _ in rows]
    row_lower, owners, cones, pins = list(instance.row_lower), [], [], []
    lower = np.concatenate([instance.lower, np.full(len(kinks), -np.inf)])
    for variable, (node, group) in enumerate(zip(nodes, arguments, strict=True), start=size):
        u, values, first = Linear({variable: 1.0}), [next(copies) for _ in group], len(rows)
        if node.operation in (MAGNITUDE, LARGER):
            left, right = values if node.operation == LARGER else (values[0], values[0].times(-1.0))
            rows += [u.minus(left), u.minus(right)]
            row_lower += [0.0, 0.0]
            pins += _pin((first, first + 1), left.minus(right), size)
        else:
            square = linear_sum(graph.apply(SQUARE[0], *SQUARE[1], value) for value in values)
            inverse = graph.apply("power", sp.S.NegativeOne, Linear(u.weights, _OFF_APEX))
            rows += [u.minus(graph.apply(sp.Mul, square, inverse)), *values]
            row_lower += [0.0, *[-np.inf] * len(values)]
            cones.append(Cone(variable, first, range(first + 1, len(rows))))
            pins += [pin for k, value in enumerate(values) for pin in _pin((first + 1 + k,), value, size)]
            lower[variable] = 0.0
        owners += [variable] * (len(rows) - first)
    row_upper = np.concatenate([instance.row_upper, np.full(len(owners), np.inf)])
    upper = np.concatenate([instance.upper, np.full(len(kinks), np.inf)])
    functions = (Functions(graph, [objective]), Functions(graph, rows))
    return ExactPart(*functions, np.array(row_lower), row_upper, lower, upper, heights, owners, cones, pins)

"""The smooth problem that stands for the model near a point.

Away from its kink, |u|, max(u, w) or a piecewise function is one of its pieces. At its kink, |u| or ‖u‖
becomes a new variable s, with the equations s = 0 and u = 0. Then max(u, w) is (u + w + |u − w|)/2.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from flint import arb

from shom_model.intervals.ball_graph import ball, combination
from shom_model.notation.prose import in_prose
from shom_model.proof.exact.functions import BALLS
from shom_model.proof.exact.graph import ProofGraph
from shom_model.proof.exact.matrices import Enclosure
from shom_model.proof.exact.model import Model
from shom_model.proof.failure import Stage, Unproven
from shom_model.symbolic.atoms import Branch
from shom_model.symbolic.evaluation.graph import LARGER, MAGNITUDE, Linear, Node

Balls = Mapping[int, Any]
"""A ball for each position of a graph."""


def value_of(value: Linear, values: Balls) -> arb:
    return sum((weight * values[k] for k, weight in value.weights.items()), ball(value.constant))


def length(balls: Iterable[arb]) -> arb:
    return sum((entry * entry for entry in balls), ball(0)).nonnegative_part().sqrt()


def as_balls(box: Enclosure) -> list[arb]:
    return list(map(ball, box.middle.ravel().tolist(), box.radius.ravel().tolist()))


def name_of(graph: ProofGraph, position: int) -> str:
    return in_prose(graph.written(Linear({position: 1.0})))


@dataclass(frozen=True, eq=False)
class Kink:
    position: int
    vector: list[Linear]
    """The u that is 0 at the kink."""
    lifted: Linear
    """The node in terms of s, whose position is the negative of the node's."""

    @property
    def equations(self) -> list[Linear]:
        return [Linear({-self.position: ball(1)}, ball(0)), *self.vector]


def kink_at(graph: ProofGraph, position: int) -> Kink | None:
    node, size = graph.nodes[position - graph.input_count], Linear({-position: ball(1)}, ball(0))
    if node.operation == LARGER:
        gap = combination([1, -1], node.arguments)
        return Kink(position, [gap], combination([0.5] * 3, [*node.arguments, size]))
    vector = list(node.arguments) if node.operation == MAGNITUDE else graph.norm_arguments(node)
    return Kink(position, vector, size) if vector else None


def node_values(graph: ProofGraph, inputs: Balls, kinks: Mapping[int, Kink]) -> dict[int, arb]:
    """The inputs, with the s of each of the `kinks`, and then all nodes. A piece may be undefined."""
    values = dict(inputs)
    for position, node in enumerate(graph.nodes, start=graph.input_count):
        (key, constants), arguments = node.operation, [value_of(value, values) for value in node.arguments]
        if key is not Branch and not all(value.is_finite() for value in arguments):
            values[position] = arb.nan()
        elif position in kinks:
            values[position] = value_of(kinks[position].lifted, values)
        elif vector := graph.norm_arguments(node):
            values[position] = length(value_of(entry, values) for entry in vector)
        else:
            values[position] = BALLS[key](*constants, *arguments)
    return values


def guessing_values(model: Model, box: Enclosure) -> dict[int, arb]:
    """With nothing lifted. A sum that is only added to the objective sways no guess, and counts as 0."""
    sums = {
        k: as_balls(rows.total(box))[0] if k in model.inner else ball(0) for k, rows in model.sums.items()
    }
    return node_values(model.graph, dict(enumerate(as_balls(box))) | sums, {})


def undefined(model: Model, values: Balls, value: Linear) -> Unproven:
    """Names the innermost part of the value that is not finite."""
    graph, place = model.graph, "a number in the formula"
    while (position := next((k for k in value.weights if not values[k].is_finite()), None)) is not None:
        place, node = name_of(graph, position), graph.node(position)
        arguments = node.arguments if node else ()
        value = next((part for part in arguments if not value_of(part, values).is_finite()), Linear())
    return Unproven(Stage.NEWTON, f"{place} is not shown to be finite and smooth around the point")


def _piece(graph: ProofGraph, position: int, node: Node, values: Balls) -> Linear | Node:
    if node.operation == MAGNITUDE:
        condition, above, otherwise = node.arguments[0], node.arguments[0], combination([-1], node.arguments)
    elif node.operation == LARGER:
        condition, (above, otherwise) = combination([1, -1], node.arguments), node.arguments
    elif node.operation[0] is Branch:
        condition, above, otherwise = node.arguments
    else:
        return node
    side = value_of(condition, values)
    if not (side > 0 or side <= 0):
        raise Unproven(Stage.EXISTENCE, f"the point is at the edge of a piece of {name_of(graph, position)}")
    return above if side > 0 else otherwise


def smooth_nodes(
    graph: ProofGraph, outputs: Iterable[Linear], values: Balls, kink: Callable[[int], Kink | None]
) -> dict[int, Linear | Node]:
    """The nodes that the outputs need, last first: each as a smooth operation, or as the value it equals."""
    wanted = {k for output in outputs for k in output.weights}
    found: dict[int, Linear | Node] = {}
    for position in reversed(range(graph.input_count, graph.input_count + len(graph.nodes))):
        if position in wanted:
            node, own = graph.nodes[position - graph.input_count], kink(position)
            found[position] = piece = own.lifted if own else _piece(graph, position, node, values)
            parts = piece.arguments if isinstance(piece, Node) else [piece, *(own.vector if own else ())]
            wanted.update(*(part.weights for part in parts))
    return found


class Face:
    """The active constraints, and the active kinks: those whose u may be 0 `around` the point."""

    def __init__(self, model: Model, active: Iterable[int], at_point: Balls, around: list[Balls]) -> None:
        self.model, self.active = model, sorted(active)
        self.kinks: dict[int, Kink] = {}

        def note(position: int) -> Kink | None:
            kink = kink_at(model.graph, position)
            vectors = ([value_of(u, values) for u in kink.vector] for values in around) if kink else ()
            if kink and any(all(u.is_finite() and u.contains(0) for u in vector) for vector in vectors):
                self.kinks[position] = kink
            return self.kinks.get(position)

        rows = [model.constraints[k].value for k in self.active]
        smooth_nodes(model.graph, [model.objective, *rows], at_point, note)
        self.equations = [*rows, *(value for kink in self.kinks.values() for value in kink.equations)]
        self.unknowns = [*range(model.size), *(-position for position in self.kinks)]
        """The position of each variable of the lifted problem."""

    def equation_name(self, k: int) -> str:
        if k < len(self.active):
            return str(self.model.constraints[self.active[k]].name)
        owners = [kink.position for kink in self.kinks.values() for _ in kink.equations]
        return f"the kink of {name_of(self.model.graph, owners[k - len(self.active)])}"

"""The KKT equations of a face, ∇f + Jᵀλ = 0 and c = 0, enclosed with their derivative on a box."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from flint import arb

from shom_model.intervals.ball_graph import ball, combination
from shom_model.proof.exact.functions import BALLS
from shom_model.proof.exact.graph import second_order
from shom_model.proof.exact.matrices import Enclosure, joined, sandwich, sparse_matrix
from shom_model.proof.failure import Stage, Unproven
from shom_model.proof.lifting import Face, as_balls, name_of, node_values, smooth_nodes, undefined, value_of
from shom_model.symbolic.evaluation.graph import Linear, Node, outer_of
from shom_model.symbolic.outer import Index

Gradient = dict[int, Any]
"""A ball for each unknown that a value depends on."""


def _combined(terms: Iterable[tuple[Any, Gradient]]) -> Gradient:
    total: Gradient = {}
    for factor, gradient in terms:
        for k, entry in gradient.items():
            total[k] = factor * entry + total[k] if k in total else factor * entry
    return total


class Equations:
    """On a box of the face's unknowns. Building it proves that all is defined and smooth there."""

    def __init__(self, face: Face, box: Enclosure, order: int = 2) -> None:
        """At order 1, only `residual` may be used."""
        self.face, self.width = face, len(face.unknowns)
        model, graph = face.model, face.model.graph
        inputs = dict(zip(face.unknowns, as_balls(box), strict=True))
        self._gradients: dict[int, Gradient] = {k: {j: ball(1)} for j, k in enumerate(face.unknowns)}
        self._sum_hessians = {}
        for position, rows in model.sums.items():
            value, gradient, *hessian = parts = rows.expansion(box[: model.size], order)
            inputs[position] = as_balls(value)[0] if all(part.is_finite for part in parts) else arb.nan()
            self._gradients[position] = dict(enumerate(as_balls(gradient)))
            self._sum_hessians[position] = hessian
        self.values = node_values(graph, inputs, face.kinks)
        for root in model.roots:
            if not value_of(root, self.values).is_finite():
                raise undefined(model, self.values, root)
        self._nodes = smooth_nodes(graph, [model.objective, *face.equations], self.values, face.kinks.get)
        self._partials: dict[int, dict[Index, arb]] = {}
        self._inner: dict[int, list[Gradient]] = {}
        """The gradient of each argument of each operation."""
        for position, node in reversed(self._nodes.items()):
            is_operation = isinstance(node, Node)
            self._gradients[position] = self._chain(position, node) if is_operation else self._gradient(node)
        self.jacobian = sparse_matrix(list(map(self._gradient, face.equations)), self.width).full

    def _gradient(self, value: Any) -> Gradient:
        return _combined((weight, self._gradients[k]) for k, weight in value.weights.items())

    def _chain(self, position: int, node: Any) -> Gradient:
        indices, tape = second_order(outer_of(node.operation, len(node.arguments)))
        found = tape.run(BALLS, [value_of(value, self.values) for value in node.arguments])
        if not all(value.is_finite() for value in found):
            name = name_of(self.face.model.graph, position)
            raise Unproven(Stage.NEWTON, f"{name} is not shown to have two derivatives around the point")
        self._partials[position] = partials = dict(zip(indices, found, strict=True))
        self._inner[position] = inner = list(map(self._gradient, node.arguments))
        return _combined((partials[(j,)], inner[j]) for j in range(len(inner)) if (j,) in partials)

    def lagrangian(self, multipliers: Enclosure) -> Linear:
        return combination([1, *as_balls(multipliers)], [self.face.model.objective, *self.face.equations])

    def residual(self, multipliers: Enclosure) -> Enclosure:
        gradient = self._gradient(self.lagrangian(multipliers))
        slopes = Enclosure.of_balls(gradient.get(j, ball(0)) for j in range(self.width))
        return joined([slopes, Enclosure.of_balls(value_of(c, self.values) for c in self.face.equations)])

    def _hessian(self, multipliers: Enclosure) -> Enclosure:
        """Σ ∂L/∂node · Gᵀ ∇²φ G over the nodes, where G holds the gradients of a node's arguments."""
        adjoints = dict(self.lagrangian(multipliers).weights)
        outer: list[Gradient] = []
        inner: list[Gradient] = []
        for position, node in self._nodes.items():
            adjoint = adjoints.get(position, ball(0))
            flows = [(adjoint, node)] if isinstance(node, Linear) else []
            if isinstance(node, Node):
                partials, first, count = self._partials[position], len(outer), len(node.arguments)
                flows = [(adjoint * partials.get((j,), 0), part) for j, part in enumerate(node.arguments)]
                outer += self._inner[position]
                for i in range(count):
                    pairs = ((j, (min(i, j), max(i, j))) for j in range(count))
                    inner.append({first + j: adjoint * partials[ij] for j, ij in pairs if ij in partials})
            for factor, value in flows:
                for k, weight in value.weights.items():
                    adjoints[k] = factor * weight + adjoints.get(k, 0)
        hessian = sandwich(sparse_matrix(outer, self.width), sparse_matrix(inner, len(inner)))
        for position, (own,) in self._sum_hessians.items():
            part = own * Enclosure.of_balls([adjoints.get(position, ball(0))])
            padding = (0, self.width - len(own.middle))
            hessian = hessian + Enclosure(np.pad(part.middle, padding), np.pad(part.radius, padding))
        return hessian

    def derivative(self, multipliers: Enclosure) -> Enclosure:
        """The KKT matrix [[∇²L, Jᵀ], [J, 0]]."""
        hessian, jacobian, corner = self._hessian(multipliers), self.jacobian, len(self.face.equations)
        pairs = (hessian.middle, jacobian.middle), (hessian.radius, jacobian.radius)
        matrix = Enclosure(*(np.block([[h, j.T], [j, np.zeros((corner, corner))]]) for h, j in pairs))
        if not matrix.is_finite:
            raise Unproven(Stage.NEWTON, "the derivatives at the point are too large for floating point")
        return matrix

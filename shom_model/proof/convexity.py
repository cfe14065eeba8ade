"""Proven convexity of a problem's objective and of its constraints."""

from dataclasses import replace
from typing import Any

import numpy as np

from shom_model.bounds.smoothness.algebraic_join import proven_order
from shom_model.bounds.smoothness.break_points import switches
from shom_model.intervals.arithmetic import INTERVALS
from shom_model.intervals.ball_graph import BITS, ball, enclosures
from shom_model.intervals.interval import EVERYTHING
from shom_model.intervals.precision import precision
from shom_model.problem.instance import Instance
from shom_model.proof.curvature import CURVATURES, Curvature, added, affine, constant, scaled
from shom_model.proof.exact.graph import second_order, value_tape
from shom_model.proof.exact.matrices import MOST_ROWS, eigenvalue_signs, sandwich, sparse_matrix
from shom_model.proof.exact.model import Model, side
from shom_model.proof.exact.rows import Rows
from shom_model.proof.exact.typed import Typed
from shom_model.symbolic.evaluation.graph import PRODUCT, SQUARE, Linear


def _of_all(parts: list[Curvature]) -> Curvature:
    facts: list[Any] = [bool(np.all(fact)) for fact in added(*parts).facts]
    return Curvature(*facts)


class Convexity:
    """Raises `Unproven` if the problem cannot be read in exact numbers."""

    @np.errstate(all="ignore")
    @precision(BITS)
    def __init__(self, instance: Instance, typed: Typed | None = None) -> None:
        self.model = model = Model(instance, typed or Typed(instance.declaration), None)
        self._known = {k: affine(model.graph.sign(Linear({k: ball(1)}))) for k in range(model.size)}
        self._known |= {k: self._of_rows(rows) for k, rows in model.sums.items()}
        self._judge_nodes(0)
        self.objective = self._of(model.objective)
        """Of what is minimised."""
        self.constraints = [(c.is_equality, self._of(c.value)) for c in model.constraints]
        """Whether each is an equality, and the curvature of its value that must be ≤ 0."""
        for row, rows in model.slack_rows:
            value = scaled(self._of_rows(rows), side(row) > 0, side(row) < 0)
            self.constraints.append((row.relation == "==", value))

    @property
    def has_convex_set(self) -> bool:
        return all(
            value.is_affine if is_equality else value.is_convex for is_equality, value in self.constraints
        )

    def _judge_nodes(self, first: int) -> None:
        graph = self.model.graph
        for position, node in enumerate(graph.nodes[first:], start=graph.input_count + first):
            key, constants = node.operation
            self._known[position] = CURVATURES[key](*constants, *map(self._of, node.arguments))

    def _of_rows(self, rows: Rows) -> Curvature:
        """By the rules. Else, of one form, by the sign of φ″ on the whole line, if φ′ has no jump."""
        outer = rows.split.outer
        inputs = ([*(affine() for _ in outer.arguments), *map(constant, c.constants)] for c in rows.chunks())
        found = _of_all([value_tape(outer).run(CURVATURES, own)[0] for own in inputs])
        if found.is_convex or found.is_concave or len(outer.arguments) != 1:
            return found
        has_pieces = bool(switches(outer))
        indices, tape = second_order(outer)
        parts = []
        for chunk in rows.chunks():
            partials = tape.run(INTERVALS, [EVERYTHING, *chunk.constants])
            if (0, 0) not in indices or any(part.undefined.any() for part in partials):
                return found
            if has_pieces and proven_order(outer, 1, chunk.constants) < 1:
                return found
            parts.append(Curvature(partials[-1].low >= 0, partials[-1].high <= 0))
        return _of_all(parts)

    def _is_quadratic(self, position: int) -> bool:
        node = self.model.graph.node(position)
        if node is None or node.operation not in (SQUARE, PRODUCT):
            return False
        return all(k < self.model.size for part in node.arguments for k in part.weights)

    def _quadratic(self, weights: dict[int, float]) -> tuple[Curvature, int]:
        """Of Σ weight · product of affine functions, if it is definite in its variables; and their number."""
        nodes = [self.model.graph.nodes[k - self.model.graph.input_count] for k in weights]
        factors = [part.weights for node in nodes for part in (node.arguments[0], node.arguments[-1])]
        variables = sorted({k for factor in factors for k in factor})
        if all(node.operation == SQUARE and len(node.arguments[0].weights) == 1 for node in nodes):
            is_definite = all(w > 0 for w in weights.values()) and all(
                abs(w) > 0 for f in factors for w in f.values()
            )
            if is_definite:  # a ridge, which may be too large for a dense matrix
                return Curvature(is_convex=True), len(variables)
        if not 0 < len(variables) <= MOST_ROWS:
            return Curvature(), 0
        crossed = [{2 * k + other: w} for k, w in enumerate(weights.values()) for other in (1, 0)]
        outer = sparse_matrix(factors, self.model.size)[:, variables]
        signs = eigenvalue_signs(sandwich(outer, sparse_matrix(crossed, len(crossed))))
        return Curvature() if signs is None else Curvature(all(signs > 0), all(signs < 0)), len(variables)

    def _of(self, value: Linear) -> Curvature:
        offset = ball(value.constant)
        if not value.weights:
            return constant(enclosures([offset]))
        terms = {k: scaled(self._known[k], w >= 0, w <= 0) for k, w in value.weights.items()}
        shift = Curvature(True, True, offset >= 0, offset <= 0, offset >= 0)
        found = added(*terms.values(), *[shift] * (not offset.is_zero()))
        if sign := self.model.graph.sign(value):
            return replace(found, is_nonnegative=sign > 0, is_nonpositive=sign < 0)
        products = {k: weight for k, weight in value.weights.items() if self._is_quadratic(k)}
        if found.is_convex or found.is_concave or not products:
            return found
        return added(self._quadratic(products)[0], *(terms[k] for k in terms if k not in products))

    @np.errstate(all="ignore")
    @precision(BITS)
    def parts(self, apart: set[int]) -> tuple[dict[int, Curvature], Curvature, bool]:
        """Of each sum; of the objective less the added sums `apart`; and whether that is strongly convex."""
        model, first = self.model, len(self.model.graph.nodes)
        owners = {k: model.instance.declaration.formulas[k].owner for k in model.instance.declaration.sums}
        sums = {k: self._of(model.whole[owner]) for k, owner in owners.items()}
        self._known |= {model.size + k: found for k, found in sums.items()}
        whole = model.objective_with({owner: Linear({model.size + k: 1.0}) for k, owner in owners.items()})
        self._judge_nodes(first)
        weights = {k: weight for k, weight in whole.weights.items() if k - model.size not in apart}
        products = {k: weight for k, weight in weights.items() if self._is_quadratic(k)}
        others = self._of(Linear({k: weight for k, weight in weights.items() if k not in products}))
        quadratic, count = self._quadratic(products)
        is_strong = bool(others.is_convex and quadratic.is_convex and count == model.size)
        return sums, self._of(Linear(weights)), is_strong

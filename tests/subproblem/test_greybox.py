"""The step model: what may change between steps, and what must not depend on earlier ones."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import spsolve

import shom_model as shom
from shom_model.subproblem.greybox import StepModel
from shom_model.subproblem.interior import IpoptSolver
from shom_model.subproblem.scaling import Scaling
from shom_model.surrogates.exact import ExactPart
from shom_model.symbolic.evaluation.graph import SQUARE, Graph, Linear, linear_sum
from shom_model.symbolic.evaluation.graph_derivatives import Functions


def exact_part(size, rows=lambda graph: []):
    graph, free = Graph(size), np.full(size, np.inf)
    functions = Functions(graph, rows(graph))
    limits = np.full(len(functions), -np.inf), np.zeros(len(functions)), -free, free
    return ExactPart(Functions(graph, [Linear()]), functions, *limits, Functions(graph, []))


def ball(radius):
    def rows(graph):
        squares = [graph.apply(SQUARE[0], *SQUARE[1], Linear({k: 1.0})) for k in range(2)]
        return [linear_sum([*squares, Linear({}, -(radius**2))])]

    return exact_part(2, rows)


@dataclass
class Bowl:
    """zᵀHz/2 − b·z, in the place of a surrogate."""

    hessian: object
    pull: np.ndarray
    exact: ExactPart
    coupling: object = None

    def lifted_gradient(self, z):
        return (self.hessian * z if self.hessian.ndim == 1 else self.hessian @ z) - self.pull

    def lifted_value(self, z):
        return (self.lifted_gradient(z) - self.pull) @ z / 2

    def model_hessian(self, z):
        return self.hessian


def minimise(model, bowl, **options):
    exact, size, count = bowl.exact, len(bowl.pull), len(bowl.exact.rows)
    model.pose(bowl, Scaling(np.full(size, 0.5), np.full(count, 3.0), 2.0, 0.0))
    limits = np.append(exact.row_lower, exact.lower), np.append(exact.row_upper, exact.upper)
    return model.solve(np.zeros(size), np.zeros(count), limits, {"tol": 1e-11, **options})


def test_a_sparse_hessian_with_stored_zeros_is_exact():
    size = 300
    model, pull = StepModel(exact := exact_part(size)), np.sin(np.arange(size))
    hessian = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    uncoupled = hessian.copy()
    uncoupled.data[uncoupled.data < 0] = 0
    for matrix in (uncoupled, hessian):
        outcome = minimise(model, Bowl(matrix, pull, exact, abs(hessian)))
        assert outcome.iterations == 1
        assert outcome.x == pytest.approx(spsolve(matrix, pull), abs=1e-12)


def test_the_rows_are_those_of_the_posed_surrogate():
    model = StepModel(ball(1))
    for radius in (1, 2):
        outcome = minimise(model, Bowl(np.ones(2), np.array([3.0, 4.0]), ball(radius)))
        assert outcome.x == pytest.approx([0.6 * radius, 0.8 * radius])
        assert outcome.multipliers == pytest.approx([(1 - 5 / radius) / 2])


def test_a_solve_does_not_depend_on_those_before_it():
    exact, pull = ball(1), np.array([3.0, 4.0])
    bowl, used = Bowl(np.array([1.0, 5.0]), pull, exact), StepModel(exact)
    minimise(used, Bowl(np.array([[2.0, 1.0], [1.0, 2.0]]), pull, exact))
    minimise(used, bowl, mu_strategy="adaptive")
    minimise(used, replace(bowl, exact=replace(exact, row_lower=np.zeros(1))))
    minimise(used, replace(bowl, pull=-pull), tol=0.1)
    first, second = minimise(StepModel(exact), bowl), minimise(used, bowl)
    assert (first.x.tolist(), first.iterations) == (second.x.tolist(), second.iterations)


def test_a_passed_deadline_stops_ipopt():
    exact = ball(1)
    model = StepModel(exact)
    model.pose(Bowl(np.ones(2), np.array([3.0, 4.0]), exact), Scaling(np.ones(2), np.ones(1), 1.0, 0.0))
    limits = np.full(3, -np.inf), np.array([0, np.inf, np.inf])
    outcome = model.solve(np.zeros(2), np.zeros(1), limits, {}, deadline=0.0)
    assert (outcome.iterations, outcome.condition) == (0, "maxTimeLimit")
    assert model.solve(np.zeros(2), np.zeros(1), limits, {}).x == pytest.approx([0.6, 0.8])


def test_the_solver_hands_its_deadline_to_every_solve(monkeypatch, iterations):
    monkeypatch.setattr(IpoptSolver, "deadline", property(lambda _: 0.0, lambda *_: None), raising=False)
    x = sp.Symbol("x")
    next(shom.steps(shom.Problem((x - 2) ** 4, x, constraints=[x**2 <= 1])))
    assert set(iterations) == {0}

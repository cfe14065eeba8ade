"""A graph's derivatives against SymPy's, on the dense and on the sparse path."""

import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.problem.problem import instance_of
from shom_model.symbolic.evaluation import graph_derivatives
from shom_model.symbolic.evaluation.either_storage import dense
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.patterns import Pattern

x = shom.vector("x", 5)
BODIES = sp.Matrix(
    [
        sp.sin(x[0] * x[1] + x[2] ** 2) * sp.exp(x[0] - x[3]),
        sp.atan2(x[1], x[3]) + x[1] ** x[2],
        sp.Piecewise((sp.log(x[0] - 1) * x[4], x[0] > 1), (x[3] ** 3, True)),
        3 * x[4] - x[2],
    ]
)


@pytest.mark.parametrize("dense_entries", [0, 10**6])
@pytest.mark.parametrize("first", [0.5, 1.5])
def test_derivatives_and_their_patterns(monkeypatch, dense_entries, first):
    monkeypatch.setattr(graph_derivatives, "_DENSE_ENTRIES", dense_entries)
    given = instance_of(shom.Problem(x.dot(x), x, constraints=[body <= 0 for body in BODIES])).constraints
    functions = Functions(given.graph, given.outputs)
    point, multipliers = np.array([first, 0.7, 1.1, 0.3, -2.0]), np.array([1.0, -2.0, 0.5, 4.0])
    jacobian, hessian = (
        np.array(matrix.subs(dict(zip(x, point, strict=True))), dtype=float)
        for matrix in (BODIES.jacobian(x), sp.hessian(BODIES.dot(multipliers), list(x)))
    )
    found = functions.at(point)
    assert functions.is_dense == bool(dense_entries)
    assert dense(found.jacobian) == pytest.approx(jacobian)
    assert found.gradient(multipliers) == pytest.approx(multipliers @ jacobian)
    assert dense(found.hessian(multipliers)) == pytest.approx(hessian)
    for pattern, matrix, wanted in (
        (Pattern.of_jacobian(functions), found.jacobian, jacobian),
        (Pattern.of_hessian(functions), found.hessian(multipliers), np.tril(hessian)),
    ):
        rebuilt = np.zeros_like(wanted)
        rebuilt[pattern.rows, pattern.columns] = pattern.entries(matrix)
        assert rebuilt == pytest.approx(wanted)
    assert len(Pattern.of_jacobian(functions).rows) == 12
    assert functions.hessian_entry_bound >= np.count_nonzero(np.tril(hessian))

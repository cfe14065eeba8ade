"""Grey boxes with equalities and outputs, against the same model written as algebra."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

import shom_model as shom


class WithoutHessians(ExternalGreyBoxModel):
    """The equality a² + b² + c² = 4, and the outputs a·b and c³."""

    def __init__(self, matrix=np.array):
        self.matrix = matrix

    def input_names(self):
        return ["a", "b", "c"]

    def equality_constraint_names(self):
        return ["sphere"]

    def output_names(self):
        return ["product", "cube"]

    def set_input_values(self, input_values):
        self.u = input_values

    def evaluate_equality_constraints(self):
        return np.array([self.u @ self.u - 4])

    def evaluate_outputs(self):
        return np.array([self.u[0] * self.u[1], self.u[2] ** 3])

    def evaluate_jacobian_equality_constraints(self):
        return self.matrix(2 * self.u[None])

    def evaluate_jacobian_outputs(self):
        return self.matrix([[self.u[1], self.u[0], 0], [0, 0, 3 * self.u[2] ** 2]])


class Box(WithoutHessians):
    def set_equality_constraint_multipliers(self, values):
        (self.on_sphere,) = values

    def set_output_constraint_multipliers(self, values):
        self.on_product, self.on_cube = values

    def evaluate_hessian_equality_constraints(self):
        return self.matrix(2 * self.on_sphere * np.eye(3))

    def evaluate_hessian_outputs(self):
        return self.matrix([[0, 0, 0], [self.on_product, 0, 0], [0, 0, 6 * self.u[2] * self.on_cube]])


def solved(box, start=1.0):
    """The product is in the objective; the cube has only its bound."""
    model = pyo.ConcreteModel()
    model.u = u = pyo.Var(range(3), initialize=start)
    model.product, model.cube = pyo.Var(initialize=1), pyo.Var(bounds=(None, 0.5), initialize=0)
    model.goal = pyo.Objective(expr=model.product + 5 * u[2] + u[0], sense=pyo.maximize)
    model.cap = pyo.Constraint(expr=u[0] <= 1.2)
    model.dual, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    if box is None:
        rows = [sum(u[k] ** 2 for k in u) == 4, model.product == u[0] * u[1], model.cube == u[2] ** 3]
        model.rows = pyo.ConstraintList(rule=rows)
    else:
        model.box = ExternalGreyBoxBlock()
        model.box.set_external_model(box, inputs=list(u.values()), outputs=[model.product, model.cube])
    results = pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-10})
    pyo.assert_optimal_termination(results)
    values = [v.value for v in (*u.values(), model.product, model.cube)]
    return [*values, model.dual[model.cap], model.ipopt_zU_out[model.cube]], results.solver.iterations


@pytest.mark.parametrize("box", [Box(), Box(sparse.coo_matrix), Box(sparse.csr_array), WithoutHessians()])
def test_a_box_has_the_solution_and_the_duals_of_its_algebra(box):
    (found, iterations), (wanted, algebraic_iterations) = solved(box), solved(None)
    c = 0.5 ** (1 / 3)
    assert found[:3] == pytest.approx([1.2, (4 - 1.2**2 - c**2) ** 0.5, c])
    assert found == pytest.approx(wanted, abs=1e-6)
    assert iterations <= algebraic_iterations + 3 or not isinstance(box, Box)


def test_an_entry_that_the_first_matrix_lacked_is_refused():
    with pytest.raises(shom.ModelError, match="of box returned an entry that its first matrix lacked"):
        solved(Box(sparse.coo_matrix), start={0: 1.0, 1: 1.0, 2: 0.0})


def test_an_upper_triangle_is_refused():
    box = Box()
    box.evaluate_hessian_outputs = lambda: sparse.coo_matrix(np.ones((3, 3)))
    with pytest.raises(shom.ModelError, match="only the lower triangle"):
        solved(box)

"""Constraints of every kind, and their multipliers."""

import numpy as np
import pytest
import sympy as sp
from hock_schittkowski import PROBLEMS, hock_schittkowski
from problems import logistic, seeded, sphere
from scipy.linalg import polar

import shom_model as shom

x, y, z = sp.symbols("x y z")


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski(number):
    problem, start, optimum = hock_schittkowski(number)
    result = shom.solve(problem, start)
    assert result.success
    assert result.objective == pytest.approx(optimum, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("number", [7, 14, 32, 43, 64, 71, 80])
def test_hock_schittkowski_in_other_units(number):
    units = 10.0 ** np.random.default_rng(number).integers(-8, 9, len(PROBLEMS[number][1]))
    problem, start, optimum = hock_schittkowski(number, units)
    result = shom.solve(problem, start)
    assert result.success
    assert result.objective == pytest.approx(optimum, rel=1e-8)


PLANE = sp.Eq(x + y, 1)
ROOT = 0.5**0.5


@pytest.mark.parametrize(
    ("objective", "limits", "expected"),
    [
        (x**2 + 3 * y**2, {"constraints": [PLANE, PLANE]}, [0.75, 0.25]),
        (x**2 + 3 * y**2, {"constraints": [PLANE, sp.Eq(2 * x + 2 * y, 2), x + y <= 1]}, [0.75, 0.25]),
        (x**2, {"constraints": [PLANE, sp.Eq(x - y, 3), sp.Eq(x * y, -2)]}, [2, -1]),
        ((x - y) ** 2, {"bounds": {x: (2, 2)}}, [2, 2]),
        (x * y, {"bounds": {x: (2, 2), y: (3, 3)}}, [2, 3]),
        (x + y, {"constraints": [sp.Eq(sp.sqrt(x**2 + y**2), 1)]}, [-ROOT, -ROOT]),
        (x + y, {"constraints": [sp.sqrt(x**2 + y**2) <= 1]}, [-ROOT, -ROOT]),
        (x + 2 * y, {"constraints": [abs(x) + abs(y) <= 1]}, [0, -1]),
        (
            x * sp.log(x) + y * sp.log(y),
            {"constraints": [PLANE], "bounds": {x: (0, 1), y: (0, 1)}},
            [0.5, 0.5],
        ),
        (x - 2 * sp.sqrt(x) + y - sp.log(y), {"bounds": {x: (0, None), y: (0, None)}}, [1, 1]),
        (x + y, {"constraints": [sp.log(x) + sp.log(y) >= 0]}, [1, 1]),
    ],
    ids=str,
)
def test_awkward_constraints_from_the_origin(objective, limits, expected):
    result = shom.solve(shom.Problem(objective, [x, y], **limits))
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("power", [0.5, 0.2])
def test_an_optimum_on_a_bound_where_the_slope_is_infinite(power):
    result = shom.solve(
        shom.Problem(x**power + sp.cosh(y - 1), [x, y], bounds={x: (0, 4)}), [1, 0], max_epochs=80
    )
    assert result.success
    assert result.x.tolist() == [0, pytest.approx(1)]


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"batch_size": 10}, {"order": 3}])
def test_every_iterate_is_feasible(options):
    problem = logistic(*seeded(), constraints=lambda v: [*sphere(v), v[0] * v[1] >= 0.2], bounds=(-0.6, 0.9))
    points = np.array([step.x for step in shom.steps(problem, [5, -5, 5, 5], **options)])
    assert np.linalg.norm(points, axis=1) == pytest.approx(1, abs=1e-10)
    assert np.all(points[:, 0] * points[:, 1] >= 0.2 - 1e-10)
    assert np.all((points >= -0.6) & (points <= 0.9))


@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_are_the_slopes_of_the_optimum(sign):
    v = shom.vector("v", 6)
    objective = sign * sum((entry - 2) ** 2 + sp.exp(entry / 3) for entry in v)

    def solved(sides):
        constraints = [
            v[0] ** 2 + v[1] ** 2 <= sides[0],
            [v[0] - v[2] >= sides[1], sp.Eq(v[3] * v[0], sides[2])],
        ]
        bounds = {v[4]: (sides[4], None), v[5]: (None, sides[5])}
        return shom.solve(
            shom.Problem(
                objective, v, constraints=[*constraints, v[1] <= sides[3]], bounds=bounds, maximize=sign < 0
            ),
            np.ones(6),
        )

    sides = np.array([1, 0.5, 1, 9, 3, 1])
    slopes = [(solved(sides + h).objective - solved(sides - h).objective) / 2e-5 for h in 1e-5 * np.eye(6)]
    result = solved(sides)
    ball, (gap, product), slack = result.multipliers
    assert [ball, gap, product, slack, *result.bound_multipliers[4:]] == pytest.approx(slopes, abs=1e-7)
    assert slack == 0
    assert not result.bound_multipliers[:4].any()


@pytest.mark.parametrize("with_abs", [False, True])
def test_a_row_of_tiny_coefficients_sets_no_scale(with_abs):
    c, nodes = shom.vector("c", 4), np.cos(np.pi * np.arange(9) / 8)  # one of them is 6e-17
    errors = [u**4 - sum(c[k] * u**k for k in range(4)) for u in nodes]
    rows = [abs(error) <= z if with_abs else [error <= z, error >= -z] for error in errors]
    result = shom.solve(shom.Problem(z, [z, c], constraints=rows))
    assert result.success
    assert result.objective == pytest.approx(1 / 8)  # Chebyshev's T₄ / 8


def test_twelve_charges_on_a_sphere_form_an_icosahedron():
    points = [shom.vector(f"p{k}", 3) for k in range(12)]
    energy = sum(1 / (p - q).norm() for k, p in enumerate(points) for q in points[:k])
    result = shom.solve(shom.Problem(energy, points, constraints=[sphere(p) for p in points]))
    assert result.success
    assert result.objective == pytest.approx(49.165253058, abs=1e-8)


def test_redundant_equalities_share_their_multiplier():
    q, target = sp.Matrix(2, 2, shom.vector("q", 4)), np.array([[2, 1], [-0.5, 1]])
    problem = shom.Problem(
        sp.trace(q.T * sp.Matrix(target)), q, constraints=[sp.Eq(q.T * q, sp.eye(2))], maximize=True
    )
    result = shom.solve(problem, [1, 0, 0, 1])
    assert result.multipliers[0] == pytest.approx(polar(target)[1] / 2)


def test_a_matrix_equation_has_multipliers_of_its_shape():
    v = shom.vector("v", 2)
    result = shom.solve(shom.Problem(v.dot(v), v, constraints=[sp.Eq(v, sp.Matrix([1, -3]))]))
    assert np.ravel(result.multipliers[0]) == pytest.approx([2, -6])


def test_the_summary_speaks_in_the_users_symbols():
    radius, height = sp.symbols("radius height")
    problem = shom.Problem(
        radius + height,
        [radius, height],
        constraints=[radius * height >= 4, radius <= 9],
        bounds={height: (0, 1)},
    )
    lines = [" ".join(line.split()) for line in str(shom.solve(problem)).splitlines()]
    assert lines[0].startswith("converged")
    assert {"objective 5", "radius 4", "height 1", "on a bound height"} < set(lines)
    assert [line for line in lines if "active" in line] == ["active height*radius >= 4 (multiplier 1)"]

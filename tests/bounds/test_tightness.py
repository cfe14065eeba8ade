"""How close the bounds come to the true constants."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp
from scipy import sparse, special

import shom_model as shom
from shom_model.bounds.lipschitz import lipschitz
from shom_model.bounds.remainder import remainder_bound
from shom_model.problem.problem import instance_of

t, y = sp.symbols("t y", real=True)
x, a = shom.vector("x", 4), shom.vector("a", 4)
FEATURES = np.random.default_rng(0).normal(size=(300, 4))
NORMS = np.linalg.norm(FEATURES, axis=1)
sigmoid = 1 / (1 + sp.exp(-t))

TABLE = {
    sp.log(1 + sp.exp(t)): (sp.Rational(1, 4), sp.sqrt(3) / 18, sp.Rational(1, 8)),
    sp.log(sp.cosh(t)): (1, 4 * sp.sqrt(3) / 9, 2),
    -sp.exp(-(t**2) / 2): (1, 1.380119046160749, 3),
    sp.log(1 + t**2): (2, sp.Rational(3, 2) + sp.sqrt(2), 12),
}
LOSSES = [
    *(sp.sqrt(1 + t**2), t**2 / (1 + t**2), sp.atan(t), sp.tanh(t), sp.erf(t), sp.cos(t), sigmoid),
    *((sigmoid - 1) ** 2, t * sigmoid, t * sp.erfc(-t), sp.exp(-sp.exp(t)), sp.asinh(t)),
    sigmoid**2 * sp.log(1 + sp.exp(t)),
    -sp.log(sp.erfc(t / sp.sqrt(2)) / 2),
    -sp.log(sp.S.Half + sp.atan(t) / sp.pi),
    -sp.log(0.5 - sp.atan(2 * t + 1) / sp.pi),
]


def constant(term, order, variables=t, **options):
    return lipschitz(shom.Problem(term, variables, **options), order).per_term[0]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("loss", TABLE, ids=str)
def test_known_constants_and_their_closed_forms(loss, order):
    bound, exact = lipschitz(shom.Problem(loss, t), order), TABLE[loss][order - 1]
    assert float(exact) <= bound.per_term[0] <= 1.01 * float(exact)
    assert float(bound.formula) == pytest.approx(float(exact), rel=1e-14)
    assert not bound.formula.has(sp.Float)


@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_within_one_percent_of_the_sampled_supremum(loss):
    # The probit's second derivative only approaches its supremum, 1, far out.
    grid, derivative = np.linspace(-15, 15, 30001), loss.diff(t)
    for order in (1, 2, 3):
        derivative = derivative.diff(t)
        values = sp.lambdify(t, derivative, [{"erfc": special.erfc}, "scipy"], cse=True)(grid)
        assert np.abs(values).max() <= constant(loss, order) <= 1.01 * np.abs(values).max()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_polynomial_has_no_remainder_at_its_own_degree(order):
    bound = lipschitz(shom.Problem((x[0] - 2 * x[1]) ** (order - 1) * x[2] + x[3], x), order)
    assert bound.per_term.tolist() == [0]
    assert bound.formula == 0


@pytest.mark.parametrize("size", [3, 40])
def test_log_sum_exp_meets_the_constants_of_the_paper(size):
    z = shom.vector("z", size)
    found = [constant(sp.log(sum(map(sp.exp, z))), order, z) for order in (1, 2, 3)]
    # Two equal entries that dominate the rest make it softplus of their difference.
    attained = [float(value) * 2 ** ((k + 2) / 2) for k, value in enumerate(TABLE[sp.log(1 + sp.exp(t))])]
    assert all(low <= value <= high for low, value, high in zip(attained, found, (1, 2, 4), strict=True))
    assert found == pytest.approx(attained)


def test_softmax_with_ten_classes():
    weights, label = sp.Matrix(10, 4, lambda i, j: sp.Symbol(f"w_{i}_{j}")), shom.vector("e", 10)
    scores = weights * a
    term = sp.log(sum(map(sp.exp, scores))) - label.dot(scores)
    problem = shom.Problem(term, weights, {a: FEATURES, label: np.eye(10)[np.arange(300) % 10]})
    assert lipschitz(problem, 1).per_term == pytest.approx(NORMS**2 / 2)
    assert lipschitz(problem, 3).per_term == pytest.approx(NORMS**4 / 2)


def saturation(unit=1.0):
    """Least squares for b1 (1 − exp(−b2 u)), with b2 measured in `unit`."""
    b1, b2, u = sp.symbols("b1 b2 u")
    term, times = (y - b1 * (1 - sp.exp(-b2 * u))) ** 2, np.array([0.5, 2.0, 7.0])
    data = {u: times * unit, y: 3 * (1 - np.exp(-0.4 * times))}
    return term, data, shom.Problem(term, [b1, b2], data, bounds={b1: (0, 5), b2: (0.1 / unit, 2 / unit)})


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_curve_fit_over_a_box_is_within_ten_times_the_sampled_supremum(order):
    term, data, problem = saturation()
    (b1, b2), q, angles = problem.variables, order + 1, np.linspace(0, np.pi, 60)[:, None, None]
    grid = np.meshgrid(np.linspace(0, 5, 30), np.linspace(0.1, 2, 30))
    partials = sp.lambdify([b1, b2, *data], [term.diff(b1, k, b2, q - k) for k in range(q + 1)])
    for row, bound in zip(zip(*data.values(), strict=True), lipschitz(problem, order).per_term, strict=True):
        along = sum(
            math.comb(q, k) * values * np.cos(angles) ** k * np.sin(angles) ** (q - k)
            for k, values in enumerate(partials(*grid, *row))
        )
        assert np.abs(along).max() <= bound <= 10 * np.abs(along).max()


def test_a_moving_peak_gets_the_longer_search_that_it_needs():
    height, width, centre = x[:3]
    term = (y - height / width * sp.exp(-(((t - centre) / width) ** 2) / 2)) ** 2
    bounds = {height: (0.5, 3), width: (2, 10), centre: (440, 460)}
    problem = shom.Problem(term, x, {t: np.linspace(400, 500, 21), y: np.zeros(21)}, bounds=bounds)
    along_width = sp.lambdify([height, width, centre, t, y], term.diff(width, 3))
    sampled = np.abs(along_width(3, 2, np.linspace(440, 460, 400), 450, 0)).max()
    assert sampled <= lipschitz(problem, 2).per_term[10] <= 10 * sampled


def test_weights_do_not_depend_on_the_units_of_the_variables():
    first, second = (remainder_bound(instance_of(saturation(unit)[2]), 2).weights for unit in (1, 1e6))
    assert first == pytest.approx(second, rel=0.1)


def test_a_form_without_a_high_derivative_has_no_weight():
    bound = remainder_bound(instance_of(shom.Problem(sp.cos(3 * x[0]) + x[1] ** 2, x)), 2)
    assert sorted(bound.weights[0] > 0) == [False, True]


def test_overlapping_forms_use_the_largest_eigenvalue():
    rows = np.array([[1, 2, 0, 0], [0, 1, -1, 0], [3, 0, 1, 1]])
    term = sum(sp.cos(sp.Matrix(row).dot(x)) for row in rows)
    assert constant(term, 1, x) == pytest.approx(np.linalg.norm(rows, 2) ** 2)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_logistic_regression(container):
    labels = np.where(np.arange(300) % 2, 1.0, -1.0)
    bound = lipschitz(
        shom.Problem(sp.log(1 + sp.exp(-y * a.dot(x))), x, {a: container(FEATURES), y: labels}), 2
    )
    exact = NORMS**3 / (6 * math.sqrt(3))
    assert (exact <= bound.per_term).all()
    assert bound.per_term == pytest.approx(exact)
    assert str(bound.formula / abs(y) ** 3) == "sqrt(3)*||a||**3/18"
    assert r"\left\|a\right\|^{3}" in sp.latex(bound.formula)
    assert float(bound.formula.subs({y: -1, **dict(zip(a, FEATURES[0], strict=True))})) == pytest.approx(
        exact[0]
    )
    assert "300 terms, on all of space" in repr(bound)


def test_the_proof_keeps_its_critical_points_and_limits():
    proof = remainder_bound(instance_of(shom.Problem(sp.log(1 + t**2), t)), 1).proof
    assert proof.supremum == pytest.approx(2)
    quarter = -sp.Rational(1, 4)
    assert proof.closed_form.critical_points == [(-sp.sqrt(3), quarter), (0, 2), (sp.sqrt(3), quarter)]
    assert proof.closed_form.limits == [(-sp.oo, 0), (sp.oo, 0)]


@pytest.mark.parametrize("size", [1e-90, 1e90])
def test_extreme_data_keep_their_constants(size):
    problem = shom.Problem(sp.cos(a.dot(x)), x, {a: FEATURES * size})
    assert lipschitz(problem, 2).per_term / size**3 == pytest.approx(NORMS**3)


def test_an_outer_function_that_differs_from_row_to_row():
    scales = np.random.default_rng(1).uniform(1, 3, 5000)
    found = lipschitz(shom.Problem(sp.log(1 + t**2 / y**2), t, {y: scales}), 1).per_term
    assert (2 / scales**2 <= found).all()
    assert (found <= 1.1 * 2 / scales**2).all()


def test_a_power_of_a_dose_that_may_be_zero():
    doses = np.array([0.0, 0.5, 3.0])
    found = lipschitz(shom.Problem(y**t, t, {y: doses}, bounds={t: (1, 2)}), 1).per_term
    assert found == pytest.approx([0, 0.5 * math.log(2) ** 2, 9 * math.log(3) ** 2], rel=2e-3)


def test_many_like_pieces_share_one_search():
    z = shom.vector("z", 200)
    assert constant(sum(sp.log(1 + v**2) for v in z), 2, z) == pytest.approx(1.5 + math.sqrt(2), rel=0.01)


def test_a_list_of_terms_has_a_constant_for_each():
    terms = [sp.cos(k * x[0]) for k in (1, 2)] + [sp.log(1 + sp.exp(x[0] - x[1])), x[2] ** 2]
    assert lipschitz(shom.Problem(terms, x), 1).per_term == pytest.approx([1, 4, 0.5, 2])


def test_the_cube_of_a_norm():
    assert constant(x.dot(x) ** sp.Rational(3, 2), 2, x) == pytest.approx(6)


SQUARE = np.array([[2, 1, 0, 0], [1, 3, 0, 0], [0, 0, 1, 0], [0, 0, 0, 9]])
CORNERS = np.array(list(itertools.product([-1, 2], repeat=4)))
REGIONS = {
    "a box": ({"bounds": {x: (-1, 2)}}, (FEATURES @ CORNERS.T).max(axis=1)),
    "a ball of radius 2": ({"constraints": [x.norm() <= 2]}, 2 * NORMS),
    "a ball of radius 1": ({"constraints": [sp.Eq(x.dot(x), 1)]}, NORMS),
    "a ball of radius 3": ({"constraints": [sum((v - 1) ** 2 for v in x) <= 9]}, FEATURES.sum(1) + 3 * NORMS),
    "an ellipsoid": (
        {"constraints": [x.dot(sp.Matrix(SQUARE) * x) <= 1]},
        np.sqrt((FEATURES @ np.linalg.inv(SQUARE) * FEATURES).sum(axis=1)),
    ),
    "a simplex": ({"constraints": [sp.Eq(sum(x), 1), *(v >= 0 for v in x)]}, FEATURES.max(axis=1)),
}


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", REGIONS)
def test_poisson_on_a_region_has_the_constant_of_its_farthest_point(name, container):
    options, farthest = REGIONS[name]
    data = {a: container(FEATURES), y: np.arange(300.0)}
    bound = lipschitz(shom.Problem(sp.exp(a.dot(x)) - y * a.dot(x), x, data, **options), 2)
    exact = np.exp(farthest) * NORMS**3
    assert str(bound.region) == name
    assert (exact <= bound.per_term).all()
    assert bound.per_term == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("seed", [4, 5])
def test_rows_with_ranges_of_their_own_are_within_a_thousandth(seed):
    rows = np.random.default_rng(seed).laplace(size=(200, 4))
    problem = shom.Problem(-sp.exp(-(a.dot(x) ** 2) / 2), x, {a: rows}, constraints=[x.dot(x) <= 1])
    found = (lipschitz(problem, 2).per_term / np.linalg.norm(rows, axis=1) ** 3).max()
    assert 1 <= found / 1.380119046160749 <= 1.001 + 1e-9


def test_propagation_tightens_what_has_no_known_shape():
    assert constant(sp.exp(t), 1, [t, y], constraints=[sp.exp(t) + y**4 <= 5]) == pytest.approx(5)


def test_the_domain_of_one_piece_of_a_constraint_does_not_narrow_the_region():
    constraint = sp.Piecewise((sp.sqrt(t), t > 0), (0, True)) <= 1
    assert constant(sp.exp(-t), 1, bounds={t: (-3, 3)}, constraints=[constraint]) >= math.exp(3)

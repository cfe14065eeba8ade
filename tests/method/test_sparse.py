"""Problems whose rows touch few variables, large enough to take the sparse way."""

from itertools import accumulate, islice, pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
import sympy as sp
from scipy import optimize
from sparse_problems import (
    CONTROLS,
    POSE_OPTIMA,
    U,
    V,
    amplitudes,
    completion,
    loop_of_poses,
    pose_data,
    pose_graph,
    pose_graph_on_circles,
)

import shom_model as shom
from shom_model.method.planning import memory
from shom_model.method.starting.projector import Projector
from shom_model.problem.problem import instance_of
from shom_model.subproblem.greybox import StepModel

X, (k, y) = sp.IndexedBase("X"), sp.symbols("k y")
WAVE = np.sin(np.arange(250) / 10) + 0.3 * np.cos(np.arange(250.0) ** 2)


def smoothing():
    """Robust smoothing of a signal, whose terms have bounded derivatives."""
    fit = shom.total(sp.log(sp.cosh(X[k] - y)), {k: range(250), y: WAVE})
    return shom.Problem(fit + 3 * shom.total(sp.log(sp.cosh(X[k + 1] - X[k])), {k: range(249)}), X)


def smoothed():
    def cost(x):
        pulls = 3 * np.tanh(np.diff(x))
        value = np.log(np.cosh(x - WAVE)).sum() + 3 * np.log(np.cosh(np.diff(x))).sum()
        return value, np.tanh(x - WAVE) - np.diff(np.r_[0, pulls, 0])

    return optimize.minimize(cost, WAVE, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-10})


def test_the_csail_map_reaches_its_published_optimum():
    result = shom.solve(*pose_graph(*pose_data("csail")))
    assert result.success
    assert result.objective == pytest.approx(POSE_OPTIMA["csail"], rel=1e-8)


def test_headings_and_points_on_circles_give_one_map():
    data = loop_of_poses(80)
    plain, circles = (shom.solve(*build(*data)) for build in (pose_graph, pose_graph_on_circles))
    assert (plain.success, circles.success) == (True, True)
    assert circles.objective == pytest.approx(plain.objective, rel=1e-9)
    assert circles["C"] == pytest.approx(np.cos(plain["H"]), abs=1e-7)


@pytest.mark.parametrize("from_zero", [False, True])
def test_completion_recovers_the_matrix_although_its_factors_can_rotate(from_zero):
    problem, start, whole = completion(60, 40, 2, 1000)
    result = shom.solve(problem, None if from_zero else start)
    assert result.success
    np.testing.assert_allclose(result[U] @ result[V].T, whole, atol=1e-6)


def test_an_amplitude_for_each_group():
    problem, true = amplitudes(400, 2000)
    result = shom.solve(problem)
    assert result.success
    assert result.x == pytest.approx(true, rel=1e-7)


@pytest.mark.parametrize("name", CONTROLS)
def test_optimal_control_agrees_with_shooting(name):
    case, steps = CONTROLS[name], 70
    result = shom.solve(case.problem(steps))
    forces, pulls = result["force"], result.multipliers[2] if name == "speed-limit" else np.zeros(steps)

    def shot(forces):
        """The cost, and the speeds."""
        states = list(accumulate(forces, lambda now, u: case.moved(*now, u, steps, np), initial=case.start))
        p, v = np.transpose(states)
        return case.horizon / steps * case.cost(p[:-1], v[:-1], forces).sum(), v[1:]

    cost, speeds = shot(forces)
    nudged = (shot(forces + 1e-30j * unit) for unit in np.eye(steps))
    slopes = np.array([(cost - pulls @ speeds).imag / 1e-30 for cost, speeds in nudged])
    assert result.success
    assert result.objective == pytest.approx(cost, rel=1e-9)
    assert np.clip(forces - slopes, -case.force, case.force) == pytest.approx(forces, abs=1e-6)
    assert np.minimum(speeds - case.least_speed, pulls) == pytest.approx(0, abs=1e-8)


def test_one_search_finds_where_a_path_runs_along_its_limit(iterations):
    result = shom.solve(CONTROLS["speed-limit"].problem(600))
    assert result.success
    assert np.count_nonzero(result.multipliers[2]) > 50
    assert sum(iterations) < 20


def test_a_chain_falls_from_a_straight_line_into_its_catenary(iterations):
    """The horizontal pull is the same in every link, so their slopes rise in equal steps."""
    links, Y = 400, sp.IndexedBase("Y")
    rises = np.arange(links) - (links - 1) / 2
    step = optimize.brentq(lambda s: np.mean(2 / np.hypot(1, s * rises)) - 1, 0, 1, xtol=1e-15)
    heights = np.cumsum(2 / links * step * rises / np.hypot(1, step * rises))
    each_link = {k: range(links)}
    lengths = shom.each((X[k + 1] - X[k]) ** 2 + (Y[k + 1] - Y[k]) ** 2 <= (2 / links) ** 2, each_link)
    ends = {X[0]: (0, 0), Y[0]: (0, 0), X[links]: (1, 1), Y[links]: (0, 0)}
    problem = shom.Problem(shom.mean(Y[k], each_link), [X, Y], constraints=lengths, bounds=ends)
    result = shom.solve(problem, {X: np.linspace(0, 1, links + 1)})
    assert result.success
    assert result[Y][1:] == pytest.approx(heights, abs=1e-9)
    assert sum(iterations) < 30


def test_a_soft_chain_is_accepted_without_a_projection(monkeypatch):
    monkeypatch.delattr(Projector, "_solver")
    result = shom.solve(*pose_graph_on_circles(*pose_data("csail")))
    assert result.success
    assert result.objective == pytest.approx(POSE_OPTIMA["csail"], rel=1e-9)


@pytest.mark.parametrize(
    ("degree", "is_product", "start"),
    [(3, False, 0), (3, False, -1), (3, True, 0), (4, False, 0), (4, True, 0)],
)
def test_a_soft_chain_hides_no_flat_way_down(degree, is_product, start):
    """The chain's slowest waves are doubtful too, and rise. 0 is stationary, and no minimum."""
    free = sp.symbols(f"a:{degree if is_product else 1}")
    falling = sp.Mul(*free) if is_product else free[0] ** degree
    chain = shom.total((X[k + 1] - X[k]) ** 2, {k: range(8000)})
    well = sum(a ** (2 * degree) for a in free) / (2 * len(free)) - falling
    problem = shom.Problem(1 + chain + well, [X, *free], bounds={X[0]: (0, 0)})
    result = shom.solve(problem, dict.fromkeys(free, start))
    assert result.success
    assert result.objective == pytest.approx(1 / 2)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 1},
        {"order": 3},
        {"solver": "newton"},
        {"batch_size": 125},
        {"batch_size": 200, "sampling": "uniform"},
        {"metric": "identity"},
        {"surrogate": "proximal"},
        {"surrogate": "bounded", "order": 3},
    ],
    ids=str,
)
def test_every_option_takes_a_sparse_problem(options):
    problem = smoothing()
    result = shom.solve(problem, **options)
    assert instance_of(problem).terms.is_sparse
    assert result.success
    assert result.x == pytest.approx(smoothed().x, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"batch_size": 100}], ids=str)
def test_a_certified_surrogate_stays_above_the_objective_and_falls(options):
    problem = smoothing()
    steps = list(islice(shom.steps(problem, constants="certified", **options), 8))
    assert all(problem.value(step.x) <= step.surrogate_value for step in steps)
    assert all(later.surrogate_value < earlier.surrogate_value for earlier, later in pairwise(steps))
    model = steps[2].subproblem()
    pyo.SolverFactory("shom_ipopt").solve(model, options={"tol": 1e-10})
    assert pyo.value(model.objective) == pytest.approx(steps[2].surrogate_value, rel=1e-9)


def test_a_sparse_sum_that_holds_one_variable():
    steps = shom.total((X[k + 1] - X[k] - 1) ** 2, {k: range(300)})
    result = shom.solve(shom.Problem(steps + shom.total(sp.cosh(X[0] - y), {y: [1, 3]}), X))
    assert result.success
    assert result.x == pytest.approx(2 + np.arange(301))


def test_a_sparse_sum_in_a_constraint():
    fit = shom.total((X[k] - y) ** 2, {k: range(250), y: WAVE})
    roughness = shom.total(sp.log(sp.cosh(X[k + 1] - X[k])), {k: range(249)})
    result = shom.solve(shom.Problem(fit, X, constraints=roughness <= 1))
    pulls = result.multipliers * np.tanh(np.diff(result.x))
    assert result.success
    assert np.log(np.cosh(np.diff(result.x))).sum() == pytest.approx(1, rel=1e-9)
    assert 2 * (result.x - WAVE) == pytest.approx(-np.diff(np.r_[0, pulls, 0]), abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"metric": "identity"}, {"metric": "identity", "order": 1}], ids=str)
def test_ipopt_gets_every_derivative_of_a_sparse_sum_in_a_constraint(options, monkeypatch):
    """A norm over all the variables brings in those that the sum does not hold."""
    fit = shom.total((X[k] - y) ** 2, {k: range(250), y: WAVE})
    roughness = shom.total(sp.log(sp.cosh(X[k + 1] - X[k])), {k: range(100)})
    boxes, pose = [], StepModel.pose
    monkeypatch.setattr(StepModel, "pose", lambda model, *rest: (boxes.append(model.box), pose(model, *rest)))
    next(shom.steps(shom.Problem(fit, X, constraints=roughness <= 1), **options))
    box, way, length = boxes[-1], np.cos(np.arange(250.0)), 1e-5

    def value_and_gradient(x):
        box.set_input_values(x)
        return np.append(box.evaluate_outputs(), box.evaluate_jacobian_outputs().toarray())

    changes = (value_and_gradient(WAVE + length * way) - value_and_gradient(WAVE - length * way)) / (
        2 * length
    )
    gradient = value_and_gradient(WAVE)[1:]
    box.set_output_constraint_multipliers(np.ones(1))
    lower = box.evaluate_hessian_outputs().toarray()
    assert gradient @ way == pytest.approx(changes[0], rel=1e-6)
    assert (lower + np.tril(lower, -1).T) @ way == pytest.approx(changes[1:], rel=1e-5, abs=1e-8)


def test_a_checkpoint_resumes_to_the_same_iterates(tmp_path):
    problem = smoothing()
    whole = list(islice(shom.steps(problem), 3))
    resumed = [next(shom.steps(problem, checkpoint=tmp_path / "run.npz")) for _ in whole]
    assert [step.x.tobytes() for step in resumed] == [step.x.tobytes() for step in whole]


def test_the_memory_estimate_knows_the_sparse_way(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**28)
    problem, start = pose_graph(*loop_of_poses(5000))
    shom.steps(problem, start)
    with pytest.raises(shom.OptionError, match="15,000 × 15,000 matrices"):
        shom.steps(problem, start, metric="identity")

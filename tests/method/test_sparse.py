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
from shom_model.problem.problem import instance_of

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


def test_a_sparse_sum_in_a_constraint():
    fit = shom.total((X[k] - y) ** 2, {k: range(250), y: WAVE})
    roughness = shom.total(sp.log(sp.cosh(X[k + 1] - X[k])), {k: range(249)})
    result = shom.solve(shom.Problem(fit, X, constraints=roughness <= 1))
    pulls = result.multipliers * np.tanh(np.diff(result.x))
    assert result.success
    assert np.log(np.cosh(np.diff(result.x))).sum() == pytest.approx(1, rel=1e-9)
    assert 2 * (result.x - WAVE) == pytest.approx(-np.diff(np.r_[0, pulls, 0]), abs=1e-7)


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

"""The worked step, repeated as a student would: from the printed numbers alone."""

import re

import numpy as np
import pytest
import sympy as sp
from gallery import error_rates, kurtosis, michaelis_menten, ridge_logistic, rosenbrock
from scipy.optimize import brentq, minimize, rosen, rosen_der, rosen_hess

import shom_model as shom

PROVEN = {"constants": "certified", "metric": "identity"}


def numbers(text):
    text = re.sub(r" \\cdot 10\^\{(-?\d+)\}", r"e\1", text)
    text = re.sub(r"10\^\{(-?\d+)\}", r"1e\1", text)
    found = np.array(re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text), dtype=float)
    return found.reshape(-1, int(len(found) ** 0.5)) if "pmatrix" in text else np.squeeze(found)


def printed(problem, order, at, **options):
    """What stands after the last = of each line, and the table's values, by their plain names."""
    text = shom.derive(problem, order, at=at, sections="step", **options).markdown()
    found = {}
    for display in re.findall(r"\$\$\n(.*)\n\$\$", text):
        display = re.sub(r"\\begin\{pmatrix\}.*?\\end", lambda m: m[0].replace(r"\\", ";"), display)
        for line in re.sub(r"\\(begin|end)\{aligned\}", "", display).split(r"\\"):
            found[line.partition("=")[0].strip(" &")] = numbers(line.rpartition("=")[2])
    found |= {name: numbers(value) for name, value in re.findall(r"\| \$(.*?)\$ \| \$(.*?)\$", text)}
    plain = {re.sub(r"\\theta|[{}^()\\ ]|(?<=\()[xw]|^[xw]", "", name): v for name, v in found.items()}
    return plain, text


def cubic_step(gradient, hessian, constant, metric):
    def step(length):
        return -np.linalg.solve(hessian + constant * length / 2 * metric, gradient)

    return step(brentq(lambda r: np.sqrt(step(r) @ metric @ step(r)) - r, 0, 1e4))


@pytest.mark.parametrize("order", [1, 2])
def test_rosenbrock_by_hand(order):
    start = np.array([-1.2, 1])
    shown, text = printed(rosenbrock(), order, start, **PROVEN)
    gradient, constant = shown["nablaf0"], shown["M"]
    hessian = shown["H"] if order == 2 else np.zeros((2, 2))
    assert gradient == pytest.approx(rosen_der(start))
    assert order == 1 or hessian == pytest.approx(rosen_hess(start))
    assert constant == pytest.approx(shom.lipschitz(rosenbrock(), order).per_term[0], rel=1e-5)
    h = -gradient / constant if order == 1 else cubic_step(gradient, hessian, constant, np.eye(2))
    assert shown["h"] == pytest.approx(h, rel=1e-4)
    assert shown["1"] == pytest.approx(start + h, rel=1e-5)
    assert next(shom.steps(rosenbrock(), start, order=order, **PROVEN)).x == pytest.approx(
        start + h, rel=1e-5
    )
    regulariser = constant * np.linalg.norm(h) ** (order + 1) / (2, 6)[order - 1]
    model = shown["f0"] + gradient @ h + h @ hessian @ h / 2 + regulariser
    assert shown["G_01"] == pytest.approx(model, rel=1e-5)
    assert shown["F1"] == pytest.approx(rosen(start + h), rel=1e-4)
    assert "better than the start" in text


@pytest.mark.parametrize("constants", ["adaptive", "certified"])
def test_a_fit_in_the_automatic_metric_by_hand(constants):
    shown, _ = printed(michaelis_menten(), 2, [200, 0.07], constants=constants, surrogate="taylor")
    h = cubic_step(shown["nablaf0"], shown["H"], shown["M"], shown["B"])
    assert shown["h"] == pytest.approx(h, rel=1e-3)


def test_a_step_in_a_moving_ball_by_hand():
    shown, text = printed(error_rates(0.66), 1, [0, -0.3], **PROVEN)
    start = np.array([0, -0.3])

    def model(h):
        return shown["nablaf0"] @ h + shown["M_1"] / 2 * h @ h + (start + h) @ (start + h) / 100

    def room(h):
        return 0.66 - shown["f_20"] - shown["nablaf_20"] @ h - shown["M_2"] / 2 * h @ h

    h = minimize(model, [0, 0], constraints={"type": "ineq", "fun": room}, tol=1e-14).x
    assert shown["h"] == pytest.approx(h, abs=1e-5)
    assert shown["g_21"] == pytest.approx(0.66 - room(h), rel=1e-5)
    assert "It is feasible too" in text


def test_a_total_and_a_factor_leave_the_constant_as_it_was_derived():
    x, y = sp.symbols("x y")
    problem = shom.Problem(2 * shom.total(sp.log(sp.cosh(x - y)), {y: [1.0, 2, 3]}), x)
    shown, text = printed(problem, 1, [0], **PROVEN)
    assert shown["M_1"] == 1
    assert r"\frac{6\,M_{1}}{2}" in text
    assert shown["h"] == pytest.approx(np.tanh([1, 2, 3]).mean(), rel=1e-5)


def test_the_constant_of_a_block_is_shown_and_not_called_l():
    problem = kurtosis(2)
    text = " ".join(str(shom.derive(problem, 3, sections="surrogate", **PROVEN)).split())
    assert "takes M_i = L_i" not in text
    shown = printed(problem, 3, [1, 0], **PROVEN)[0]
    assert float(re.search(r"In numbers, M = ([\d.]+)\.", text)[1]) == shown["M"]
    assert shown["F1"] > shown["G_01"] > shown["F0"]


def test_a_constant_that_is_too_small_and_a_start_that_is_moved():
    x = sp.Symbol("x")
    text = printed(shom.Problem(x**2 / 2, x, bounds={x: (-5, 1)}), 1, [3], constants=0.4)[1]
    assert "it moves to $x^{(0)} = 1$" in text
    assert "too small" in text


def test_a_step_leaves_no_trace(tmp_path):
    shom.derive(ridge_logistic(), at=[0] * 4, checkpoint=tmp_path / "run.npz", callback=pytest.fail)
    assert not list(tmp_path.iterdir())


def test_levenberg_marquardt_by_hand():
    shown, _ = printed(rosenbrock(), 1, [-1.2, 1], surrogate="auto")
    residuals, jacobian = np.array([2.2, -4.4]), np.array([[-1, 0], [24, 10]])
    assert shown["H"] == pytest.approx(2 * jacobian.T @ jacobian)
    h = np.linalg.solve(2 * jacobian.T @ jacobian + shown["M"] * shown["B"], -2 * jacobian.T @ residuals)
    assert shown["h"] == pytest.approx(h, rel=1e-4)

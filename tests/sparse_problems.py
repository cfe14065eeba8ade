"""Problems in which a row touches few variables. The tests and the benchmarks share them."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import sympy as sp
from shared_data import shared_file

import shom_model as shom

POSE_OPTIMA = {"csail": 31.70371588, "intel": 52.34822729, "manhattan": 6431.391387}
"""The least sums, by IPOPT and by Gauss-Newton. SE-Sync certifies their first four digits as global."""
X, Y, H, C, S = map(sp.IndexedBase, "XYHCS")
i, j, k = sp.symbols("i j k", integer=True)
dx, dy, turn, tau, kappa = sp.symbols("dx dy turn tau kappa", real=True)


def pose_data(name):
    """The edges, and the headings to start from."""
    edges, start = (
        pd.read_csv(shared_file(f"pose-graphs/{name}_{part}.csv.gz")) for part in ("edges", "start")
    )
    return edges, start["heading"].to_numpy()


def loop_of_poses(count, noise=0.01, seed=0):
    """A robot that drives in circles of 20 poses, and sees the pose of the lap before at every fifth."""
    generator = np.random.default_rng(seed)
    headings = 2 * np.pi / 20 * np.arange(count)
    places = np.sin(headings) + 1j * (1 - np.cos(headings))
    closing = np.arange(20, count, 5)
    first, second = np.r_[np.arange(count - 1), closing - 20], np.r_[np.arange(1, count), closing]
    seen = (places[second] - places[first]) * np.exp(-1j * headings[first])
    measured = np.array([seen.real, seen.imag, headings[second] - headings[first]])
    measured += noise * generator.normal(size=measured.shape)
    edges = pd.DataFrame({"i": first, "j": second, **dict(zip(("dx", "dy", "turn"), measured, strict=True))})
    return edges.assign(tau=100.0, kappa=50.0), np.r_[0, np.cumsum(measured[2, : count - 1])]


def _edge_cost(c, s, cosine_of_error):
    moved = (X[j] - X[i] - c * dx + s * dy) ** 2 + (Y[j] - Y[i] - s * dx - c * dy) ** 2
    return 4 * kappa * (1 - cosine_of_error) + tau * moved


def pose_graph(edges, headings):
    """The problem and its start."""
    cost = _edge_cost(sp.cos(H[i]), sp.sin(H[i]), sp.cos(H[j] - H[i] - turn))
    fixed = dict.fromkeys([X[0], Y[0], H[0]], (0, 0))
    return shom.Problem(shom.total(cost, edges), [X, Y, H], bounds=fixed), {H: headings}


def pose_graph_on_circles(edges, headings):
    """The same with a cosine and a sine for each heading."""
    cosine, sine = C[j] * C[i] + S[j] * S[i], S[j] * C[i] - C[j] * S[i]
    cost = _edge_cost(C[i], S[i], cosine * sp.cos(turn) + sine * sp.sin(turn))
    circles = shom.each(sp.Eq(C[k] ** 2 + S[k] ** 2, 1), {k: range(1, len(headings))})
    fixed = dict.fromkeys([X[0], Y[0], S[0]], (0, 0)) | {C[0]: (1, 1)}
    problem = shom.Problem(shom.total(cost, edges), [X, Y, C, S], constraints=circles, bounds=fixed)
    return problem, {C: np.cos(headings), S: np.sin(headings)}


U, V = sp.IndexedBase("U"), sp.IndexedBase("V")


def completion(height, width, rank, count, seed=0):
    """The problem, a small random start, and the matrix whose entries it sees."""
    generator = np.random.default_rng(seed)
    whole = generator.normal(size=(height, rank)) @ generator.normal(size=(rank, width))
    rows, columns = np.divmod(generator.choice(height * width, count, replace=False), width)
    entry = sp.Symbol("entry")
    term = (entry - sp.Sum(U[i, k] * V[j, k], (k, 0, rank - 1))) ** 2
    problem = shom.Problem(term, [U, V], {i: rows, j: columns, entry: whole[rows, columns]})
    return problem, 0.1 * generator.normal(size=(height + width) * rank), whole


def amplitudes(groups, rows):
    """Exact decay curves with the rate 0.5 and one amplitude a group: the problem, and the true x."""
    generator = np.random.default_rng(0)
    group, times = np.arange(rows) % groups, generator.uniform(0, 4, rows)
    heights = generator.uniform(1, 3, groups)
    amplitude, (rate, t, y) = sp.IndexedBase("amplitude"), sp.symbols("rate t y")
    data = {k: group, t: times, y: heights[group] * np.exp(-0.5 * times)}
    problem = shom.Problem((y - amplitude[k] * sp.exp(-rate * t)) ** 2, [amplitude, rate], data)
    return problem, np.append(heights, 0.5)


def van_der_pol(p, v, u, library):
    return v, (1 - p**2) * v - p + u


def pendulum(p, v, u, library):
    return v, u - library.sin(p)


def euler(rates, p, v, step):
    return [state + step * rate for state, rate in zip((p, v), rates(p, v), strict=True)]


def runge_kutta(rates, p, v, step):
    stages = [rates(p, v)]
    for share in (0.5, 0.5, 1):
        stages.append(rates(p + share * step * stages[-1][0], v + share * step * stages[-1][1]))
    return [
        state + step / 6 * (a + 2 * b + 2 * c + d) for state, a, b, c, d in zip((p, v), *stages, strict=True)
    ]


class Control(NamedTuple):
    """Bring a position p and its speed v to rest with a limited force u. `library` is SymPy or a peer."""

    rates: object = van_der_pol
    rule: object = euler
    start: tuple = (0, 1)
    horizon: float = 10.0
    force: float = 0.75
    weight: float = 1.0
    """That of the speed and of the force in the cost."""
    least_speed: float = -np.inf

    def cost(self, p, v, u):
        return p**2 + self.weight * v**2 + self.weight * u**2

    def moved(self, p, v, u, steps, library):
        return self.rule(partial(self.rates, u=u, library=library), p, v, self.horizon / steps)

    def problem(self, steps):
        position, speed, force = map(sp.IndexedBase, ("position", "speed", "force"))
        now, times = (position[k], speed[k], force[k]), {k: range(steps)}
        rows = list(map(sp.Eq, (position[k + 1], speed[k + 1]), self.moved(*now, steps, sp)))
        rows += [speed[k + 1] >= self.least_speed] if np.isfinite(self.least_speed) else []
        first = {state[0]: (value, value) for state, value in zip((position, speed), self.start, strict=True)}
        return shom.Problem(
            self.horizon / steps * shom.total(self.cost(*now), times),
            [position, speed, force],
            constraints=shom.each(rows, times),
            bounds=first | {force: (-self.force, self.force)},
        )


CONTROLS = {
    "euler": Control(),
    "runge-kutta": Control(rule=runge_kutta),
    "pendulum": Control(pendulum, start=(2, 0), horizon=6.0, force=0.6, weight=0.1),
    "speed-limit": Control(force=1.0, least_speed=-0.25),
}

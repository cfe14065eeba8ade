"""A robot's map from its noisy moves and the places that it recognised: pose-graph optimisation.

python examples/robot_map.py [--edges EDGES.csv] [--picture MAP.png]

A row of the edges says that pose j, seen from pose i, lies at (dx, dy) and is turned by `turn`. `tau` and
`kappa` weigh those two measurements. Without a file, the script makes up a drive around four blocks.
"""

import argparse

import numpy as np
import pandas as pd
import sympy as sp
from matplotlib.figure import Figure

import shom_model as shom


def made_up_edges() -> pd.DataFrame:
    generator = np.random.default_rng(0)
    streets = [1, 1, 1j, 1j, -1, -1, -1j, -1j, 1, 1j, 1j, 1, -1j, -1, -1, -1j] * 2
    moves = np.repeat(streets, 15)
    places, headings = np.append(0, np.cumsum(moves)), np.angle(np.append(moves, moves[-1]))
    earlier, later = np.nonzero(np.triu(places[:, None] == places, 2))
    first, second = np.r_[range(len(moves)), earlier[::7]], np.r_[range(1, len(places)), later[::7]]
    seen = (places[second] - places[first]) * np.exp(-1j * headings[first])
    exact = pd.DataFrame({"dx": seen.real, "dy": seen.imag, "turn": headings[second] - headings[first]})
    noisy = exact + [0.05, 0.05, 0.02] * generator.normal(size=exact.shape)
    return noisy.assign(i=first, j=second, tau=0.05**-2, kappa=0.02**-2 / 2)


def dead_reckoning(edges: pd.DataFrame) -> np.ndarray:
    """The poses from the moves alone, whose errors add up: all x, then all y, then all headings."""
    moves = edges[edges.j == edges.i + 1].drop_duplicates("i").sort_values("i")
    headings = np.append(0, moves.turn.cumsum())
    places = np.append(0, np.cumsum((moves.dx + 1j * moves.dy).to_numpy() * np.exp(1j * headings[:-1])))
    return np.array([places.real, places.imag, headings])


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--edges", help="a table with the columns i, j, dx, dy, turn, tau and kappa")
parser.add_argument("--picture", help="where to save the maps")
arguments = parser.parse_args(None if __name__ == "__main__" else [])
edges = pd.read_csv(arguments.edges) if arguments.edges else made_up_edges()

X, Y, H = sp.IndexedBase("X"), sp.IndexedBase("Y"), sp.IndexedBase("H")
i, j, dx, dy, turn, tau, kappa = sp.symbols("i j dx dy turn tau kappa")
c, s = sp.cos(H[i]), sp.sin(H[i])
misplaced = (X[j] - X[i] - c * dx + s * dy) ** 2 + (Y[j] - Y[i] - s * dx - c * dy) ** 2
misturned = 4 * (1 - sp.cos(H[j] - H[i] - turn))
problem = shom.Problem(
    shom.total(tau * misplaced + kappa * misturned, edges),
    [X, Y, H],
    bounds=dict.fromkeys([X[0], Y[0], H[0]], (0, 0)),
)
start = dead_reckoning(edges)
result = shom.solve(problem, start.ravel())
print(result)

figure = Figure(figsize=(7, 3.6), layout="constrained")
maps = {"from the moves alone": start[:2], "optimised": (result[X], result[Y])}
for axes, (title, path) in zip(figure.subplots(1, 2, sharex=True, sharey=True), maps.items(), strict=True):
    axes.plot(*path, linewidth=1)
    axes.set(title=title, aspect="equal")
if arguments.picture:
    figure.savefig(arguments.picture, dpi=110)

"""Draws the pictures of docs/teaching.md. Run it from anywhere: `python examples/teaching_pictures.py`."""

import warnings
from io import BytesIO
from pathlib import Path

import numpy as np
import sympy as sp
from matplotlib.figure import Figure
from PIL import Image

import shom_model as shom

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def pair() -> Figure:
    return Figure(figsize=(10, 3.9), layout="constrained")


def save(figure: Figure, name: str) -> None:
    """With a palette, a third of the size."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = (
        Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    )
    picture.save(IMAGES / f"teaching_{name}.png", optimize=True)


def main() -> None:
    generator = np.random.default_rng(0)
    features = generator.normal(size=(60, 2)) * [2.0, 1.0]
    labels = np.sign(features @ [1.0, -1.0] + 2 * generator.normal(size=60))
    x, a, b = shom.vector("x", 2), shom.vector("a", 2), sp.Symbol("b")
    loss, data = sp.log(1 + sp.exp(-b * a.dot(x))), {a: features, b: labels}
    problem = shom.Problem(loss, x, data, penalty=x.dot(x) / 20)
    proven = {"constants": "certified", "metric": "identity"}

    figure = pair()
    left, right = figure.subplots(1, 2)
    t = sp.Symbol("t")
    softplus = shom.Problem(sp.log(1 + sp.exp(t)), t)
    shom.plot.surrogates(softplus, [2.0], radius=6, ax=left)
    shom.plot.taylor_error(softplus, [2.0], radius=1, ax=right)
    save(figure, "surrogates")

    figure = pair()
    left, right = figure.subplots(1, 2)
    runs = {
        f"order {p}": shom.plot.observe(problem, [-2, 2], order=p, batch_size=60, **proven) for p in (1, 2, 3)
    }
    shom.plot.convergence({name: run.result for name, run in runs.items()}, ax=left)
    shom.plot.local_order(runs, ax=right)
    save(figure, "convergence")

    figure = pair()
    left, right = figure.subplots(1, 2)
    sampled = shom.plot.observe(problem, [-2, 2], sampling="uniform", batch_size=15, **proven)
    shom.plot.descent(sampled, ax=left)
    shom.plot.lyapunov(sampled, ax=right)
    save(figure, "theory")

    figure = pair()
    left, right = figure.subplots(1, 2)
    fenced = shom.Problem(loss, x, data, constraints=[(x[0] + 1) ** 2 + (x[1] - 1) ** 2 <= 3])
    run = shom.plot.observe(fenced, [-2, 2], batch_size=15, **proven)
    shom.plot.iterates(run, step=7, window=((-3, 2), (-1.5, 3)), ax=left)
    robust = shom.plot.observe(shom.Problem(sp.log(1 + t**2) + t**2 / 10, t), [2.0], **proven)
    warnings.filterwarnings("ignore", "Animation was deleted")  # only its first frame is wanted
    shom.plot.animation(robust, steps=5, ax=right)
    save(figure, "iterates")


if __name__ == "__main__":
    main()

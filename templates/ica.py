"""Independent component analysis of signals, or of a hyperspectral cube.

The channels are centred and whitened to z. Each component is then a w that makes  mean G(w·z)  as unlike a
Gaussian's as it can be, with ‖w‖ = 1 and w orthogonal to the components before it. The contrast G is

    logcosh    log cosh(alpha t) / alpha
    exp        −exp(−t²/2)
    kurtosis   t⁴

Flat (sub-Gaussian) and peaked (super-Gaussian) sources lie at opposite extremes of G. `kind` is sub, super or
both. `components` is by default all, up to 10. `dimensions` keeps only so many principal directions.
`starts` is the number of random starts for each component and kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import integrate, linalg, sparse

import shom_model as shom

t = sp.Symbol("t", real=True)


def contrast_function(contrast: str, alpha: float) -> tuple[sp.Expr, bool]:
    """G(t), and whether peaked sources maximise its mean."""
    choices = {
        "logcosh": (sp.log(sp.cosh(alpha * t)) / alpha if 1 <= alpha <= 2 else None, False),
        "exp": (-sp.exp(-(t**2) / 2), False),
        "kurtosis": (t**4, True),
    }
    if contrast not in choices:
        raise shom.OptionError(f"The contrast must be one of {', '.join(choices)}; not {contrast!r}.")
    if not 1 <= alpha <= 2:
        raise shom.OptionError(f"alpha must be from 1 to 2, not {alpha:g}.")
    return choices[contrast]


def component_problem(white: np.ndarray, G: sp.Expr, maximize: bool, found: list[np.ndarray]) -> shom.Problem:
    w, z, U, j = sp.IndexedBase("w"), sp.IndexedBase("z"), sp.IndexedBase("U"), sp.Symbol("j")
    channels = (j, 0, white.shape[1] - 1)
    orthogonal = [sp.Eq(sp.Sum(U[k, j] * w[j], channels), 0) for k in range(len(found))]
    return shom.Problem(
        G.subs(t, sp.Sum(z[j] * w[j], channels)),
        variables=w,
        data={z: white},
        constraints=[sp.Eq(sp.Sum(w[j] ** 2, channels), 1), *orthogonal],
        parameters={U: np.array(found)} if found else None,
        maximize=maximize,
    )


def whiten(signals: Any, dimensions: int | None, rank_tolerance: float = 1e-6) -> tuple[np.ndarray, ...]:
    """The mean, a matrix K, and z = (signals − mean) Kᵀ, whose covariance is the identity."""
    if not 0 < rank_tolerance < 1 or (dimensions is not None and dimensions < 1):
        raise shom.OptionError("rank_tolerance must lie between 0 and 1, and dimensions be at least 1.")
    signals = signals.toarray() if sparse.issparse(signals) else signals
    mean, varies = signals.mean(axis=0), np.ptp(signals, axis=0) > 1e-14 * abs(signals).max(axis=0)
    if not varies.any():
        raise shom.DataError("Every channel is constant, so there is nothing to separate.")
    centred = signals - mean
    # The rank is judged with all channels at one size, so that their units do not matter.
    sizes = abs(centred).max(axis=0)
    factors = np.divide(1, sizes, out=np.zeros_like(sizes), where=varies)
    _, singular, axes = linalg.svd(np.linalg.qr(centred * factors, mode="r"), full_matrices=False)
    rank = min(int(np.sum(singular > rank_tolerance * singular[0])), len(signals) - 1)
    singular, axes = singular[:rank, None] / np.sqrt(len(signals)), axes[:rank]
    principal = linalg.svd(singular * axes * sizes, full_matrices=False)[0][:, :dimensions]
    whitening = principal.T @ (axes / singular * factors)
    return mean, whitening, centred @ whitening.T


def senses(kind: str, peaked_maximise: bool) -> list[bool]:
    """The values of `maximize` that find this kind of source."""
    choices = {"super": [peaked_maximise], "sub": [not peaked_maximise]}
    choices["both"] = choices["super"] + choices["sub"]
    if kind not in choices:
        raise shom.OptionError(f"The kind must be one of {', '.join(choices)}; not {kind!r}.")
    return choices[kind]


def build(
    table: shom.Table,
    contrast: str = "logcosh",
    alpha: float = 1,
    kind: str = "both",
    dimensions: int | None = None,
    rank_tolerance: float = 1e-6,
) -> shom.Problem:
    """The problem of the first component: a peaked one, unless `kind` is sub."""
    G, peaked_maximise = contrast_function(contrast, alpha)
    _, _, white = whiten(table.matrix(), dimensions, rank_tolerance)
    return component_problem(white, G, senses(kind, peaked_maximise)[0], [])


class Candidate(NamedTuple):
    result: shom.Result
    kind: str
    excess: float
    """How far mean G is beyond a Gaussian's, on the side that was sought. Its square measures negentropy."""


def run(
    table: shom.Table,
    solve: Callable[..., shom.Result] = shom.solve,
    components: int | None = None,
    contrast: str = "logcosh",
    alpha: float = 1,
    kind: str = "both",
    dimensions: int | None = None,
    rank_tolerance: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
) -> dict[str, Any]:
    """Find the components one by one. The sources are (signals − mean) unmixingᵀ, each of variance 1."""
    G, peaked_maximise = contrast_function(contrast, alpha)
    signals = table.matrix()
    mean, whitening, white = whiten(signals, dimensions, rank_tolerance)
    rank = white.shape[1]
    components = min(rank, 10) if components is None else components
    if not 1 <= components <= rank or starts < 1:
        raise shom.OptionError(
            f"components must be from 1 to {rank}, the rank of the whitened channels, and starts at least 1."
        )
    function = sp.lambdify(t, G)
    gaussian = integrate.quad(lambda u: function(u) * np.exp(-u * u / 2), -12, 12)[0] / np.sqrt(2 * np.pi)
    generator = np.random.default_rng(seed)

    chosen: list[Candidate] = []
    while len(chosen) < components:
        found = [candidate.result.x for candidate in chosen]
        free = linalg.null_space(found) if found else np.eye(rank)
        points = generator.normal(size=(starts, free.shape[1])) @ free.T
        points /= linalg.norm(points, axis=1, keepdims=True)
        candidates = []
        for maximize in senses(kind, peaked_maximise):
            problem = component_problem(white, G, maximize, found)
            for point in points:
                result = solve(problem, point)
                excess = (result.objective - gaussian) * (1 if maximize else -1)
                is_peaked = (result.objective > gaussian) == peaked_maximise
                candidates.append(Candidate(result, "super" if is_peaked else "sub", excess))
        chosen.append(max(candidates, key=lambda candidate: candidate.excess))

    directions = np.array([candidate.result.x for candidate in chosen])
    # A source's sign is arbitrary: let its long tail point up.
    directions *= np.where(np.mean((white @ directions.T) ** 3, axis=0) < 0, -1, 1)[:, None]
    sources = white @ directions.T
    return {
        "results": [candidate.result for candidate in chosen],
        "rank": rank,
        "kinds": [candidate.kind for candidate in chosen],
        "negentropy": [candidate.excess**2 for candidate in chosen],
        "mean": mean,
        "unmixing": directions @ whitening,
        "mixing": (signals - mean).T @ sources / len(sources),
        "sources": shom.Table({"source": sources}),
    } | ({"images": sources.T.reshape(-1, *table.image_shape)} if table.image_shape else {})


def plot(table: shom.Table, report: dict[str, Any], figure: Any) -> None:
    """An image for each component of a cube; else a trace for each."""
    sources, kinds = report["sources"].matrix().T, report["kinds"]
    across = int(np.ceil(np.sqrt(1.5 * len(sources)))) if table.image_shape else 1
    across = min(across, len(sources))
    down = -(-len(sources) // across)
    figure.set_size_inches((2.4 * across, 2.5 * down) if table.image_shape else (9, 0.5 + 0.9 * down))
    for k, source in enumerate(sources):
        axes = figure.add_subplot(down, across, k + 1)
        if table.image_shape:
            low, high = np.percentile(source, [0.5, 99.5])
            axes.imshow(source.reshape(table.image_shape), vmin=low, vmax=high)
            axes.set_title(f"{k + 1}: {kinds[k]}-Gaussian", fontsize="medium")
            axes.set_axis_off()
        else:
            axes.plot(source, linewidth=0.6)
            axes.set(ylabel=f"{k + 1}: {kinds[k]}", xlim=(0, len(source) - 1))
            axes.label_outer()

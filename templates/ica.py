"""Independent component analysis of signals, or of a hyperspectral cube.

The channels are centred and whitened to z. Each component is then a w that makes  mean G(w·z)  as unlike a
Gaussian's as it can be, with ‖w‖ = 1 and w orthogonal to the components before it. The contrast G is

    logcosh    log cosh(alpha t) / alpha
    exp        −exp(−t²/2)
    kurtosis   t⁴

Flat (sub-Gaussian) and peaked (super-Gaussian) sources lie at opposite extremes of G. `kind` is sub, super or
both. `components` is by default all, up to 10. They are sought among the first `dimensions` principal
directions: by default 10, or `components` if that is more, since a cube's later ones are mostly noise.
`starts` is the number of random starts for each component and kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import integrate, linalg, sparse

import shom_model as shom

Solve = Callable[..., shom.Result]
t = sp.Symbol("t", real=True)


def contrast_function(contrast: str, alpha: float) -> tuple[sp.Expr, bool]:
    """G(t), and whether peaked sources maximise its mean."""
    choices = {
        "logcosh": (sp.log(sp.cosh(alpha * t)) / alpha, False),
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


def whiten(signals: Any, dimensions: int, rank_tolerance: float = 1e-6) -> tuple[np.ndarray, ...]:
    """The mean, a matrix K, and z = (signals − mean) Kᵀ, whose covariance is the identity."""
    if not 0 < rank_tolerance < 1 or dimensions < 1:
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


def signals_of(table: shom.Table) -> Any:
    signals = table.matrix()
    if table.levels:
        raise shom.DataError(
            f"{next(iter(table.levels))!r} holds labels, not a signal. Leave it out (--exclude)."
        )
    return signals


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
    _, _, white = whiten(signals_of(table), 10 if dimensions is None else dimensions, rank_tolerance)
    return component_problem(white, G, senses(kind, peaked_maximise)[0], [])


class Component(NamedTuple):
    result: shom.Result
    maximize: bool


def free_directions(points: np.ndarray, before: list[Component]) -> np.ndarray:
    """Each point made orthogonal to the components before it, and of length 1."""
    for component in before:
        points = points - np.outer(points @ component.result.x, component.result.x)
    return points / linalg.norm(points, axis=1, keepdims=True)


def in_best_order(white: np.ndarray, G: sp.Expr, found: list[Component], solve: Solve) -> list[Component]:
    """Solve again, the most precise component first, since each passes its error on to all later ones."""
    slope, curvature = sp.lambdify(t, G.diff(t)), sp.lambdify(t, G.diff(t, 2))

    def precision(component: Component) -> float:
        """The reciprocal of the asymptotic variance of the component's direction."""
        source = white @ component.result.x
        pull = np.mean(source * slope(source))
        return (pull - np.mean(curvature(source))) ** 2 / max(np.var(slope(source)) - pull**2, 1e-300)

    with np.errstate(over="ignore", invalid="ignore"):
        ranked = sorted(found, key=precision, reverse=True)
    again: list[Component] = []
    for component in ranked:
        if all(old is new for old, new in zip(found, [*again, component], strict=False)):
            again.append(component)
            continue
        problem = component_problem(white, G, component.maximize, [c.result.x for c in again])
        result = solve(problem, free_directions(component.result.x[None], again)[0])
        if not result.success:
            return found
        again.append(Component(result, component.maximize))
    return again


def run(
    table: shom.Table,
    solve: Solve = shom.solve,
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
    signals = signals_of(table)
    dimensions = max(components or 0, 10) if dimensions is None else dimensions
    mean, whitening, white = whiten(signals, dimensions, rank_tolerance)
    rank = white.shape[1]
    components = min(rank, 10) if components is None else components
    if not 1 <= components <= rank:
        raise shom.OptionError(f"components must be from 1 to {rank}, the number of whitened dimensions.")
    if starts < 1 or seed < 0:
        raise shom.OptionError("starts must be at least 1, and the seed at least 0.")
    function = sp.lambdify(t, G)
    gaussian = integrate.quad(lambda u: function(u) * np.exp(-u * u / 2), -12, 12)[0] / np.sqrt(2 * np.pi)
    generator = np.random.default_rng(seed)

    def excess(component: Component) -> float:
        """How far mean G is beyond a Gaussian's, on the side that was sought."""
        return (component.result.objective - gaussian) * (1 if component.maximize else -1)

    found: list[Component] = []
    while len(found) < components:
        points = free_directions(generator.normal(size=(starts, rank)), found)
        tried = []
        for maximize in senses(kind, peaked_maximise):
            problem = component_problem(white, G, maximize, [c.result.x for c in found])
            tried += [Component(solve(problem, point), maximize) for point in points]
        cut_short = [c for c in tried if c.result.status in ("stopped", "max_time")]
        found.append(max(cut_short or tried, key=excess))
        if cut_short:
            break
    if all(component.result.success for component in found):
        found = in_best_order(white, G, found, solve)

    results = [component.result for component in found]
    directions = np.array([result.x for result in results])
    # A source's sign is arbitrary: let its long tail point up.
    directions *= np.where(np.mean((white @ directions.T) ** 3, axis=0) < 0, -1, 1)[:, None]
    sources = white @ directions.T
    return {
        "results": results,
        "dimensions": rank,
        "kinds": ["super" if (r.objective > gaussian) == peaked_maximise else "sub" for r in results],
        "negentropy": [excess(component) ** 2 for component in found],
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

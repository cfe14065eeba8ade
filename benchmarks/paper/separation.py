"""One independent component of a hyperspectral scene: SHOM against FastICA (the paper's figure 3)."""

from functools import partial
from typing import NamedTuple

import numpy as np
from shom_model.templates import ica

import shom_model as shom
from benchmarks.paper import rivals
from benchmarks.paper.traces import Goal, Limits, Runner, Trace, fingerprint
from benchmarks.paper.variants import DEFAULT, PAPER, VARIANTS, ica_constant, options_of, shom_points

SLOPE = 1e-6
ORDERS = (1, 2)
BATCH_SIZE = 150
SENSES = {"maximise": True, "minimise": False}


class Setting(NamedTuple):
    sense: str
    variant: str
    order: int


def ordinary_pixels(pixels: np.ndarray) -> np.ndarray:
    """False for a pixel that alone holds over half of the variance along some direction."""
    white = ica.whiten(pixels, pixels.shape[1])[2]
    return np.sum(white**2, axis=1) <= len(white) / 2


class Separation:
    """The runs on a whitened scene: all of it, or its ordinary pixels in a few principal directions."""

    def __init__(self, scene: shom.Table, run: Runner, starts: int, cleaned_to: int | None = None) -> None:
        if scene.image_shape is None:
            raise shom.DataError("The scene is no image. Give a file of rows × columns × bands.")
        pixels, self.shape, self.run, self.starts = scene.matrix(), scene.image_shape, run, starts
        self.kept = np.full(len(pixels), True) if cleaned_to is None else ordinary_pixels(pixels)
        self.white = ica.whiten(pixels[self.kept], pixels.shape[1] if cleaned_to is None else cleaned_to)[2]
        self.dimensions = self.white.shape[1]
        self.norms = np.linalg.norm(self.white, axis=1)
        contrast = ica.contrast_function("exp", 1)[0]
        self.problems = {s: ica.component_problem(self.white, contrast, up, []) for s, up in SENSES.items()}
        self.goal = Goal(self.slope, SLOPE, fingerprint(self.white))

    def slope(self, x: np.ndarray) -> float:
        """The gradient's length along the sphere: runs end at different points, so they share no gap."""
        t = self.white @ x
        gradient = self.white.T @ (t * np.exp(-(t**2) / 2)) / len(t)
        return float(np.linalg.norm(gradient - (gradient @ x) * x))

    def source(self, trace: Trace) -> np.ndarray:
        """The component in each pixel. Its sign is arbitrary: the long tail points up."""
        source = self.white @ trace.x
        return source if np.mean(source**3) >= 0 else -source

    def image(self, trace: Trace) -> np.ndarray:
        values = np.full(len(self.kept), np.nan)
        values[self.kept] = self.source(trace)
        return values.reshape(self.shape)

    def contrast(self, trace: Trace) -> float:
        return float(-np.mean(np.exp(-(self.source(trace) ** 2) / 2)))

    def start(self, number: int) -> np.ndarray:
        x = np.random.default_rng(number).normal(size=self.dimensions)
        return x / np.linalg.norm(x)

    def _shom(self, setting: Setting, start: int, limits: Limits, **more: str) -> Trace:
        sense, variant, order = setting
        options = options_of(variant, ica_constant(self.norms, order))
        options |= {"order": order, "batch_size": BATCH_SIZE, **more}
        method = partial(shom_points, self.problems[sense], self.start(start), **options)
        return self.run((sense, start, options), method, self.goal, limits)

    def shom_runs(self) -> dict[Setting, list[Trace]]:
        """Fixed constants get the first start alone, since they hardly leave it."""

        def traces(setting: Setting) -> list[Trace]:
            if setting.variant != DEFAULT:
                return [self._shom(setting, 0, Limits(30, 4))]
            return [self._shom(setting, start, Limits(150, 15)) for start in range(self.starts)]

        settings = [Setting(sense, v, order) for sense in SENSES for v in VARIANTS for order in ORDERS]
        return {setting: traces(setting) for setting in settings}

    def fastica_runs(self) -> list[Trace]:
        methods = [partial(rivals.fastica, self.white, self.start(k)) for k in range(self.starts)]
        return [self.run(("FastICA", k), one, self.goal, Limits(2000, 15)) for k, one in enumerate(methods)]

    def solvers(self, order: int) -> tuple[Trace, Trace]:
        """The same two epochs of the paper's own run, with Newton's method and with its ADMM."""
        setting, limits = Setting("maximise", PAPER, order), Limits(2, np.inf)
        return self._shom(setting, 0, limits), self._shom(setting, 0, limits, solver="admm")

    def constants(self, order: int) -> tuple[float, float]:
        """The paper's M, and the largest certified one."""
        certified = np.max(shom.lipschitz(self.problems["maximise"], order).per_term)
        return ica_constant(self.norms, order), float(certified)

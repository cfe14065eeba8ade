"""The problems that `compare.py` times."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse, special
from scipy.io import loadmat
from sklearn.datasets import load_svmlight_file

import shom_model as shom


@dataclass(frozen=True, eq=False)
class Logistic:
    """mean log(1 + exp(−b aᵀx)) + strength/2 · ‖x‖², free or on the unit sphere."""

    name: str
    features: Any
    labels: np.ndarray
    strength: float
    on_sphere: bool = False

    def value(self, x: np.ndarray) -> float:
        x = x / np.linalg.norm(x) if self.on_sphere else x
        return float(np.logaddexp(0, -self.labels * (self.features @ x)).mean() + self.strength / 2 * x @ x)

    @cached_property
    def optimum(self) -> float:
        """By plain Newton steps on the optimality conditions, independent of every solver that is timed."""
        count, size = self.features.shape
        x, shift = np.zeros(size), 0.0
        for step in range(16):
            wrong = special.expit(-self.labels * (self.features @ x))
            gradient = self.strength * x - self.features.T @ (self.labels * wrong) / count
            hessian = self.features.T @ (sparse.diags_array(wrong * (1 - wrong) / count) @ self.features)
            shift = -gradient @ x if self.on_sphere and step else 0.0
            system = np.asarray(hessian + (self.strength + shift) * np.eye(size))
            move, across = np.linalg.solve(system, np.c_[gradient + shift * x, x]).T
            x = x - move + (across * (x @ move) / (x @ across) if shift else 0)
            x = x / np.linalg.norm(x) if self.on_sphere else x
            if np.abs(gradient + shift * x).max() < 1e-12:
                break
        return self.value(x)

    @cached_property
    def formulas(self) -> tuple[dict[str, Any], float]:
        """The arguments of `Problem`, and the seconds that SymPy took to build them."""
        began = time.process_time()
        size = self.features.shape[1]
        x, a, (b, strength) = shom.vector("x", size), shom.vector("a", size), sp.symbols("b lambda")
        arguments = {
            "term": sp.log(1 + sp.exp(-b * a.dot(x))),
            "variables": x,
            "data": {a: self.features, b: self.labels},
            "penalty": strength / 2 * x.dot(x),
            "parameters": {strength: self.strength},
            "constraints": [sp.Eq(x.dot(x), 1)] if self.on_sphere else [],
        }
        return arguments, time.process_time() - began

    def problem(self) -> shom.Problem:
        return shom.Problem(**self.formulas[0])


def real_case(name: str, folder: Path) -> Logistic:
    source = name.removesuffix("-sphere")
    if source == "madelon":
        features = np.loadtxt(folder / "madelon/madelon_train.data.gz")
        labels = np.loadtxt(folder / "madelon/madelon_train.labels")
    else:
        features, labels = load_svmlight_file(folder / f"libsvm/{source}.gz")
        features = sparse.csr_array(
            (features.data, features.indices.astype(np.int32), features.indptr.astype(np.int32))
        )
    if source == "a8a":
        features, labels = features[:5000, :122], labels[:5000]
    strength = 1e-3 if source in ("a8a", "madelon") else 1 / len(labels)
    return Logistic(name, features, np.where(labels == labels.max(), 1.0, -1.0), strength, source != name)


def _labelled(name: str, features: Any, scale: float) -> Logistic:
    generator, (count, size) = np.random.default_rng(1), features.shape
    margins = features @ generator.normal(scale=scale, size=size)
    return Logistic(name, features, np.sign(margins + generator.logistic(size=count)), 1 / count)


def dense_case(count: int, size: int = 50) -> Logistic:
    return _labelled("dense", np.random.default_rng(0).normal(size=(count, size)), 2 / size**0.5)


def wide_case(count: int = 100_000, size: int = 50_000, row_entries: int = 20) -> Logistic:
    generator = np.random.default_rng(0)
    features = sparse.random_array(
        (count, size),
        density=row_entries / size,
        format="csr",
        rng=generator,
        data_sampler=generator.standard_normal,
    )
    return _labelled("wide", features, 2 / row_entries**0.5)


def whitened_scene(folder: Path) -> np.ndarray:
    (cube,) = (v for name, v in loadmat(folder / "signals/salinas_a.mat").items() if not name.startswith("_"))
    pixels = cube.reshape(-1, cube.shape[-1]).astype(float)
    return np.linalg.svd(pixels - pixels.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(pixels))

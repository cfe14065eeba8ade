"""Follow a method under limits, timing its own work alone, and keep what it did on disk."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Point(NamedTuple):
    epochs: float
    x: np.ndarray
    restarted: bool = False
    """Whether the method began anew for this point, so that its earlier time does not count."""


Method = Callable[[], Iterator[Point]]


class Limits(NamedTuple):
    epochs: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Goal:
    """A run ends when `error` is at most `target`. `data` is the fingerprint of the problem."""

    error: Callable[[np.ndarray], float]
    target: float
    data: str


@dataclass(frozen=True)
class Trace:
    epochs: list[float]
    seconds: list[float]
    errors: list[float]
    x: list[float]
    """The last iterate."""
    reached: bool


def follow(
    method: Method, goal: Goal, limits: Limits, clock: Callable[[], float] = time.process_time
) -> Trace:
    """The error is taken about ten times an epoch, and at the end, with the clock stopped."""
    epochs: list[float] = []
    seconds: list[float] = []
    errors: list[float] = []

    def note(point: Point, spent: float) -> None:
        epochs.append(point.epochs)
        seconds.append(spent)
        errors.append(goal.error(point.x))

    spent, began, is_noted = 0.0, clock(), True
    for point in method():
        spent = clock() - began + (0.0 if point.restarted else spent)
        is_noted = not epochs or point.epochs >= epochs[-1] + 0.099
        if is_noted:
            note(point, spent)
        if errors[-1] <= goal.target or point.epochs >= limits.epochs or spent >= limits.seconds:
            break
        began = clock()
    if not is_noted:
        note(point, spent)
    return Trace(epochs, seconds, errors, point.x.tolist(), bool(errors[-1] <= goal.target))


def fingerprint(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        # Single precision hides the last bits, which differ between linear algebra libraries.
        numbers = np.asarray(array.toarray() if sparse.issparse(array) else array, dtype=np.float32)
        digest.update(repr(numbers.shape).encode() + numbers.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Runner:
    """Runs each method once: a later call with the same name, data and limits reads the first one's file."""

    cache: Path
    time_factor: float = 1.0
    max_epochs: float = math.inf

    def __call__(self, name: object, method: Method, goal: Goal, limits: Limits) -> Trace:
        limits = Limits(float(min(limits.epochs, self.max_epochs)), limits.seconds * self.time_factor)
        key = hashlib.sha256(repr((name, goal.data, goal.target, limits)).encode()).hexdigest()
        path = self.cache / f"{key[:24]}.json"
        if not path.exists():
            trace = follow(method, goal, limits)
            self.cache.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".part")
            unfinished.write_text(json.dumps(asdict(trace)))
            unfinished.replace(path)
        return Trace(**json.loads(path.read_text()))

"""`verify`: guess the active set, and prove the second-order sufficient conditions on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from shom_model.errors import ModelError
from shom_model.intervals.ball_graph import BITS, ball, enclosures
from shom_model.intervals.interval import Interval, point
from shom_model.intervals.precision import precision
from shom_model.method.result import Result
from shom_model.problem.instance import Instance
from shom_model.problem.points import as_point
from shom_model.problem.problem import Problem, instance_of
from shom_model.proof.conditions import prove_curvature, prove_signs, prove_slack
from shom_model.proof.convexity import Convexity
from shom_model.proof.exact.matrices import MOST_ROWS, Enclosure
from shom_model.proof.exact.model import MOST_WRITTEN, Model
from shom_model.proof.exact.typed import Typed
from shom_model.proof.failure import Stage, Unproven
from shom_model.proof.krawczyk import Imprecise, Root, find_root
from shom_model.proof.lifting import Balls, Face, guessing_values, undefined, value_of
from shom_model.proof.statement import Proof, proven, unproven
from shom_model.symbolic.evaluation.numeric import Floats

_FEW_ENTRIES = 2000
"""Data of up to this many numbers are no faster as arrays of doubles."""
_NEARNESS = ((1e-10, 1e-30), (1e-7, 1e-7), (1e-4, 1e-4))
"""Relative and absolute distances within which a constraint or a kink is guessed to be active, in turn."""
_CORRECTIONS = 4
"""Changes to one guess of the active set."""


def _refuse_if_too_large(count: int) -> None:
    if count > MOST_ROWS:
        reason = f"the problem has {count:,} variables and multipliers, and the limit is {MOST_ROWS:,}"
        raise Unproven(Stage.READING, reason)


def _around(x: Floats, relative: float, absolute: float) -> Enclosure:
    return Enclosure(x, relative * np.abs(x) + absolute)


def _guesses(model: Model, x: Floats) -> Iterator[tuple[set[int], Balls, list[Balls]]]:
    """Ever larger active sets, each with the values at the point and around it."""
    at_point = guessing_values(model, _around(x, 0, 0))
    active = {k for k, constraint in enumerate(model.constraints) if constraint.is_equality}
    around: list[Balls] = [at_point]
    for root in model.roots:
        if not value_of(root, at_point).is_finite():
            raise undefined(model, at_point, root)
    for nearness in _NEARNESS:
        around = [*around, guessing_values(model, _around(x, *nearness))]
        values = ((k, value_of(c.value, v)) for k, c in enumerate(model.constraints) for v in around)
        active = active | {k for k, value in values if value.is_finite() and not value < 0}
        yield active, at_point, around


def _minimum(model: Model, x: Floats) -> Root:
    failures: list[Unproven] = []
    tried = set()
    for active, at_point, around in _guesses(model, x):
        for correction in range(_CORRECTIONS):
            try:
                face = Face(model, active, at_point, around)
                if (key := (*face.active, None, *face.kinks)) in tried:
                    break
                tried.add(key)
                _refuse_if_too_large(len(face.unknowns) + len(face.equations))
                root = find_root(face, x)
                for prove in (prove_slack, prove_signs, prove_curvature):
                    prove(root)
            except Unproven as failure:
                failures += [failure] if not correction or failure.stage >= Stage.SIGNS else []
                active = active ^ failure.misjudged
            else:
                return root
    raise max(failures, key=lambda failure: failure.stage)


def _precise_minimum(instance: Instance, typed: Typed, x: Floats) -> Root:
    """With many rows in doubles, or if that is too coarse and they are not too many, in balls."""
    near = _around(x, *_NEARNESS[-1])
    model = Model(instance, typed, near, _FEW_ENTRIES)
    try:
        return _minimum(model, x)
    except Imprecise:
        if not any(rows.entries <= MOST_WRITTEN for rows in model.sums.values()):
            raise
    return _minimum(Model(instance, typed, near, MOST_WRITTEN), x)


def _box(root: Root) -> Interval:
    """An equation in one variable, such as a bound or the kink of |x|, gives that variable exactly."""
    face, box = root.equations.face, root.solution[: root.equations.face.model.size].interval
    for equation in face.equations:
        for k, weight in equation.weights.items() if len(equation.weights) == 1 else ():
            if 0 <= k < len(box):
                exact = enclosures([-ball(equation.constant) / weight])
                box.ends[:, [k]] = exact.meet(Interval(box.ends[:, [k]])).ends
    return box


def verify(problem: Problem, result_or_point: Any) -> Proof:
    """Prove that a small box near a point holds exactly one KKT point, and that it is a strict local optimum.

    Where that cannot be proven, `holds` is False and `message` says which condition failed.

    Args:
        problem: A `Problem`.
        result_or_point: A `Result`, or any solver's point: a sequence, or a dict keyed by variables.
    """
    instance = instance_of(problem)
    given = result_or_point.x if isinstance(result_or_point, Result) else result_or_point
    x = as_point(instance.layout, given, "The point")
    with np.errstate(all="ignore"), precision(BITS):
        try:
            _refuse_if_too_large(instance.size)
            typed = Typed(instance.declaration)
            root = _precise_minimum(instance, typed, x)
        except Unproven as failure:
            return unproven(instance, failure.reason)
        except (ModelError, np.linalg.LinAlgError) as error:  # derivatives past their limit, or overflow
            return unproven(instance, f"the formula could not be expanded at the point. {error}".rstrip("."))
        box = _box(root)
        value = int(instance.sign) * root.objective
        distance = float((box - point(x)).magnitude.max())
        convexity = Convexity(instance, typed)
        is_global = bool(convexity.objective.is_convex and convexity.has_convex_set)
        return proven(instance, box, enclosures([value]), distance, is_global)

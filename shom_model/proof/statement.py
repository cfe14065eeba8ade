"""What `verify` returns. Its printed numbers are rounded outward, so that they too are proven."""

import html
import math
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np

from shom_model.intervals.interval import Interval
from shom_model.notation.latex import latex
from shom_model.problem.instance import Instance
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import Layout

_SHOWN_VARIABLES, _DIGITS = 4, 15


def _rounded(value: float, rounding: str, digits: int = _DIGITS) -> str:
    number = Context(digits, rounding).create_decimal(Decimal(value + 0.0)).normalize()
    return f"{number:{'f' if -4 <= number.adjusted() < _DIGITS else 'e'}}"


def _ends(low: float, high: float) -> tuple[str, str]:
    return _rounded(low, ROUND_FLOOR), _rounded(high, ROUND_CEILING)


def _typeset(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


@dataclass(frozen=True, eq=False)
class Proof:
    """If it `holds`, the box from `lower` to `upper` holds exactly one KKT point: a strict local optimum.

    Otherwise the box, `objective` and `distance` are infinite.
    """

    holds: bool
    """Whether that was proven. `if proof:` tests the same."""
    lower: Floats
    """The box's lower corner, in the order of x."""
    upper: Floats
    """Its upper corner."""
    objective: tuple[float, float]
    """Numbers below and above the objective at that optimum."""
    distance: float
    """A bound on the largest difference between an entry of the given point and of that optimum."""
    is_global: bool
    """Whether the problem is proven convex too, so that this is its only optimum."""
    message: str
    """What was proven, or which condition could not be."""
    _layout: Layout = field(repr=False)

    def __bool__(self) -> bool:
        return self.holds

    def _ranges(self) -> list[tuple[object, str, str]]:
        shown = range(min(len(self.lower), _SHOWN_VARIABLES))
        return [(self._layout.variable(k), *_ends(self.lower[k], self.upper[k])) for k in shown]

    def __repr__(self) -> str:
        if not self.holds:
            return self.message
        ranges = [("objective", *_ends(*self.objective)), *self._ranges()]
        facts = [(str(name), low if low == high else f"in [{low}, {high}]") for name, low, high in ranges]
        facts += [("…", f"{len(self.lower)} variables in all")] * (len(self.lower) > _SHOWN_VARIABLES)
        width = max(len(name) for name, _ in facts)
        return "\n".join([self.message, *(f"  {name:<{width}}  {text}" for name, text in facts)])

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading dollar signs in the user's names as mathematics.
        sentence = f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(self.message)}</p>'
        if not self.holds:
            return sentence
        ranges = [
            (r"\text{objective}", *_ends(*self.objective)),
            *((latex(v), *e) for v, *e in self._ranges()),
        ]
        lines = [
            rf"{name} & \in \left[{_typeset(low)},\; {_typeset(high)}\right]" for name, low, high in ranges
        ]
        lines += [r"& \vdots"] * (len(self.lower) > _SHOWN_VARIABLES)
        formula = html.escape(r" \\ ".join(lines), quote=False)
        return rf"{sentence}<div>$$\begin{{aligned}} {formula} \end{{aligned}}$$</div>"


def proven(instance: Instance, box: Interval, objective: Interval, distance: float, is_global: bool) -> Proof:
    kind = "minimum" if instance.sign > 0 else "maximum"
    reach = _rounded(distance, ROUND_CEILING, 2)
    what = f"the unique global {kind}" if is_global else f"a strict local {kind}"
    message = f"Proven: {what} lies within {reach} of the point, in a box that holds no other KKT point."
    ends = float(objective.low[0]), float(objective.high[0])
    return Proof(True, box.low, box.high, ends, distance, is_global, message, instance.layout)


def unproven(instance: Instance, reason: str) -> Proof:
    far, message = np.full(instance.size, np.inf), f"Not proven: {reason}."
    return Proof(False, -far, far, (-math.inf, math.inf), math.inf, False, message, instance.layout)

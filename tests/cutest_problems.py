"""100 constrained problems of the CUTEst collection, read from `shared/data/cutest`."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from shared_data import shared_file

import shom_model as shom
from shom_model.files import parse_formula

INFEASIBLE = {"BURKEHAN"}


class Formulas(NamedTuple):
    """Minimise `objective` with row_lower ≤ rows ≤ row_upper and lower ≤ x ≤ upper."""

    x: tuple
    objective: sp.Expr
    rows: list
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray

    def in_units(self, units):
        """The same problem in variables divided by `units`."""
        scaled = {v: float(u) * v for v, u in zip(self.x, units, strict=True) if u != 1}
        return self._replace(
            objective=self.objective.xreplace(scaled),
            rows=[row.xreplace(scaled) for row in self.rows],
            lower=self.lower / units,
            upper=self.upper / units,
            start=self.start / units,
        )

    def problem(self):
        relations = []
        for row, low, high in zip(self.rows, self.row_lower, self.row_upper, strict=True):
            if low == high:
                relations.append(sp.Eq(row, low))
            else:
                relations += [row >= low] if np.isfinite(low) else []
                relations += [row <= high] if np.isfinite(high) else []
        bounds = dict(zip(self.x, zip(self.lower, self.upper, strict=True), strict=True))
        return shom.Problem(self.objective, self.x, constraints=relations, bounds=bounds)

    def violation(self, point):
        """The worst one at a point, relative to 1 plus the size of that row's summands."""
        values = dict(zip(self.x, map(sp.Float, point), strict=True))
        summands = [[float(part.xreplace(values)) for part in sp.Add.make_args(row)] for row in self.rows]
        rows, sizes = (np.array([sum(map(f, parts)) for parts in summands]) for f in (float, abs))
        by_rows = np.maximum(self.row_lower - rows, rows - self.row_upper) / (1 + sizes)
        by_bounds = np.maximum(self.lower - point, point - self.upper) / (1 + np.abs(point))
        return float(np.max(np.append(by_rows, by_bounds), initial=0.0))


@cache
def records():
    """The file's entries by name. Under "ipopt", each has what plain IPOPT found from the same start."""
    return {record["name"]: record for record in json.loads(shared_file("cutest/problems.json").read_text())}


def _limits(pairs):
    ends = np.array(pairs, dtype=float).T
    return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)


def _parsed(text):
    """In symbols without assumptions: for real ones, SymPy would decide x² + 1 ≤ 0 before we see it."""
    formula = parse_formula(text)
    return formula.xreplace({symbol: sp.Symbol(symbol.name) for symbol in formula.free_symbols})


@cache
def formulas(name):
    record = records()[name]
    return Formulas(
        sp.symbols(f"x:{record['n']}"),
        _parsed(record["objective"]),
        [_parsed(row["body"]) for row in record["constraints"]],
        *_limits([(row["low"], row["high"]) for row in record["constraints"]]),
        *_limits(record["bounds"]),
        np.array(record["x0"]),
    )


def other_units(name, seed=0, largest_power=3):
    """A power of ten for each variable."""
    generator = np.random.default_rng([seed, *name.encode()])
    return 10.0 ** generator.integers(-largest_power, largest_power + 1, records()[name]["n"])

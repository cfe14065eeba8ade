"""A Pyomo model as the callbacks that cyipopt asks for, with exact first and second derivatives."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from shom_model.errors import ModelError
from shom_model.pyomo_bridge.from_pyomo import PyomoReader
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.graph_derivatives import Functions, Pattern
from shom_model.symbolic.evaluation.numeric import Floats, Integers


class CompiledModel:
    """The expressions of a model, read once. Values, bounds, scaling and what is active may change later."""

    def __init__(self, model: pyo.Block, with_inactive: bool) -> None:
        self.model = model
        self.constraints = list(
            model.component_data_objects(pyo.Constraint, active=None if with_inactive else True)
        )
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        boxes = list(model.component_data_objects(ExternalGreyBoxBlock, active=True))
        if len(objectives) + len(boxes) > 1:
            raise ModelError(
                "shom_ipopt needs one objective, but the model has several. Deactivate the others."
            )
        self.box = boxes[0].get_external_model() if boxes else None
        if self.box and (
            self.box.n_outputs() or self.box.n_equality_constraints() or not self.box.has_objective()
        ):
            raise ModelError(
                "shom_ipopt takes a grey box only as the objective, without outputs or constraints."
            )
        self.goal = objectives[0] if objectives else boxes[0] if boxes else model
        self.sign = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        expressions = [objective.expr for objective in objectives] + [row.body for row in self.constraints]
        found = [
            *(boxes[0].inputs.values() if boxes else ()),
            *(v for e in expressions for v in identify_variables(e)),
        ]
        self.variables = list({id(variable): variable for variable in found}.values())
        for variable in self.variables:
            if not variable.is_continuous() and not variable.fixed:
                raise ModelError(f"{variable.name} is discrete, and IPOPT solves continuous problems only.")
        graph = Graph(len(self.variables))
        read = PyomoReader(graph, {id(variable): k for k, variable in enumerate(self.variables)})
        outputs = [read(expression) for expression in expressions]
        self.objective = Functions(graph, [outputs.pop(0).times(self.sign) if objectives else Linear()])
        self.rows = Functions(graph, outputs)
        self.jacobian = Pattern.of_jacobian(self.rows)
        self.row_hessian, self.objective_hessian = map(Pattern.of_hessian, (self.rows, self.objective))

    def _column(self, values: Any, missing: float) -> Floats:
        return np.array([missing if value is None else value for value in values], dtype=float)

    def start(self) -> Floats:
        return self._column((variable.value for variable in self.variables), 0.0)

    def bounds(self) -> tuple[Floats, Floats]:
        pairs = [(v.value, v.value) if v.fixed else v.bounds for v in self.variables]
        return self._column((p[0] for p in pairs), -np.inf), self._column((p[1] for p in pairs), np.inf)

    def row_bounds(self) -> tuple[Floats, Floats]:
        triples = [r.to_bounded_expression(True) if r.active else (None,) * 3 for r in self.constraints]
        return self._column((t[0] for t in triples), -np.inf), self._column((t[2] for t in triples), np.inf)

    def suffix(self, name: str, components: list[Any], missing: float) -> Floats | None:
        """The values of a suffix that the model exports."""
        suffix = self.model.component(name)
        if not isinstance(suffix, pyo.Suffix) or not suffix.export_enabled() or not len(suffix):
            return None
        return self._column(map(suffix.get, components), missing)


def _places(kept: Any) -> Integers:
    return np.where(kept, np.cumsum(kept) - 1, -1)


class Callbacks:
    """The model as IPOPT sees it: x = start + scale · w on the free variables, and scaled rows and objective.

    IPOPT's own scaling leaves its other tolerances and its start in the user's units, so it is done here.
    Idle variables follow the free ones where needed: with no more variables than equalities IPOPT
    refuses the problem or ignores the objective, even if the equalities are redundant.
    """

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        self.lower, self.upper = compiled.bounds()
        self.start = np.clip(compiled.start(), self.lower, self.upper)
        self.free = self.lower < self.upper
        self.free_count = int(self.free.sum())
        self.row_lower, self.row_upper = compiled.row_bounds()
        self.kept = np.isfinite(self.row_lower) | np.isfinite(self.row_upper)
        factors = compiled.suffix(
            "scaling_factor", [*compiled.variables, *compiled.constraints, compiled.goal], 1.0
        )
        self.is_scaled = factors is not None
        if factors is None:
            factors = np.ones(len(self.start) + len(self.kept) + 1)
        self.scale, self.row_factors = 1 / factors[: len(self.start)], factors[len(self.start) : -1]
        self.factor = factors[-1]
        equalities = int((self.row_lower == self.row_upper).sum())
        self.size = max(self.free_count, equalities + 1)
        self.iterations = 0
        self._w = b""
        self._move(np.zeros(self.size))
        self._select_entries()

    def _select_entries(self) -> None:
        compiled, columns = self.compiled, _places(self.free)
        i, j = compiled.jacobian.rows, compiled.jacobian.columns
        self._jacobian_used = self.kept[i] & self.free[j]
        i, j = i[self._jacobian_used], j[self._jacobian_used]
        # IPOPT refuses rows without any entry, as when all their variables are fixed: give it a zero.
        self._padding = np.zeros(int(self.kept.any() and not len(i)), dtype=np.intp)
        self._jacobian_structure = (
            np.append(_places(self.kept)[i], self._padding),
            np.append(columns[j], self._padding),
        )
        self._jacobian_factors = self.row_factors[i] * self.scale[j]
        box = compiled.box.evaluate_hessian_objective() if compiled.box else sparse.coo_array((1, 1))
        self._box_hessian = box.data
        i = np.concatenate([box.row, compiled.objective_hessian.rows, compiled.row_hessian.rows])
        j = np.concatenate([box.col, compiled.objective_hessian.columns, compiled.row_hessian.columns])
        self._hessian_used = slice(None) if self.free.all() else self.free[i] & self.free[j]
        i, j = i[self._hessian_used], j[self._hessian_used]
        idle = np.arange(self.free_count, self.size)
        self._hessian_structure = np.concatenate([columns[i], idle]), np.concatenate([columns[j], idle])
        self._hessian_factors = self.scale[i] * self.scale[j]

    def _move(self, w: Floats) -> None:
        if w.tobytes() != self._w:
            self._w, self.x, self._box_hessian = w.tobytes(), self.point(w), None
            if self.compiled.box:
                self.compiled.box.set_input_values(self.x[: self.compiled.box.n_inputs()])

    def point(self, w: Floats) -> Floats:
        x = self.start.copy()
        x[self.free] += self.scale[self.free] * w[: self.free_count]
        return np.clip(x, self.lower, self.upper)

    def limits(self) -> tuple[Floats, ...]:
        """The bounds of w and of the scaled rows."""
        idle = np.full(self.size - self.free_count, np.inf)
        low, high = (((end - self.start) / self.scale)[self.free] for end in (self.lower, self.upper))
        rows = ((end * self.row_factors)[self.kept] for end in (self.row_lower, self.row_upper))
        return np.concatenate([low, -idle]), np.concatenate([high, idle]), *rows

    def value(self) -> float:
        box = self.compiled.box
        return box.evaluate_objective() if box else float(self.compiled.objective.at(self.x).values[0])

    def slope(self) -> Floats:
        if not self.compiled.box:
            return self.compiled.objective.at(self.x).gradient(np.ones(1))
        gradient = self.compiled.box.evaluate_grad_objective()
        return np.concatenate([gradient, np.zeros(len(self.x) - len(gradient))])

    def objective(self, w: Floats) -> float:
        self._move(w)
        idle = w[self.free_count :]
        return self.factor * self.value() + idle @ idle / 2

    def gradient(self, w: Floats) -> Floats:
        self._move(w)
        return np.concatenate([(self.factor * self.scale * self.slope())[self.free], w[self.free_count :]])

    def constraints(self, w: Floats) -> Floats:
        self._move(w)
        return (self.row_factors * self.compiled.rows.at(self.x).values)[self.kept]

    def jacobianstructure(self) -> tuple[Integers, Integers]:
        return self._jacobian_structure

    def jacobian(self, w: Floats) -> Floats:
        self._move(w)
        entries = self.compiled.jacobian.entries(self.compiled.rows.at(self.x).jacobian)
        return np.append(entries[self._jacobian_used] * self._jacobian_factors, self._padding)

    def hessianstructure(self) -> tuple[Integers, Integers]:
        """The lower triangle. IPOPT adds up entries that repeat."""
        return self._hessian_structure

    def hessian(self, w: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move(w)
        compiled, weights = self.compiled, np.zeros(len(self.kept))
        weights[self.kept] = multipliers * self.row_factors[self.kept]
        factor = self.factor * objective_factor
        if self._box_hessian is None:
            self._box_hessian = (
                compiled.box.evaluate_hessian_objective().data if compiled.box else np.zeros(0)
            )
        entries = np.concatenate(
            [
                factor * self._box_hessian,
                compiled.objective_hessian.hessian_entries(self.x, np.array([factor])),
                compiled.row_hessian.hessian_entries(self.x, weights),
            ]
        )
        idle = np.full(self.size - self.free_count, objective_factor)
        return np.concatenate([entries[self._hessian_used] * self._hessian_factors, idle])

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        self.iterations = iteration
        return True

"""A Pyomo model read once: its variables in one vector, its functions as parts, and its numbers as arrays."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData

from shom_model.errors import ModelError
from shom_model.pyomo_bridge.from_pyomo import PyomoReader, variables_in
from shom_model.pyomo_bridge.parts import Algebra, GreyBox, Part
from shom_model.symbolic.evaluation.graph import Graph, Linear
from shom_model.symbolic.evaluation.graph_derivatives import Functions
from shom_model.symbolic.evaluation.numeric import Floats

_UNDERSTOOD = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix, ExternalGreyBoxBlock}
"""Of the components that can be active."""
_TOLERANCE = 1e-8
"""By how much a fixed variable, or a row of them, may miss its limit. Pyomo's NL writer allows as much."""
_TRANSFORMATIONS = {
    "Complementarity": "mpec.simple_nonlinear",
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
    "LogicalConstraint": "core.logical_to_linear",
    "DerivativeVar": "dae.collocation",
    "Integral": "dae.collocation",
    "Arc": "network.expand_arcs",
}
"""What turns a component that IPOPT cannot take into variables and constraints."""


@dataclass(frozen=True, eq=False)
class Numbers:
    """All that may change between two solves of one model."""

    start: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    """A row with no finite limit is left out."""
    row_upper: Floats
    units: Floats
    """What IPOPT sees as 1, in each variable, in each row and in the objective."""
    row_units: Floats
    objective_unit: float
    multipliers: Floats
    """A guess of the change of the minimum per unit of each row's limit."""
    bound_multipliers: tuple[Floats, ...] = ()
    """The same for the lower and for the upper bounds, if there is a guess."""


def _is_pending(component: Any) -> bool:
    """Whether it would state something if it were transformed. A Port, for one, only groups variables."""
    if component.ctype.__name__ in ("DerivativeVar", "Integral"):  # a discretisation changes their type
        return True
    return hasattr(component, "deactivate") and any(part.active for part in component.values())


def _refuse_other_components(model: pyo.Block) -> None:
    if not isinstance(model, BlockData):
        kind = f"{type(model).__module__}.{type(model).__name__}"
        raise ModelError(f"shom_ipopt solves a ConcreteModel or a Block of pyomo.environ, not a {kind}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model {model.name} is abstract. Solve the result of its `create_instance`.")
    for component in model.component_objects(active=True, descend_into=(pyo.Block, ExternalGreyBoxBlock)):
        if component.ctype not in _UNDERSTOOD and _is_pending(component):
            kind = component.ctype.__name__
            advice = (
                f"Apply a transformation first, such as TransformationFactory({_TRANSFORMATIONS[kind]!r})"
                if kind in _TRANSFORMATIONS
                else "Write it as constraints"
            )
            raise ModelError(f"shom_ipopt cannot solve the {kind} {component.name}. {advice}, or remove it.")


def _column(values: Iterable[float | None], missing: float) -> Floats:
    return np.array([missing if value is None else value for value in values], dtype=float)


def _bounds(variable: Any) -> tuple[float | None, float | None]:
    return (variable.value, variable.value) if variable.fixed else variable.bounds


def _holds(value: float, lower: float | None, upper: float | None) -> bool:
    return (lower is None or value >= lower - _TOLERANCE) and (upper is None or value <= upper + _TOLERANCE)


class CompiledModel:
    """The rows are the constraints, and then each grey box's equalities and outputs.

    An output that nothing else uses is no variable for IPOPT: its bounds are the limits of its row.
    """

    def __init__(self, model: pyo.Block) -> None:
        _refuse_other_components(model)
        self.model = model
        self.constraints, objectives, self.boxes = (
            list(model.component_data_objects(kind, True, descend_into=(pyo.Block, ExternalGreyBoxBlock)))
            for kind in (pyo.Constraint, pyo.Objective, ExternalGreyBoxBlock)
        )
        goals = objectives + [box for box in self.boxes if box.get_external_model().has_objective()]
        if len(goals) > 1:
            names = ", ".join(goal.name for goal in goals)
            raise ModelError(f"shom_ipopt needs one objective, but the model has several: {names}.")
        self.goal = goals[0] if goals else None
        self.sign = -1.0 if objectives and objectives[0].sense == pyo.maximize else 1.0
        expressions = [objective.expr for objective in objectives] + [row.body for row in self.constraints]
        inputs = [list(box.inputs.values()) for box in self.boxes]
        outputs = [list(box.outputs.values()) for box in self.boxes]
        self.mentioned = [*(v for group in inputs for v in group), *variables_in(expressions)]
        """Each variable that a function reads, also the fixed ones."""
        self._choose_variables(inputs, [v for group in outputs for v in group])
        self._constant_rows: dict[int, float] = {}
        self.parts: list[Part] = [self._algebra(expressions, bool(objectives))] if expressions else []
        self.outputs: dict[int, Any] = {}
        """The outputs that are no variables, by their row."""
        self.has_hessians = True
        for box, box_inputs, box_outputs in zip(self.boxes, inputs, outputs, strict=True):
            self._add_box(box, box_inputs, box_outputs)
        self.row_count = sum(part.row_count for part in self.parts)

    def _choose_variables(self, inputs: list[list[Any]], outputs: list[Any]) -> None:
        reals = pyo.Reals
        for variable in (v for v in self.mentioned + outputs if v.fixed or v.domain is not reals):
            if variable.fixed and variable.value is None:
                raise ModelError(
                    f"{variable.name} is fixed but has no value. Use {variable.name}.fix(value)."
                )
            if not variable.fixed and not variable.is_continuous():
                raise ModelError(f"{variable.name} is discrete, and IPOPT solves continuous problems only.")
        uses = Counter(map(id, self.mentioned + outputs))
        found = [v for group in inputs for v in group]
        found += [v for v in self.mentioned[len(found) :] if not v.fixed]
        found += [variable for variable in outputs if uses[id(variable)] > 1]
        self.variables = list({id(variable): variable for variable in found}.values())
        self._positions = {id(variable): k for k, variable in enumerate(self.variables)}

    def _algebra(self, expressions: list[Any], has_objective: bool) -> Algebra:
        graph = Graph(len(self.variables))
        read = PyomoReader(graph, {id(v): k for k, v in enumerate(self.variables) if not v.fixed})
        rows = [read(expression) for expression in expressions]
        objective = rows.pop(0).times(self.sign) if has_objective else Linear()
        self._constant_rows = {k: row.constant for k, row in enumerate(rows) if not row.weights}
        return Algebra(Functions(graph, [objective]), Functions(graph, rows))

    def _add_box(self, block: Any, inputs: list[Any], outputs: list[Any]) -> None:
        positions = self._positions
        if len(set(map(id, inputs))) < len(inputs):
            raise ModelError(
                f"{block.name} has one variable as two inputs. Tie a copy to it by a constraint."
            )
        tied = {k: positions[id(v)] for k, v in enumerate(outputs) if id(v) in positions}
        box = GreyBox(block, [positions[id(variable)] for variable in inputs], tied)
        self.parts.append(box)
        first = sum(part.row_count for part in self.parts) - len(outputs)
        self.outputs |= {first + k: variable for k, variable in enumerate(outputs) if k not in tied}
        self.has_hessians &= box.has_hessians

    def exported(self, name: str) -> Any:
        """The values of all active suffixes of this name that the model exports, in any block."""
        values = pyo.ComponentMap()
        for suffix in reversed(list(self.model.component_objects(pyo.Suffix, active=True))):
            if suffix.local_name == name and suffix.export_enabled():
                for key, value in suffix.items():
                    values.update((part, value) for part in (key.values() if key.is_indexed() else [key]))
        return values

    def _box_factors(self) -> list[float]:
        factors: list[float] = []
        for box in (block.get_external_model() for block in self.boxes):
            for given, count in (
                (box.get_equality_constraint_scaling_factors(), box.n_equality_constraints()),
                (box.get_output_constraint_scaling_factors(), box.n_outputs()),
            ):
                factors += [1.0] * count if given is None else list(given)
        return factors

    def numbers(self) -> Numbers:
        """As they stand in the model now."""
        limits = [row.to_bounded_expression(True)[::2] for row in self.constraints]
        for k, value in self._constant_rows.items():
            if _holds(value, *limits[k]):
                limits[k] = None, None  # a row without a gradient would make IPOPT's equations singular
        others = range(len(limits), self.row_count)
        limits += [_bounds(self.outputs[k]) if k in self.outputs else (0.0, 0.0) for k in others]
        bounds = [_bounds(variable) for variable in self.variables]
        scaling, duals = self.exported("scaling_factor"), self.exported("dual")
        for component, factor in scaling.items():
            if not 0 < factor < np.inf:
                raise ModelError(f"The scaling_factor of {component.name} is {factor}. It must be positive.")
        guesses = [self.exported(name) for name in ("ipopt_zL_in", "ipopt_zU_in")]
        return Numbers(
            _column((variable.value for variable in self.variables), 0.0),
            _column((pair[0] for pair in bounds), -np.inf),
            _column((pair[1] for pair in bounds), np.inf),
            _column((pair[0] for pair in limits), -np.inf),
            _column((pair[1] for pair in limits), np.inf),
            1 / _column(map(scaling.get, self.variables), 1.0),
            1 / _column([*map(scaling.get, self.constraints), *self._box_factors()], 1.0),
            1 / scaling.get(self.goal, 1.0) if self.goal is not None else 1.0,
            self.sign * _column([*map(duals.get, self.constraints), *(None for _ in others)], 0.0),
            tuple(_column(map(guess.get, self.variables), 0.0) for guess in guesses),
        )

    def contradiction(self, numbers: Numbers) -> str:
        """Why no point is feasible, if the limits alone show it."""
        for variable in [*self.mentioned, *self.variables, *self.outputs.values()]:
            lower, upper = variable.bounds
            if lower is not None and upper is not None and lower > upper:
                return f"the lower bound of {variable.name}, {lower}, is above its upper bound, {upper}"
            if variable.fixed and not _holds(variable.value, lower, upper):
                return f"{variable.name} is fixed at {variable.value}, outside its bounds {lower, upper}"
        limits = zip(self.constraints, numbers.row_lower.tolist(), numbers.row_upper.tolist(), strict=False)
        for k, (row, lower, upper) in enumerate(limits):
            if lower > upper:
                return f"the lower limit of {row.name}, {lower}, is above its upper limit, {upper}"
            if k in self._constant_rows and not _holds(self._constant_rows[k], lower, upper):
                return f"{row.name} has no free variable, and does not hold"
        return ""

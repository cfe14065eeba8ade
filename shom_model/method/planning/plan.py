"""The parts of a run, chosen from the problem and the options. What cannot work is refused here."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from shom_model.caching import cached_property
from shom_model.errors import OptionError
from shom_model.method.planning.options import Options
from shom_model.method.planning.sum_plan import SumPlan, plan_sum, refuse_rows_of_dask_data
from shom_model.problem.instance import Instance
from shom_model.subproblem.admm import AdmmSolver
from shom_model.subproblem.newton import NewtonSolver
from shom_model.subproblem.solution import Solver
from shom_model.subproblem.sphere import sphere_of
from shom_model.surrogates.exact import ExactPart, exact_part
from shom_model.surrogates.metric import Metric, given_metric


def _solver(exact: ExactPart, options: Options) -> Solver:
    if options.solver_name in ("newton", "admm"):
        if exact.is_constrained and sphere_of(exact) is None:
            cause = "a nonsmooth part" if len(exact.heights) else "these constraints or bounds"
            raise OptionError(
                f"solver={options.solver!r} handles smooth problems, free or on one sphere, but not {cause}. "
                "Use solver='ipopt' or a Pyomo solver."
            )
        if options.solver == "admm" and options.surrogate == "bounded":
            raise OptionError(
                "solver='admm' splits a norm-power regulariser, which surrogate='bounded' lacks. "
                "Use 'ipopt', 'newton' or a Pyomo solver."
            )
        if options.ipopt_options:
            raise OptionError(
                f"`ipopt_options` has no effect with solver={options.solver!r}. Leave one of them out."
            )
        return (NewtonSolver if options.solver == "newton" else AdmmSolver)(exact)
    from shom_model.subproblem.algebraic import lifted_model
    from shom_model.subproblem.external import ExternalSolver
    from shom_model.subproblem.interior import IpoptSolver

    if options.solver_name == "ipopt":
        return IpoptSolver(exact, options.ipopt_options or {})
    lifted_model(exact)  # refuses a constraint that Pyomo cannot spell
    return ExternalSolver(options.solver, exact, options.ipopt_options or {})


@dataclass(eq=False)
class Plan:
    instance: Instance
    options: Options
    exact: ExactPart
    solver: Solver
    sums: list[SumPlan]
    """Those that are majorised: first the objective's, then the constraints'."""

    @property
    def note(self) -> str:
        return "".join(dict.fromkeys(part.note for part in self.sums))

    @property
    def is_certified(self) -> bool:
        return all(part.is_certified for part in self.sums)

    @property
    def differentiates_terms(self) -> bool:
        """False if the terms themselves are in the exact part."""
        return self.options.surrogate != "proximal"

    @property
    def may_follow_valleys(self) -> bool:
        """Fixed constants ask for the paper's algorithm, whose iterates must not jump ahead."""
        return self.options.constants_rule == "adaptive"

    @property
    def may_start_with_one_block(self) -> bool:
        first, *others = self.sums
        is_plain = not others and self.instance.terms.is_in_memory and not self.instance.terms.is_sparse
        return is_plain and first.judges_steps and bool(first.sampler.blocks)

    @property
    def may_start_infeasible(self) -> bool:
        """A polynomial objective is its own surrogate anywhere, so a projection would only be a detour.

        That matters with the many rows of `each`, where a projection can cost more than the whole run.
        """
        are_exact = all(part.is_exact and part.instance.use.row is None for part in self.sums)
        has_each = any(row.each for row in self.instance.declaration.constraints.written)
        return are_exact and has_each and self.options.solver_name == "ipopt"

    @cached_property
    def coupling(self) -> Any:
        """Where the Hessian of the objective's surrogate can be nonzero, if a sum of it is sparse."""
        patterns = [terms.coupling for terms in self.instance.objective_terms if terms.is_sparse]
        return reduce(operator.add, patterns) if patterns else None


def _refuse_what_the_sums_forbid(parts: list[Instance], options: Options, has_fixed_metric: bool) -> None:
    counts = [part.terms.count for part in parts]
    if options.batch_size is not None and options.batch_size > max(counts):
        raise OptionError(f"`batch_size` is {options.batch_size}, but there are only {max(counts)} terms.")
    names = ", ".join(part.declaration.formula.name for part in parts)
    if len(parts) > 1 and options.constants_rule == "given" and np.size(options.constants) > 1:
        raise OptionError(
            f"`constants` has a number for each term, but of which sum: {names}? Give one number."
        )
    if options.solver == "admm" and len(parts) > 1:
        raise OptionError(f"solver='admm' splits the regulariser of one sum, not of {names}. Use 'ipopt'.")
    if options.solver == "admm" and parts[0].terms.is_sparse and not has_fixed_metric:
        raise OptionError(
            "solver='admm' splits one norm over all the variables, but here each row has its own. "
            "Use solver='ipopt', or metric='identity'."
        )


def make_plan(instance: Instance, options: Options) -> Plan:
    if options.surrogate == "bounded" and options.order % 2 == 0:
        raise OptionError(f"surrogate='bounded' needs an odd `order`, such as 1 or 3, not {options.order}.")
    fixed_metric = None if isinstance(options.metric, str) else given_metric(options.metric, instance.size)
    # The user's own M refers to a norm that the user knows.
    if fixed_metric is None and (options.metric == "identity" or options.constants_rule == "given"):
        fixed_metric = Metric(np.ones(instance.size))
    is_proximal = options.surrogate == "proximal"
    # The proximal surrogate keeps every sum exact, so one in a constraint needs nothing.
    parts = [part for part in instance.parts if part.use.row is None or not is_proximal]
    _refuse_what_the_sums_forbid(parts, options, fixed_metric is not None)
    if is_proximal:  # before the exact part writes the rows out
        for part in parts:
            refuse_rows_of_dask_data(part.terms, options)
    exact = exact_part(instance, with_terms=is_proximal)
    sums = [plan_sum(part, options, exact, fixed_metric) for part in parts]
    if options.surrogate == "residual" and not any(part.choice.kept for part in sums):
        raise OptionError(
            f"surrogate='residual' keeps squares such as (y - model)**2, but {sums[0].choice.reason}. "
            "Write the squares unexpanded, with weights of one sign, or leave out `surrogate`."
        )
    return Plan(instance, options, exact, _solver(exact, options), sums)

"""The parts that majorise one sum, chosen from the sum and the options."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.errors import ModelError, OptionError
from shom_model.method.planning.batching import chosen_batch_size
from shom_model.method.planning.choice import Choice, choose_surrogate
from shom_model.method.planning.families import plain_family, residual_family
from shom_model.method.planning.options import Options
from shom_model.method.regulariser.adaptive import AdaptiveConstant, ConstraintConstant, ProximalConstant
from shom_model.method.regulariser.constants import Constants, FixedConstants
from shom_model.method.regulariser.metric import FixedMetric, FollowingMetric
from shom_model.method.regulariser.pace import chosen_pace
from shom_model.method.sampling import Sampler
from shom_model.problem.declaring.declare import naming
from shom_model.problem.instance import Instance
from shom_model.problem.rows.hessians import KeptHessian
from shom_model.problem.rows.terms import Terms
from shom_model.surrogates.anchors import Norm
from shom_model.surrogates.blockwise import ThriftyTaylor
from shom_model.surrogates.certified import block_constants, term_constants
from shom_model.surrogates.exact import ExactPart
from shom_model.surrogates.family import Family
from shom_model.surrogates.form_norm import FormMetric, form_metric
from shom_model.surrogates.metric import Metric, automatic_metric, lewis_metric
from shom_model.surrogates.scales import Scales
from shom_model.symbolic.evaluation.numeric import Floats


def _given_constants(values: Any, count: int) -> Floats:
    try:
        constants = np.broadcast_to(np.asarray(values, dtype=float), count)
    except (TypeError, ValueError):
        raise OptionError(
            f"`constants` must be a name, one number, or {count} numbers: one a term."
        ) from None
    if not np.all(np.isfinite(constants) & (constants >= 0)):
        raise OptionError("The numbers in `constants` must be finite and at least 0.")
    return constants


def _smoothness_note(instance: Instance, options: Options) -> str:
    """Refuse a term without a first derivative; say what happens to one with too few for the order."""
    # The edge of a power's domain, or the tip of a norm, is met only by accident: no reason to refuse.
    kink = first_kink(instance, options.order) if instance.terms.outer.has_pieces else None
    if kink is None:
        return ""
    if kink.is_certain and kink.continuous < 1:
        raise ModelError(
            f"{kink.description} A Taylor surrogate needs a continuous first derivative: use "
            "surrogate='proximal', or move a part without data to `penalty`."
        )
    which = (
        f"no continuous derivatives above order {kink.continuous}" if kink.is_certain else "several pieces"
    )
    return f" The term has {which}, so it was differentiated piece by piece, with no proven bound."


@dataclass(eq=False)
class SumPlan:
    instance: Instance
    """With this sum in focus."""
    options: Options
    """The run's, with the `surrogate` that this sum got."""
    choice: Choice
    sampler: Sampler
    family: Family
    weights: Floats | None
    """Those of the proven bound on the remainder, where the run uses one."""
    given: Floats | None
    """The user's own constants."""
    fixed_metric: Metric | None
    note: str

    @property
    def power(self) -> int:
        return self.options.order + 1

    @property
    def is_certified(self) -> bool:
        valid = self.weights is not None and (self.given is None or bool(self.given.min() >= 1))
        return valid or self.options.surrogate == "proximal"

    @property
    def is_exact(self) -> bool:
        """Whether the sum is its own Taylor polynomial, so that any M gives an upper bound."""
        is_taylor = self.options.surrogate == "taylor" and not self.note
        outer = self.instance.terms.outer  # asking for the next order would cost more than a small solve
        return is_taylor and not any(map(outer.depends_on, outer.derivatives(self.options.order).values()))

    @property
    def has_regulariser(self) -> bool:
        """An objective keeps one even if exact, since the subproblem might be unbounded without it."""
        is_needless = self.is_exact and self.instance.use.row is not None
        return self.options.surrogate != "bounded" and not is_needless

    @property
    def judges_steps(self) -> bool:
        return self.options.constants_rule == "adaptive" and self.options.surrogate != "proximal"

    @property
    def kept_hessians(self) -> list[KeptHessian]:
        """One for each block, or none."""
        family = self.family
        if not isinstance(family, ThriftyTaylor):
            return []
        return list(
            map(KeptHessian, self.sampler.everything.selections, family.kept_points, family.kept_hessians)
        )

    def metric(self, scales: Scales) -> Norm:
        terms = self.instance.terms
        if self.fixed_metric is not None:
            return self.fixed_metric
        if terms.is_sparse:
            return form_metric(terms, scales, self.weights)
        if self.weights is None or self.options.surrogate == "bounded":
            return automatic_metric(terms, scales)
        return lewis_metric(terms, scales, self.weights, self.options.order)

    def metric_rule(self, scales: Scales, sweep: int) -> FixedMetric:
        if self.judges_steps and sweep == 1:
            return FollowingMetric(scales, self.metric(scales), keeps_norm=self.fixed_metric is not None)
        return FixedMetric(scales, self.metric(scales))

    def constants_rule(self, scales: Scales, norm: Norm, sweep: int) -> Constants:
        if self.options.constants_rule != "adaptive":
            return FixedConstants(sweep)
        unit = scales.objective ** (1 - self.power / 2)
        if self.fixed_metric is not None:  # M starts as it would in the automatic metric
            unit *= np.mean(scales.curvatures / norm.diagonal) ** (self.power / 2)
        pace = chosen_pace(self.instance.terms, self.choice.name, self.options.order, sweep, self.is_exact)
        if not self.judges_steps:
            return ProximalConstant(self.power, pace, unit, sweep)
        rule = AdaptiveConstant if self.instance.use.row is None else ConstraintConstant
        return rule(self.power, pace, unit, sweep)

    def unit_weights(self, metric: Norm) -> Floats:
        """Each unit's share of the sum times its M. An adaptive M multiplies these."""
        terms, sampler, order = self.instance.terms, self.sampler, self.options.order
        if self.options.surrogate == "bounded":
            return 0 * sampler.unit_sums(terms.shares)
        if self.given is not None:
            return terms.weight * sampler.unit_sums(terms.shares * self.given)
        if self.weights is None:
            return sampler.unit_sums(terms.shares)
        factor = terms.weight * (order if self.options.constants_rule == "convex" else 1)
        if isinstance(metric, FormMetric):  # its norms are the proven ones, so M = 1
            return factor * sampler.unit_sums(terms.shares)
        if sampler.blocks:
            return factor * block_constants(sampler.blocks, metric, self.weights, order + 1)
        return factor * term_constants(terms, metric, self.weights, order + 1)


def refuse_rows_of_dask_data(terms: Terms, options: Options) -> None:
    needs_rows = options.surrogate != "taylor" or options.order > 2 or options.sampling == "uniform"
    if terms.distributed and needs_rows:
        raise OptionError(
            "With Dask data only a block's gradient and Hessian travel, so the surrogate must be 'taylor', "
            "the order 1 or 2, and the sampling 'cyclic' or 'shuffle'."
        )


def plan_sum(instance: Instance, options: Options, exact: ExactPart, fixed_metric: Metric | None) -> SumPlan:
    terms, rule, formula = instance.terms, options.constants_rule, instance.declaration.formula
    with naming(formula.owner, formula.is_written):
        choice = choose_surrogate(terms, options)
    # Hessians are exact wherever the user has shaped the method, and in constraints, whose models must hold.
    is_automatic = options.surrogate == "auto" and rule == "adaptive" and options.batch_size is None
    may_estimate = is_automatic and instance.use.row is None
    options, squares = replace(options, surrogate=choice.name), choice.kept
    if not squares:
        refuse_rows_of_dask_data(terms, options)
    given = _given_constants(options.constants, terms.count) if rule == "given" else None
    weights, note = None, ""
    with naming(formula.owner, formula.is_written):
        if rule in ("certified", "convex") or options.surrogate == "bounded":
            from shom_model.bounds.lipschitz import euclidean
            from shom_model.bounds.remainder import remainder_bound

            bound = remainder_bound(instance, options.order)
            is_euclidean = options.surrogate == "taylor" and str(options.metric) == "identity"
            weights = euclidean(instance, bound)[1] if is_euclidean else bound.weights
        elif options.surrogate != "proximal":
            note = _smoothness_note(instance, options)
    batch_size = chosen_batch_size(terms, options, exact, is_alone=len(instance.reading.uses) == 1)
    sampler = Sampler(terms, options.sampling, batch_size, options.seed)
    if squares:
        family = residual_family(squares, terms, exact, options, sampler)
    else:
        family = plain_family(terms, exact, options, sampler, weights, given, may_estimate)
    return SumPlan(instance, options, choice, sampler, family, weights, given, fixed_metric, note)

"""The last section: the assumptions of Lupu and Necoara's results, and which of those results apply."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shom_model.derivation.convexity import feasible_set, has_convex_terms, is_convex, is_strongly_convex
from shom_model.derivation.document import Bullets, in_words
from shom_model.derivation.sections.surrogate import given_constants_suffice
from shom_model.derivation.working import Working

_VERDICTS = {True: "Holds.", False: "Fails.", None: "Not checked."}
_SETS = {
    "": "",
    "sphere": "A sphere is not convex.",
    "equality": "A nonlinear equality does not in general give a convex set.",
    "inequality": "An inequality is not of a kind that is known to be convex.",
}


class Assumption(NamedTuple):
    claim: str
    holds: bool | None
    reason: str = ""
    is_unproven: bool = False
    """It may be true, but the results cannot lean on it."""

    def __str__(self) -> str:
        verdict = "Not proven." if self.is_unproven else _VERDICTS[self.holds]
        return f"{self.claim} !{verdict}! {self.reason}".strip()


def _majorisation(work: Working) -> Assumption:
    claim, rule = "The surrogate lies @above the objective.", work.options.constants_rule
    if work.options.surrogate == "proximal":
        return Assumption(claim, True)
    if work.bound is None:
        return Assumption(claim, False, "There is no Lipschitz bound.", True)
    if rule == "adaptive":
        return Assumption(claim, False, "Adaptive constants are not certified.", True)
    if rule == "given" and not given_constants_suffice(work):
        return Assumption(claim, None, "The given constants may be too small.", True)
    return Assumption(claim, True)


def _assumptions(work: Working) -> dict[str, Assumption]:
    instance, options, plan = work.instance, work.options, work.plan
    is_whole = work.count == 1 or (plan.sampler.sweep == 1 if plan else None)
    is_uniform = True if options.sampling == "uniform" else is_whole
    convex_set, culprit = feasible_set(instance)
    penalty = instance.graph, instance.penalty.outputs[0]
    convex_terms, convex_penalty = has_convex_terms(instance), is_convex(*penalty)
    is_objective_convex = convex_terms and convex_penalty
    is_free = work.bound is not None and work.bound.region.is_everything
    stays_convex = options.surrogate == "proximal" or work.order == 2
    stays_convex |= options.constants_rule == "convex" and options.surrogate == "taylor" and is_free
    convex_model = (work.order == 1 and options.surrogate != "proximal") or (convex_terms and stays_convex)
    is_global = convex_model and convex_penalty and convex_set
    shape = "concave" if work.declaration.maximize else "convex"
    majorisation = _majorisation(work)
    is_strong = is_objective_convex and is_strongly_convex(*penalty)
    confinement = ""
    # With a Lipschitz bound the terms are continuous, and a convex penalty has a floor on a bounded set.
    if work.bound and convex_penalty and np.isfinite(work.bound.region.upper - work.bound.region.lower).all():
        confinement = "The feasible set is bounded."
    elif is_strong and majorisation.holds:
        confinement = "It follows from (A) and (G)."
    return {
        "A": majorisation,
        "B": Assumption("The feasible set is convex.", convex_set, _SETS[culprit], culprit == "equality"),
        "C": Assumption(
            "The terms of each step are drawn uniformly, or are all terms.",
            is_uniform,
            'The blocks are fixed; the paper draws as `sampling="uniform"` does.' * (is_uniform is False),
        ),
        "D": Assumption(
            "Every step renews all terms: $@tau = @N$." if work.count > 1 else "Every step renews all terms.",
            is_whole,
        ),
        "E": Assumption(
            "The iterates stay in a bounded set, and the optimal value is finite.",
            bool(confinement) or None,
            confinement,
        ),
        "F": Assumption(f"The objective is {shape}.", is_objective_convex or None),
        "G": Assumption(f"The objective is strongly {shape}.", is_strong or None),
        "H": Assumption(
            "Each subproblem is solved to its global optimum.",
            is_global or None,
            "It is a convex problem." if is_global else "The solver finds a local one.",
        ),
    }


def _named(keys: Sequence[str]) -> str:
    return in_words([f"({key})" for key in keys])


def _verdict(needs: str, assumptions: dict[str, Assumption]) -> str:
    failed, open_ = ([k for k in needs if assumptions[k].holds is holds] for holds in (False, None))

    if failed:
        return f"Not guaranteed here: it needs {_named(failed)}."
    return f"Applies if {_named(open_)} hold{'s' * (len(open_) == 1)}." if open_ else "Applies."


def the_guarantees(work: Working) -> None:
    work.section("What is guaranteed")
    assumptions = _assumptions(work)
    work.say("The results of Lupu and Necoara rest on these assumptions.")
    work.add(Bullets([work.paragraph(f"({key}) {entry}") for key, entry in assumptions.items()]))
    is_max, order = work.declaration.maximize, work.order
    gap = "@F^* - @F(@point)" if is_max else "@F(@point) - @F^*"
    gaps = {
        name: work.fill(gap, point=work.fill(point))
        for name, point in (("gap", "@x^{(@k)}"), ("following", "@x^{(@k+1)}"), ("own", "@anchor"))
    }
    values = gaps | {
        "factorial": math.factorial(order),
        "half": f"{order + 1}/2" if order % 2 == 0 else order // 2 + 1,
    }

    def result(name: str, needs: str, text: str, *formula: str) -> None:
        work.say(f"!{name}.! {_verdict(needs, assumptions)} Given {_named(needs)}, {text}", **values)
        if formula:
            work.show(*formula, **values)

    result(
        "Ascent" if is_max else "Descent",
        "A",
        "the surrogate's value never gets worse, and it bounds the objective:",
        r"@F(@x^{(@k+1)}) &@le @G_@k(@x^{(@k+1)}) @le @G_@k(@x^{(@k)}) @le @G_{@k-1}(@x^{(@k)})",
    )
    result(
        "Stationarity",
        "ABCE",
        "with probability 1 the objective's values converge and the iterates are asymptotically stationary.",
    )
    error = "@Mi" if work.options.surrogate == "proximal" else "@Mi + @Li"
    if work.options.surrogate == "bounded":
        error = "(@Mi + 1) @Li"
    result(
        "The convex rate",
        "ABDEFH",
        f"with $@R$ the largest distance of an iterate from the optimum and $@H$ the largest ${error}$"
        + (":" if work.is_euclidean or work.options.surrogate == "bounded" else ", in the norm of $@B$:"),
        r"@gap &\le \frac{@H @R^{@q}}{@factorial} \left(\frac{@q}{@k}\right)^{@p}"
        if order > 1
        else r"@gap &\le \frac{2 @H @R^2}{@k}",
    )
    if work.count > 1:
        work.say(
            "The paper prints this rate for $@tau = 1$. It does not hold there in general, since it has no "
            "$@N$ in it: after $@k$ steps, all but $@k$ of the anchors are still at the start."
        )
    if order == 1:
        work.say(
            "!The local rate.! The paper's fast local rates need order 2 or more. At order 1, with (G), "
            "expect a linear rate that depends on the conditioning."
        )
        return
    if work.count > 1:
        result(
            "The local linear rate",
            "ABCGH",
            r"for any $@alpha$ between 0 and 1 and a start close enough to the optimum, the Lyapunov "
            r"function $\Phi_@k = @mean (@own)^{@half}$ falls at a rate free of the conditioning:",
            r"\mathbb{E}\,\Phi_{@k+1} &\le \left(1 - (1 - @alpha) \frac{@tau}{@N}\right) \mathbb{E}\,\Phi_@k",
        )
    result(
        "The superlinear rate",
        "ABDGH",
        "with a constant that grows with $@H$ and falls as the curvature in (G) grows:",
        r"@following &\le \text{constant} \cdot \left(@gap\right)^{@half}",
    )

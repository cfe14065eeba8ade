"""The last section: those of Lupu and Necoara's results that apply to this run, and why the others do not."""

import math
from typing import NamedTuple

import numpy as np

from shom_model.derivation.convexity import known_convexity
from shom_model.derivation.document import in_words
from shom_model.derivation.sections.surrogate import given_constants_suffice
from shom_model.derivation.whole import Whole
from shom_model.derivation.working import Working

_SETS = {
    "": "",
    "moving": "their proofs keep the constraints exact",
    "sphere": "a sphere is not convex",
    "equality": "a nonlinear equality does not in general give a convex set",
    "inequality": "the feasible set is not proven to be convex",
}


class _Result(NamedTuple):
    name: str
    needs: tuple[str, ...]
    text: str
    formula: str = ""


def _why_no_majorant(work: Working) -> str:
    rule = work.options.constants_rule
    if work.family == "proximal" or work.is_placeholder:
        return ""
    if work.bound is None:
        return "there is no Lipschitz bound"
    if rule == "adaptive":
        return "adaptive constants are not certified"
    return "the given constants may be too small" * (rule == "given" and not given_constants_suffice(work))


def _obstacles(whole: Whole, sums: list[Working]) -> dict[str, str]:
    """For each assumption, why the results cannot lean on it. Empty where it is proven."""
    instance, options, first = whole.instance, whole.options, sums[0]
    known = known_convexity(instance)
    culprit = "moving" if whole.approximates_constraints else known.obstacle
    convex_terms, convex_penalty = known.has_convex_terms, known.has_convex_penalty
    is_free = first.bound is not None and first.bound.region.is_everything
    stays_convex = whole.is_proximal or whole.order == 2
    stays_convex |= options.constants_rule == "convex" and first.family == "taylor" and is_free
    convex_model = (whole.order == 1 and not whole.is_proximal) or (convex_terms and stays_convex)
    shape = "concave" if whole.declaration.maximize else "convex"
    is_strong = convex_terms and convex_penalty and known.has_strongly_convex_penalty
    # With a Lipschitz bound the terms are continuous, and a convex penalty has a floor on a bounded set.
    is_boxed = first.bound and np.isfinite(first.bound.region.upper - first.bound.region.lower).all()
    holds = {
        "set": (not culprit, _SETS[culprit]),
        "draws": (
            options.sampling == "uniform" or whole.renews_all,
            "the terms are taken in fixed blocks, not drawn uniformly",
        ),
        "whole": (whole.renews_all, "a step renews only some of the terms"),
        "convex": (convex_terms and convex_penalty, f"the objective is not proven to be {shape}"),
        "strong": (is_strong, f"the objective is not proven to be strongly {shape}"),
        "global": (
            convex_model and convex_penalty and not culprit,
            "a subproblem may be solved only locally",
        ),
        "bounded": ((is_boxed and convex_penalty) or is_strong, "the iterates stay in a bounded set"),
    }
    return {name: "" if is_proven else reason for name, (is_proven, reason) in holds.items()}


def _results(whole: Whole, work: Working) -> list[_Result]:
    error = {"proximal": "@Mi", "bounded": "(@Mi + 1) @Li"}.get(work.family, "@Mi + @Li")
    norm = "" if work.is_euclidean or work.family == "bounded" else ", in the norm of $@B$"
    size = f"the largest ${error}${norm}"
    if not whole.is_simple or work.has_own_norms or work.fill("@average") == "sum":
        size = r"such that $|@G_@k - @F| \le @K \, \|@x - @x^{(@k)}\|^{@q} / @q!$ in every step"
    results = [
        _Result(
            "ascent" if work.declaration.maximize else "descent",
            (),
            "The surrogate's value never gets worse, and it bounds the objective:",
            r"@F(@x^{(@k+1)}) &@le @G_@k(@x^{(@k+1)}) @le @G_@k(@x^{(@k)}) @le @G_{@k-1}(@x^{(@k)})",
        ),
        _Result(
            "stationarity",
            ("set", "draws", "bounded"),
            ("The" if whole.renews_all else "With probability 1, the")
            + " objective's values converge, and the iterates are asymptotically stationary.",
        ),
        _Result(
            "the convex rate",
            ("set", "convex", "whole", "global", "bounded"),
            "With $@R$ the largest distance of an iterate from the optimum, and $@K$ " + size + ",",
            r"@gap &\le \frac{@K @R^{@q}}{@factorial} \left(\frac{@q}{@k}\right)^{@p}"
            if work.order > 1
            else r"@gap &\le \frac{2 @K @R^2}{@k}",
        ),
    ]
    if work.order > 1 and not whole.renews_all and whole.is_simple:
        text = (
            r"For any $@eps$ between 0 and 1, and a start close enough to the optimum, the Lyapunov function "
            r"$@Phi_@k = @mean (@own)^{@half}$ falls at a rate free of the conditioning:"
        )
        formula = (
            r"\mathbb{E}\,@Phi_{@k+1} &\le \left(1 - (1 - @eps) \frac{@tau}{@N}\right) \mathbb{E}\,@Phi_@k"
        )
        results.append(
            _Result("the local linear rate", ("set", "convex", "draws", "strong", "global"), text, formula)
        )
    elif work.order > 1:
        formula = r"@following &\le \text{constant} \cdot \left(@gap\right)^{@half}"
        results.append(
            _Result(
                "the superlinear rate",
                ("set", "convex", "whole", "strong", "global"),
                "The gap is raised to a power in each step:",
                formula,
            )
        )
    return results


def _without_proof(whole: Whole, reason: str, has_bounds: bool) -> None:
    text = (
        "The theorems of Lupu and Necoara need a surrogate that is proven to lie @above the "
        f"objective, and {reason}."
    )
    if whole.options.constants_rule == "adaptive":
        text += (
            " In their place, the solver tests its steps on the true terms, and takes back those that fail."
        )
        text += ' With `constants="certified"` the proof would hold.' * has_bounds
    whole.say(
        text + " A run ends as `converged` only if the optimality conditions of the problem itself hold."
    )


def the_guarantees(whole: Whole, sums: list[Working]) -> None:
    whole.section("guarantees", "What is guaranteed")
    if reason := next(filter(None, map(_why_no_majorant, sums)), ""):
        _without_proof(whole, reason, all(each.bound for each in sums))
        return
    whole.letters |= sums[0].letters if whole.is_simple else {"anchor": ""}
    gap = "@F^* - @F(@point)" if whole.declaration.maximize else "@F(@point) - @F^*"
    points = {"gap": "@x^{(@k)}", "following": "@x^{(@k+1)}", "own": "@anchor"}
    values = {name: whole.fill(gap, point=whole.fill(point)) for name, point in points.items()}
    obstacles, lost = _obstacles(whole, sums), dict[str, list[str]]()
    if whole.approximates_constraints:
        whole.say(
            "!Feasibility.! The surrogates in the constraints are proven bounds, so every iterate "
            "is feasible."
        )
    whole.say(
        "The surrogate is proven to lie @above the objective, so these results of Lupu and Necoara apply."
    )
    for result in _results(whole, sums[0]):
        if reason := next(
            (obstacles[need] for need in result.needs if need != "bounded" and obstacles[need]), ""
        ):
            lost.setdefault(reason, []).append(result.name)
            continue
        proviso = f", provided that {obstacles['bounded']}" * bool(
            "bounded" in result.needs and obstacles["bounded"]
        )
        whole.say(f"!{result.name.capitalize()}{proviso}.! {result.text}", **values)
        if result.formula:
            whole.show(result.formula, factorial=math.factorial(whole.order), **values)
    if lost:
        losses = (f"{in_words(names)}, since {reason}" for reason, names in lost.items())
        whole.say(f"Not guaranteed here: {'; '.join(losses)}.")

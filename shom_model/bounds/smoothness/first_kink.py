"""The place where a term is least smooth, found once for each order."""

from dataclasses import dataclass

from shom_model.bounds.smoothness.break_points import switches
from shom_model.problem.instance import Instance


@dataclass(frozen=True)
class Kink:
    """A place where the term is less smooth than was asked."""

    continuous: int
    """Its continuous derivatives there: 0 for |t|, 1 for Huber's loss, −1 for a jump."""
    description: str
    """A sentence with the smallest guilty subexpression and the point."""
    is_certain: bool
    """False if smoothness there could be neither shown nor refuted."""


def first_kink(instance: Instance, order: int) -> Kink | None:
    """The worst break on the region, or None if `order` derivatives are continuous across all of them."""
    key = ("kink", order)
    if key not in instance.memo:
        outer, kink = instance.terms.outer, None
        if switches(outer):
            from shom_model.bounds.smoothness.propagation import worst_kink  # loads python-flint

            found = worst_kink(instance, order)
            kink = Kink(*found) if found else None
        instance.memo[key] = kink
    return instance.memo[key]

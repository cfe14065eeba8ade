"""A proven bound on the derivative of order p + 1 of every term, in no particular norm."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from shom_model.bounds.region import Region, region_of, row_inputs
from shom_model.bounds.smoothness.break_points import least_sign, subexpressions
from shom_model.bounds.smoothness.first_kink import first_kink
from shom_model.bounds.structure import Piece, known_pieces
from shom_model.bounds.weights import ROUNDING, natural_units, tensor_weights
from shom_model.bounds.wording import in_user_prose, ordinal, own_split, which_term
from shom_model.caching import cached_property
from shom_model.errors import BoundError, ModelError
from shom_model.problem.instance import Instance
from shom_model.symbolic.atoms import Magnitude
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index, Outer, outer_function

if TYPE_CHECKING:
    from shom_model.bounds.closed_form import ClosedForm
    from shom_model.bounds.rows import RowRanges, Trouble

OPERATIONS = 8_000_000
"""Interval operations for all the searches of one bound, and as many again for the term's domain."""
_GAP_OF_ONE_FORM, _GAP_OF_SEVERAL = 1e-3, 0.05
_REMOTE = 256
"""From about here on, overflow or cancellation can end a search that has met no pole."""
_PARTIAL = (sp.log, sp.tan, sp.asin, sp.acos, sp.atan2, sp.acosh, sp.atanh, sp.loggamma, sp.polygamma)
_ADVICE = 'Give the variables `bounds` that {}, or use constants="adaptive", which needs no bound.'


@dataclass(frozen=True, eq=False)
class RemainderProof:
    """What the weights rest on."""

    outer: Outer
    """φ without the summands in `pieces`."""
    degree: int
    suprema: dict[Index, Floats]
    """For each partial derivative of that degree, a proven bound on its size: one a row, or one for all."""
    pieces: list[Piece]
    piece_weights: Floats
    """The part of the weights that comes from `pieces`."""
    span: tuple[float, float] | None
    """The range of the form over all rows, if there is just one form."""
    positive: frozenset[sp.Symbol]
    """Those of φ's constants that are positive in every row."""

    @property
    def supremum(self) -> float:
        """The largest of `suprema`. With one form it bounds |φ^(q)| for all rows."""
        return max((float(values.max()) for values in self.suprema.values()), default=0.0)

    @cached_property
    def closed_form(self) -> "ClosedForm | None":
        """The exact supremum with its critical points and limits, if there is one form and it can be had."""
        from shom_model.bounds.closed_form import closed_form

        if self.span is None or not self.suprema:
            return None
        derivative = self.outer.derivatives(self.degree)[(0,) * self.degree]
        return closed_form(derivative, self.span, self.positive)

    def size(self, factor: sp.Expr) -> sp.Expr:
        """|factor| for a product of φ's constants, with no bars around what is positive."""
        signed = {
            symbol: sp.Dummy(positive=True) if symbol in self.positive else sp.Dummy(real=True)
            for symbol in factor.free_symbols
        }
        size = sp.Mul(*map(sp.Abs, sp.Mul.make_args(factor.xreplace(signed)))).replace(sp.Abs, Magnitude)
        return size.xreplace({dummy: symbol for symbol, dummy in signed.items()})

    def weights(self, units: Floats, rounds: int) -> Floats:
        """Valid weights, with those of `suprema` in the proportions of `units` after some balancing."""
        if not self.suprema:
            return self.piece_weights
        return np.hypot(self.piece_weights, tensor_weights(self.suprema, self.degree, units, rounds))


@dataclass(frozen=True, eq=False)
class RemainderBound:
    """|D^q f_i(x)[h]^q| ≤ (Σ_j (w_ij a_ij·h)²)^(q/2) for q = order + 1, all x in `region` and all h."""

    order: int
    weights: Floats = field(repr=False)
    """w, of shape (terms, forms). Read-only."""
    region: Region
    method: str
    proof: RemainderProof = field(repr=False)


def _place(instance: Instance, trouble: "Trouble") -> tuple[str, bool]:
    """Where the search failed, and whether that is at infinity."""
    split, outer = own_split(instance, trouble.row), instance.terms.outer
    far, near = [], []
    for j, (low, high) in trouble.sides.items():
        name = in_user_prose(instance, outer.arguments[j], split) if j < len(split.forms) else None
        # Where floats overflow on the way to infinity, the search ends before it gets there.
        # It ends on a wide range then, whereas it closes in on a pole.
        is_far = math.isinf(high - low) or (abs(low) > _REMOTE and high - low > 1e-6 * abs(low))
        is_open = math.isinf(row_inputs(instance)[j][[trouble.row]].ends[int(high > 0), 0])
        if name and is_open and is_far:
            far.append(f"{name} → {'+' if high > 0 else '−'}∞")
        elif name:
            near.append(f"{name} = {0 if low <= 0 <= high else low / 2 + high / 2:.6g}")
    if far:
        return " as " + " and ".join(far[:3]), True
    return (" near " + ", ".join(near[:4]) if near else ""), False


def _check_domain(instance: Instance, rows: "RowRanges") -> None:
    """A derivative can be bounded where the term is undefined or jumps, as for log t at t < 0."""
    from shom_model.intervals.search import Budget

    outer = rows.outer
    risky = [
        node
        for node in subexpressions(outer.expression)
        if (isinstance(node, _PARTIAL) or (node.is_Pow and not (node.exp.is_Integer and node.exp > 0)))
        and outer.depends_on(node)
        and not ((node.is_Pow or isinstance(node, sp.log)) and least_sign(node.args[0]) > 0)
    ]
    is_total = not risky and not outer.expression.has(sp.nan)  # NaN: a Piecewise without a last piece
    trouble = None if is_total else rows.undefined(outer.expression, Budget(OPERATIONS))
    if trouble is not None:
        budget = Budget(OPERATIONS / 4)
        found = ((node, rows.undefined(node, budget)) for node in risky[:50])
        guilty, trouble = next(((n, t) for n, t in found if t), (outer.expression, trouble))
        name = "A part" if instance.declaration.listed else in_user_prose(instance, guilty)
        where, is_far = _place(instance, trouble)
        # Far out an argument may only approach the edge of a domain, and floats cannot tell which it does.
        is_remote = is_far or any(abs(low) > _REMOTE for low, _ in trouble.sides.values())
        fault = "could not be shown to have a value" if is_remote else "has a pole, or may be undefined,"
        raise BoundError(
            f"{name} {fault}{where}, so {which_term(instance, trouble.row)} has no proven Lipschitz bound on "
            f"{region_of(instance)}. " + _ADVICE.format("keep away from there")
        )


def _suprema(instance: Instance, rows: "RowRanges", derivatives: dict[Index, sp.Expr]) -> dict[Index, Floats]:
    from shom_model.intervals.search import Budget

    is_coupled = any(len(rows.outer.depends_on(derivative)) > 1 for derivative in derivatives.values())
    gap = _GAP_OF_SEVERAL if is_coupled else _GAP_OF_ONE_FORM
    kinds = {index: rows.signature(derivative) for index, derivative in derivatives.items()}
    distinct = {kind: index for index, kind in kinds.items()}
    found, left = {}, float(OPERATIONS)
    for done, (kind, index) in enumerate(distinct.items()):
        derivative = derivatives[index]
        share = max(left / (len(distinct) - done), 0.0)
        budget = Budget(share)
        found[kind], trouble = rows.supremum(derivative, gap, budget)
        left -= share - budget.left
        if trouble is not None and budget.left <= 0 and left > share:
            # A loose bound will do, but none will not: this derivative may take from the others' shares.
            budget = Budget(left)
            found[kind], trouble = rows.supremum(derivative, 1.0, budget)
            left = budget.left
        if trouble is not None:
            where, is_far = _place(instance, trouble)
            what = f"The {ordinal(len(index))} derivative of {which_term(instance, trouble.row)}"
            verdict = "could not be bounded" if budget.left <= 0 else "grows past every bound that was tried"
            raise BoundError(
                f"{what} {verdict}{where}, so order {len(index) - 1} has no proven Lipschitz bound on "
                f"{region_of(instance)}. "
                + _ADVICE.format("are finite" if is_far else "keep away from there")
            )
    return {index: found[kind] for index, kind in kinds.items()}


def _piece_weights(piece: Piece, degree: int, rows: "RowRanges") -> Floats:
    # ‖C s‖² ≤ Σ_j s_j² Σ_k |C_kj| Σ_l |C_kl|, by Cauchy–Schwarz in each row of C.
    squares: list[Floats] = [np.zeros(1)] * len(rows.outer.arguments)
    for slopes in piece.slopes:
        sizes = {j: rows.value(slope).magnitude for j, slope in slopes.items()}
        for j, size in sizes.items():
            squares[j] = squares[j] + size * sum(sizes.values())
    factor = rows.value(piece.coefficient * piece.constant).magnitude ** (1 / degree)
    return np.sqrt(np.column_stack(np.broadcast_arrays(*squares))) * factor[:, None] * ROUNDING


def _refuse_kink(instance: Instance, order: int) -> None:
    kink = first_kink(instance, order)
    if kink is not None:
        advice = (
            f"The highest order that is smooth enough is {kink.continuous}."
            if kink.continuous > 0
            else 'No order has a bound. Move it to `penalty`, or use surrogate="proximal".'
        )
        raise BoundError(
            f"{kink.description} Order {order} needs a continuous {ordinal(order)} derivative. {advice}"
        )


def _prove(instance: Instance, order: int) -> RemainderBound:
    from shom_model.bounds.rows import RowRanges  # loads python-flint

    outer, degree, inputs = instance.terms.outer, order + 1, row_inputs(instance)
    form_count, rows = len(outer.arguments), RowRanges(outer, inputs)
    _check_domain(instance, rows)
    _refuse_kink(instance, order)
    pieces, rest = known_pieces(outer, degree)
    remaining = outer_function(rest, form_count, len(outer.constants)) if pieces else outer
    suprema = _suprema(instance, rows, remaining.derivatives(degree))
    known = reduce(np.hypot, (_piece_weights(p, degree, rows) for p in pieces), np.zeros((1, form_count)))
    span = (float(inputs[0].low.min()), float(inputs[0].high.max())) if form_count == 1 else None
    positive = frozenset(symbol for symbol in outer.constants if (rows.values[symbol].low > 0).all())
    proof, weights = RemainderProof(remaining, degree, suprema, pieces, known, span, positive), known
    if suprema:
        widths = np.column_stack(np.broadcast_arrays(*(v.high - v.low for v in inputs[:form_count])))
        weights = proof.weights(natural_units(suprema, degree, widths), 3 if form_count > 1 else 0)
    if not np.isfinite(weights).all():
        raise BoundError(
            f"The bound on the {ordinal(degree)} derivative of the term overflows. Rescale the data. "
            + _ADVICE.format("are narrower")
        )
    methods = list(dict.fromkeys(piece.theorem for piece in pieces)) + ["interval arithmetic"] * bool(suprema)
    method = " and ".join(methods) or f"a {ordinal(degree)} derivative of zero"
    shape = (instance.terms.count, form_count)
    return RemainderBound(order, np.broadcast_to(weights, shape), region_of(instance), method, proof)


def remainder_bound(instance: Instance, order: int) -> RemainderBound:
    """The bound for Taylor polynomials of this order, found once. Raises `BoundError` if none is proven."""
    key = ("remainder", order)
    if key not in instance.memo:
        try:
            with np.errstate(all="ignore"):
                instance.memo[key] = _prove(instance, order)
        except (BoundError, ModelError) as error:  # the latter: too many derivatives
            instance.memo[key] = str(error)
    if isinstance(instance.memo[key], str):
        raise BoundError(instance.memo[key])
    return instance.memo[key]

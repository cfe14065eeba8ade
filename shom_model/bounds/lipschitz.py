"""The public `lipschitz`: the remainder bound in the Euclidean norm."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from sympy.core.symbol import Str

from shom_model.bounds.region import Region
from shom_model.bounds.remainder import RemainderBound, remainder_bound
from shom_model.bounds.shapes import row_norms
from shom_model.bounds.weights import ROUNDING
from shom_model.caching import cached_property
from shom_model.errors import BoundError
from shom_model.intervals.eigenvalues import largest_eigenvalue
from shom_model.notation.latex import latex, number_latex
from shom_model.problem.declaring.declare import naming
from shom_model.problem.instance import Instance
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.rows.batch import Batch
from shom_model.problem.sums import BySum, by_sum
from shom_model.problem.taylor import checked_order
from shom_model.symbolic.affine import Block
from shom_model.symbolic.evaluation.either_storage import scale_rows
from shom_model.symbolic.evaluation.numeric import EPSILON, Floats
from shom_model.symbolic.split import SplitTerm

_GRAM_ENTRIES = 1 << 22


class Norm(sp.Expr):
    """The Euclidean norm of a named vector, printed as ||a||. `doit()` writes it out."""

    is_commutative = True
    is_nonnegative = True

    def __new__(cls, name: Str, entries: sp.Tuple) -> Any:
        norm = super().__new__(cls, name, entries)
        return norm if entries.free_symbols else norm.doit()

    def doit(self, **hints: Any) -> sp.Expr:
        return sp.sqrt(sp.Add(*(entry**2 for entry in self.args[1])))

    def _sympystr(self, printer: Any) -> str:
        return f"||{self.args[0].name}||"

    def _latex(self, printer: Any) -> str:
        return rf"\left\|{printer._print(sp.Symbol(self.args[0].name))}\right\|"


def _reach(block: Block) -> Sequence[int]:
    """The variables that a block holds in some row."""
    array = block.gather.array if block.gather else None
    return block.variables if array is None else range(array.start, array.start + array.size)


def _may_collide(split: SplitTerm) -> bool:
    """Whether two blocks may hold the same variable in some row only, as X[i] and X[j] do where i = j."""
    pairs = permutations(split.blocks, 2) if any(block.gather for block in split.blocks) else ()
    return any(a.gather and any(k in _reach(a) for k in b.variables) for a, b in pairs)


def _written_norm(split: SplitTerm) -> sp.Expr:
    """‖a_i‖ of the one form, in the user's symbols."""
    scales = {block: split.in_user_symbols(scale) for block, scale in split.forms[0].scales.items()}
    uses = np.bincount(np.concatenate([block.variables for block in scales]))
    parts: list[sp.Expr] = []
    entries: dict[int, sp.Expr] = {}
    for block, scale in scales.items():
        source, count = block.source, len(block.variables)
        values = [source.element(c) for c in block.columns] if source else [sp.S.One] * count
        if source and count > 1 and uses[list(block.variables)].max() == 1:
            whole = sorted(block.columns) == list(range(source.size))
            name = source.name if whole else f"({values[0]}, …, {values[-1]})"
            parts.append(scale * Norm(Str(name), sp.Tuple(*values)))
        else:
            for position, value in zip(block.variables, values, strict=True):
                entries[position] = entries.get(position, 0) + scale * value
    parts += entries.values()
    return _size(parts[0]) if len(parts) == 1 else sp.sqrt(sp.Add(*(part**2 for part in parts)))


def _size(value: sp.Expr) -> sp.Expr:
    return sp.Mul(*map(sp.Abs, sp.Mul.make_args(value)))


@dataclass(frozen=True, eq=False, repr=False)
class LipschitzBound:
    """Constants L_i with |f_i(y) − T_p(y; x)| ≤ L_i/(p+1)! · ‖y − x‖^(p+1) for all x and y in `region`."""

    order: int
    """The order p of the Taylor polynomial T_p."""
    per_term: Floats
    """L_i for each of the N terms, in the Euclidean norm. Never below the true constant."""
    region: Region
    """Where it holds: a convex set around the feasible set."""
    method: str
    """How it was proven."""
    _instance: Instance = field(repr=False)

    @cached_property
    def formula(self) -> sp.Expr | None:
        """An exact constant that holds for every row, in the user's symbols, or None."""
        proof = remainder_bound(self._instance, self.order).proof
        if not proof.suprema and not proof.pieces:
            return sp.S.Zero
        if (
            self._instance.declaration.listed
            or proof.closed_form is None
            or _may_collide(self._instance.terms.split)
        ):
            return None
        split, exact = self._instance.terms.split, proof.closed_form
        factor = split.in_user_symbols(proof.size(exact.factor))
        return exact.supremum * factor * _written_norm(split) ** (self.order + 1)

    def __repr__(self) -> str:
        least, most = self.per_term.min(), self.per_term.max()
        size = f"{most:.6g}" if f"{least:.6g}" == f"{most:.6g}" else f"{least:.6g} to {most:.6g}"
        terms = f" for {len(self.per_term):,} terms" if len(self.per_term) > 1 else ""
        return f"<LipschitzBound: L_{self.order} = {size}{terms}, on {self.region}; {self.method}>"

    def _repr_latex_(self) -> str:
        least, most = (number_latex(size) for size in (self.per_term.min(), self.per_term.max()))
        sizes = most if least == most else rf"{least} \text{{ to }} {most}"
        exact = "" if self.formula is None else rf"\le {latex(self.formula)}, \quad L_{{{self.order}}}"
        return rf"$$L_{{{self.order}}} {exact} \approx {sizes} \quad \text{{on {self.region}}}$$"


def _overlapping(split: SplitTerm, variable_count: int) -> list[tuple[int, int]]:
    """The pairs j > k of forms that share a variable."""
    supports = [[k for block in form.scales for k in _reach(block)] for form in split.forms]
    columns, starts = np.concatenate(supports), np.cumsum([0, *map(len, supports)])
    uses = sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(supports), variable_count))
    shared = sparse.tril(uses @ uses.T, -1, format="coo")
    return list(zip(shared.row.tolist(), shared.col.tolist(), strict=True))


def _geometry(pairs: list[tuple[int, int]], batch: Batch) -> tuple[Floats, Floats]:
    """Row by row, the norm of each form and the cosine between each pair."""
    norms = np.column_stack([row_norms(design.matrix) * np.abs(design.scale) for design in batch.designs])
    directions = {
        j: scale_rows(batch.designs[j].full_matrix(batch.variable_count), 1 / np.maximum(norms[:, j], 1e-308))
        for j in set(np.ravel(pairs).tolist())
    }
    cosines = [(directions[j] * directions[k]).sum(axis=1) for j, k in pairs]
    return norms, np.array(cosines).reshape(len(pairs), batch.count).T


def _stretch(lengths: Floats, pairs: list[tuple[int, int]], cosines: Floats) -> Floats:
    """The largest singular value of each term's matrix of weighted forms, given their lengths."""
    longest, forms = lengths.max(axis=1), lengths.shape[1]
    if not pairs:
        return longest
    shares = lengths / np.where(longest > 0, longest, 1.0)[:, None]
    step = _GRAM_ENTRIES // forms**2
    if not step or not np.isfinite(shares).all():
        return longest * np.linalg.norm(shares, axis=1)  # the trace
    (j, k), diagonal, largest = np.transpose(pairs), np.arange(forms), []
    for start in range(0, len(shares), step):
        part = shares[start : start + step]
        gram = np.zeros((len(part), forms, forms))
        gram[:, diagonal, diagonal] = part**2
        gram[:, j, k] = gram[:, k, j] = part[:, j] * part[:, k] * cosines[start : start + step]
        largest.append(largest_eigenvalue(gram))
    return longest * np.sqrt(np.concatenate(largest))


@np.errstate(all="ignore")
def euclidean(instance: Instance, bound: RemainderBound) -> tuple[Floats, Floats]:
    """Each term's constant in the Euclidean norm, and the weights of its forms that give that constant."""
    terms = instance.terms
    if not bound.weights.any():
        return np.zeros(terms.count), bound.weights
    forms, pairs = bound.weights.shape[1], _overlapping(terms.split, instance.size)
    norms, cosines = map(np.vstack, zip(*terms.everything.map(partial(_geometry, pairs)), strict=True))
    weights, stretch = bound.weights, _stretch(bound.weights * norms, pairs, cosines)
    if forms > 1 and bound.proof.suprema:
        # The bound's own weights follow the variables' own scales. This norm prefers equally long forms.
        even = bound.proof.weights(np.clip(1 / norms, 1e-50, 1e50), 0)
        other = _stretch(even * norms, pairs, cosines)
        weights, stretch = np.where((other < stretch)[:, None], even, weights), np.fmin(stretch, other)
    # Each entry of a Gram matrix is off by at most n rounding errors, and so is an eigenvalue, `forms` times.
    stretch *= ROUNDING + 4 * EPSILON * (instance.size + forms) * (forms if pairs else 1)
    constants = stretch ** (bound.order + 1)
    vanishes = ~((bound.weights > 0) & (norms > 0)).any(axis=1)
    return np.where(vanishes, 0.0, np.maximum(constants, np.finfo(float).tiny)), weights


def bound_of(instance: Instance, order: int) -> LipschitzBound:
    """That of the sum in focus."""
    bound = remainder_bound(instance, order)
    per_term = euclidean(instance, bound)[0]
    if not np.isfinite(per_term).all():
        row = np.argmax(~np.isfinite(per_term))
        raise BoundError(f"The Lipschitz constant of row {row} overflows. Rescale the data or the variables.")
    return LipschitzBound(bound.order, per_term, bound.region, bound.method, instance)


def lipschitz(problem: Problem, order: int) -> Any:
    """Proven Lipschitz constants of each term's derivative of this order, on the problem's region.

    They are the L_i in |f_i(y) − T_p(y; x)| ≤ L_i/(p+1)! · ‖y − x‖^(p+1), with T_p the Taylor polynomial of
    order p about x. The penalty and the weights of the mean play no part.

    The result is a `LipschitzBound`. Several sums give a dict of them, keyed by each sum or its name; a sum
    that stays exact needs no bound, and is left out if it has none.

    Raises:
        BoundError: If a term is not smooth enough, has a pole in the region, or has no finite constant.
    """
    instance, order, found = instance_of(problem), checked_order(order), {}
    sums = instance.declaration.sums
    needed = {use.formula for use in instance.reading.uses}.intersection(sums) or sums
    for k in sums:
        formula = instance.declaration.formulas[k]
        with suppress(*[BoundError] * (k not in needed)), naming(formula.owner, formula.is_written):
            found[formula.owner] = bound_of(instance.about(k), order)
    return BySum(found) if len(sums) > 1 else by_sum(found)

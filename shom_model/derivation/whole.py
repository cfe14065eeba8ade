"""What a derivation knows of the whole problem: its parts, the plan of its run, and the letters in use."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.derivation.document import Line, Writer
from shom_model.errors import BoundError, ModelError
from shom_model.method.planning.options import Options
from shom_model.method.planning.plan import Plan, make_plan
from shom_model.notation.latex import Compound, Factor, Tex, latex
from shom_model.notation.names import subscripted
from shom_model.problem.instance import Instance
from shom_model.problem.problem import Problem, instance_of
from shom_model.problem.statement import constraint_lines, notation_of
from shom_model.problem.sums import DataSum

_WISHES = {
    "i": ("i", "n", "m", "l"), "k": ("k", "n", "m"), "F": ("F", "J"), "f": ("f", r"\ell"), "g": ("g", "m"),
    "G": ("G", "Q"), "T": ("T", "P"), "t": ("t", "z", "u", "v"), "s": ("s", "d", r"\delta"),
    "h": ("h", r"\Delta"), "u": ("u", r"\eta"), "L": ("L", "K", r"\Lambda"), "M": ("M", "C"),
    "S": ("S", "U"), "B": ("B", "E"), "H": ("H", "A"), "R": ("R", "D"), "N": ("N", "m"), "I": ("I",),
    "Z": ("Z", "Y"), "K": ("K", "C"), "w": ("w", r"\gamma"), "c": ("c", "q"), "res": ("r", r"\eta"),
    "v": ("v", "q", "y"), "phi": (r"\varphi", r"\chi"), "psi": (r"\psi", r"\Omega"), "tau": (r"\tau", "b"),
    "omega": (r"\omega",), "lam": (r"\lambda", r"\mu"), "nu": (r"\nu", r"\zeta"), "xi": (r"\xi", r"\zeta"),
    "alpha": (r"\alpha", r"\beta"), "eps": (r"\varepsilon",), "ratio": (r"\beta", r"\gamma"),
    "Phi": (r"\Phi",), "r": (r"\rho", r"\varrho"), "rest": (r"\chi",), "J": ("J",),
    "other": (r"\tilde{g}",),
}  # fmt: skip
"""For each letter of a derivation, the letters that it may take. The user's own names come first."""


def sense(sign: float) -> dict[str, str]:
    """The words and signs that turn round where a surrogate lies below, not above."""
    pairs = {"mp": "-+", "pm": "+-", "le": (r"\le", r"\ge"), "above": ("above", "below")}
    return {name: pair[sign < 0] for name, pair in pairs.items()}


class Whole(Writer):
    """The objective is `added` ± `exact`: the sums that get surrogates, with their factors, and the rest."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.order = problem, options, options.order
        self.instance = instance = instance_of(problem)
        self.declaration = declared = instance.declaration
        self.notation = notation = notation_of(declared)
        written = [
            declared.written_penalty,
            *(t for formula in declared.formulas for t in formula.written_terms),
        ]
        sums = (node for node in subexpressions(sp.Tuple(*written)) if isinstance(node, sp.Sum))
        notation.taken |= {latex(index) for total in sums for index in total.variables}
        super().__init__({name: notation.fresh(*wishes) for name, wishes in _WISHES.items()})
        self.letters |= sense(instance.sign) | {
            "x": notation.point,
            "j": notation.index.name,
            "p": self.order,
            "q": self.order + 1,
            "half": self.order // 2 + 1 if self.order % 2 else f"{self.order + 1}/2",
            "minimise": "maximise" if declared.maximize else "minimise",
        }
        self.plan: Plan | None = None
        self.refusal = ""
        """Why `solve` would not run."""
        try:
            self.plan = make_plan(instance, options)
        except (BoundError, ModelError) as error:
            self.refusal = str(error)
        self.is_proximal = options.surrogate == "proximal"
        self.parts = [part for part in instance.parts if part.use.row is None or not self.is_proximal]
        """The problem with each sum in focus that gets a surrogate."""
        self._split_objective()
        self.is_simple = len(declared.sums) == len(self.parts) == 1 and isinstance(self.added, DataSum)
        """Whether the objective's one sum is all there is, so that no letter needs a sum's number."""

    def _owners(self, row: int | None) -> list[DataSum]:
        return [part.declaration.formula.owner for part in self.parts if part.use.row == row]  # type: ignore[misc]

    def _is_fixed(self, factor: sp.Expr) -> bool:
        layout = self.notation.layout
        arrays = [
            layout.bases[base]
            for base in factor.atoms(sp.IndexedBase, sp.MatrixSymbol)
            if base in layout.bases
        ]
        arrays += [layout.places[symbol][0] for symbol in factor.free_symbols if symbol in layout.places]
        return not factor.has(DataSum) and all(array.role != "variable" for array in arrays)

    def _split(self, expression: sp.Expr, owners: Collection[DataSum]) -> tuple[sp.Expr, sp.Expr]:
        """The summands that are fixed multiples of these sums, and the rest."""
        if expression in owners:
            return expression, sp.S.Zero
        if any(owner in subexpressions(expression) for owner in owners):
            moving = [part for part in expression.args if not self._is_fixed(part)]
            if expression.is_Add:
                added, rest = zip(*(self._split(part, owners) for part in expression.args), strict=True)
                return sp.Add(*added), sp.Add(*rest)
            if expression.is_Mul and len(moving) == 1:
                added, rest = self._split(moving[0], owners)
                return expression / moving[0] * added, expression / moving[0] * rest
        return sp.S.Zero, expression

    def _split_objective(self) -> None:
        declared, sign = self.declaration, int(self.instance.sign)
        self.added, rest = self._split(declared.written_objective, self._owners(None))
        more, self.exact = self._split(declared.written_penalty, self._owners(None))
        self.added += sign * more
        self.exact = self.exact + sign * rest if rest != 0 else self.exact

    def number(self, formula: int) -> int | None:
        """What tells a sum's letters from the others'."""
        sums = self.declaration.sums
        return sums.index(formula) + 1 if formula in sums and not self.is_simple else None

    def surrogate_letter(self, part: Instance) -> str:
        """A sum that is bounded from above in one place and from below in another has two surrogates."""
        first = next(other for other in self.parts if other.use.formula == part.use.formula)
        return self.fill("@g" if first.terms.sign == part.terms.sign else "@other")

    def named(self, expression: sp.Expr, letter: str = "@f", before: str = "") -> sp.Expr:
        """With f_1(x), f_2(x), … for the sums, or with another letter."""
        names = {
            self.declaration.formulas[k].owner: self._name(k, letter, before) for k in self.declaration.sums
        }
        return expression if self.is_simple else expression.xreplace(names)

    def _name(self, formula: int, letter: str, before: str = "") -> Tex:
        return Tex(before + subscripted(self.fill(letter), self.number(formula)) + self.fill("(@x)"))

    @property
    def shown_exact(self) -> sp.Expr:
        return self.notation.compact(self.named(self.exact))

    def soft_threshold(self, constant: str) -> str:
        """A sentence on the proximal map, if the penalty is a multiple of ‖x‖₁ and nothing else acts."""
        factor, norm = self.shown_exact.as_independent(Factor(self.fill(r"\|@x\|_1")), as_Add=False)
        places = self.notation.layout.places
        is_fixed = all(symbol in places for symbol in factor.free_symbols) and self._is_fixed(factor)
        if type(norm) is not Factor or not is_fixed or self.is_constrained or not self.is_euclidean:
            return ""
        return (
            " For this penalty the map is soft thresholding: each entry moves towards 0 by "
            f"${latex(factor / Tex(constant))}$, and stops if it gets there."
        )

    def constraint_lines(self, with_surrogates: bool = False) -> list[Line]:
        def shown(side: sp.Expr, row: int) -> sp.Expr:
            added, rest = self._split(side, self._owners(row) * with_surrogates)
            own = (part for part in self.parts if part.use.row == row)
            names = {
                p.declaration.formula.owner: self._name(p.use.formula, self.surrogate_letter(p)) for p in own
            }
            return self.named(rest) + added.xreplace(names) if added != 0 else self.named(side)

        return [Line(*sides) for sides in constraint_lines(self.instance, self.notation, shown)]

    @property
    def renews_all(self) -> bool | None:
        """Whether every step moves every anchor. Unknown if the solver would refuse the run."""
        if self.plan is None:
            return all(part.terms.count == 1 for part in self.parts) or None
        return all(part.sampler.sweep == 1 for part in self.plan.sums)

    @property
    def has_penalty(self) -> bool:
        return bool(self.exact != 0)

    @property
    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.instance.lower).any() or np.isfinite(self.instance.upper).any())

    @property
    def is_constrained(self) -> bool:
        return self.is_boxed or bool(self.declaration.constraints.rows)

    @property
    def approximates_constraints(self) -> bool:
        return any(part.use.row is not None for part in self.parts)

    @property
    def is_euclidean(self) -> bool:
        metric = self.options.metric
        return isinstance(metric, str) and (metric == "identity" or self.options.constants_rule == "given")

    def gradient(self, expression: sp.Expr) -> sp.Expr | None:
        """That of a sum of multiples of ‖x‖², ‖x‖₁ and aᵀx, or of any function of one variable."""
        x, layout = str(self.letters["x"]), self.notation.layout
        if self.instance.size == 1 and not expression.has(Tex):
            variable = layout.variable(0)
            return expression.diff(variable) if expression.is_polynomial(variable) else None
        total = sp.S.Zero
        for part in sp.Add.make_args(expression):
            fixed = {
                s for s in part.free_symbols if s in layout.places and layout.places[s][0].role != "variable"
            }
            scale, rest = part.as_independent(*(part.free_symbols - fixed), as_Add=False)
            if rest == Factor(rf"\|{x}\|") ** 2:
                total += 2 * scale * Factor(x)
            elif rest == Factor(rf"\|{x}\|_1"):
                total += scale * Factor(rf"\operatorname{{sign}}({x})")
            elif isinstance(rest, Compound) and rest.name.partition(r"^\top ")[2] == x:
                total += scale * Factor(rest.name.partition(r"^\top ")[0])
            elif part.free_symbols - fixed:
                return None
        return total

"""What the sections of a derivation share: the problem, the plan of its run, and the letters in use."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp
from scipy import sparse

from shom_model.bounds.lipschitz import LipschitzBound, euclidean, lipschitz
from shom_model.bounds.region import row_inputs
from shom_model.bounds.remainder import Proof, remainder_bound
from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.derivation.document import Writer
from shom_model.derivation.pieces import Cutter
from shom_model.derivation.ranges import Ranges
from shom_model.derivation.tidy import Tidier
from shom_model.errors import BoundError, ModelError
from shom_model.method.planning.options import Options
from shom_model.method.planning.plan import Plan, make_plan
from shom_model.notation.latex import Compound, Factor, Tex, latex, subscripted
from shom_model.notation.latex_vectors import Notation
from shom_model.problem.instance import Instance
from shom_model.problem.problem import Problem, instance_of
from shom_model.symbolic.affine import Affine
from shom_model.symbolic.atoms import Branch, Larger, Magnitude
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index

MOST_FORMS = 4
"""Of more linear forms than this, only the first ones and the last are written down."""

_WISHES = {
    "i": ("i", "n", "m", "l"), "k": ("k", "n", "m"), "F": ("F", "J"), "f": ("f", r"\ell"), "g": ("g", "m"),
    "G": ("G", "Q"), "T": ("T", "P"), "t": ("t", "z", "u", "v"), "s": ("s", "d", r"\delta"),
    "h": ("h", r"\Delta"), "u": ("u", r"\eta"), "L": ("L", "K", r"\Lambda"), "M": ("M", "C"),
    "S": ("S", "U"), "B": ("B", "E"), "H": ("H", "A"), "R": ("R", "D"), "N": ("N", "m"), "I": ("I",),
    "Z": ("Z", "Y"), "K": ("K", "C"), "w": ("w", r"\gamma"), "c": ("c", "q"), "r": ("r", r"\varrho"),
    "v": ("v", "q", "y"), "phi": (r"\varphi", r"\chi"), "psi": (r"\psi", r"\Omega"), "tau": (r"\tau",),
    "omega": (r"\omega",), "lam": (r"\lambda", r"\mu"), "nu": (r"\nu", r"\zeta"), "xi": (r"\xi", r"\zeta"),
    "alpha": (r"\alpha", r"\beta"), "eps": (r"\varepsilon",), "ratio": (r"\beta", r"\gamma"),
    "Phi": (r"\Phi",),
}  # fmt: skip
"""For each letter of a derivation, the letters that it may take. The user's own names come first."""


def barred(name: str) -> str:
    """The same letter at the anchor."""
    stem, mark, subscript = name.partition("_{") if name.count("_") == 1 else (name, "", "")
    is_whole = stem.count("{") == stem.count("}") and stem[:-1].count("\\_") == 0
    return rf"\bar{{{stem}}}{mark}{subscript}" if is_whole else rf"\bar{{{name}}}"


def _first_term(instance: Instance) -> Instance:
    declared = instance.declaration
    one = replace(declared, written_terms=declared.written_terms[:1], splits=declared.splits[:1], listed=None)
    return Instance(one, {}, instance.parameters, None)


class Working(Writer):
    """A list of terms is worked through for its first one."""

    def __init__(self, problem: Problem, options: Options, has_step: bool) -> None:
        self.has_step = has_step
        self.problem, self.options, self.order = problem, options, options.order
        self.instance = instance = instance_of(problem)
        self.declaration, self.count = instance.declaration, instance.terms.count
        self.split = self.declaration.splits[0]
        self.notation = notation = Notation(instance.layout)
        written = sp.Tuple(*self.declaration.written_terms, self.declaration.written_penalty)
        sums = (node for node in subexpressions(written) if isinstance(node, sp.Sum))
        notation.taken |= {latex(index) for total in sums for index in total.variables}
        super().__init__({name: notation.fresh(*wishes) for name, wishes in _WISHES.items()})
        self.plan: Plan | None = None
        self.refusal = self.no_bound = ""
        """Why `solve` would not run, and why there is no Lipschitz bound."""
        try:
            self.plan = make_plan(instance, options)
        except (BoundError, ModelError) as error:
            self.refusal = str(error)
        self.bound: LipschitzBound | None = None
        if options.surrogate != "proximal":
            try:
                self.bound = lipschitz(problem, self.order)
            except (BoundError, ModelError) as error:
                self.no_bound = str(error)
        self.worked = _first_term(instance) if self.declaration.listed else instance
        """The problem with just the terms that φ stands for."""
        self.row = int(self.worked_bound.per_term.argmax()) if self.worked_bound else 0
        """The one whose numbers are shown."""
        self._name_things()
        self._name_forms()

    @cached_property
    def worked_bound(self) -> LipschitzBound | None:
        if self.bound is None or self.worked is self.instance:
            return self.bound
        bound = remainder_bound(self.worked, self.order)
        return replace(self.bound, per_term=euclidean(self.worked, bound)[0], _instance=self.worked)

    @property
    def proof(self) -> Proof | None:
        return remainder_bound(self.worked, self.order).proof if self.bound else None

    @property
    def family(self) -> str:
        return self.options.surrogate

    @property
    def renews_all(self) -> bool | None:
        """Whether every step moves every anchor. Unknown if the solver would refuse the run."""
        return self.count == 1 or (self.plan.sampler.sweep == 1 if self.plan else None)

    @property
    def has_penalty(self) -> bool:
        return bool(self.declaration.written_penalty != 0)

    @property
    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.instance.lower).any() or np.isfinite(self.instance.upper).any())

    @property
    def is_constrained(self) -> bool:
        return self.is_boxed or bool(self.declaration.constraints.rows)

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges(self.split.outer, row_inputs(self.worked), self.row)

    @property
    def which_row(self) -> str:
        """A sentence for where the numbers of one row begin."""
        return " The numbers are those of row @row, whose constant is the largest." * (
            self.worked.terms.count > 1
        )

    def in_row(self, values: Floats) -> float:
        """From one number a row, or one for all."""
        return float(values[self.row % len(values)])

    def in_this_row(self, letter: str) -> str:
        return (
            subscripted(self.fill(f"@{letter}"), self.row + 1) if self.count > 1 else self.fill(f"@{letter}")
        )

    @cached_property
    def form_products(self) -> Floats:
        """∇t_jᵀ∇t_k, in that row."""
        designs = self.worked.terms.batch(range(self.row, self.row + 1)).designs
        gradients = sparse.vstack([design.full_matrix(self.instance.size) for design in designs], "csr")
        return (gradients @ gradients.T).toarray()

    def partials(self, order: int) -> dict[Index, sp.Expr] | None:
        """None if they are too many."""
        try:
            return self.split.outer.derivatives(order)
        except ModelError:
            return None

    def _name_things(self) -> None:
        row = self.fill("@i")
        many, x, is_max = self.count > 1, self.notation.point, self.declaration.maximize
        self.letters |= {
            f"{k}i": subscripted(str(self.letters[k]), row) if many else self.letters[k] for k in "fgTLMS"
        }
        weighted = r"\sum_{@i=1}^{@N} @omega_@i \,"
        mean = r"\frac{1}{@N} \sum_{@i=1}^{@N}" if self.instance.weights is None else weighted
        self.letters |= {
            "x": x,
            "anchor": rf"\bar{{{x}}}" + f"_{{{row}}}" * many,
            "mean": self.fill(mean) * many,
            "j": self.notation.index.name,
            "p": self.order,
            "q": self.order + 1,
            "half": self.order // 2 + 1 if self.order % 2 else f"{self.order + 1}/2",
            "row": self.row + 1,
            "mp": "+" if is_max else "-",
            "pm": "-" if is_max else "+",
            "le": r"\ge" if is_max else r"\le",
            "above": "below" if is_max else "above",
            "minimise": "maximise" if is_max else "minimise",
        }

    def _name_forms(self) -> None:
        """A form that is just a variable keeps that variable's name."""
        forms, layout = self.split.forms, self.instance.layout
        self.is_direct = all(
            form.offset == 0
            and [(b.source, len(b.variables), s) for b, s in form.scales.items()] == [(None, 1, 1)]
            for form in forms
        )
        if self.is_direct:
            names = [latex(layout.variable(next(iter(form.scales)).variables[0])) for form in forms]
        else:
            stem = self.fill("@t")
            names = [subscripted(stem, j + 1) for j in range(len(forms))] if forms[1:] else [stem]
        self.arguments = [Tex(name) for name in names]
        is_lettered = self.is_direct and all(re.fullmatch(r"\\?[A-Za-z]+", name) for name in names)
        self.labels = names if is_lettered else [str(j + 1) for j in range(len(forms))]
        """The subscript that goes with each argument."""
        self.steps = [Factor(self._labelled("s", j)) for j in range(len(forms))]
        constants = (array.element(position) for array, position in self.split.constants)
        outer = self.split.outer
        has_pieces = len(forms) == 1 and outer.expression.has(Branch, Larger, Magnitude)
        inputs = row_inputs(self.worked, on_region=False)[1:] if has_pieces else []
        self.cutter = Cutter(outer, [values.low for values in inputs])
        known = zip((*outer.arguments, *outer.constants), (*self.arguments, *constants), strict=True)
        self.tidy = Tidier(self.notation, dict(known), self.cutter)
        self.letters |= {"args": self._listed(names), "bars": self._listed(list(map(barred, names)))}

    def _labelled(self, letter: str, j: int) -> str:
        stem = str(self.letters[letter])
        return subscripted(stem, self.labels[j]) if self.labels[1:] else stem

    def weight(self, j: int) -> Factor:
        return Factor(self._labelled("w", j))

    @staticmethod
    def _listed(names: list[str]) -> str:
        return ", ".join(names if len(names) <= 3 else [names[0], r"\dots", names[-1]])

    @property
    def shown_forms(self) -> list[int]:
        count = len(self.split.forms)
        return list(range(count)) if count <= MOST_FORMS else [0, 1, count - 1]

    def form(self, form: Affine) -> sp.Expr:
        parts = (self.tidy.plain(scale) * self.notation.block(block) for block, scale in form.scales.items())
        total = sp.Add(*parts, self.tidy.plain(form.offset))
        return self.notation.compact(total)

    def derivative(self, index: Index, at: str = "") -> str:
        """φ″(t) for one form, and ∂₁∂₂φ for several."""
        phi = str(self.letters["phi"])
        if len(self.arguments) > 1:
            powers = {j: f"^{{{index.count(j)}}}" * (index.count(j) > 1) for j in index}
            return "".join(rf"\partial_{{{self.labels[j]}}}{power} " for j, power in powers.items()) + phi
        mark = "'" * len(index) if len(index) < 4 else f"^{{({len(index)})}}"
        return f"{phi}{mark}({at or self.letters['args']})" if self.arguments else phi

    def distance(self, power: int, is_euclidean: bool = False) -> sp.Expr:
        """‖x − x̄‖ to a power, in the norm of the run."""
        if not power:
            return sp.S.One
        inner = self.fill("@x - @anchor")
        if is_euclidean or self.is_euclidean:
            return Factor(f"|{inner}|" if self.instance.size == 1 else rf"\|{inner}\|") ** power
        return Factor(self.fill(r"\|@inner\|_{@B}", inner=inner)) ** power

    @property
    def is_euclidean(self) -> bool:
        metric = self.options.metric
        return isinstance(metric, str) and (metric == "identity" or self.options.constants_rule == "given")

    def gradient(self, expression: sp.Expr) -> sp.Expr | None:
        """That of a sum of multiples of ‖x‖², ‖x‖₁ and aᵀx, or of any function of one variable."""
        x, layout = str(self.letters["x"]), self.instance.layout
        if self.instance.size == 1:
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

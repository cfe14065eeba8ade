"""One sum as a derivation works through it: its term φ, its bound, and its letters."""

import re
from dataclasses import replace

import sympy as sp
from scipy import sparse

from shom_model.bounds.lipschitz import LipschitzBound, bound_of
from shom_model.bounds.region import row_inputs
from shom_model.bounds.remainder import RemainderProof, remainder_bound
from shom_model.caching import cached_property
from shom_model.derivation.document import Writer
from shom_model.derivation.pieces import Cutter
from shom_model.derivation.ranges import Ranges
from shom_model.derivation.tidy import Tidier
from shom_model.derivation.whole import Whole, sense
from shom_model.errors import BoundError, ModelError
from shom_model.method.planning.choice import choose_surrogate
from shom_model.method.planning.sum_plan import SumPlan
from shom_model.notation.latex import Factor, Tex, latex
from shom_model.notation.names import subscripted
from shom_model.problem.instance import Instance, RowData
from shom_model.symbolic.affine import Affine
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.outer import Index
from shom_model.symbolic.squares import Squares

MOST_WORKED = 3
"""Of more sums than this, only the first ones are worked through."""
MOST_FORMS = 4
"""Of more linear forms than this, only the first ones and the last are written down."""


def barred(name: str) -> str:
    """The same letter at the anchor."""
    stem, mark, subscript = name.partition("_{") if name.count("_") == 1 else (name, "", "")
    is_whole = stem.count("{") == stem.count("}") and stem[:-1].count("\\_") == 0
    return rf"\bar{{{stem}}}{mark}{subscript}" if is_whole else rf"\bar{{{name}}}"


def row_letters(whole: Whole, formula: int, surrogate: str = "@g") -> dict[str, object]:
    """The letters of one sum: f_i, or f_{2,i} if it is the second of several; and its Σ."""
    number, row, x = whole.number(formula), whole.fill("@i"), whole.notation.point
    many, stems = (
        whole.instance.written_terms(formula).count > 1,
        ("phi", "omega", "H", "res", "rest", *"fgTLMSNBts"),
    )
    own = {k: whole.fill(f"@{k}") for k in stems} | {"g": whole.fill(surrogate)}
    own = {k: subscripted(letter, number) if number else letter for k, letter in own.items()}
    own |= {f"{k}i": subscripted(own[k], row) if many else own[k] for k in ("omega", *"fgTLMS")}
    is_total = getattr(whole.declaration.formulas[formula].owner, "is_total", False)
    is_weighted = whole.instance.rows[formula].weights is not None
    sum_ = rf"\sum_{{{row}=1}}^{{{own['N']}}}" * many
    weight = rf" {own['omegai']} \," * (is_weighted and (many or is_total))
    return own | {
        "anchor": rf"\bar{{{x}}}" + f"_{{{row}}}" * many,
        "mean": rf"\frac{{1}}{{{own['N']}}} " * (many and not is_weighted and not is_total) + sum_ + weight,
        "average": "sum" if is_total else "mean",
    }


def _first_term(instance: Instance) -> Instance:
    declared, formula = instance.declaration, instance.declaration.formula
    first = {name: getattr(formula, name)[:1] for name in ("written_terms", "normal_terms", "splits")}
    formulas, rows = list(declared.formulas), list(instance.rows)
    formulas[declared.focus], rows[declared.focus] = replace(formula, listed=None, **first), RowData({})
    return Instance(replace(declared, formulas=tuple(formulas)), tuple(rows), instance.parameters)


class Working(Writer):
    """A list of terms is worked through for its first one."""

    def __init__(self, whole: Whole, instance: Instance, plan: SumPlan | None) -> None:
        """`instance` has the sum in focus."""
        super().__init__(whole.letters)
        self.whole, self.instance, self.plan, self.sections = whole, instance, plan, whole.sections
        self.options, self.order, self.notation = whole.options, whole.order, whole.notation
        self.declaration, self.count, self.sign = (
            instance.declaration,
            instance.terms.count,
            int(instance.terms.sign),
        )
        self.split, self.number = self.declaration.splits[0], whole.number(self.declaration.focus)
        self.worked = _first_term(instance) if self.declaration.listed else instance
        """The problem with just the terms that φ stands for."""
        self.choice = plan.choice if plan else choose_surrogate(instance.terms, self.options)
        self.bound: LipschitzBound | None = None
        self.worked_bound: LipschitzBound | None = None
        self.no_bound = ""
        """Why there is no Lipschitz bound."""
        if self.family != "proximal":
            try:
                self.bound, self.worked_bound = (
                    bound_of(each, self.order) for each in (instance, self.worked)
                )
            except (BoundError, ModelError) as error:
                self.no_bound = str(error)
        self.row = int(self.worked_bound.per_term.argmax()) if self.worked_bound else 0
        """The one whose numbers are shown."""
        self.letters |= (
            row_letters(whole, self.declaration.focus, whole.surrogate_letter(instance))
            | sense(self.sign)
            | {"row": self.row + 1}
        )
        self._name_forms()

    def section(self, name: str, title: str) -> None:
        label = getattr(self.declaration.formula.owner, "label", None)
        prefix = f"Sum {self.number}" + f" ({label})" * bool(label and self.declaration.formula.is_written)
        super().section(name, f"{prefix}: {title[0].lower()}{title[1:]}" if self.number else title)

    def has_same_calculus(self, other: "Working") -> bool:
        """Whether φ is the other's, with no data in it, on the whole line."""
        is_same = self.split.outer.expression == other.split.outer.expression
        is_free = self.bound is not None and self.bound.region.is_everything
        return (
            is_same
            and is_free
            and len(self.arguments) == 1
            and not self.split.outer.expression.has(*self.split.outer.constants)
        )

    @property
    def is_placeholder(self) -> bool:
        """Whether it is no sum of the user's, and only carries the regulariser of an exact objective."""
        return self.declaration.focus == self.declaration.placeholder

    @property
    def is_euclidean(self) -> bool:
        return self.whole.is_euclidean

    @property
    def has_own_norms(self) -> bool:
        """Whether each term's regulariser measures the step in that term's forms."""
        is_automatic = isinstance(self.options.metric, str) and not self.is_euclidean
        return is_automatic and self.instance.terms.is_sparse and self.family != "bounded"

    @property
    def proof(self) -> RemainderProof | None:
        return remainder_bound(self.worked, self.order).proof if self.bound else None

    @property
    def family(self) -> str:
        return self.choice.name

    @cached_property
    def squares(self) -> Squares | None:
        """Those of φ, if the run keeps them."""
        if self.choice.kept is None or self.worked is self.instance:
            return self.choice.kept
        return choose_surrogate(self.worked.terms, replace(self.options, surrogate="residual")).kept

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

    def _name_forms(self) -> None:
        """A form that is just a variable keeps that variable's name."""
        forms, layout = self.split.forms, self.instance.layout
        self.is_direct = all(
            form.offset == 0
            and [(b.source or b.gather, len(b.variables), s) for b, s in form.scales.items()]
            == [(None, 1, 1)]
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
        has_pieces = len(forms) == 1 and outer.has_pieces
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

    def derivative(self, index: Index, at: str = "", of: str = "") -> str:
        """φ″(t) for one form, and ∂₁∂₂φ for several."""
        phi = of or str(self.letters["phi"])
        if len(self.arguments) > 1:
            powers = {j: f"^{{{index.count(j)}}}" * (index.count(j) > 1) for j in index}
            return "".join(rf"\partial_{{{self.labels[j]}}}{power} " for j, power in powers.items()) + phi
        mark = "'" * len(index) if len(index) < 4 else f"^{{({len(index)})}}"
        phi = f"{{{phi}}}" if "_" in phi and index else phi
        return f"{phi}{mark}({at or self.letters['args']})" if self.arguments else phi

    def distance(self, power: int, is_euclidean: bool = False) -> sp.Expr:
        """‖x − x̄‖ to a power, in the norm of the run."""
        if not power:
            return sp.S.One
        inner = self.fill("@x - @anchor")
        if is_euclidean or self.is_euclidean:
            return Factor(f"|{inner}|" if self.instance.size == 1 else rf"\|{inner}\|") ** power
        return (
            Factor(self.fill(r"\|@inner\|_" + ("@i" if self.has_own_norms else "@B"), inner=inner)) ** power
        )

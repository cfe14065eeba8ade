"""What the sections of a derivation share: the problem, the plan of its run, and the letters in use."""

import sympy as sp

from shom_model.bounds.lipschitz import LipschitzBound, lipschitz
from shom_model.derivation.document import Writer
from shom_model.derivation.tidy import Tidier
from shom_model.errors import BoundError, ModelError
from shom_model.method.planning.options import Options
from shom_model.method.planning.plan import Plan, make_plan
from shom_model.notation.latex import Compound, Factor, Tex, latex, subscripted
from shom_model.notation.latex_vectors import Notation
from shom_model.problem.problem import Problem, instance_of
from shom_model.symbolic.affine import Affine
from shom_model.symbolic.outer import Index

MOST_FORMS = 4
"""Of more linear forms than this, only the first ones and the last are written down."""

_WISHES = {
    "F": ("F", "J"), "f": ("f", r"\ell"), "g": ("g", "m"), "G": ("G", "Q"), "T": ("T", "P"),
    "t": ("t", "z", "u", "v"), "s": ("s", "d", r"\delta"), "h": ("h", "e"), "u": ("u", r"\eta"),
    "L": ("L", "K"), "M": ("M", "C"), "S": ("S", "U"), "B": ("B", "E"), "H": ("H",), "R": ("R", "D"),
    "N": ("N", "m"), "w": ("w", r"\gamma"), "c": ("c", "r"), "k": ("k", "n"),
    "phi": (r"\varphi",), "psi": (r"\psi", r"\Omega"), "tau": (r"\tau",), "omega": (r"\omega",),
    "lam": (r"\lambda", r"\mu"), "nu": (r"\nu", r"\zeta"), "alpha": (r"\alpha", r"\beta"), "v": ("v", "q"),
}  # fmt: skip


def barred(name: str) -> str:
    """The same letter at the anchor."""
    stem, mark, subscript = name.partition("_{") if name.count("_") == 1 else (name, "", "")
    is_whole = stem.count("{") == stem.count("}") and stem[:-1].count("\\_") == 0
    return rf"\bar{{{stem}}}{mark}{subscript}" if is_whole else rf"\bar{{{name}}}"


class Working(Writer):
    """A list of terms is worked through for its first one."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.order = problem, options, options.order
        self.instance = instance = instance_of(problem)
        self.declaration, self.count = instance.declaration, instance.terms.count
        self.split = self.declaration.splits[0]
        self.notation = notation = Notation(instance.layout)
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
        self._name_things()
        self._name_forms()

    def _name_things(self) -> None:
        many, x, is_max = self.count > 1, self.notation.point, self.declaration.maximize
        self.letters |= {
            f"{k}i": subscripted(str(self.letters[k]), "i") if many else self.letters[k] for k in "fgTLMSH"
        }
        weighted = r"\sum_{i=1}^{@N} @omega_i \,"
        mean = r"\frac{1}{@N} \sum_{i=1}^{@N}" if self.instance.weights is None else weighted
        self.letters |= {
            "x": x,
            "anchor": rf"\bar{{{x}}}" + "_i" * many,
            "mean": self.fill(mean) * many,
            "j": self.notation.index.name,
            "p": self.order,
            "q": self.order + 1,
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
        self.is_direct &= not self.declaration.listed
        if self.is_direct:
            names = [latex(layout.variable(next(iter(form.scales)).variables[0])) for form in forms]
        else:
            names = self._numbered("t")
        self.arguments = [Tex(name) for name in names]
        self.steps = [Factor(name) for name in self._numbered("s")]
        constants = (array.element(position) for array, position in self.split.constants)
        outer = self.split.outer
        known = zip((*outer.arguments, *outer.constants), (*self.arguments, *constants), strict=True)
        self.tidy = Tidier(self.notation, dict(known))
        self.letters |= {"args": self._listed(names), "bars": self._listed(list(map(barred, names)))}

    def _numbered(self, letter: str) -> list[str]:
        count, stem = len(self.split.forms), str(self.letters[letter])
        return [subscripted(stem, j + 1) for j in range(count)] if count > 1 else [stem] * count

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
            return "".join(rf"\partial_{{{j + 1}}}{power} " for j, power in powers.items()) + phi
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

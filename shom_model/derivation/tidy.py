"""φ and its derivatives as a textbook writes them: in σ, tanh and shares, and factorised where that helps."""

import sympy as sp

from shom_model.bounds.smoothness.break_points import subexpressions
from shom_model.derivation.pieces import Case, Cutter, even_half
from shom_model.notation.latex import Tex, latex, tree_size
from shom_model.notation.latex_vectors import Notation
from shom_model.notation.names import subscripted
from shom_model.symbolic.atoms import (
    Branch,
    LogCosh,
    LogNormalCdf,
    Magnitude,
    Share,
    Softplus,
    derivative_polynomial,
    elementary,
)

_MOST_NODES = 260
"""A larger formula teaches nothing, and SymPy may take long to factorise it."""
_MOST_DEGREE = 24


def _cost(expression: sp.Expr) -> int:
    return tree_size(expression) + 2 * expression.is_Add


def _degree(node: sp.Expr) -> float:
    """At least the degree of the polynomials that factorising the node can meet."""
    if node.is_Pow and node.exp.is_Number:
        return _degree(node.base) * abs(float(node.exp))
    if node.is_Add or node.is_Mul:
        return (max if node.is_Add else sum)(map(_degree, node.args))
    return int(not node.is_Number)


def _one_minus(product: sp.Expr) -> sp.Expr:
    """σ(σ − 1)(2σ − 1) as σ(1 − σ)(1 − 2σ)."""
    sign, factors = 1, []
    for factor in sp.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer and base.as_coeff_Add()[0] == -1:
            sign, factor = sign * (-1) ** power, (-base) ** power
        factors.append(factor)
    return sp.Mul(sign, *factors)


def simplest(expression: sp.Expr) -> sp.Expr:
    if isinstance(expression, sp.Piecewise):
        pieces = []
        maxima: dict[sp.Expr, sp.Expr] = {}
        for value, where in expression.args:
            pieces.append((simplest(value.xreplace(maxima)), where))
            if isinstance(where, sp.Lt | sp.Le | sp.Gt | sp.Ge):  # in the later pieces, its opposite holds
                maxima[sp.Max(where.lts, where.gts)] = where.lts
        return sp.Piecewise(*pieces)
    if expression.has(sp.Piecewise) or _degree(expression) > _MOST_DEGREE or len(expression.free_symbols) > 6:
        return expression
    # Functions and roots are opaque here: SymPy would split eᵃ⁻ᵇ into a quotient.
    opaque = {
        node: sp.Dummy()
        for node in subexpressions(expression)
        if node.is_Function or (node.is_Pow and not node.exp.is_Integer)
    }
    if len(opaque) > 5:
        return expression
    roots = [node for node in opaque if node.is_Pow and node.exp.is_Rational]
    factored = sp.factor(expression if roots and len(roots) == len(opaque) else expression.xreplace(opaque))
    factored = _one_minus(factored.xreplace({dummy: node for node, dummy in opaque.items()}))
    return min(factored, expression, key=_cost)


class Tidier:
    """Rewrites expressions in φ's stand-ins, and keeps the abbreviations that it brings in."""

    def __init__(self, notation: Notation, names: dict[sp.Expr, sp.Expr], cutter: Cutter) -> None:
        self.notation, self.names, self.cutter = notation, names, cutter
        self.abbreviations: dict[sp.Expr, Tex] = {}
        """From a meaning to its letter."""
        self._letters: dict[str, list[Tex]] = {}

    def _abbreviation(self, letter: str, meaning: sp.Expr) -> Tex:
        if meaning not in self.abbreviations:
            earlier = self._letters.setdefault(letter, [])
            stem = earlier[0].name if earlier else self.notation.fresh(letter)
            earlier.append(Tex(subscripted(stem, len(earlier) + 1) if earlier else stem))
            self.abbreviations[meaning] = earlier[-1]
        return self.abbreviations[meaning]

    def _atom(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, Share):
            meaning = sp.exp(self.plain(node.args[0])) / sp.exp(self.plain(node.args[1]))
            if node.args[0] in node.args[1].args and isinstance(name := self.plain(node.args[0]), Tex):
                stem = self._letters.setdefault("share", [Tex(self.notation.fresh(r"\pi"))])[0].name
                if "_{" in name.name:
                    return self.abbreviations.setdefault(
                        meaning, Tex(stem + name.name[name.name.index("_{") :])
                    )
            return self._abbreviation(r"\varpi", meaning)
        order, z = int(node.args[0]), self.plain(node.args[1])
        polynomial, u = derivative_polynomial(node.func, order), sp.Dummy()
        if isinstance(node, LogNormalCdf):
            ratio = self._abbreviation(r"\kappa", self.plain(LogNormalCdf(1, node.args[1])))
            return polynomial.as_expr(ratio, z + ratio)
        if isinstance(node, LogCosh):
            rest = sp.factor(sp.cancel(polynomial.as_expr(u, 1 - u**2) / (1 - u**2) ** int(order > 1)))
            return (_one_minus(rest) * (1 - u**2) ** int(order > 1)).xreplace({u: sp.tanh(z)})
        is_mirrored = 1 / (1 + sp.exp(z)) in self.abbreviations
        sigma = self._abbreviation(r"\sigma", 1 / (1 + sp.exp(z if is_mirrored else -z)))
        pair = (1 - sigma, sigma) if is_mirrored else (sigma, 1 - sigma)
        return _one_minus(sp.factor(polynomial.as_expr(*pair)))

    def plain(self, expression: sp.Expr) -> sp.Expr:
        return elementary(expression, self.names | self._indicators(expression))

    def by_cases(self, cases: list[Case]) -> sp.Expr:
        """From left to right, or from the inside out if the function is even."""
        (t,), pieces = self.cutter.outer.arguments, []
        half = even_half(cases, t)
        subject = self.plain(Magnitude(t) if half else t)
        for value, end, is_closed in half or cases:
            where = (sp.Le if is_closed else sp.Lt)(subject, self.plain(end)) if end != sp.oo else sp.true
            shown = self._whole(value)
            pieces.append((self.plain(value) if shown is None else shown, where))
        return sp.Piecewise(*pieces) if pieces[1:] else pieces[0][0]

    def as_written(self, expression: sp.Expr) -> sp.Expr:
        """Not rearranged, but for the cases of a piecewise formula."""
        cases = self.cutter.cases(expression) if expression.has(Branch) else None
        return self.by_cases(cases) if cases else self.plain(expression)

    def _indicators(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """[y = 2] for the branch that is 1 where a label has a value, and 0 elsewhere."""
        found = {}
        for node in subexpressions(expression):
            if isinstance(node, Branch) and node.args[1:] == (0, 1) and isinstance(node.args[0], Magnitude):
                shift, label = elementary(node.args[0].args[0], self.names).as_coeff_Add()
                found[node] = Tex(f"[{latex(label)} = {latex(-shift)}]")
        return found

    def __call__(self, expression: sp.Expr) -> sp.Expr | None:
        """None if it is too long to show."""
        cases = self.cutter.cases(expression)
        return self.by_cases(cases) if cases else self._whole(expression)

    def _whole(self, expression: sp.Expr) -> sp.Expr | None:
        if tree_size(expression) > _MOST_NODES * (1 + 4 * expression.has(Share)):
            return None
        atoms = [
            node
            for node in sorted(subexpressions(expression), key=sp.default_sort_key)
            if isinstance(node, Share)
            or (isinstance(node, Softplus | LogCosh | LogNormalCdf) and node.args[0] > 0)
        ]
        known = self.names | self._indicators(expression) | {node: self._atom(node) for node in atoms}
        written = elementary(expression, known)
        if expression.has(Branch) and len(expression.atoms(Branch)) <= 4:
            written = sp.piecewise_fold(written)
        written = simplest(written)
        return written if tree_size(written) <= _MOST_NODES / 2 else None

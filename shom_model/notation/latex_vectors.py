"""Vector notation for display: sums over entries are folded back into aᵀx, ‖x‖² and Σ_j."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, count

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from shom_model.notation.latex import Compound, Factor, Tex, latex, number_latex, tree_size
from shom_model.notation.names import name_latex, stem_and_digits, subscripted
from shom_model.symbolic.affine import Block
from shom_model.symbolic.evaluation.numeric import Floats
from shom_model.symbolic.layout import ELEMENTS, Layout, is_leaf

_MOST_SHOWN = 4


class Notation:
    """The names of one problem: which symbols make up vectors, and which letters are still free."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        numbers = defaultdict(list)
        self.taken = {name_latex(array.name) for array in layout.arrays}
        for symbol in layout.places:
            place = self._place(symbol)
            self.taken.add(place[0] if place else latex(symbol))
            if place:
                numbers[place[0]].append(place[1])
        self.taken |= {name.partition("_")[0] for name in self.taken}  # K_m uses up the K
        self._extents = {name: range(min(found), max(found) + 1) for name, found in numbers.items()}
        self.index = Tex(self.fresh("j", "l", "m"))
        self._entries: dict[sp.Basic, tuple[str, sp.Expr]] = {}
        """For a symbol such as x_{j+1}: its vector and its shift."""
        self._done: dict[sp.Basic, sp.Basic] = {}
        ends = self._place(layout.variable(0)), self._place(layout.variable(layout.variable_count - 1))
        self.is_stacked = False
        """Whether `point` is a new name for several of the user's."""
        if len(layout.variables) == 1 and not layout.variables[0].name.startswith("("):
            self.point = name_latex(layout.variables[0].name)
        elif ends[0] and ends[1] and len(numbers[ends[0][0]]) == layout.variable_count:
            self.point = ends[0][0]
        else:
            self.point, self.is_stacked = self.fresh(r"\theta", "z", r"\xi"), True

    def fresh(self, *wishes: str) -> str:
        """The first of these letters that means nothing yet; failing that, the first with a tilde."""
        marked = (r"\tilde{" * k + wishes[0] + "}" * k for k in count(1))
        letter = next(letter for letter in chain(wishes, marked) if letter not in self.taken)
        self.taken.add(letter)
        return letter

    def _place(self, leaf: sp.Basic) -> tuple[str, sp.Expr] | None:
        """The vector that a leaf is an entry of, and its number there. A matrix is a set of rows."""
        if not isinstance(leaf, ELEMENTS):
            stem, digits = (
                stem_and_digits(leaf.name) if leaf.is_Symbol and type(leaf) is not Tex else ("", "")
            )
            return (name_latex(stem), int(digits)) if digits and not isinstance(leaf, Tex) else None
        base, *indices = leaf.args
        if not isinstance(base, sp.IndexedBase | sp.MatrixSymbol):
            return None
        if isinstance(leaf, MatrixElement) and base.shape[1] == 1:
            indices = indices[:1]
        name = subscripted(latex(base), ",".join(map(latex, indices[:-1]))) if indices[1:] else latex(base)
        if base in self.layout.bases and (shape := self.layout.bases[base].shape):
            self._extents[name] = range(shape[-1] if indices[1:] else shape[0])
        return name, int(indices[-1]) if indices[-1].is_Integer else indices[-1]

    def _entry(self, vector: str, shift: sp.Expr) -> Tex:
        entry = Tex(
            subscripted(vector, latex(self.index + shift) if shift != 1 else f"{self.index.name} + 1")
        )
        self._entries[entry] = vector, shift
        return entry

    def _pattern(self, part: sp.Basic, index: sp.Basic | None = None) -> tuple[sp.Basic, int] | None:
        """A part with x_j in place of x_7, and the 7. Under a sum, its index takes the place of the 7."""
        leaves = part.atoms(*ELEMENTS) | {s for s in part.free_symbols if s in self.layout.places}
        places = {leaf: place for leaf in leaves if (place := self._place(leaf))}
        if index is not None:
            places = {k: (v, n - index) for k, (v, n) in places.items() if k.args[1:].count(index) == 1}
        places = {leaf: (v, int(n)) for leaf, (v, n) in places.items() if isinstance(n, int | sp.Integer)}
        if not places:
            return None
        first = 0 if index is not None else min(number for _, number in places.values())
        return part.xreplace({k: self._entry(v, n - first) for k, (v, n) in places.items()}), first

    def _total(self, pattern: sp.Expr, numbers: range) -> sp.Expr:
        scale, summand = pattern.as_independent(*self._entries, as_Add=False)
        entries = [self._entries[symbol] for symbol in summand.free_symbols if symbol in self._entries]
        if all(shift == 0 and self._extents.get(vector) == numbers for vector, shift in entries):
            whole = {symbol: Tex(vector) for symbol, (vector, _) in self._entries.items()}
            variables = {name_latex(stem_and_digits(a.name)[0]) for a in self.layout.variables}
            if summand.is_Mul and len(summand.args) == 2 and all(f in self._entries for f in summand.args):
                names = (whole[factor].name for factor in summand.args)
                left, right = sorted(names, key=lambda v: (v.split("_{")[0] in variables, v))
                return scale * Compound(rf"{left}^\top {right}")
            is_square = summand.is_Pow and summand.exp == 2
            if (is_square or isinstance(summand, sp.Abs)) and self._is_vector(summand.args[0]):
                norm = rf"\|{latex(summand.args[0].xreplace(whole))}\|"
                return scale * (Factor(norm) ** 2 if is_square else Factor(f"{norm}_1"))
        text = rf"\left({latex(summand)}\right)" if summand.is_Add else latex(summand)
        return scale * Compound(rf"\sum_{{{self.index.name}={numbers[0]}}}^{{{numbers[-1]}}} {text}")

    def _is_vector(self, node: sp.Expr) -> bool:
        return all(part.as_coeff_Mul()[1] in self._entries for part in sp.Add.make_args(node))

    def _families(self, parts: Sequence[sp.Basic]) -> tuple[list[tuple[sp.Basic, range]], list[sp.Basic]]:
        """The parts that differ only in a running number, as patterns with their numbers; and the others."""
        groups: dict[sp.Basic | None, list[tuple[int, sp.Basic]]] = defaultdict(list)
        for part in parts:
            pattern, number = self._pattern(part) or (None, 0)
            groups[pattern].append((number, part))
        families, others = [], []
        for pattern, members in groups.items():
            numbers = sorted(number for number, _ in members)
            run = range(numbers[0], numbers[-1] + 1)
            # Two summands are shorter as they are, unless they are a whole dot product or norm.
            is_short = len(run) < 3 and not (
                len(run) == 2
                and isinstance(pattern, sp.Expr)
                and "sum_" not in latex(self._total(pattern, run))
            )
            if pattern is None or numbers != list(run) or is_short:
                others += [part for _, part in members]
            else:
                families.append((pattern, run))
        return families, others

    def compact(self, node: sp.Basic) -> sp.Basic:
        """The same expression in vector notation."""
        if not node.args or is_leaf(node) or isinstance(node, sp.MatrixSymbol | sp.IndexedBase):
            return node
        if node not in self._done:
            self._done[node] = self._folded(node)
        return self._done[node]

    def _folded(self, node: sp.Basic) -> sp.Basic:
        if isinstance(node, sp.MatrixBase):
            return node.applyfunc(self.compact)
        if isinstance(node, sp.MatrixExpr):
            return node
        if isinstance(node, sp.Sum):
            index, low, high = node.limits[0]
            found = self._pattern(node.function, index) if low.is_Integer and high.is_Integer else None
            is_clear = found and not found[0].has(index, sp.Sum) and self.index.name not in self._others(node)
            if found and is_clear and len(node.limits) == 1 and low <= high:
                return self._total(found[0], range(low, high + 1))
            return sp.Sum(self.compact(node.function), *node.limits)
        parts = [self.compact(part) for part in node.args]
        if node.is_Add and all(tree_size(part) < 100 for part in parts):
            families, parts = self._families(parts)
            return sp.Add(*parts, *(self._total(*family) for family in families))
        return node if tuple(parts) == node.args else node.func(*parts)

    @staticmethod
    def _others(total: sp.Sum) -> set[str]:
        """The indices of enclosing sums, which the index of this one must not hide."""
        return {str(symbol) for symbol in total.free_symbols}

    def block(self, block: Block) -> sp.Expr:
        """A block of a linear form. A whole dot product is known by its ends, however long it is."""

        def summand(k: int) -> sp.Expr:
            factor = block.source.element(block.columns[k]) if block.source else 1
            return factor * block.variable(k, self.layout)

        length = len(block.variables)
        first, last = self._pattern(summand(0)), self._pattern(summand(-1))
        if length > 2 and first and last and first[0] == last[0] and last[1] - first[1] == length - 1:
            columns = block.columns or block.variables
            if (np.diff(columns) == 1).all() and (np.diff(block.variables) == 1).all():
                return self._total(first[0], range(first[1], last[1] + 1))
        if length > 8:
            return Compound(rf"\left({latex(summand(0))} + \cdots + {latex(summand(-1))}\right)")
        return self.compact(sp.Add(*map(summand, range(length))))

    def relations(self, relations: Sequence[sp.Basic]) -> list[str]:
        """The constraints, with like ones as one line."""
        families, others = self._families([self.compact(relation) for relation in dict.fromkeys(relations)])
        lines = [latex(relation) for relation in others]
        return lines + [
            rf"{latex(pattern)}, \quad {self.index.name} = {run[0]}, \dots, {run[-1]}"
            for pattern, run in families
        ]

    def box(self, lower: Floats, upper: Floats) -> list[str]:
        """The bounds, with a vector's as one line if its entries share them."""
        limits = np.column_stack([lower, upper])
        pieces = [(self.point, 0)]
        if (limits != limits[0]).any() or self.is_stacked:
            pieces = []
            for array in self.layout.variables:
                own = limits[array.start : array.start + array.size]
                if (own == own[0]).all() and not array.name.startswith("("):
                    pieces.append((name_latex(array.name), array.start))
                else:
                    bounded = np.flatnonzero(np.isfinite(own).any(axis=1))[: _MOST_SHOWN + 1].tolist()
                    pieces += [(latex(array.element(k)), array.start + k) for k in bounded]
        return [
            f"{name} = {number_latex(lower[k])}"
            if lower[k] == upper[k]
            else rf"{number_latex(lower[k])} \le " * bool(lower[k] > -np.inf)
            + name
            + rf" \le {number_latex(upper[k])}" * bool(upper[k] < np.inf)
            for name, k in pieces
            if np.isfinite(limits[k]).any()
        ]

    def conditions(
        self, relations: Sequence[sp.Basic], lower: Floats, upper: Floats, more: Sequence[str] = ()
    ) -> list[tuple[str, str]]:
        """The lines "subject to …" of a problem, each as the two sides of its alignment."""
        lines = []
        for found in (self.relations(relations), list(more), self.box(lower, upper)):
            lines += found if len(found) <= _MOST_SHOWN else [*found[: _MOST_SHOWN - 1], r"\text{and more}"]
        return [(r"\text{subject to}" * (not k), after_word(line)) for k, line in enumerate(lines)]


def after_word(formula: str) -> str:
    """Set off from the word before it. TeX would space a first minus sign as if it subtracted from that."""
    return rf"\quad {{-}}{formula[1:]}" if formula.startswith("-") else rf"\quad {formula}"


def aligned(rows: Sequence[tuple[str, str]]) -> str:
    if len(rows) == 1:
        return " ".join(rows[0]).strip()
    lines = r" \\ ".join(
        f"{{{left}}} & {right}" if left[:1] == "[" else f"{left} & {right}" for left, right in rows
    )
    return rf"\begin{{aligned}} {lines} \end{{aligned}}"

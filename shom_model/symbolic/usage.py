"""What an expression in normal form uses, and how far its indices reach, without writing out any sum."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sympy as sp

from shom_model.symbolic.layout import ELEMENTS, MAX_OPERATIONS, is_leaf, too_large

Span = tuple[int, int]
"""The least and the greatest value of an index."""
Spans = Mapping[sp.Basic, Span | None]


def span(index: sp.Basic, spans: Spans) -> Span | None:
    """None unless the index is made of integers and the indices of enclosing sums."""
    if index.is_Integer:
        return int(index), int(index)
    if not (index.is_Add or index.is_Mul):
        return spans.get(index)
    low = high = int(index.is_Mul)
    for part in index.args:
        ends = span(part, spans)
        if ends is None:
            return None
        if index.is_Add:
            low, high = low + ends[0], high + ends[1]
        else:
            low, *_, high = sorted(first * second for first in (low, high) for second in ends)
    return low, high


def inside(limits: Iterable[sp.Tuple], spans: Spans) -> tuple[Spans, int]:
    """The spans within a sum, and a bound on its number of summands."""
    inner, count = dict(spans), 1
    for index, first, last in reversed(list(limits)):
        low, high, length = span(first, inner), span(last, inner), span(last - first, inner)
        inner[index] = (low[0], high[1]) if low and high else None
        count *= max(length[1] + 1, 1) if length else 1
    return inner, count


@dataclass
class Usage:
    symbols: set[sp.Basic] = field(default_factory=set)
    """Symbols and indexed bases, without the indices of sums."""
    subscripts: set[sp.Basic] = field(default_factory=set)
    """Free symbols within subscripts: row indices and labels."""
    elements: dict[sp.Basic, list[tuple[sp.Expr, Spans]]] = field(default_factory=dict)
    """For each indexed base, its elements as written, with the spans of the sums around each."""

    def add(self, expression: sp.Basic, spans: Spans, found: set[sp.Basic]) -> None:
        seen, waiting = set(), [expression]
        while waiting:
            node = waiting.pop()
            if node in seen or node in spans:
                continue
            seen.add(node)
            if isinstance(node, ELEMENTS):
                self.symbols.add(node.args[0])
                self.elements.setdefault(node.args[0], []).append((node, spans))
                for subscript in node.args[1:]:
                    if not subscript.is_Integer:
                        self.add(subscript, spans, self.subscripts)
            elif is_leaf(node):
                found.add(node)
            elif isinstance(node, sp.Sum):
                self.add(node.function, inside(node.limits, spans)[0], found)
            else:
                waiting.extend(node.args)

    def joined(self, others: Iterable["Usage"]) -> "Usage":
        found = Usage()
        for part in (*others, self):
            found.symbols |= part.symbols
            found.subscripts |= part.subscripts
            for base, uses in part.elements.items():
                found.elements.setdefault(base, []).extend(uses)
        return found

    def extent(self, base: sp.Basic) -> tuple[int | None, ...]:
        """The length that each axis of a base must have; None for one with only free subscripts."""
        uses = self.elements.get(base, [])
        lengths = []
        for axis in range(1, min((len(element.args) for element, _ in uses), default=0)):
            reached = [span(element.args[axis], spans) for element, spans in uses]
            lengths.append(max((ends[1] + 1 for ends in reached if ends), default=None))
        return tuple(lengths)


def usage(expressions: Iterable[sp.Basic]) -> Usage:
    found = Usage()
    for expression in expressions:
        found.add(expression, {}, found.symbols)
    return found


def refuse_if_too_large(expression: sp.Basic, what: str) -> None:
    """Count the operations with every sum written out, before anything starts to write them."""
    sizes: dict[tuple[sp.Basic, int], int] = {}
    scopes: list[Spans] = [{}]

    def size(node: sp.Basic, scope: int) -> int:
        if is_leaf(node) or not node.args:
            return 0
        if (node, scope) in sizes:
            return sizes[node, scope] if scope else 0  # outside sums, a shared part is read once
        if isinstance(node, sp.Sum):
            inner, count = inside(node.limits, scopes[scope])
            scopes.append(inner)
            total = count * max(size(node.function, len(scopes) - 1), 1)
        else:
            total = 1 + sum(size(part, scope) for part in node.args)
        if total > MAX_OPERATIONS:
            raise too_large(what if node is expression else node)
        sizes[node, scope] = total
        return total

    size(expression, 0)

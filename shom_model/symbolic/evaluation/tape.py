"""Expressions as a flat list of operations, to be run in any arithmetic: NumPy, intervals or Pyomo.

No code is generated, so no name of the user's can reach an interpreter.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy as sp

from shom_model.symbolic.atoms import Family

Arithmetic = Mapping[Any, Callable[..., Any]]
"""The meaning of each operation, keyed by its SymPy class, and three more:

- `"number"(value)` turns a SymPy number into a value;
- `"power"(exponent, base)` raises to a constant exponent, given as a SymPy number;
- `"log1p"(u)` is log(1 + u).

A `Family` is called with its order, an int, and then its argument.
"""


class Tape:
    """Computes `outputs` from `inputs`, each shared subexpression once."""

    def __init__(self, outputs: Sequence[sp.Expr], inputs: Sequence[sp.Symbol]) -> None:
        self.nodes: list[sp.Expr] = list(inputs)
        """The subexpression in each slot: the inputs, then one for each instruction."""
        self.instructions: list[tuple[Any, tuple[Any, ...], tuple[int, ...]]] = []
        """An operation, its constant arguments, and the slots of its other arguments."""
        slots = {symbol: k for k, symbol in enumerate(inputs)}
        self.outputs = [self._record(output, slots) for output in outputs]

    def _record(self, output: sp.Expr, slots: dict[sp.Expr, int]) -> int:
        waiting = [output]  # no recursion: high derivatives are nested far deeper than their formula
        while waiting:
            node = waiting.pop()
            if node in slots:
                continue
            operation, constants, arguments = decode(node)
            missing = [argument for argument in arguments if argument not in slots]
            if missing:
                waiting += [node, *reversed(missing)]
                continue
            self.instructions.append((operation, constants, tuple(slots[a] for a in arguments)))
            slots[node] = len(self.nodes)
            self.nodes.append(node)
        return slots[output]

    def run(self, arithmetic: Arithmetic, inputs: Sequence[Any]) -> list[Any]:
        values = list(inputs)
        for operation, constants, arguments in self.instructions:
            values.append(arithmetic[operation](*constants, *[values[k] for k in arguments]))
        return [values[k] for k in self.outputs]

    def bound(self, meaning: Callable[..., Callable[..., Any]]) -> Callable[[Sequence[Any]], list[Any]]:
        """`run` for many calls, with `meaning(operation, constants, arity)` asked once an instruction."""
        last_uses = {slot: k for k, (*_, slots) in enumerate(self.instructions) for slot in slots}
        for slot in self.outputs:
            last_uses.pop(slot, None)
        steps = [
            (meaning(key, constants, len(slots)), slots, [slot for slot in slots if last_uses.get(slot) == k])
            for k, (key, constants, slots) in enumerate(self.instructions)
        ]

        def run(inputs: Sequence[Any]) -> list[Any]:
            values = list(inputs)
            value = values.__getitem__
            for function, slots, spent in steps:
                values.append(function(*map(value, slots)))
                for slot in spent:  # its memory is reused while it is still in the processor's cache
                    values[slot] = None
            return list(map(value, self.outputs))

        return run


def decode(node: sp.Expr) -> tuple[Any, tuple[Any, ...], tuple[sp.Expr, ...]]:
    """The operation of a node, its constant arguments, and its other arguments."""
    if node.is_Atom:
        return "number", (node,), ()
    if node.is_Pow and node.exp.is_Number:
        return "power", (node.exp,), (node.base,)
    if isinstance(node, Family | sp.polygamma):
        return type(node), (int(node.args[0]),), node.args[1:]
    if isinstance(node, sp.log) and node.args[0].is_Add and node.args[0].args[0] == 1:
        return "log1p", (), (node.args[0] - 1,)
    return type(node), (), node.args

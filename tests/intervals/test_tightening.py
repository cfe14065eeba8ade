"""Narrowing keeps every point that gives a wanted value, and works at any precision on any thread."""

import math
import threading

import flint
import mpmath
import numpy as np
import pytest
import sympy as sp

from shom_model.intervals.ball_graph import BITS, BallGraph
from shom_model.intervals.elementary import enclose
from shom_model.intervals.interval import between
from shom_model.intervals.precision import precision
from shom_model.intervals.tightening import tightened
from shom_model.symbolic.atoms import LogCosh, LogNormalCdf, Softplus, elementary
from shom_model.symbolic.evaluation.graph import Linear
from shom_model.symbolic.evaluation.tape import Tape

t = sp.Symbol("t")
MONOTONE = [
    *(
        f(t)
        for f in (sp.exp, sp.log, sp.atan, sp.asin, sp.acos, sp.sinh, sp.asinh, sp.atanh, sp.erf, sp.erfc)
    ),
    *(sp.acosh(1 + t), sp.log(1 + t), sp.sqrt(t), t**3, t ** sp.Rational(-1, 3)),
    *(Softplus(0, t), Softplus(1, t), LogCosh(1, t), LogNormalCdf(0, t)),
]


@np.errstate(all="ignore")
@precision(BITS)
def solutions(expression, low, high):
    graph = BallGraph(1)
    outputs = Tape([expression], [t]).run(graph.arithmetic, [Linear({0: 1.0})])
    return tightened(graph, outputs, between(low, high), between(-math.inf, math.inf)).ends[:, 0]


@pytest.mark.parametrize("expression", MONOTONE, ids=str)
def test_the_whole_line_narrows_to_the_one_solution(expression):
    with mpmath.workdps(40):
        value = float(sp.lambdify(t, elementary(expression), "mpmath")(mpmath.mpf(0.7)))
    low, high = solutions(expression, math.nextafter(value, -math.inf), math.nextafter(value, math.inf))
    assert 0.7 - 1e-13 < low <= 0.7 <= high < 0.7 + 1e-13


def test_a_valley_keeps_both_solutions():
    assert solutions(sp.loggamma(t), 0, 0) == pytest.approx([1, 2], rel=1e-13)


@np.errstate(all="ignore")
@precision(BITS)
def test_an_unknown_operation_can_take_any_value():
    graph = BallGraph(2)
    first, second = Linear({0: 1.0}), Linear({1: 1.0})
    unknown = graph.apply(sp.Add, graph.apply("opaque"), graph.apply("other", first))
    outputs = [graph.apply(sp.Add, unknown, first), graph.apply(sp.Add, graph.apply(sp.exp, unknown), second)]
    found = tightened(graph, outputs, between([-math.inf] * 2, 0), between([-5, -5], 5))
    assert found.ends.tolist() == [[-5, -5], [5, 0]]


def test_threads_keep_their_own_precision_and_restore_the_old_one():
    before, seen, inside = flint.ctx.prec, [], threading.Event()

    def second(value):
        inside.set()
        first_thread.join(0.2)  # without a lock, the first thread restores its precision now
        seen.append(flint.ctx.prec)
        return value

    def first(value):
        second_thread.start()
        inside.wait(0.2)
        seen.append(flint.ctx.prec)
        return value

    first_thread = threading.Thread(target=enclose, args=(first, np.ones(1), 100))
    second_thread = threading.Thread(target=enclose, args=(second, np.ones(1), 200))
    first_thread.start()
    first_thread.join()
    second_thread.join()
    assert seen == [100, 200]
    assert flint.ctx.prec == before

"""Bad declarations, and formulas past the limits, are refused in words that name the cause."""

import re
from functools import reduce

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import sparse
from sympy import Sum

import shom_model as shom
from shom_model import DataError, ModelError, Problem
from shom_model.problem.problem import instance_of

x, a, (b, t) = shom.vector("x", 3), shom.vector("a", 3), sp.symbols("b t")
i, j = sp.symbols("i j", integer=True)
u, c = sp.IndexedBase("u"), sp.IndexedBase("c")
M, X = sp.MatrixSymbol("M", 3, 3), sp.MatrixSymbol("X", 3, 1)
ROWS, TARGETS, TERM = np.ones((5, 3)), np.arange(5.0), (b - a.dot(x)) ** 2
HOLED = np.where(np.arange(15).reshape(5, 3) == 7, np.nan, 1)
POSITIVE, WHOLE = sp.Symbol("p", positive=True), sp.Symbol("n", integer=True)


def declare(term=TERM, variables=x, data=None, **options):
    return Problem(term, variables, {a: ROWS, b: TARGETS} | (data or {}), **options)


def nested(depth):
    return reduce(lambda inner, _: sp.sin(inner, evaluate=False), range(depth), t)


BAD_DATA = {
    "a has 5, b has 3": lambda: declare(data={b: TARGETS[:3]}),
    "must be 3 wide, but it has shape (5, 2)": lambda: declare(data={a: ROWS[:, :2]}),
    "Transpose it": lambda: declare(data={a: ROWS.T}),
    "holds nan in row 2, column 1 (a_1": lambda: declare(data={a: HOLED}),
    "holds inf in row 2, column 1": lambda: declare(
        data={a: sparse.csc_array(np.nan_to_num(HOLED, nan=np.inf))}
    ),
    "The data a has no rows": lambda: declare(data={a: [], b: []}),
    "b holds 'yes' in row 0": lambda: declare(data={b: ["yes"] * 5}),
    "a holds complex128": lambda: declare(data={a: ROWS + 0j}),
    "Give it in `parameters`": lambda: declare(data={b: 1}),
    "Did you mean 'b'?": lambda: Problem(TERM, x, {a: ROWS, "bb": TARGETS}),
    "The table has no column b.": lambda: Problem(b * t, t, pd.DataFrame({"z": [1]})),
    "`weights` holds -1.0 in row 1": lambda: declare(weights=[1, -1, 1, 1, 1]),
    "give c the shape (2,), but its values have (3,)": lambda: Problem(
        Sum(c[j] * u[j], (j, 0, 1)), u, {c: ROWS}
    ),
    "b is 2.0 in row 2, but as an index": lambda: Problem(u[b] + Sum(u[j], (j, 0, 1)), u, {b: TARGETS}),
    "row 0, whatever the variables are: log(b) is -inf": lambda: declare(TERM + sp.log(b)),
    "The penalty has a coefficient": lambda: declare(penalty=x[0] / t, parameters={t: 0}),
    "p is -1 in row 1": lambda: Problem(POSITIVE * t, t, {POSITIVE: [1, -1]}),
    "t is not among this problem's data": lambda: declare().replace(data={t: TARGETS}),
    "x has 2 numbers, but there are 3": lambda: declare().value([1, 2]),
}
BAD_MODELS = {
    "uses t without a value": lambda: declare(TERM + t),
    "share the name b": lambda: declare(TERM + sp.Symbol("b", real=True)),
    "b is declared twice": lambda: declare(variables=[x, b]),
    "Text is never evaluated": lambda: declare("x_0**2"),
    "is a 3 × 1 matrix": lambda: declare(x),
    "floor is not supported": lambda: declare(sp.floor(TERM)),
    "with `.doit()`": lambda: declare(sp.Derivative(TERM, x[0])),
    "contains asin(2)": lambda: declare(TERM * sp.asin(2)),
    "contains 1.00e+400": lambda: declare(TERM * 10**400),
    "reversed or empty: x_1 in (1, 0)": lambda: declare(bounds={x[1]: (1, 0)}),
    "The bounds of x must be a pair": lambda: declare(bounds={x: 0}),
    "b is data": lambda: declare(penalty=b * x[0]),
    "`maximize` must be True or False": lambda: declare(maximize="yes"),
    "`constraints[0]` is already False": lambda: declare(constraints=[x[0] == 1]),
    "x_0 > 0, is strict": lambda: declare(constraints=[x[0] > 0]),
    "only continuous problems": lambda: Problem(WHOLE**2, WHOLE),
    "does not follow from its indices": lambda: Problem(u[b], u, parameters={b: 1}),
    "c[j] reaches outside c": lambda: Problem(Sum(c[j] * u[j], (j, 1, 3)), u, {c: ROWS}),
    "free row indices i, j": lambda: Problem(c[i] * u[j] * t, t, {c: TARGETS, u: TARGETS}),
    "c[i] picks a row": lambda: Problem(Sum((c[i] - t) ** 2, (i, 0, 4)), t, {c: TARGETS}),
    "run backwards": lambda: Problem(Sum(t**j, (j, 3, 1)), t),
    "The index or limit oo": lambda: Problem(Sum(t**j, (j, 0, sp.oo)), t),
    "Compute an inverse": lambda: Problem(X.T * M.inv() * X, X, parameters={M: np.eye(3)}),
    "over 100,000 operations": lambda: Problem(Sum(t**j, (j, 0, 10**6)), t),
    "The term has over": lambda: Problem(Sum(sp.sin(t * i * j), (i, 0, j), (j, 0, 10**4)), t),
    "over 100,000,000 operations": lambda: Problem(Sum(t, (j, 0, 10**30)), t),
    "over 5,000 operations": lambda: Problem(sp.Product(t + j, (j, 0, 10**7)), t),
    "over 2,000,000": lambda: Problem(t, t, penalty=Sum((1 + Sum(i * t, (i, 0, 10**5))) ** j, (j, 0, 10**5))),
    "past the limit of 10,000": lambda: Problem(sp.Pow(3 * t, 10**9, evaluate=False), t),
    "nested too deeply": lambda: Problem(nested(400), t),
    "over 1,000,000 symbols": lambda: shom.vector("x", 10**9),
    "1,000,000,000,000 variables": lambda: Problem(0, sp.IndexedBase("v", shape=(10**12,))),
    "derivatives of order 2 are too large": lambda: instance_of(
        Problem(sp.sqrt(Sum(u[j] ** 2, (j, 0, 210))), u)
    ).terms.outer.derivatives(3),
}


@pytest.mark.parametrize("words", [*BAD_DATA, *BAD_MODELS])
def test_refusal(words):
    with pytest.raises(DataError if words in BAD_DATA else ModelError, match=re.escape(words)):
        (BAD_DATA | BAD_MODELS)[words]()


def test_what_is_within_the_limits_works():
    assert Problem(nested(100), t).value([1]) == pytest.approx(reduce(lambda v, _: np.sin(v), range(100), 1))
    discounted = Sum(0.987654321**j * t, (j, 0, 299))
    assert Problem(discounted, t).value([1]) == pytest.approx((1 - 0.987654321**300) / (1 - 0.987654321))


@pytest.mark.parametrize("true", [True, np.float64(0.9) >= 0, sp.Float(0.9) >= 0, POSITIVE >= 0])
def test_a_constraint_that_is_already_true_is_accepted_and_has_no_price(true):
    result = shom.solve(Problem(POSITIVE**2, POSITIVE, constraints=[true, POSITIVE >= 2]))
    assert result.multipliers == [0, pytest.approx(4)]

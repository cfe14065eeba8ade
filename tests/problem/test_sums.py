"""Declaring sums, rows of constraints, indices and labels."""

import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import shom_model as shom
from shom_model.problem.problem import instance_of

t, u, x, y, slope, site = sp.symbols("t u x y slope site")
i, j, k = sp.symbols("i j k", integer=True)
offset, X, cost = sp.IndexedBase("offset"), sp.IndexedBase("X"), sp.IndexedBase("cost")
SPREAD = shom.mean((y - t) ** 2, {y: [1, 2, 6]}, name="spread")
FRAME = pd.DataFrame({"site": ["west", "east", "north"] * 4, "x": np.arange(12.0)})
FRAME["y"] = FRAME.site.map({"east": 1, "north": 5, "west": -2}) + 2 * FRAME.x
LINE = (y - offset[site] - slope * x) ** 2


def by_site(frame=FRAME, **more):
    return shom.Problem(LINE, [offset, slope], frame, **more)


def two_sums():
    return shom.Problem(SPREAD + shom.total(y * t, {y: [1]}), t)


REFUSALS = {
    "spread stands inside mean(": lambda: shom.Problem(shom.mean(x * SPREAD, {x: [1]}), t),
    "spread stands inside each(": lambda: shom.Problem(t, t, constraints=shom.each(x >= SPREAD, {x: [1]})),
    "spread would be a sum inside a sum": lambda: shom.Problem(x * SPREAD, t, {x: [1]}),
    "y is data of spread, with one value a row": lambda: shom.Problem(SPREAD + y, t),
    "y is data of spread and not of mean(": lambda: shom.Problem(SPREAD + shom.mean(x * y * t, {x: [1]}), t),
    "y is data of each(t <= y)": lambda: shom.Problem(
        t, t, constraints=[shom.each(t <= y, {y: [1]}), t >= y]
    ),
    "mean(t, …) has no rows": lambda: shom.mean(t, {}),
    "each(t <= 1, …) has no rows": lambda: shom.each(t <= 1, None),
    "In mean(t*y): The data y has no rows": lambda: shom.Problem(shom.mean(y * t, {y: []}), t),
    "In fit: The data differ in their number of rows: x has 2, y has 1": lambda: shom.Problem(
        shom.total((y - x * t) ** 2, {x: [1, 2], y: [1]}, name="fit"), t
    ),
    "Two sums have the name 'spread'": lambda: shom.Problem(
        SPREAD + shom.mean(y * t, {y: [1]}, name="spread"), t
    ),
    "one `each` inside another": lambda: shom.Problem(
        t, t, constraints=shom.each(shom.each(t <= y, {y: [1]}), {x: [1]})
    ),
    "is strict": lambda: shom.Problem(t, t, constraints=shom.each(t < y, {y: [1]})),
    "Text is never evaluated": lambda: shom.mean("t**2", {y: [1]}),
    "y could belong to spread, total(t*y)": lambda: two_sums().replace(data={y: [2]}),
    "`weights` could belong to": lambda: two_sums().replace(weights=[2]),
    "other is not among this problem's sums": lambda: two_sums().replace(weights={"other": [2]}),
    "k is 3 in row 1, but as an index it must be a whole number from -1 to 1": lambda: shom.Problem(
        sp.IndexedBase("Z", 3)[k + 1], sp.IndexedBase("Z", 3), {k: [0, 3]}
    ),
    "site holds labels, but nan in row 1": lambda: shom.Problem(offset[site], offset, {site: ["a", np.nan]}),
    "Z has 2 entries, but the data index it with 3 labels: east, north, west": lambda: shom.Problem(
        sp.IndexedBase("Z", 2)[site], sp.IndexedBase("Z", 2), FRAME
    ),
    "'south' in row 0, which is none of the labels": lambda: by_site().replace(
        data=FRAME.assign(site="south")
    ),
    "site holds text, so it can be an index, but not": lambda: shom.Problem(
        offset[site] * site, offset, FRAME
    ),
    "X[i + j] has several symbols of the data": lambda: shom.Problem(X[i + j], X, {i: [0], j: [0]}),
    "spread is a sum, not a variable": lambda: shom.Problem(SPREAD, [t, SPREAD]),
    "offset has no entry south": lambda: by_site(bounds={offset[sp.Symbol("south")]: (0, 1)}),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusal(words):
    with pytest.raises(shom.ShomError, match=re.escape(words)):
        REFUSALS[words]()


def test_a_sum_is_a_sympy_expression():
    assert str(2 * SPREAD + 1) == "2*spread + 1"
    problem = shom.Problem(sp.diff(SPREAD, t) + sp.diff(SPREAD, t, 2) + SPREAD.subs(t, 2 * t), t)
    assert problem.value([1]) == pytest.approx(-4 + 2 + 17 / 3)


def test_a_data_symbol_belongs_to_its_own_sum():
    assert two_sums().value([2]) == pytest.approx(17 / 3 + 2)


@pytest.mark.parametrize("kind", [str, object, "category", "string"])
def test_text_labels_index_and_name_the_entries(kind):
    result = shom.solve(by_site(FRAME.astype({"site": kind})))
    assert result.x == pytest.approx([1, 5, -2, 2])
    assert result[offset[sp.Symbol("north")]] == pytest.approx(5)
    assert "[east: 1, north: 5, west: -2]" in repr(result)


def test_labels_come_from_all_the_sums_and_outlast_replace():
    first, second = FRAME[FRAME.site != "east"], FRAME[FRAME.site != "west"]
    problem = shom.Problem(shom.total(LINE, first, name="first") + shom.total(LINE, second), [offset, slope])
    assert list(map(str, problem.variables)) == ["offset[east]", "offset[north]", "offset[west]", "slope"]
    fewer = problem.replace(data={"first": first[first.site == "west"]})
    assert shom.solve(fewer).x == pytest.approx([1, 5, -2, 2])


def test_a_table_with_text_and_categories_of_numbers():
    years = FRAME.assign(site=pd.Categorical(FRAME.site.map({"east": 1999, "north": 2004, "west": 2020})))
    assert "[1999: 1, 2004: 5, 2020: -2]" in repr(shom.solve(by_site(years)))
    table = shom.Table({name: FRAME[name].to_numpy() for name in FRAME})
    assert shom.solve(by_site(table)).x == pytest.approx([1, 5, -2, 2])


def test_each_of_a_matrix_relation_has_a_multiplier_for_each_row_and_entry():
    Z = sp.IndexedBase("Z")
    rows = shom.each(sp.Eq(sp.Matrix([Z[k, 0], Z[k, 1]]), sp.Matrix([y, 2 * y])), {k: range(3), y: [1, 2, 3]})
    result = shom.solve(shom.Problem(sp.Sum(Z[i, j] ** 2, (i, 0, 2), (j, 0, 1)), Z, constraints=rows))
    assert result.multipliers == pytest.approx(2 * np.outer([1, 2, 3], [1, 2]))


@pytest.mark.parametrize("size", [6, 300])
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 5)), min_size=1, max_size=6))
def test_gathered_derivatives_match_those_written_by_hand(size, pairs):
    """Also where two indices meet. With 300 variables the Hessian is sparse."""
    first, second = np.transpose(pairs)
    Z, point, prices = sp.IndexedBase("Z", size), np.cos(np.arange(size)), np.arange(1.0, 7)
    term = sp.sin(Z[2 * i + 1] - 3 * Z[j]) + cost[j] * Z[i] * Z[j]
    terms = instance_of(shom.Problem(term, Z, {i: first, j: second}, parameters={cost: prices})).terms
    (batch,) = terms.everything.batches()
    partials, eye = batch.partials(point, 2), np.eye(size)
    forms, left, right = eye[2 * first + 1] - 3 * eye[second], eye[first], prices[second, None] * eye[second]
    gradient = np.cos(forms @ point) @ forms + (right @ point) @ left + (left @ point) @ right
    hessian = left.T @ right + right.T @ left - forms.T * np.sin(forms @ point) @ forms
    assert batch.gradient(partials) == pytest.approx(gradient / len(pairs))
    assert sparse.issparse(batch.hessian(partials)) == (size == 300)
    np.testing.assert_allclose(
        sparse.csr_array(batch.hessian(partials)).toarray(), hessian / len(pairs), atol=1e-12
    )


def test_taylor_and_lipschitz_speak_of_the_indexed_symbols():
    problem = shom.Problem(sp.cos(X[i] + X[j]), X, {i: [0, 1], j: [1, 1]})
    bar = sp.IndexedBase(sp.Symbol("Xbar", real=True))
    angle, step = bar[i] + bar[j], X[i] + X[j] - bar[i] - bar[j]
    assert sp.expand(shom.taylor(problem, 1) - sp.cos(angle) + sp.sin(angle) * step) == 0
    at = shom.taylor(problem, 1, at=[1, 2]).subs({i: 0, j: 1}).doit()
    assert sp.expand(at - sp.cos(3) + sp.sin(3) * (X[0] + X[1] - 3)) == 0
    bound = shom.lipschitz(problem, 1)
    assert bound.per_term == pytest.approx([2, 4], rel=2e-3)  # the second row is cos 2X[1]
    assert bound.formula is None
    logistic = shom.Problem(sp.log(1 + sp.exp(y * X[i])), X, {i: [0, 1], y: [1, 2]})
    assert shom.lipschitz(logistic, 1).formula == abs(y) ** 2 / 4
    with pytest.raises(shom.BoundError, match=r"X\[i\]"):
        shom.lipschitz(shom.Problem(sp.exp(X[i]), X, {i: [0, 1]}), 1)

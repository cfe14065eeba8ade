"""`result.evaluate` and `result.solution`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import shom_model as shom

a, b, x, y, g, j, shift = sp.symbols("a b x y g j shift")
DATA = {x: [0, 1, 2, 3], y: [1, 3, 5, 7]}


@pytest.fixture(scope="module")
def line():
    """a = 2 and b = 0.5."""
    problem = shom.Problem((y - a * x - b - shift) ** 2, [a, b], DATA, parameters={shift: 0.5})
    return pickle.loads(pickle.dumps(shom.solve(problem)))


def test_a_number_an_array_and_subs(line):
    assert line.evaluate(sp.log(2) / a + shift) == pytest.approx(np.log(2) / 2 + 0.5)
    assert line.evaluate(sp.Matrix([[a, 1], [b, a * b]])) == pytest.approx(np.array([[2, 1], [0.5, 1]]))
    assert line.evaluate(shom.total(a * x, DATA)) == pytest.approx(12)
    assert line.solution == pytest.approx({a: 2, b: 0.5})
    assert [float((a / b).subs(values)) for values in (line, line.solution)] == pytest.approx([4, 4])


@pytest.mark.parametrize("form", [dict, pd.DataFrame, shom.Table])
def test_a_value_for_each_row(line, form):
    rows = form({"x": [10, -1], "y": [0, 0], "other": [1, 2]})
    assert line.evaluate(abs(a * x + b), rows) == pytest.approx([20.5, 1.5])
    assert line.evaluate([a, x**2, a * x], rows) == pytest.approx(np.array([[2, 100, 20], [2, 1, -2]]))


@pytest.mark.parametrize(
    ("expression", "data", "message"),
    [
        (a * x, None, "Give those rows as `data`"),
        (a * g, None, "g without a value"),
        (a * x * y, {x: [1]}, "y without a value"),
        (a * x, [1, 2], "must be a dict"),
        (a * x, {x: [1], a: [2]}, "a is declared twice"),
        ("a + b", None, "never evaluated"),
        (shom.mean(a * x, DATA), DATA, "its own rows"),
    ],
)
def test_refusals(line, expression, data, message):
    with pytest.raises(shom.ShomError, match=message):
        line.evaluate(expression, data)


def test_indexed_and_matrix_variables():
    w, row, M = sp.IndexedBase("w"), sp.IndexedBase("row"), sp.MatrixSymbol("M", 2, 1)
    score = sp.Sum(row[j] * w[j], (j, 0, 1))
    term = (score - y) ** 2 + (M[0, 0] - 3) ** 2 + (M[1, 0] - 4) ** 2
    result = shom.solve(shom.Problem(term, [w, M], {row: np.eye(2), y: [5, 6]}))
    assert result.evaluate(score, {row: [[1, 1], [2, 0]]}) == pytest.approx([11, 10])
    assert [result.evaluate(w[0]), result.evaluate(M.T * M), *result.evaluate(2 * M)] == pytest.approx(
        [5, 25, 6, 8]
    )
    expression = sp.Sum(w[j], (j, 0, 1)) + w[1] + (M.T * M)[0, 0]
    assert float(expression.subs(result.solution).doit()) == pytest.approx(42)


def test_new_rows_keep_the_numbering_of_the_labels():
    level = sp.IndexedBase("level")
    result = shom.solve(shom.Problem((y - level[g]) ** 2, level, {g: ["u", "v", "w"], y: [1, 2, 3]}))
    assert result.evaluate(level[g], {g: ["w", "v"]}) == pytest.approx([3, 2])
    assert float(level["v"].subs(result.solution)) == pytest.approx(2)
    with pytest.raises(shom.DataError, match="'z' in row 1"):
        result.evaluate(level[g], {g: ["u", "z"]})

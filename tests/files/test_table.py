import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from shom_model.errors import DataError
from shom_model.table import Table

MATRIX = np.arange(12.0).reshape(3, 4)


def test_names_forgive_case_and_spaces():
    table = Table({"Dose rate": [1, 2], "group": ["a", "b"]})
    assert table[" dose  RATE "].tolist() == [1.0, 2.0]
    assert table.resolve("DOSE RATE") == "Dose rate"
    assert table["Group"].tolist() == ["a", "b"]
    assert ("GROUP" in table, "dose" in table, 0 in table, len(table)) == (True, False, False, 2)
    with pytest.raises(DataError, match=r"only 'Dose rate', 'group'\. Did you mean 'group'"):
        table["gruop"]


def test_names_that_differ_only_in_case_stay_apart():
    table = Table({"ab": [1], "AB": [2]})
    assert (table["ab"][0], table["AB"][0]) == (1, 2)
    with pytest.raises(DataError, match="could be 'ab' or 'AB'"):
        table["Ab"]


def test_the_target_is_no_feature_and_the_matrix_is_not_copied():
    table = Table({"x": MATRIX, "y": [0, 1, 0]}, target="Y")
    assert table.columns == ("x1", "x2", "x3", "x4", "y")
    assert (table.target, table.features("x2")) == ("y", ("x1", "x3", "x4"))
    assert table.matrix() is MATRIX
    assert np.shares_memory(table.matrix(["x2", "x3"]), MATRIX)
    assert table.matrix(["y", "x1"]).tolist() == [[0, 0], [1, 4], [0, 8]]


@given(st.lists(st.integers(0, 3)), st.sets(st.integers(0, 3)), st.booleans())
def test_any_choice_of_columns_equals_numpy_indexing(chosen, excluded, is_sparse):
    table = Table(sparse.coo_matrix(MATRIX) if is_sparse else MATRIX)
    exclude = [f"x{index + 1}" for index in excluded]
    for names, indices in [([f"x{index + 1}" for index in chosen], chosen), (None, range(4))]:
        kept = [index for index in indices if index not in excluded]
        if names is None and len(excluded) == 4:
            with pytest.raises(DataError, match="left as a feature"):
                table.matrix(exclude=exclude)
            continue
        matrix = table.matrix(names, exclude=exclude)
        assert sparse.issparse(matrix) == (is_sparse and bool(kept))
        assert np.array_equal(sparse.csr_array(matrix).toarray(), MATRIX[:, kept])


def test_a_very_wide_sparse_matrix_needs_no_list_of_names():
    table = Table(sparse.csr_array(([7.0], [10**9], [0, 1]), shape=(1, 2 * 10**9)))
    assert "x2000000000" in table
    assert table.matrix().nnz == 1


def test_a_cube_is_pixels_by_bands():
    cube = np.asfortranarray(np.arange(24).reshape(2, 3, 4))
    table = Table(cube)
    assert table.image_shape == (2, 3)
    assert np.array_equal(table["x2"].reshape(table.image_shape), cube[:, :, 1])


def test_a_data_frame():
    table = Table(pd.DataFrame({"a": [1, 2], "b": ["u", "v"], "c": [True, False]}))
    assert table.matrix(exclude="b").tolist() == [[1, 1], [2, 0]]
    assert table["b"].tolist() == ["u", "v"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": [1, 2], "b": [1]}, "'a' has 2, 'b' has 1"),
        ({}, "no rows"),
        ({"x": MATRIX, "x2": [1, 2, 3]}, "Two columns of the table are called 'x2'"),
        ([[1, 2], [3]], "differ in length"),
        ([[1, 2], [3, np.inf]], "row 2, column 'x2': inf"),
        (sparse.csr_array([[0, 0], [0, np.nan]]), "row 2, column 'x2': the cell is empty"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), "row 2"),
        ({"a": [1j]}, "real and imaginary"),
        ({"a": ["u"]}, "holds 'u'"),
        (pd.DataFrame({"a": ["u", None, "v"]}), "row 2, column 'a': the cell is empty"),
        ({"a": np.array([1, 2, "x"], dtype=object)}, "row 3 of 'a'"),
        (np.zeros((1, 1, 1, 1)), "shape"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(DataError, match=message):
        Table(data).matrix()


def test_choosing_a_target_and_features_leaves_the_table_as_it_was():
    table = Table({"id": ["u", "v"], "x": np.eye(2), "Label": [0, 1], "cost": [3, 4]})
    assert (table.target_name(), table.target_name("COST")) == ("Label", "cost")
    chosen = table.choose(target="cost", exclude=["ID"])
    assert (chosen.target_name(), chosen.features()) == ("cost", ("x1", "x2", "Label"))
    assert chosen.choose(features=["x2", "id", "cost"]).features() == ("id", "x2")
    assert (table.target, table.features()) == (None, table.columns)
    with pytest.raises(DataError, match="Say which column"):
        Table({"y": [1], "label": [2]}).target_name()


PEOPLE = pd.DataFrame(
    {
        "port": ["S", "C", None, "Q", "S", "C", "S"],
        "age": [22, np.nan, 26, 35, np.nan, 54, 2],
        "class": [3, 1, 3, 1, 2, 1, 3],
        "y": ["no", "yes", "yes", "no", "no", "yes", "no"],
    }
)


@pytest.mark.parametrize("frame", [PEOPLE, PEOPLE.convert_dtypes(), PEOPLE.astype({"port": "category"})])
def test_gaps_are_counted_and_their_rows_left_out(frame):
    table = Table(frame)
    assert {name: rows.tolist() for name, rows in table.gaps().items()} == {"port": [2], "age": [1, 4]}
    with pytest.raises(DataError, match=r"gaps in 'port' \(1\) and 'age' \(2\)"):
        table.matrix(exclude="y")
    assert table.complete()["age"].tolist() == [22, 35, 54, 2]
    assert (len(table.complete("port")), len(table.complete("y")), len(table)) == (6, 7, 7)


@settings(max_examples=25)
@given(st.lists(st.text("ab[] é", max_size=3), min_size=2, max_size=40, unique=True), st.randoms())
def test_text_is_coded_as_pandas_codes_it(labels, random):
    column = random.sample(labels * 2, 2 * len(labels))
    table = Table({"g": column, "y": column}).coded()
    expected = pd.get_dummies(column, drop_first=True)
    assert table.features("y") == tuple(f"g[{label}]" for label in expected)
    for matrix in (table.matrix(exclude="y"), table.matrix(table.features("y"))):
        assert np.array_equal(sparse.csr_array(matrix).toarray(), expected)
    assert (table.levels, table["g"].tolist()) == ({"g": tuple(sorted(labels))}, column)


def test_a_baseline_is_named_and_a_label_that_was_left_out_gets_no_column():
    table = Table(PEOPLE, target="y").coded({"port": "S", "class": 3})
    assert table.complete("port").features() == ("port[C]", "port[Q]", "age", "class[1]", "class[2]")
    assert table.complete().features() == ("port[C]", "port[Q]", "age", "class[1]")
    assert table.complete()["class[1]"].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("data", "levels", "message"),
    [
        (
            {"id": list("abcd"), "ticket": list("aabc")},
            {},
            "4 different labels.*identifier.*Nor can 'ticket'",
        ),
        ({"g": ["5%", "7.5%"] * 2}, {}, "numbers with a unit"),
        ({"g": ["$1,200", "$15"] * 2}, {}, "numbers with a unit"),
        ({"g": list("aaaa")}, {}, "the same label"),
        ({"g": list("abab")}, {"g": "c"}, "baseline 'c' does not occur"),
        ({"g": list("abac")}, {"g": ["a", "b"]}, "not seen 'c' in column 'g'"),
        ({"g": list("abab"), "g[b]": [1, 2, 3, 4]}, {}, "share the name"),
    ],
)
def test_what_cannot_be_coded(data, levels, message):
    with pytest.raises(DataError, match=message):
        Table(data).coded(levels).matrix()

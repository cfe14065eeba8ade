import gzip
import pickle

import numpy as np
import openpyxl
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from shared_data import shared_file

from shom_model.errors import DataError
from shom_model.files import read

MATRIX = np.arange(6.0).reshape(3, 2)


def written(folder, content, name="data"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_xlsx_with_a_title_a_margin_and_a_sheet_of_notes(tmp_path):
    rows = [["Title"], [], [None, "a", "b"], [None, 1.234, "2,5"], [], [None, 3, "1.200"]]
    table = read(workbook(tmp_path, notes=[["Measured in March"]], data=rows))
    assert table.columns == ("a", "b")
    assert table.matrix().tolist() == [[1.234, 2.5], [3, 1200]]


@pytest.mark.parametrize("cell", [None, "#DIV/0!", "oops", "=A3*2"])
def test_xlsx_faults_are_located(tmp_path, cell):
    path = workbook(tmp_path, data=[[], ["a", "b"], [1, 2], [3, cell], [5, 6]])
    with pytest.raises(DataError, match="sheet 'data', line 4, column 2"):
        read(path).matrix()


def test_xlsx_with_two_sheets_of_data_needs_a_choice(tmp_path):
    path = workbook(tmp_path, train=[["a"], [1], [2]], test=[["a"], [3], [4]])
    with pytest.raises(DataError, match="select='train'"):
        read(path)
    assert read(path, select="Test")["a"].tolist() == [3, 4]


def test_svmlight_is_sparse_and_has_a_target(tmp_path):
    path = written(tmp_path, "# note\r\n+1 1:0.5 3:2\r\n-1\r\n".encode("utf-16"))
    table = read(path)
    assert (table.target, table["y"].tolist(), table.matrix().format) == ("y", [1, -1], "csr")
    assert table.matrix().toarray().tolist() == [[0.5, 0, 2], [0, 0, 0]]
    assert read(path, index_base=0, width=5).matrix().toarray()[0].tolist() == [0, 0.5, 0, 2, 0]


def test_svmlight_from_zero_with_queries(tmp_path):
    table = read(written(tmp_path, "1 qid:7 0:5\n0 qid:8 1:6\n"))
    assert table.matrix().toarray().tolist() == [[5, 0], [0, 6]]
    assert table["qid"].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("1 1:1 2:x", {}, "line 4, column 3: '2:x'"),
        ("1 1:nan", {}, "line 4, column 2.*not finite"),
        ("1 2:1 2:1", {}, "line 4, column 3.*must rise"),
        ("2:1", {}, "line 4, column 1.*label"),
        ("1 0:1", {"index_base": 1}, "line 4, column 2.*index 0"),
        ("1 9:1", {"width": 5}, "line 4: index 9 needs width=9"),
    ],
)
def test_svmlight_faults_are_located(tmp_path, line, options, message):
    with pytest.raises(DataError, match=message):
        read(written(tmp_path, f"1 1:1\n# note\n\n{line}\n1 2:1\n"), **options)


def test_the_svmlight_format_files():
    table = read(shared_file("svmlight-format/svmlight_classification.txt"))
    assert table["y"].tolist() == [1, 2, 3, 4, 1, 2]
    assert (table["x11"][0], table["x2"][3]) == (-5.2, 1.234567890123456e10)
    table = read(shared_file("svmlight-format/svmlight_multilabel.txt"))
    assert table.matrix(["y0", "y1", "y2"]).tolist() == [[1, 1, 0], [0, 0, 1], [0, 0, 0], [0, 1, 1]]
    assert (table.target, table.matrix().shape) == (None, (4, 20))
    for name, place in [("invalid", "column 1"), ("invalid_order", "column 3")]:
        with pytest.raises(DataError, match=f"line 1, {place}"):
            read(shared_file(f"svmlight-format/svmlight_{name}.txt"))


def test_w1a_keeps_its_empty_rows():
    matrix = read(shared_file("libsvm/w1a.gz")).matrix()
    assert (matrix.shape, (np.diff(matrix.indptr) == 0).sum()) == ((2477, 300), 207)


def test_npy_is_mapped_and_may_be_packed(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    mapped = read(tmp_path / "a.npy").matrix()
    assert isinstance(mapped.base, np.memmap)
    packed = read(written(tmp_path, gzip.compress((tmp_path / "a.npy").read_bytes()))).matrix()
    assert mapped.tolist() == packed.tolist() == MATRIX.tolist()


def test_npy_records_and_sparse_npz(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(1.5, b"u")], dtype=[("a", float), ("b", "S1")]))
    assert read(tmp_path / "a.npy")["b"].tolist() == ["u"]
    sparse.save_npz(tmp_path / "a.npz", sparse.csc_array(MATRIX))
    assert read(tmp_path / "a.npz").matrix().toarray().tolist() == MATRIX.tolist()


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path, arrays: np.savez(path, **arrays)),
        ("a.mat", savemat),
        ("a.mat", lambda path, arrays: savemat(path, arrays, format="4")),
    ],
)
def test_arrays_side_by_side(tmp_path, name, save):
    path = tmp_path / name
    save(path, {"X": MATRIX, "y": np.array([1.0, 0, 1]), "rate": 250.0, "test": np.ones((5, 2))})
    with pytest.raises(DataError, match=r"X \(3 × 2\).*test \(5 × 2\).*select="):
        read(path)
    table = read(path, select=["X", "y", "rate"])
    assert (table.columns, table.target) == (("X1", "X2", "y"), "y")
    assert table.matrix().tolist() == MATRIX.tolist()
    assert "rate" in table.notes[0]


def test_mat_with_a_struct_labels_and_a_sparse_matrix(tmp_path):
    labels = np.array(["no", "yes", "no"], dtype=object)
    savemat(tmp_path / "a.mat", {"run": {"a": sparse.csc_array(MATRIX)}, "y": labels})
    table = read(tmp_path / "a.mat")
    assert (table["run.a2"].tolist(), table["y"].tolist()) == ([1, 3, 5], ["no", "yes", "no"])


def test_a_cube_with_a_map_of_classes(tmp_path):
    cube = np.arange(24).reshape(2, 3, 4)
    savemat(tmp_path / "a.mat", {"cube": cube, "truth": cube[:, :, 0]})
    table = read(tmp_path / "a.mat")
    assert (table.matrix().shape, table.image_shape) == ((6, 4), (2, 3))
    assert np.array_equal(table["truth"], table["cube1"])


def test_salinas():
    path = shared_file("signals/salinas_a.mat")
    table = read(path)
    assert np.array_equal(table.matrix().reshape(*table.image_shape, -1), loadmat(path)["salinasA_corrected"])


def test_no_pickle_is_loaded(tmp_path):
    objects = np.array([{}, {}], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", a=objects)
    written(tmp_path, pickle.dumps(MATRIX), "b.npy")
    for name in ["a.npy", "a.npz", "b.npy"]:
        with pytest.raises(DataError, match="never loaded"):
            read(tmp_path / name)


def test_files_cut_short(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    np.savez(tmp_path / "a.npz", a=MATRIX)
    savemat(tmp_path / "a.mat", {"a": MATRIX})
    for path in [*tmp_path.iterdir(), workbook(tmp_path, data=[[1]])]:
        with pytest.raises(DataError, match="cut short"):
            read(written(tmp_path, path.read_bytes()[:-20]))

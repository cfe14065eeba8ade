"""One table, saved in many ways by the libraries that people save with, gives one fit."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from shared_data import shared_file
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression


def text(change=lambda text: text, encoding="utf-8", **options):
    return lambda f, name: Path(name).write_bytes(change(f.to_csv(index=False, **options)).encode(encoding))


def numbers(frame):
    return frame.assign(cured=(frame.cured == "sí").astype(float))


def arrays(frame):
    return {"X": frame[["dose", "café"]].to_numpy(), "cured": numbers(frame).cured.to_numpy()}


def workbook(frame, name):
    with pd.ExcelWriter(name) as book:
        pd.DataFrame({"about": ["The trial of March"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Results"


def svmlight(zero_based):
    return lambda f, name: dump_svmlight_file(*arrays(f).values(), name, zero_based=zero_based)


NAMED = {
    "pandas.csv": lambda f, name: f.to_csv(name),
    **{f"packed.csv.{end}": lambda f, name: f.to_csv(name, index=False) for end in ("gz", "bz2", "xz")},
    "excel utf-8.csv": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "excel german.csv": text(encoding="cp1252", sep=";", decimal=",", lineterminator="\r\n"),
    "excel unicode.txt": text(encoding="utf-16", sep="\t", decimal=",", lineterminator="\r\n"),
    "excel mac.csv": text(lineterminator="\r"),
    "excel padded.csv": text(lambda text: "Trial,,,,\n,,,,\n" + text.replace("\n", ",,\n") + ",,,,\n" * 3),
    "sheets french.csv": text(decimal=","),
    "thousands.csv": text(float_format="{:,.2f}".format),
    "quoted.csv": text(quoting=csv.QUOTE_ALL),
    "scientific.tsv": text(sep="\t", float_format="%.5E"),
    "typed.csv": text(
        lambda text: "My trial\n\n" + text.upper().replace(",", " , ").replace("\n", " \n\n").strip()
    ),
    "booleans.csv": lambda f, name: f.assign(cured=f.cured == "sí").to_csv(name, index=False),
    "r.csv": lambda f, name: f.rename(index=lambda k: str(k + 1)).to_csv(name, quoting=csv.QUOTE_NONNUMERIC),
    "r.txt": lambda f, name: f.to_csv(name, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "printed.txt": lambda f, name: Path(name).write_text(f.to_string(), "utf-8"),
    "savetxt.txt": lambda f, name: np.savetxt(name, numbers(f), header="dose café cured", encoding="utf-8"),
    "pandas.xlsx": lambda f, name: f.to_excel(name),
    "titled.xlsx": workbook,
    "text cells.xlsx": lambda f, name: f.astype(str).to_excel(name, index=False),
    "records.npy": lambda f, name: np.save(name, numbers(f).to_records(index=False)),
    "arrays.npz": lambda f, name: np.savez_compressed(name, **arrays(f)),
    "arrays.mat": lambda f, name: savemat(name, arrays(f)),
}
WAYS = {
    **{name: (save, "--target Cured") for name, save in NAMED.items()},
    "no header.csv": (text(header=False), "--target x3"),
    "no header german.csv": (text(header=False, sep=";", decimal=","), "--target x3"),
    "matrix.npy": (lambda f, name: np.save(name, numbers(f).to_numpy()), "--target x3"),
    "from zero.svm": (svmlight(True), ""),
    "from one.svm": (svmlight(False), ""),
}


@pytest.mark.parametrize("name", WAYS)
def test_every_way_gives_the_same_fit(shom, frame, name):
    save, flags = WAYS[name]
    save(frame, name)
    run = shom(f"solve logistic --json --solver newton {flags}", name)
    assert run.status == 0, run.err
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(*arrays(frame).values())
    assert run.json["x"] == pytest.approx([*peer.coef_[0], *peer.intercept_], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "words", "status", "said"),
    [
        ("classification", "poisson --exclude x2 --set l2=1", 0, ""),
        ("multilabel", "logistic --target y1", 0, ""),
        ("multilabel", "logistic", 2, "--target"),
        ("invalid", "softmax", 2, "line 1"),
        ("invalid_order", "softmax", 2, "line 1"),
    ],
)
def test_the_svmlight_format_files(shom, name, words, status, said):
    run = shom(f"solve {words}", shared_file(f"svmlight-format/svmlight_{name}.txt"))
    assert run.status == status, run
    assert said in run.err


def test_an_ambiguous_file_names_the_flag_that_settles_it(shom):
    Path("marks.tsv").write_text("x\ty\n1\t1,250\n2\t2,500\n")
    words = "solve curve_fit marks.tsv --set model=a*x --set a=1 --json"
    assert '--decimal ","' in shom(words).err
    assert shom(words, "--decimal", ",").json["x"] == pytest.approx([1.25])
    assert shom(words, "--decimal", ".").json["x"] == pytest.approx([1250])


def test_a_sheet_is_selected(shom):
    with pd.ExcelWriter("two.xlsx") as book:
        for slope in (2, 3):
            pd.DataFrame({"x": [1, 2], "y": [slope, 2 * slope]}).to_excel(book, sheet_name=f"s{slope}")
    words = "solve curve_fit two.xlsx --set model=a*x --set a=1 --json"
    assert "--select 's2'" in shom(words).err
    assert shom(words, "--select", "s3").json["x"] == pytest.approx([3])

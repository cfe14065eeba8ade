import bz2
import contextlib
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shared_data import shared_file

from shom_model.errors import DataError, OptionError
from shom_model.files import body, layout, read

CLEAN = "dose,café,group\n1.5,1200,yes\n-0.25,37,très\n3,4,yes\n"
EXPECTED = {"dose": [1.5, -0.25, 3], "café": [1200, 37, 4], "group": ["yes", "très", "yes"]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def load(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


def contents(table):
    return {name: table[name].tolist() for name in table}


SAVED = {
    **{
        name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in [gzip, bz2, lzma]},
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n \n", ",\n", "\n,,\n"]},
    **{repr(gap): CLEAN.replace(",", gap) for gap in ["\t", ";", "|", " ", "   ", " , ", " \t"]},
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "typographic minus": CLEAN.replace("-", "−"),
    "separate accents": CLEAN.replace("é", "e\u0301").replace("è", "e\u0300"),
    "stray byte": CLEAN.encode().replace("è".encode(), b"\xe8"),
    "title": "Trial 7, March\n\n" + CLEAN,
    "padded title": "Trial,,\nVersion,3,\n" + CLEAN,
    "title of three words": "The first trial\n" + CLEAN.replace(",", " "),
    "units": CLEAN.replace("group\n", "group\n[mg],(1/s),\n"),
    "dashes": CLEAN.replace("group\n", "group\n-,---,\n"),
    "declared separator": "sep=;\n" + GERMAN,
    "comments": '# 5" pipe\n' + CLEAN.replace("très\n", "très\n# later\n"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "single quotes": re.sub(r"[^,\n]+", r"'\g<0>'", CLEAN),
    "single quotes and spaces": re.sub(r"[^\W\d]+", r"'\g<0>'", CLEAN).replace(",", " "),
    "code fence": f"```csv\n{CLEAN}```",
}


@pytest.mark.parametrize("way", SAVED)
def test_one_table_saved_in_many_ways(load, way):
    assert contents(load(SAVED[way])) == EXPECTED


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,2\n3,4\n", {}, {"x1": [1, 3], "x2": [2, 4]}),
        ("1.5,a\n2,b\n", {}, {"x1": [1.5, 2], "x2": ["a", "b"]}),
        ("a\tb\tc\n1,5\tu\t2,5\n", {}, {"a": [1.5], "b": ["u"], "c": [2.5]}),
        ("a,b\n1.5,u;1\n", {}, {"a": [1.5], "b": ["u;1"]}),
        ("% note\n1 2\n", {}, {"x1": [1], "x2": [2]}),
        ("a;b\n1,234;2\n", {}, {"a": [1.234], "b": [2]}),
        ("a;b\n1.234;2\n", {"decimal": ","}, {"a": [1234], "b": [2]}),
        ("a\n1,5\n2,25\n", {"decimal": ","}, {"a": [1.5, 2.25]}),
        ("a,b\nm,s\n1,2\n", {"header": 1}, {"a": [1], "b": [2]}),
        ("a,b\nm,s\n1,2\n", {"header": 2}, {"m": [1], "s": [2]}),
        ("0,1\n0.5,1.5\n", {"header": 0}, {"x1": [0, 0.5], "x2": [1, 1.5]}),
        ("0,1,2\n0.5,1.5,1\n", {}, {"0": [0.5], "1": [1.5], "2": [1]}),
        ("dose rate  y\n1 2\n", {}, {"dose rate": [1], "y": [2]}),
        ("a,b\nTRUE,2024_01\nFALSE,2024_02\n", {}, {"a": [1, 0], "b": ["2024_01", "2024_02"]}),
        ("id time\n1 12:30\n2 13:45\n", {}, {"id": [1, 2], "time": ["12:30", "13:45"]}),
        ("3\t09:15\n4\t10:30\n", {}, {"x1": [3, 4], "x2": ["09:15", "10:30"]}),
        (
            "3 19:15 20:10\n4 10:30 11:45\n",
            {},
            {"x1": [3, 4], "x2": ["19:15", "10:30"], "x3": ["20:10", "11:45"]},
        ),
        ("t,n\n19:30,21\n20:30,22\n", {}, {"t": ["19:30", "20:30"], "n": [21, 22]}),
        ("score,n\n2:1,21\n3:0,22\n", {}, {"score": ["2:1", "3:0"], "n": [21, 22]}),
        ("a,t\n1,2024-03-01 09:00\n", {}, {"a": [1], "t": ["2024-03-01 09:00"]}),
        ("1 1:15 2:30\n0 1:45 2:10\n", {}, {"y": [1, 0], "x1": [15, 45], "x2": [30, 10]}),
        ("'a, b',c\n1,'90s\n", {}, {"a, b": [1], "c": ["'90s"]}),
        ("a§b\n1§u\n", {"delimiter": "§"}, {"a": [1], "b": ["u"]}),
        ("цена,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, {"цена": [1], "b": [2]}),
    ],
)
def test_layouts_and_options(load, text, options, expected):
    assert contents(load(text, **options)) == expected


@pytest.mark.parametrize(
    "text", [",a,b\n0,5,6\n1,7,8\n", "rownames,a,b\nu,5,6\nv,7,8\n", '"a" "b"\n"1" 5 6\n"2" 7 8\n']
)
def test_the_row_names_of_pandas_and_r_are_no_feature(load, text):
    table = load(text)
    assert table.matrix().tolist() == [[5, 6], [7, 8]]
    assert "row names" in table.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\na,b\n1,2\n\n3,\n", r"line 6, column 2 \('b'\): the cell is empty"),
        ('a,b\n"u\nv",2\nw,oops\nw,3\n', "line 2, column 1"),
        ("a,b\n1,2\n3,oops\n5,6\n", r"line 3, column 2 \('b'\): 'oops' is not a finite number"),
        ("a,b\noops,2\n3,4\n5,6\n", "line 2, column 1"),
        ("a,b\n1,\na,b\n3,4\n5,6\n", "line 3, column 1"),
        ("a,b\n#N/A,2\n3,4\n", "line 2, column 1.*missing"),
        ("a,b\n1,nan\n3,4\n", "line 2, column 2.*missing"),
        ("a,b\n1,2\n3,1e999\n", "line 3, column 2"),
        ('a\n1\n""\n2\n', "line 3, column 1"),
        ("a\tb\n1\t2\n\t3\n4\t5\n", "line 3, column 1.*empty"),
        ("a b\n1 2\n3\n4 5\n", "line 3, column 2: expected 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3, column 3: expected 2 cells"),
        ("a,b\n1,5,2,5\n", "line 1 has 2 cells, but line 2 has 4"),
        ("a;b\n1.234;2\n", "line 2, column 1.*could be 1.234 or 1234"),
        ("a\tb\n1,234\t2\n", "could be 1234 or 1.234"),
        ("a;b\n1.5;2\n2,5;3\n", "line 3, column 1.*decimal mark"),
        ("a\n1,5\n2,25\n", "line 2, column 1.*one number or two"),
        ("1,05\n2,25\n", "one number or two"),
        ("a,b\nm,s\n1,2\n", "header=2.*header=1"),
        ("a,b,c\nm,,\n1,2,3\n", "header=2.*header=1"),
        ("name,2020,2021\nu,5,7\n", "names or data"),
        ("0,1,2,3\n1,0,0,1\n", "names or data"),
        ("a,a\n1,2\n", "columns 1 and 2 are both called 'a'"),
        ('a,b\n1,"u\n2,v\n', "line 2: a quote is never closed"),
        ("a,b\nu,1\nv,2\nTotal,3\n", "line 4, column 1.*summary"),
        ("a,b\n1,2\x003\n", "line 2.*zero byte"),
        ("цена,b\n1,2\n".encode("cp1251"), "line 1, character 1.*encoding="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_faults_are_located(load, text, message):
    with pytest.raises(DataError, match=message):
        load(text).matrix()


def test_a_fault_matters_only_in_a_column_that_is_used(load):
    table = load('a,b,c\n1,"u\nv",2\n3,w,\n')
    assert table.matrix(["a"]).tolist() == [[1], [3]]
    with pytest.raises(DataError, match="line 4, column 3"):
        table["c"]
    with pytest.raises(DataError, match="line 2, column 2"):
        table.numbers("b")


def test_what_is_skipped_is_noted(load):
    assert load("Title\n" + CLEAN).notes == ("Skipped line 1 above the data.",)


@pytest.mark.parametrize("options", [{"decimal": ";"}, {"header": -1}, {"select": "a"}, {"encoding": "none"}])
def test_bad_options(load, options):
    with pytest.raises(OptionError):
        load(CLEAN, **options)


@pytest.mark.parametrize("gap", ["", "NA", " n/a ", "#DIV/0!", "?", "-", "None"])
def test_every_sign_of_a_missing_number_is_a_gap(load, gap):
    assert load(f"a,b\n1,2\n{gap},3\n4,5\n").complete().matrix().tolist() == [[1, 2], [4, 5]]


def test_labels_that_may_be_slips_are_noted(load):
    first, second = load("x,y\n1,a\n2,?\n3,-\n4,A\n").notes
    assert "'-' and '?'" in first
    assert "'A' and 'a'" in second
    assert "'u' and 'ｕ.'" in load("x,y\n1,u\n2,ｕ.\n").notes[0]
    assert not load("x,y\n1,+\n2,-\n").notes
    assert "delimiter" in load("1 2:1\n0 3:2\n").notes[0]


@pytest.fixture
def short_sample(monkeypatch):
    """Makes a small file as hard as a large one: most of it lies beyond the sample, in many stretches."""
    monkeypatch.setattr(layout, "SAMPLE_ROWS", 12)
    monkeypatch.setattr(body, "_STRETCH", 20)


@pytest.mark.parametrize(
    ("line", "outcome"),
    [
        ("# a comment, with, many, commas", None),
        (",,", None),
        ("  ", None),
        ('5,"u,\nv",6', [5, 6]),
        ('5,3" nail,6,,', [5, 6]),
        ('"1,234.5",u,−6', [1234.5, -6]),
        ('5, "u,v", 6', [5, 6]),
        ("5,u", "line 32, column 3: expected 3 cells"),
        ("5,u,6,7", "line 32, column 4: expected 3 cells"),
        ("5,u,", r"line 32, column 3 \('c'\): the cell is empty"),
        ("True,u,6", "line 32, column 1.*not a finite"),
        ("5,u,inf", "line 32, column 3.*not a finite"),
        ('"5,5",u,6', "line 32, column 1.*decimal mark"),
        ('5,"u,6', "line 32: a quote is never closed"),
    ],
)
def test_an_odd_line_deep_in_a_file(load, short_sample, line, outcome):
    text = "a,b,c\n" + "1.5,u,2\n" * 30 + line + "\n" + "3,v,4\n" * 30
    if isinstance(outcome, str):
        with pytest.raises(DataError, match=outcome):
            load(text).matrix(exclude="b")
    else:
        expected = [[1.5, 2]] * 30 + [outcome] * bool(outcome) + [[3, 4]] * 30
        assert load(text).matrix(exclude="b").tolist() == expected
        with pytest.raises(DataError, match=f"line {63 + line.count(chr(10))}, column 1"):
            load(text + "oops,v,4\n").numbers("a")


def test_a_decimal_comma_deep_in_a_file_settles_the_points_before_it(load, short_sample):
    table = load("a\tb\n" + "1.200\t1\n" * 30 + "3\t2,5\n")
    assert table.matrix()[-2:].tolist() == [[1200, 1], [3, 2.5]]


def test_a_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"Cannot open .*absent\.csv"):
        read(tmp_path / "absent.csv")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    st.booleans(),
)
def test_what_pandas_writes_comes_back_exactly(load, rows, marks, header):
    frame = pd.DataFrame([(0.5, 0.25), *rows], columns=["a", "b"])
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=False)
    assert np.array_equal(load(text).matrix(), frame.to_numpy())


PIECES = [*',,;\t  \n\n\n"#%.-:', "1", "0", "25", "a", "b", "NA", "(m)", "é", "\0"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=25), st.sampled_from([None, None, 0, 1, 2]))
def test_no_text_gives_anything_but_a_table_or_a_clear_error(load, pieces, header):
    with contextlib.suppress(DataError, OptionError):
        assert np.isfinite(sum(load("".join(pieces), header=header).matrix().sum(axis=0)))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tables/engel.csv", {"delimiter": ",", "skiprows": 1}),
        ("signals/foetal_ecg.dat.gz", {}),
        ("madelon/madelon_train.labels", {"ndmin": 2}),
        *[(f"nist/{name}.dat", {"skiprows": 60}) for name in ["Misra1a", "BoxBOD", "DanWood", "Hahn1"]],
    ],
)
def test_public_files(name, options):
    path = shared_file(name)
    assert np.array_equal(read(path).matrix(), np.loadtxt(path, **options))

import gzip

import numpy as np
import pandas as pd
import pytest

from flowgp.config.data import Reading
from flowgp.data.reader import limits
from flowgp.data.reader.table import read_table
from flowgp.errors import FlowGPError, FlowGPWarning

HEADER = "t °C,solvent,y\n"
ROWS = "-1.5,éther,1200.25\n2.25,water,3\n,water,0.5\n4,éther,12000\n"
CLEAN = HEADER + ROWS
EXPECTED = pd.DataFrame(
    {
        "t °C": [-1.5, 2.25, np.nan, 4],
        "solvent": pd.Categorical(["éther", "water", "water", "éther"]),
        "y": [1200.25, 3, 0.5, 12000],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace("t °C", '"t °C"').replace("\n,", "\nNA,").replace(",", "   ")
SPACED_ROWS = SPACED.splitlines(keepends=True)


def numbered(first):
    return first + HEADER + "".join(f'"{i}",{row}\n' for i, row in enumerate(ROWS.splitlines()))


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16")},
    "cp1252": CLEAN.encode("cp1252"),
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": SPACED,
    "aligning tabs": SPACED.replace("   ", "\t").replace("\nNA", "\nNA\t"),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "numpy header": "# " + SPACED + "# the end of it\n",
    "write.table": SPACED_ROWS[0] + "".join(f'"{i}" {r}' for i, r in enumerate(SPACED_ROWS[1:])),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200,", "1.200,").replace("12000", "12.000"),
    "thousands spaces": GERMAN.replace("1200,", "1\u202f200,").replace("12000", "12 000"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"').replace("12000", '"12,000"'),
    "thousands apostrophes": CLEAN.replace("12000", "12'000"),
    "typographic minus": CLEAN.replace("-", "−"),
    "accounts": CLEAN.replace("-1.5", "(1.5)").replace(",3", ",$3"),
    "separator line": "sep=;\n" + GERMAN,
    "padding": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": HEADER + ROWS.replace("\n", ",\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "title": "Results of March, 2024\n\n" + CLEAN,
    "padded title": "Results;;\n;;\n" + GERMAN,
    "title as wide as the table": "Results, March, lab B\n\n" + CLEAN,
    "title with as many words": "Results of March\n" + CLEAN.replace(",", "\t"),
    "export details": "Operator:,Kim\nRows:,4\n" + CLEAN,
    "group names": "Inputs,,Output\n" + CLEAN,
    "units": HEADER + "K,,mg/L\n" + ROWS,
    "rule": HEADER + "---,---,---\n" + ROWS,
    "footer": CLEAN + "Total,,13203.75\n\nMeasured by Kim,,\n",
    "pandas index": numbered(","),
    "pandas index saved twice": numbered("Unnamed: 0,"),
    "R index": numbered('"",'),
    "R index without a name": numbered(""),
    **{
        f"missing as {mark}": CLEAN.replace("\n,", f"\n{mark},")
        for mark in ("NA", "n/a", "NaN", "NULL", "None", "#N/A", "#DIV/0!", "-", "?", ".")
    },
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_as_people_save_it_equals_the_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


REFUSED = [
    ("", "is empty"),
    (" \n,,\n", "is empty"),
    ("a,y\n", "no rows"),
    ("a,a,y\n1,2,3\n", "repeated names: 'a'"),
    ("a,y\n1,2\n3,4\na,y\n5,6\n", "repeated on line 4"),
    ("a,y\n1,2\noops,3\n4,5\n", r"'oops' on line 3.*data.missing=WORD \(--missing WORD\)"),
    ("a,y\n1,2\n\x1d,3\n4,5\n", "'' on line 3"),
    ("a,y\noops,2\n3,3\n4,5\n", "'oops' on line 2"),
    ("a,y\n" + "<LOD,1\n" * 9 + "0.1,2\n0.2,3\n0.3,4\n", "9 other values"),
    ("a,y\n1,2\n-Inf,3\n", "infinite value, first on line 3"),
    ("a,y\n1,2\n1e999,3\n", "infinite"),
    ("a;y\n1,234;2\n5,678;3\n", r"'1,234' \(line 2.*data.decimal=comma \(--decimal comma\)"),
    ("a;y\n1.234;2\n5.678;3\n", "decimals or thousands"),
    ("a;y\n1,5;2\n2.5;3\n", "two decimal marks"),
    ('a,y\n1.234,2\n"2,5",3\n', "two decimal marks"),
    ("a,y\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
    ("a,y\n1,2,5\n2,4,5\n", "Line 2 has 3 cells"),
    ("a b y\n1 2 3\n4 5\n6 7 8\n9 1 2\n", "Line 3 has 2 cells"),
    ('a,b,y\n1,x,2\n2,"x,3\n3,x,4\n', "quote .* on line 3"),
    ('a,b,y\n1,x,2\n2,",3\n3,",4\n5,x,6\n', "quote .* on line 3"),
    ("1.5,2\n3,4\n5,6\n", "data.header_row=0"),
    (gzip.compress(CLEAN.encode())[:-9], "damaged"),
    (b"PK\x03\x04 and no more", "damaged workbook"),
    (b"PAR1\x15 and no more", "damaged"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted Excel"),
    (bytes(range(128)), "not a table"),
    (CLEAN.encode("utf-16-be"), "UTF-16.*data.encoding=NAME"),
    (CLEAN.encode("utf-32"), "UTF-32.*data.encoding=NAME"),
    (CLEAN.encode("utf-16")[:-1], "not utf-16-le on line 5"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_faulty_or_ambiguous_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(FlowGPError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a;y\n1,234;2\n", {"decimal": "comma"}, [1.234]),
        ("a;y\n1,234;2\n", {"decimal": "point"}, [1234]),
        ("a;y\n1.234;2,5\n", {}, [1234]),
        ("a,y\n1.234,2\n", {}, [1.234]),
        ("a\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("a,y\n1,5\n2,25\n", {}, [1, 2]),
        ('a\n1\n""\n\n2\n', {}, [1, np.nan, 2]),
        ("a,y\n50%,1\n12.5 %,2\n", {}, [0.5, 0.125]),
        ("a,y\nND,1\n-999.0,2\n3,3\n", {"missing": ["ND", -999]}, [np.nan, np.nan, 3]),
        ("a,y\ninf,1\n2,2\n", {"missing": "inf"}, [np.nan, 2]),
        ("a,y\n01,1\n2,2\n", {"categorical": "A"}, ["01", "2"]),
        ("a,y\nTRUE,1\nfalse,2\nTrue,3\n", {}, ["True", "False", "True"]),
        ("a,y\nNa,1\nnone,2\nNA,3\n-,4\n", {}, ["Na", "none", np.nan, np.nan]),
        ("a,y\n+,1\n-,2\n", {}, ["+", "-"]),
        ('a,y\n"two\nlines" ,1\n"x, ""y""",2\n', {}, ["two\nlines", 'x, "y"']),
        ("a,y\nx;z,1\nz;x,2\n", {}, ["x;z", "z;x"]),
        ("a,y\nmean,1\nx,2\nx,3\nmean,4\n", {}, ["mean", "x", "x", "mean"]),
        ("b,c\na,y\n1,2\n", {"header_row": 2}, [1]),
        ("a,b,b\n1,oops,2\n", {"drop": "b"}, [1]),
        ("a;b,c\n1;2,3\n", {"separator": "semicolon"}, [1]),
        ("Spectra\na,400,402,404\n1,2,3,4\n5,6,7,8\n", {}, [1, 5]),
        ("a,y\nżółć,1\n".encode("cp1250"), {"encoding": "cp1250"}, ["żółć"]),
        ("a,y\né,1\n".encode("utf-32"), {"encoding": "utf-32"}, ["é"]),
        ("a,y\nХолодная вода,1\n".encode("cp1251"), {}, ["Холодная вода"]),
    ],
)
def test_cells_take_the_meaning_that_the_file_or_an_option_gives(read, content, options, values):
    assert read(content, **options)["a"].tolist() == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        (SAVED["cp1252"], "read as cp1252.*--encoding", 4),
        (SAVED["title"], "line 3 as the header", 4),
        (SAVED["units"], "line 2, which looks like units", 4),
        (SAVED["footer"], "1 line of notes below the table, from line 8", 4),
        (SAVED["pandas index"], "unnamed first column", 4),
        ("a,b,y\n1,2,3\n4,5\n6,7,8\n", "fewer cells than the header, first line 3", 3),
        ("a,,y\n1,2,3\n4,5,6\n", "'column 2'", 2),
        ("a\ty\n1.234\t5\n", "read as decimal", 1),
        ("a,y\n" + "1,2\n2,3\n" * 3 + "9,15\n", "summaries, first on line 8", 6),
    ],
)
def test_the_user_is_told_of_every_guess(read, content, message, rows):
    with pytest.warns(FlowGPWarning, match=message):
        assert len(read(content)) == rows


def test_columns_without_a_header_are_numbered(read):
    assert read("1,2\n3,4\n", header_row=0).to_dict("list") == {"x1": [1, 3], "x2": [2, 4]}
    assert read(",0,1\n0,0.5,2\n1,3,4\n").to_dict("list") == {"0": [0.5, 3], "1": [2, 4]}


def test_the_target_is_found_in_any_case_unless_that_is_ambiguous(write):
    path = write("Yield,pH,PH\n1,2,3\n")
    assert read_table(path, Reading(), " yield").target == "Yield"
    assert read_table(path, Reading(), "PH").target == "PH"
    with pytest.raises(FlowGPError, match="could be any of 'PH', 'pH'"):
        read_table(path, Reading(), "ph")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "solvnet"}, "no column 'solvnet'.*nearest columns: 'solvent'"),
        ({"target": ["y", "y"]}, "names a column twice"),
        ({"target": "y", "drop": "Y"}, "both data.target and data.drop"),
        ({"drop": "z"}, "no column 'z' for data.drop"),
        ({"encoding": "klingon"}, "unknown encoding: klingon"),
        ({"encoding": "ascii"}, "not ascii on line 1"),
        ({"header_row": 9}, "empty line"),
        ({"decimal": "comma"}, "'-1.5' on line 2.*data.decimal=point"),
    ],
)
def test_a_wrong_option_is_named(read, arguments, message):
    with pytest.raises(FlowGPError, match=message):
        read(CLEAN, **arguments)


def test_a_path_that_is_no_file_is_named(tmp_path):
    for path, message in ((tmp_path / "absent.csv", "No such file"), (tmp_path, "directory")):
        with pytest.raises(FlowGPError, match=f"{path.name}: .*{message}"):
            read_table(path, Reading())


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_BYTES", "a,y\n" + "1,2\n" * 100),
        ("MAX_BYTES", gzip.compress(b"a,y\n" + b"1,2\n" * 100)),
        ("MAX_ROWS", "a\n" + "1\n" * 200),
        ("MAX_COLUMNS", "a," * 200 + "y\n" + "1," * 200 + "2\n"),
        ("MAX_CELLS", "a," * 20 + "y\n" + "1,2\n" * 20),
    ],
    ids=["file", "gzip", "rows", "columns", "short rows"],
)
def test_a_table_past_a_limit_is_refused(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(FlowGPError, match="the limit is 100 "):
        read(content)

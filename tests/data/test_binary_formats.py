import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flowgp.data.reader import limits
from flowgp.errors import FlowGPError, FlowGPWarning

FRAME = pd.DataFrame(
    {
        "x": [1.234, np.nan, 2.5e-9],
        "n": pd.array([1, None, 3], "Int64"),
        "colour": ["red", " blue", None],
        "stirred": [True, False, True],
    }
)
TABLE = [["a", "y"], [1.234, 2], [3, 4]]


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("save", [pd.DataFrame.to_excel, pd.DataFrame.to_parquet])
def test_workbooks_and_parquet_read_as_csv_does(read, save, index):
    save(FRAME, file := io.BytesIO(), index=index)
    pd.testing.assert_frame_equal(read(file.getvalue()), read(FRAME.to_csv(index=False)))


def test_a_table_is_found_anywhere_on_its_sheet(read):
    rows = [["Results"], [], *([None, None, *row] for row in TABLE), [], [None, None, "By Kim"]]
    assert read(workbook(data=rows)).to_dict("list") == {"a": [1.234, 3], "y": [2, 4]}


def test_the_sheet_is_the_first_with_numbers_or_the_one_asked_for(read):
    content = workbook(Notes=[["Read me"]], First=TABLE, Second=[["b"], [5]])
    with pytest.warns(FlowGPWarning, match="sheet 'First', not 'Notes', 'Second'.*--sheet"):
        assert list(read(content)) == ["a", "y"]
    assert list(read(content, sheet="second")) == list(read(content, sheet=3)) == ["b"]
    with pytest.raises(FlowGPError, match="sheets are 'Notes', 'First', 'Second'"):
        read(content, sheet="Third")


def test_the_decimal_option_leaves_stored_numbers_alone(read):
    content = workbook(data=[*TABLE, ["1.000,5", 6]])
    assert read(content, decimal="comma")["a"].tolist() == [1.234, 3, 1000.5]
    assert read(FRAME.to_parquet(), decimal="comma")["x"][0] == 1.234


def test_a_date_among_numbers_is_refused_by_its_row(read):
    with pytest.raises(FlowGPError, match=r"'2024-03-01.*' on row 4"):
        read(workbook(data=[*TABLE, [datetime.date(2024, 3, 1), 5]]))


def test_parquet_keeps_declared_categories_and_survives_odd_types(read):
    odd = {"lists": [[1], [2]], "bytes": [b"\xff", b"a"], "when": pd.date_range("2024", periods=2)}
    table = read(pd.DataFrame({"code": pd.Categorical(["01", "02"]), **odd}).to_parquet())
    assert table["code"].tolist() == ["01", "02"]
    assert table.nunique().tolist() == [2, 2, 2, 2]


def test_limits_apply_to_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000)
    long = "x" * 1000
    for content in (workbook(a=[[long]] * 100), pd.DataFrame({"a": [long] * 100}).to_parquet()):
        assert len(content) < limits.MAX_BYTES
        with pytest.raises(FlowGPError, match="too large"):
            read(content)


def sheet(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(file := io.BytesIO())
    return file.getvalue()


PLOTS = [["site", "x", "y"], ["a", 5, 1.5], ["a", 5, 2.5], ["b", 7, 0.5], ["b", 9, 4], ["b", 2, 8]]


@pytest.mark.parametrize(
    "content",
    [
        sheet(PLOTS, "A2:A3", "A4:A6", "B2:B3"),
        sheet([*PLOTS], "A2:A3", "A4:A90"),
        sheet([["Results"], *PLOTS, [], ["By Kim"]], "A1:C1", "A3:A4", "A9:C9"),
        sheet([PLOTS[0], *PLOTS], "A1:A2", "B1:B2", "C1:C2"),
        sheet([["site", "Measured", None], [None, "x", "y"], *PLOTS[1:]], "A1:A2", "B1:C1"),
    ],
    ids=["labels and numbers", "past the end", "title", "tall header", "header of two rows"],
)
def test_merged_cells_hold_their_value_for_each_row(read, content):
    pd.testing.assert_frame_equal(read(content), read(sheet(PLOTS)))


def saved_as(content, value):
    """The workbook with this XML in place of each formula's absent value."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"><f>([^<]*)</f><v ?(/>|></v>)", value, old.read(name)))
    return file.getvalue()


def test_formulas_without_saved_values_are_refused_as_that(read):
    content = sheet([["x", "twice", "y"], *([k, f"=2*A{k + 1}", k % 3] for k in range(1, 7))])
    for unsaved in (content, saved_as(content, rb"><f>\1</f><v>0</v>")):
        with pytest.raises(FlowGPError, match=r"'twice' has formulas without saved values.* row 2"):
            read(unsaved)
        assert list(read(unsaved, drop="twice")) == ["x", "y"]
    assert read(saved_as(content, rb"><f>\1</f><v>4</v>"))["twice"].tolist() == [4] * 6
    assert read(saved_as(content, rb' t="str"><f>\1</f><v></v>'))["twice"].isna().all()

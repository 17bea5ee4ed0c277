"""A model reads new rows as it read its training rows."""

import io
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from flowgp import FlowGPRegressor, load
from flowgp.cli.main import main
from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading
from flowgp.data.conventions import Conventions
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, FlowGPWarning

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "plot": np.arange(30) // 3,
        "dose": [-999, *RNG.normal(size=29).round(2)],
        "kind": ["żółć", "b", "ND"] * 10,
        "day": pd.date_range("2024-01-01", periods=30).strftime("%d/%m/%Y"),
        "took": [f"1:{minutes:02}:00" for minutes in RNG.permutation(30)],
    }
).assign(y=lambda table: table["dose"].clip(-3) + RNG.normal(size=30))
NEW = pd.DataFrame(
    {"dose": [-999, 0.5], "kind": ["żółć", "ND"], "day": "02/01/2024", "took": "70 min"}
)
MEANT = pd.DataFrame(
    {
        "dose": [np.nan, 0.5],
        "kind": ["żółć", None],
        "day": pd.Timestamp("2024-01-02"),
        "took": pd.Timedelta(minutes=70),
    }
)
SAVED = {"index": False, "sep": ";", "decimal": ",", "encoding": "cp1250"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    TABLE.to_csv(folder / "table.csv", **SAVED)
    keys = "target=y missing=[-999,ND] dates=day groups=plot separator=semicolon decimal=comma"
    data = [f"data.{key}" for key in [*keys.split(), "encoding=cp1250", f"path={folder}/table.csv"]]
    others = ["train.steps=20", "tracking.enabled=false", f"output_dir={folder}/out"]
    assert main(["data=table", *data, *others]) == 0
    return folder / "out/model.flowgp"


@pytest.mark.parametrize("saved", [SAVED, {"index": False}, {"encoding": "utf-16", "sep": "\t"}])
def test_the_command_keeps_the_values_meaning_in_any_kind_of_file(cli, path, saved):
    NEW.to_csv("new.csv", **saved)
    ran = cli("predict", path, "new.csv")
    expected = load(path).predict_table(MEANT).assign(line=[2, 3])
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(ran.out)), expected)


def test_each_row_has_its_line_and_its_identifiers(cli, path):
    keys = {"sample_id": ["007", "008"], "state": ["ND", "SD"], "mean": ["=low", "average"]}
    rows = NEW.assign(**keys, lab="A", weight=[1.5, 2.5])
    Path("new.csv").write_text("New rows\n" + rows.to_csv(index=False).replace("\n0.5", "\n\n0.5"))
    found = pd.read_csv(io.StringIO(cli("predict", path, "new.csv").out), dtype=str)
    expected = {"line": ["3", "5"], **keys, "mean (input)": ["'=low", "average"]}
    del expected["mean"]
    assert found.iloc[:, 4:].to_dict("list") == expected


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--output", "/dev/full"]])
def test_a_full_disk_gives_a_message(path, tmp_path, flags):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    command = [sys.executable, "-m", "flowgp", "predict", path, tmp_path / "new.csv", *flags]
    with Path("/dev/full").open("w") as full:
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert ran.returncode == 1 and "Traceback" not in ran.stderr
    assert ran.stderr.endswith("Error: Cannot write the output: No space left on device.\n")


def test_the_training_files_encoding_serves_rows_too_few_to_show_theirs(cli):
    table = pd.DataFrame({"a": ["да", "нет", "не знаю", "возможно"] * 3, "y": range(12)})
    table.to_csv("table.csv", index=False, encoding="cp1251")
    keys = "data=table data.path=table.csv data.target=y train.steps=2 tracking.enabled=false"
    assert cli(*keys.split(), "output_dir=out").code == 0
    table[:1].to_csv("new.csv", index=False, encoding="cp1251")
    found = pd.read_csv(io.StringIO(cli("predict", "out/model.flowgp", "new.csv").out))
    assert found["mean"][0] == pytest.approx(load("out/model.flowgp").predict(table[:1])[0])


def test_flags_override_the_stored_options(cli, path):
    NEW.to_csv("new.csv", index=False)
    with pytest.warns(FlowGPWarning) as told:
        ran = cli("predict", path, "new.csv", "--missing=ND", "--date-order=mdy", "--drop=dose")
        warnings.warn(ran.err, FlowGPWarning, stacklevel=1)
    notes = str([str(note.message) for note in told])
    assert all(text in notes for text in ("replaces the model", "Far outside", "no flag can"))
    model = load(path)
    expected = model.predict(MEANT.assign(dose=[-998, 0.5], day=pd.Timestamp("2024-02-01")))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(ran.out))["mean"], expected)


def test_python_and_mlflow_keep_them_too(path, tmp_path):
    import mlflow.pyfunc

    from flowgp.tracking import pyfunc

    model = load(path)
    assert model.preprocessor_.names == list(NEW)
    expected = model.predict_table(MEANT)
    pyfunc.save(path, tmp_path / "logged")
    logged = mlflow.pyfunc.load_model(str(tmp_path / "logged"))
    for rows in (NEW, NEW.astype(str), MEANT):
        pd.testing.assert_frame_equal(model.predict_table(rows), expected)
        pd.testing.assert_frame_equal(logged.predict(rows), expected)
    with pytest.raises(FlowGPError, match="y is missing in 1 row"):
        model.log_predictive_density(NEW, [-999, 1])
    with warnings.catch_warnings(action="error", category=FlowGPWarning):
        model.plot_effect(["day", "took"])
    refitted = clone(model).fit(TABLE[list(NEW)], TABLE["y"])
    np.testing.assert_array_equal(refitted.predict(NEW), refitted.predict(MEANT))


def test_the_estimator_takes_marks_for_arrays_and_the_target():
    x, y = RNG.normal(size=(12, 2)).astype(np.float32), RNG.normal(size=12)
    x[1, 0] = y[0] = -99.9
    marked = FlowGPRegressor(steps=2, options={"data.missing": -99.9}).fit(x, y)
    blank = np.where(x < -99, np.nan, x)
    expected = FlowGPRegressor(steps=2).fit(blank[1:], y[1:]).predict(blank)
    np.testing.assert_array_equal(marked.predict(x), expected)
    with pytest.raises(FlowGPError, match=r"cannot set data.groups.*groups=\.\.\."):
        FlowGPRegressor(options={"data.groups": "plot"}).fit(x, y)


def workbook(**sheets):
    with pd.ExcelWriter(content := io.BytesIO()) as writer:
        for name, value in sheets.items():
            pd.DataFrame({"x1": [value], "x2": 1}).to_excel(writer, sheet_name=name, index=False)
    return content.getvalue()


@pytest.mark.parametrize(
    ("kept", "content", "expected"),
    [
        ({"header_row": 0}, b"7,1\n8,1\n", [7, 8]),
        ({"header_row": 0}, b"x1,x2\n7,1\n", [7]),
        ({"header_row": 3}, b"x1,x2\n7,1\n8,1\n9,1\n", [7, 8, 9]),
        ({"decimal": "comma"}, b"x1;x2\n1,234;1\n", [1.234]),
        ({"decimal": "comma"}, b"x1,x2\n1.234,1\n", [1.234]),
        ({"encoding": "utf-16"}, "x1,x2,é\n7,1,a\n".encode("cp1252"), [7]),
        ({"sheet": "b"}, workbook(a=7, b=8), [8]),
        ({"sheet": "b"}, workbook(a=7), [7]),
    ],
    ids=range(8),
)
def test_a_kept_option_only_settles_what_the_new_file_leaves_open(cli, kept, content, expected):
    x, conventions = pd.DataFrame({"x1": [1, 2], "x2": [2, 1]}), Conventions(reading=kept)
    Path("new").write_bytes(content)
    fitted = Preprocessor.fit(x, np.arange(2), "standard", conventions)
    assert read_rows(Path("new"), Reading(), fitted)[0]["x1"].tolist() == expected


@pytest.mark.parametrize("encoding", ["cp850", "cp1252", "utf-8"])
def test_a_kept_encoding_gives_way_to_one_that_finds_the_levels(cli, encoding):
    x = pd.DataFrame({"drink": ["café", "thé"] * 2, "dose": range(4)})
    x.to_csv("new.csv", index=False, encoding=encoding)
    conventions = Conventions(reading=Reading(encoding="cp850"))
    fitted = Preprocessor.fit(x, np.arange(4), "standard", conventions)
    assert read_rows(Path("new.csv"), Reading(), fitted)[0]["drink"].tolist() == x["drink"].tolist()

"""Tables and generated rows whose target is classes, counts or several outputs."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from flowgp.config.data import Bace, Table
from flowgp.config.fit import FitSettings, Model
from flowgp.data.generated import _dataset
from flowgp.data.preprocess import Preprocessor
from flowgp.data.sources import make_dataset, read_source, require_suited
from flowgp.errors import FlowGPError, FlowGPWarning

SECOND = np.arange(12) % 3 == 0
X = np.arange(12.0)[:, None] % 5


def csv(values, header="x,y"):
    return header + "\n" + "".join(f"{k % 5},{value}\n" for k, value in enumerate(values))


def saved(y, kind):
    table = pd.DataFrame({"x": X[:, 0], "y": y})
    getattr(table, f"to_{kind}")(content := io.BytesIO(), index=False)
    return content.getvalue()


@pytest.fixture
def load(write):
    """The data set. Whatever is refused here must be refused before any fit starts."""

    def load(content, likelihood="bernoulli", test=None, model=(), kind=Table, **keys):
        keys = {"target": "y", "test_fraction": 0, "path": str(write(content))} | keys
        settings = kind(**keys, test_path=test and str(write(test, "test.csv")))
        source, model = read_source(settings), Model(likelihood=likelihood, **dict(model))
        require_suited(settings, source, model)
        try:
            return make_dataset(settings, source, model)
        except FlowGPError as error:
            pytest.fail(str(error))

    return load


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        *((pair, pair) for pair in [(0, 1), (1, 2), (-1, 1), ("no", "yes"), ("None", "Some")]),
        *((pair, pair) for pair in [("EU", "NA"), ("0", ">0"), ("-", "+"), ("нет", "да")]),
        (("FALSE", "TRUE"), ("False", "True")),
        (("0.0", "1.0"), (0, 1)),
        (('"no "', " yes"), ("no", "yes")),
    ],
    ids=str,
)
def test_labels_are_read_as_people_write_them(load, written, labels):
    content = csv([written[int(k)] for k in SECOND])
    data = load(content + "1,\n", test=content)
    for y in (data.y_train, data.y_test):
        assert list(map(repr, y.tolist())) == [repr(labels[int(k)]) for k in SECOND]


@pytest.mark.parametrize(
    ("train", "test", "labels"),
    [
        (saved(SECOND, "parquet"), ["1", "0"], ["True", "False"]),
        (saved(SECOND, "excel"), ["true", "NA", "FALSE"], ["True", "False"]),
        (saved(SECOND * 1, "parquet"), ["TRUE", "FALSE"], [1, 0]),
        (saved(pd.Categorical(np.where(SECOND, "a", "b")), "parquet"), ["A", "b"], ["a", "b"]),
    ],
    ids=range(4),
)
def test_a_test_file_may_write_the_labels_in_another_way(load, train, test, labels):
    data = load(train, test=csv(test))
    assert data.y_train.tolist() == [labels[1 - k] for k in SECOND]
    assert data.y_test.tolist() == labels


def test_spellings_of_a_class_are_one_class_however_common(load):
    content = csv(["Yes", "yes", "no", "NO", "no", "NA"] * 2)
    with pytest.warns(FlowGPWarning, match="'NO' for 'no'.*'yes' for 'Yes'"):
        assert load(content).y_train.tolist() == ["Yes", "Yes", "no", "no", "no"] * 2
    data = load(content + "1,maybe\n", model={"positive_class": "yes"}, test=csv(["YES", "Maybe"]))
    assert data.y_train.value_counts().to_dict() == {"not yes": 7, "yes": 4}
    assert data.y_test.tolist() == ["yes", "not yes"]
    with pytest.warns(FlowGPWarning, match="kept apart"):
        genotypes = load(csv(["AA", "Aa", "aa"] * 3), model={"positive_class": "aa"})
    assert (genotypes.y_train == "aa").sum() == 3


def test_a_categorical_target_has_labels_that_look_like_numbers(load):
    data = load(csv(["0", "1", "2+"] * 3), categorical="y", model={"positive_class": 0})
    assert data.y_train.tolist() == ["0", "not 0", "not 0"] * 3
    assert load(csv([0, 1, 2] * 3), model={"positive_class": 0}).y_train.equals(data.y_train)


def test_a_word_for_missing_is_a_class_only_with_a_note(load):
    with pytest.warns(FlowGPWarning, match="only 'EU', 'NA', so both are read as classes"):
        load(csv(["EU", "NA"] * 5))
    for values, keys in ((["EU", "NA"], {"missing": "NA"}), (["1", "NA"], {})):
        with (
            pytest.warns(FlowGPWarning, match="Left out 5 rows"),
            pytest.raises(FlowGPError, match="one class"),
        ):
            load(csv(values * 5), **keys)


ROWS = 'Survey\n\nx,note,y,t\n1,a,0,1\n\n2,"b\nc",1,2\n3,a,,\n' + "4,a,0,1\n5,b,1,2\n" * 2


@pytest.mark.parametrize("in_test_file", [False, True])
@pytest.mark.parametrize(
    ("row", "likelihood", "keys", "message"),
    [
        ("2,1", "bernoulli", {}, "classes.* '0', '1', but the target 'y' is '2'"),
        ("-1,1", "poisson", {}, "whole numbers from 0, but the target 'y' is '-1'"),
        ("2.5,1", "negative_binomial", {}, "'y' is '2.5'"),
        ("2,0", "poisson", {"exposure": "T"}, "above 0, but the exposure 't' is '0'"),
        ("2,", "poisson", {"exposure": "t"}, "'t' is missing"),
        ("2,soon", "poisson", {"exposure": "t"}, "'soon'"),
        ("2,-1", "gaussian", {"noise_sd": "t"}, "0 or more, but the noise_sd 't' is '-1'"),
    ],
)
def test_the_first_bad_row_is_named_by_its_line(load, in_test_file, row, likelihood, keys, message):
    bad, name = f"{ROWS}6,a,{row}\n", "test" if in_test_file else "table"
    with pytest.raises(FlowGPError, match=rf"{name}\.csv: .*{message} on line 13\b"):
        load(*((ROWS, likelihood, bad) if in_test_file else (bad, likelihood)), **keys)


@pytest.mark.parametrize(("kind", "location"), [("excel", "row 13"), ("parquet", "row 12")])
def test_other_formats_name_its_row(load, kind, location):
    with pytest.raises(FlowGPError, match=f"'-3' on {location}"):
        load(saved([np.nan, *range(10), -3], kind), "poisson")


def test_an_unknown_test_label_does_not_pass_for_the_rest(load):
    with pytest.raises(FlowGPError, match="'1' on line 2"):
        load(csv(["a", "b", "c"] * 3), test=csv([1, 0]), model={"positive_class": "a"})


def test_counts_may_be_written_as_any_number(load):
    values = ["3.0", '"1,200"', "0", "2e1", " 7"]
    assert load(csv(values), "poisson").y_train.tolist() == [3, 1200, 0, 20, 7]
    with pytest.raises(FlowGPError, match=r"'1,200' \(line 2.*decimals or thousands"):
        load(csv(values[1:]), "poisson")


def test_rows_that_lack_an_output_are_left_out(load):
    content = csv(["1,2", "2,", "3,1", ",4", "5,9", "0,3", "2,2"], "x,y,Z")
    with pytest.warns(FlowGPWarning, match=r"2 rows without a value of every output \('Z', 'y'\)"):
        data = load(content, "gaussian", content, target=["z", "y"])
    assert list(data.x_train) == ["x"] and data.y_train.index.tolist() == [2, 4, 6, 7, 8]
    assert data.y_test.to_dict("list") == {"Z": [2, 1, 9, 3, 2], "y": [1, 3, 5, 0, 2]}


def test_the_class_of_bace_does_not_see_the_potency(load):
    rows = [f"{k % 2},{k % 2 + 6.5},{k}" for k in range(8)]
    data = load(csv(rows, "MW,Class,pIC50,canvasUID"), kind=Bace, target="Class")
    assert list(data.x_train) == ["MW"]


def test_columns_that_give_the_classes_away_are_named_unless_chance_explains_them():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(80, 300))).add_prefix("x")
    y = (x["x0"] > 0.3).to_numpy(float)
    x = x.assign(cause=np.where(y, ["a", "b"] * 40, None), lot=["a", "b"] * 40)
    y[x["x0"].argmin()] = 1
    with pytest.warns(FlowGPWarning, match="read off 'x0', 'cause' alone"):
        Preprocessor.fit(x, y, "standard")
    with warnings.catch_warnings(action="error", category=FlowGPWarning):
        Preprocessor.fit(x.filter(like="x"), np.eye(80)[0], "standard")


def generated(made, model):
    return _dataset(made, FitSettings(model=model))[1]


def test_generated_rows_may_have_labels():
    labels, classes = np.where(SECOND, "yes", "no"), Model(likelihood="bernoulli")
    assert generated((X, labels, X[:1], ["Yes"]), classes).y_test.tolist() == ["yes"]
    assert generated((X, SECOND * 1.0, X, SECOND), classes).y_test.dtype == np.int64
    assert generated((X, labels, None, None), classes).y_test.empty
    for made, model, message in [
        ((X, labels, X[:1], ["maybe"]), classes, "'maybe' on row 0"),
        ((X, labels, X, labels), Model(likelihood="gaussian"), "set model.likelihood=bernoulli"),
        ((X, np.c_[labels, labels], None, None), classes, "does not support several outputs"),
        ((X, SECOND * 1, X, X - 1), Model(likelihood="poisson"), "'-1' on row 0"),
    ]:
        with pytest.raises(FlowGPError, match=message):
            generated(made, model)


def test_generated_rows_may_have_several_outputs():
    y = pd.DataFrame({"u": [np.nan, *range(11)], "v": SECOND * 1.0})
    with pytest.warns(FlowGPWarning, match="Left out 1 row of y_"):
        data = generated((X, y, X, y[["v", "u"]]), Model())
    assert data.x_train["x0"].tolist() == X[1:, 0].tolist() and list(data.y_train) == ["u", "v"]
    pd.testing.assert_frame_equal(data.y_test, data.y_train)
    with pytest.raises(FlowGPError, match="the outputs 'y0', 'y1', and y has 1"):
        generated((X[1:], y[1:].to_numpy(), X, SECOND), Model())

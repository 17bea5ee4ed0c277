"""`flowgp predict` for classes, counts, known noise and several outputs."""

import functools
import io

import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPClassifier, FlowGPRegressor, load
from flowgp.cli.main import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(18, 2)).round(2)).add_prefix("x")
TIME, COUNTS = np.arange(1.0, 19), RNG.poisson(np.arange(1, 19))
QUICK = {"steps": 2, "options": {"model.draws": 32, "data.missing": -9}}
FITS = {
    "classes": lambda: FlowGPClassifier(**QUICK).fit(X, ["a", "b", "c"] * 6),
    "counts": lambda: FlowGPRegressor(likelihood="negative_binomial", **QUICK).fit(
        X.to_numpy(), COUNTS, exposure=TIME
    ),
    "noise": lambda: FlowGPRegressor(**QUICK).fit(X.assign(t=TIME / 9), COUNTS, noise_sd="t"),
    "outliers": lambda: FlowGPRegressor(likelihood="student_t", **QUICK).fit(X, COUNTS),
    "outputs": lambda: FlowGPRegressor(**QUICK).fit(X, np.c_[TIME, COUNTS]),
}
KEYS = {
    "answers": ["data.target=answer", "model.likelihood=bernoulli", "data.drop=[t,n]"],
    "rates": ["data.target=n", "model.likelihood=poisson", "data.exposure=T", "data.drop=answer"],
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The file of a model from Python, or of one from a table whose exposure is a duration."""

    @functools.cache
    def saved(kind):
        folder = tmp_path_factory.mktemp(kind)
        if kind in FITS:
            FITS[kind]().save(folder / "model.flowgp")
            return folder / "model.flowgp"
        table = X.assign(t=[f"{t:g} min" for t in TIME], n=COUNTS, answer=["no", "yes"] * 9)
        table.to_csv(path := folder / "table.csv", index=False)
        keys = ["train.steps=2", "model.draws=32", "tracking.enabled=false", f"data.path={path}"]
        assert main(["data=table", *KEYS[kind], *keys, f"output_dir={folder}/out"]) == 0
        return folder / "out/model.flowgp"

    return saved


@pytest.fixture
def predict(cli, saved):
    def predict(kind, *flags, **columns):
        path = saved(kind)
        X[:2].assign(**columns).to_csv("new.csv", index=False)
        ran = cli("predict", path, "new.csv", *flags)
        return ran.out and pd.read_csv(io.StringIO(ran.out)), ran.err

    return predict


@pytest.mark.parametrize(
    ("kind", "flags", "columns", "given", "last"),
    [
        ("answers", [], {}, {}, "probability[yes]"),
        ("classes", [], {}, {}, "probability[c]"),
        ("outliers", [], {}, {}, "upper"),
        ("outputs", [], {}, {}, "upper[y1]"),
        ("counts", ["--exposure=years"], {"Years": [2, 30]}, {"exposure": [2, 30]}, "upper"),
        ("rates", [], {"T": ["2 min", "1h 5m"]}, {"exposure": [120, 3900]}, "upper"),
        ("rates", ["--exposure=u"], {"t": "1 min", "u": "9 min"}, {"exposure": 540}, "upper"),
        ("noise", [], {"t": [0, 5]}, {"noise_sd": [0, 5]}, "upper"),
        ("noise", ["--noise-sd=u"], {"t": 1, "u": [0, 5]}, {"noise_sd": [0, 5]}, "upper"),
    ],
)
def test_the_command_predicts_as_python_does(predict, saved, kind, flags, columns, given, last):
    table, notes = predict(kind, *flags, **columns)
    expected = load(saved(kind)).predict_table(X[:2], **given)
    assert table.pop("line").tolist() == [2, 3]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert (table.columns[-1], notes) == (last, "")
    assert "exposure" not in given or table["lower"].dtype == table["upper"].dtype == np.int64


@pytest.mark.parametrize(
    ("kind", "flags", "columns", "message"),
    [
        ("rates", [], {}, "Note: These rows have no exposure"),
        ("noise", [], {}, "Note: These rows lack 't'"),
        ("noise", ["--drop=t"], {"t": 1}, "Note: The fit decided how to use 't'"),
        ("rates", ["--exposure=t"], {}, "lacks 1 column that the model uses: 't'"),
        ("counts", ["--exposure=t"], {"t": [1, 0]}, "the exposure 't' is '0' on line 3"),
        ("noise", [], {"t": [1, -9]}, "the noise_sd 't' is missing on line 3"),
        ("counts", ["--noise-sd=t"], {"t": 1}, "Error: --noise-sd does not suit"),
        ("outputs", ["--noise-sd=t"], {"t": 1}, "Error: --noise-sd does not suit"),
        ("classes", ["--exposure=t"], {"t": 1}, "Error: --exposure does not suit"),
        ("counts", ["--exposure=t", "--noise-sd=t"], {"t": 1}, "give one"),
        ("classes", ["--level=0.5"], {}, "Error: A model of more than two classes"),
    ],
)
def test_nothing_is_ignored_in_silence(predict, kind, flags, columns, message):
    table, said = predict(kind, *flags, **columns)
    assert message in said and bool(len(table)) == message.startswith("Note")


def test_flags_reach_the_fit_of_every_class_and_each_note_comes_once(predict):
    table, notes = predict("classes", "--missing=7", x0=[7, -9])
    assert notes.count("Imputed") == notes.count("Imputed 1 missing") == 1
    assert table.notna().all(axis=None)

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler

from flowgp.batching import alone
from flowgp.config.fit import Model
from flowgp.config.recipes import settings_for
from flowgp.data.preprocess import Preprocessor
from flowgp.data.screening import classify
from flowgp.data.targets import Target
from flowgp.errors import FlowGPError, FlowGPWarning
from flowgp.model.preparation import prepare
from flowgp.outcomes.gaussian import Gaussian

N = 30
RNG = np.random.default_rng(0)
Y = RNG.normal(5, 3, N)
X = pd.DataFrame(
    {
        "dose": RNG.lognormal(size=N),
        "colour": np.resize(["red", "blue", "red", "green", "red"], N),
        "rare": np.eye(N)[3],
        "stirred": np.resize([True, False], N),
    }
)


def target(y, scaling="standard"):
    return Gaussian.fit(Target(y), Model(scaling=scaling), [None], False).encode(y)


def fit(x=X, y=Y, scaling="standard"):
    return Preprocessor.fit(x, y, scaling)


def test_numbers_are_standardised_and_levels_share_a_feature_index():
    fitted = fit()
    encoded = fitted.transform(X)
    assert fitted.names == list(X)
    assert fitted.labels[:4] == ["dose", "colour=blue", "colour=green", "colour=red"]
    assert fitted.feature_index.tolist() == [0, 1, 1, 1, 2, 3, 3]
    assert (fitted.levels("stirred"), fitted.levels("dose")) == (["False", "True"], None)
    assert encoded.flags.c_contiguous
    scaler = StandardScaler().fit(X[["dose", "rare"]])
    np.testing.assert_allclose(encoded[:, [0, 4]], scaler.transform(X[["dose", "rare"]]))
    np.testing.assert_allclose(fitted.scale[[0, 4]], scaler.scale_)
    assert ((encoded[0, 1:4] - encoded[1, 1:4]) ** 2).sum() == 2
    np.testing.assert_allclose(target(Y), (Y - Y.mean()) / Y.std())


def test_the_paper_leaves_binary_columns_and_the_scale_of_y_and_does_not_clip():
    fitted = fit(scaling="paper")
    np.testing.assert_array_equal(fitted.transform(X)[:, 4], X["rare"])
    assert fitted.transform(X)[:, 0].std() == pytest.approx(1)
    assert fitted.transform(X.assign(dose=1e9))[0, 0] > 1e8
    np.testing.assert_allclose(target(Y, "paper"), Y - Y.mean())


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1e200, 0), (1, 1e9)])
def test_units_do_not_matter(factor, shift):
    x = X.assign(dose=X["dose"] * factor + shift, rare=X["rare"] * factor + shift)
    fitted = fit(x, Y * factor + shift)
    np.testing.assert_allclose(fitted.transform(x), fit().transform(X), atol=1e-6)
    np.testing.assert_allclose(target(Y * factor + shift), target(Y), atol=1e-6)


@pytest.mark.parametrize("outlier", [1e4, -4e17, 1.7e308])
def test_an_extreme_value_does_not_squash_the_other_rows(outlier):
    x = X.assign(dose=[outlier, *X["dose"][1:]])
    dose = fit(x).transform(x)[:, 0]
    assert dose[0] == 100 * np.sign(outlier)
    assert dose[1:].std() == pytest.approx(1)


@pytest.mark.parametrize(
    "dtypes",
    [
        object,
        str,
        {"colour": "category", "stirred": "category"},
        {"dose": "Float64", "rare": "Int8", "colour": "string", "stirred": "boolean"},
        {"dose": "float64[pyarrow]", "colour": "string[pyarrow]", "stirred": "bool[pyarrow]"},
    ],
)
def test_dtypes_do_not_matter(dtypes):
    plain = X.astype({"stirred": object}).mask(np.eye(N, 4, -5, dtype=bool))
    x = plain.astype(dtypes)
    expected = fit(plain).transform(plain)
    np.testing.assert_allclose(fit(x).transform(x), expected)
    np.testing.assert_allclose(fit(plain).transform(x), expected)


def test_missing_values_are_imputed_from_the_training_rows_and_counted():
    fitted = fit(X[:25], Y[:25])
    with pytest.warns(FlowGPWarning, match="2 missing values in 1 row.*'dose', 'colour'"):
        row = fitted.transform(X[:1].assign(dose=None, colour="N/A"))[0]
    assert row[0] * fitted.scale[0] + fitted.center[0] == pytest.approx(X["dose"][:25].median())
    assert row[1:4].tolist() == [0.2, 0.2, 0.6]


def test_new_rows_are_matched_by_name_and_may_have_unseen_levels():
    fitted = fit()
    shuffled = X.assign(junk=np.inf).iloc[:, ::-1]
    np.testing.assert_array_equal(fitted.transform(shuffled), fitted.transform(X))
    assert fitted.transform(X[:0]).shape == (0, 7)
    with pytest.warns(FlowGPWarning, match="'colour=pink'"):
        assert not fitted.transform(X.assign(colour="pink"))[:, 1:4].any()


def test_a_number_finds_the_level_that_it_was_written_as():
    fitted = fit(pd.DataFrame({"lot": pd.Categorical(np.resize(["01", "02"], N))}))
    assert fitted.transform(pd.DataFrame({"lot": [2.0, 1.0]})).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X.drop(columns=["dose", "rare"]), "lacks 2 columns .*'dose', 'rare'"),
        (X.assign(dose=-np.inf), "infinite values in 'dose'"),
        (X.assign(dose=[1.0, "oops"] * 15), "'dose'.*'oops' on row 2"),
        (X.assign(dose="1,234"), "'1,234'"),
        (pd.concat([X, X["dose"]], axis=1), "repeat: 'dose'"),
    ],
)
def test_faulty_new_rows_are_refused_by_name(x, message):
    with pytest.raises(FlowGPError, match=message):
        fit().transform(x)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:1], Y[:1], "1 sample"),
        (X, Y[:5], "30 rows but the target 5"),
        (X, np.full(N, 0.1), "constant"),
        (X, np.resize(["a", "b"], N), "not numeric"),
        (X, np.r_[np.inf, Y[1:]], "1 infinite"),
        (X, np.r_[np.nan, Y[1:]], "missing"),
        (X[[]].assign(a=1), Y, "No column .* 1 constant column"),
        (X.assign(dose=["oops", *Y[1:]]), Y, "'oops' on row 1"),
        (X.assign(dose=np.inf), Y, "infinite values in 'dose'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(x, y, message):
    with pytest.raises(FlowGPError, match=message):
        alone(prepare(x, pd.Series(y), None, None, settings_for("default", {}), None))


DAYS = pd.date_range("2024-01-01", periods=N)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("x0", np.arange(1, N + 1), "number"),
        ("run", np.linspace(0, 1, N), "number"),
        ("Wiener index", np.arange(N) * 7, "number"),
        ("SampleID", np.arange(N), "identifier"),
        ("run_no", np.arange(N), "identifier"),
        ("a", [f"S-{i}" for i in range(N)], "identifier"),
        ("a", [f"the seal of tank {i} leaked" for i in range(N)], "free text"),
        ("a", DAYS, "date"),
        ("a", DAYS.date, "date"),
        ("a", np.resize(DAYS[:3].strftime("%d.%m.%Y %H:%M"), N), "date"),
        ("a", np.resize(DAYS[:3].strftime("%b %d, %Y"), N), "date"),
        ("start date", 45_000 + np.arange(N), "date"),
        ("a", np.resize([0.3, 0.1 + 0.2, np.nan], N), "constant"),
        ("a", "same", "constant"),
        ("a", None, "empty"),
        ("a", pd.Categorical(np.resize([1, 2], N)), "category"),
        ("a", [[1], [2]] * 15, "category"),
    ],
)
def test_kinds(name, values, kind):
    assert classify(X.assign(**{name: values}))[name] == kind


def test_each_kind_left_out_is_one_short_message():
    constants = {f"c{j}": 1 for j in range(50)}
    with pytest.warns(FlowGPWarning) as told:
        assert fit(X.assign(when=DAYS, **constants)).names == list(X)
    assert [str(warning.message) for warning in told] == [
        "Left out 50 constant columns ('c0', 'c1', 'c2', 'c3', 'c4' and 45 more).",
        "Left out 1 date column ('when'). To use a date as a covariate, set data.dates=NAME "
        '(--dates NAME), or in Python options={"data.dates": NAME}.',
    ]


def test_a_copy_of_the_target_is_pointed_out():
    copy = np.r_[np.nan, 32 - 1.8 * Y[1:].round(1)]
    with pytest.warns(FlowGPWarning, match=r"all but equals 'copy' \("):
        assert "copy" in fit(X.assign(copy=copy)).names


@pytest.mark.parametrize("scaling", ["standard", "paper"])
def test_the_state_survives_json_exactly(scaling):
    fitted = fit(scaling=scaling)
    state = json.loads(json.dumps(fitted.to_dict(), allow_nan=False))
    np.testing.assert_array_equal(Preprocessor.from_dict(state).transform(X), fitted.transform(X))
    assert Preprocessor.from_dict(state).to_dict() == fitted.to_dict()
    for damaged in ({}, state | {"scale": [1.0]}):
        with pytest.raises(FlowGPError, match="damaged"):
            Preprocessor.from_dict(damaged)

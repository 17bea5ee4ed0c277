"""The frames and series of other libraries work as those of pandas do."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from flowgp import FlowGPRegressor
from flowgp.config.fit import FitSettings
from flowgp.data.generated import _dataset
from flowgp.errors import FlowGPError

N = 24
RNG = np.random.default_rng(0)
COLUMNS = {
    "a": [None, *RNG.normal(size=N - 1).tolist()],
    "whole": [*range(N - 1), None],
    "text": ["red", "blue", None] * 8,
    "level": ["u", "v", "v", None] * 6,
    "flag": [True, False, None, True] * 6,
    "nothing": [None] * N,
    "day": [datetime.date(2024, 1, 1 + k) for k in range(N)],
    "when": [datetime.datetime(2024, 1, 1, k, tzinfo=datetime.UTC) for k in range(N)],
    "took": [None, *(datetime.timedelta(minutes=int(k)) for k in RNG.permutation(N - 1))],
}
X, Y = pd.DataFrame(COLUMNS).astype({"level": "category"}), RNG.normal(size=N)
POLARS = pl.DataFrame(COLUMNS, schema_overrides={"level": pl.Categorical})
ARROW = pa.table(COLUMNS | {"level": pa.array(COLUMNS["level"]).dictionary_encode()})
FRAMES = {
    "polars": (POLARS, pl.Series(Y)),
    "enum": (POLARS.cast({"level": pl.Enum(["u", "v", "w"])}), pl.DataFrame({"y": Y})["y"]),
    "lazy": (POLARS.lazy(), Y),
    "table": (ARROW, pa.chunked_array([Y])),
    "batch": (ARROW.to_batches()[0], pa.array(Y)),
    "from pandas": (pa.Table.from_pandas(X.set_axis(RNG.permutation(N))), list(Y)),
    "from polars": (POLARS.to_arrow(), Y),
    "backed by arrow": (ARROW.to_pandas(types_mapper=pd.ArrowDtype), Y),
}


def fit(x, y):
    return FlowGPRegressor(steps=2, options={"data.dates": "day", "model.draws": 32}).fit(x, y)


@pytest.fixture(scope="module")
def model():
    return fit(X, Y)


@pytest.mark.parametrize("kind", FRAMES)
def test_a_fit_is_that_of_pandas(model, kind):
    found = fit(*FRAMES[kind])
    assert found.preprocessor_.names == ["a", "whole", "text", "level", "flag", "day", "took"]
    assert list(found.feature_names_in_) == list(X)
    np.testing.assert_allclose(found.predict(X), model.predict(X))


@pytest.mark.parametrize("kind", list(FRAMES)[:-1])
def test_every_prediction_matches_columns_by_name(model, kind):
    x, y = FRAMES[kind]
    x = x.select(list(X)[::-1])
    for method in ("predict", "predict_table", "predict_quantiles", "sample_y"):
        np.testing.assert_allclose(getattr(model, method)(x), getattr(model, method)(X))
    expected = model.log_predictive_density(X, Y)
    np.testing.assert_allclose(model.log_predictive_density(x, y), expected)
    with pytest.raises(FlowGPError, match=r"lacks 1 column .*'a'"):
        model.predict(x.select(list(X)[1:]))


def test_a_foreign_target_may_be_a_duration_with_nulls():
    found = fit(POLARS.drop("took"), POLARS["took"])
    expected = fit(X.drop(columns="took")[1:], X["took"][1:].dt.total_seconds())
    np.testing.assert_allclose(found.predict(X), expected.predict(X))


def test_a_data_set_plugin_may_give_any_frames():
    test = ARROW.select(list(X)[::-1]).slice(20)
    _, data = _dataset((POLARS[:20], pl.Series(Y[:20]), test, pa.array(Y[20:])), FitSettings())
    assert list(data.x_train) == list(data.x_test) == list(X) and not data.from_arrays
    assert data.x_test["a"].tolist() == COLUMNS["a"][20:]
    assert data.y_test.tolist() == Y[20:].tolist()

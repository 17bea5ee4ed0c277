"""Values far out: among the training rows, and among new ones."""

import warnings

import numpy as np
import pandas as pd
import pytest

from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPWarning


def fit(x):
    return Preprocessor.fit(x, np.cos(np.arange(len(x))), "standard")


def table(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "normal": rng.normal(size=rows),
            "uniform": rng.random(rows),
            "skewed": np.exp(2 * rng.normal(size=rows)),
            "both tails": rng.standard_t(2, rows).clip(-70, 70),  # all but 1 in 5,000
            "count": rng.poisson(0.2, rows),
        }
    )


def test_ordinary_new_rows_get_no_note():
    with warnings.catch_warnings(action="error"):
        for seed in range(20):
            fit(table(150, seed)).transform(table(300, 100 + seed))


@pytest.mark.parametrize(
    ("name", "value"), [("normal", -12), ("uniform", 3), ("skewed", -999), ("skewed", 1e7)]
)
def test_rows_far_outside_get_one_line(name, value):
    new = table(5, 1)
    new.loc[:1, name] = value
    with pytest.warns(FlowGPWarning, match=f"^Far outside .* in 2 rows.*: '{name}'.$") as told:
        Preprocessor.from_dict(fit(table(150, 0)).to_dict()).transform(new)
    assert len(told) == 1


@pytest.mark.parametrize(("rows", "ones"), [(20, 3), (100, 15), (200, 14)])
@pytest.mark.parametrize("outliers", [[], [1e9]])
def test_a_cluster_is_not_extreme(rows, ones, outliers):
    values = (np.arange(rows) < ones) + 1e-6 * np.random.default_rng(0).normal(size=rows)
    assert fit(pd.DataFrame({"a": [*values, *outliers]})).scale == pytest.approx(values.std())


@pytest.mark.parametrize(("rows", "outliers"), [(9, 1), (27, 3), (190, 10)])
def test_a_few_equal_outliers_are_left_out_of_the_scale(rows, outliers):
    values = np.random.default_rng(0).normal(size=rows)
    x = pd.DataFrame({"a": [*values, *[-999] * outliers]})
    assert fit(x).scale == pytest.approx(values.std())

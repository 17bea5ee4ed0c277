import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPError, FlowGPRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((400, 8))).add_prefix("x")
F = np.c_[np.sin(1.5 * X["x0"]) + X["x3"], np.cos(1.5 * X["x3"]) * X["x0"]]
F = F + 0.25 * RNG.standard_normal((400, 2))
Y = pd.DataFrame({"a": F[:, 0], "b": 1000 * F[:, 1], "c": np.exp(-0.8 * F[:, 0] - 0.6 * F[:, 1])})
Y["c"] *= np.exp(0.1 * RNG.standard_normal(400))
pytestmark = pytest.mark.xdist_group("several")


@pytest.fixture(scope="module")
def model():
    return FlowGPRegressor().fit(X[:80], Y[:80])


def test_the_outputs_share_their_covariates_and_keep_their_units(model):
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [0, 3]
    assert model.summary_["warp"].count(",") == 0 and "c" in model.summary_["warp"]
    table = model.predict_table(X[80:])
    covered = [Y[k][80:].between(table[f"lower[{k}]"], table[f"upper[{k}]"]).mean() for k in Y]
    assert covered == pytest.approx(3 * [0.9], abs=0.09)  # three standard errors, at 80 rows
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)
    assert model.predict_quantiles(X[:2], [0.1, 0.5]).shape == (2, 3, 2)


def test_the_correlation_is_found(model):
    found = model.correlation_
    assert abs(found.loc["a", "b"]) < 0.25
    np.testing.assert_allclose(found.loc["c", ["a", "b"]], [-0.74, -0.56], atol=0.2)


def test_an_output_of_classes_stays_between_them_and_has_no_outliers(notes):
    model = FlowGPRegressor(steps=20).fit(X[:80], Y[:80].assign(b=np.arange(80) % 20 == 5))
    assert model.predict_table(X)["lower[b]"].min() == 0 and "outlier" not in notes()


def test_samples_have_the_predictive_moments_and_the_correlation(model):
    samples = model.sample_y(X[:2], 20_000)
    mean, std = model.predict(X[:2], return_std=True)
    assert (np.abs(samples.mean(-1) - mean) < 0.04 * std).all()
    np.testing.assert_allclose(samples.std(-1), std, rtol=0.05)
    np.testing.assert_allclose(np.corrcoef(samples[0]), model.correlation_, atol=0.08)


def test_the_density_of_a_row_sums_to_that_of_each_output():
    model = FlowGPRegressor(steps=10, warp="log", options={"model.predictive_draws": 3})
    y = np.c_[np.exp(Y["a"] / 3), Y["c"]]
    model.fit(X[:30], y[:30])
    grid = np.exp(np.linspace(-12, 12, 600))
    rows, pairs = X.iloc[[50] * 600], np.c_[np.full(600, 1.1), grid]
    total = np.trapezoid(np.exp(model.log_predictive_density(rows, pairs)), grid)
    own = model.posterior_.held_out(rows[:1], pd.DataFrame(pairs[:1]))["log_density[y0]"]
    assert np.log(total) == pytest.approx(own[0], abs=1e-3)


def test_held_out_outputs_are_matched_by_name(model):
    found = [model.log_predictive_density(X[:5], Y[:5][list(order)]) for order in ("abc", "cab")]
    np.testing.assert_array_equal(*found)
    with pytest.raises(FlowGPError, match=r"the outputs 'a', 'b'.*y has 2"):
        model.log_predictive_density(X[:5], Y[:5][["a", "b"]])


def test_a_row_that_lacks_an_output_is_left_out_with_a_note(notes):
    y = Y[:30].copy()
    y.iloc[4, 1] = np.nan
    model = FlowGPRegressor(steps=2).fit(X[:30], y)
    assert len(model.posterior_.x) == 29 and "Left out 1 row" in notes()


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y.assign(d=Y["a"] - Y["b"]), {}, "'a', 'b'.*'d', one is a linear combination"),
        (Y, {"likelihood": "student_t"}, "likelihood=student_t does not support several outputs"),
        (Y, {"mean": "linear"}, "model.mean=linear does not support several outputs"),
    ],
)
def test_what_several_outputs_do_not_support_is_refused(y, arguments, message):
    with pytest.raises(FlowGPError, match=message):
        FlowGPRegressor(**arguments).fit(X[:30], y[:30])

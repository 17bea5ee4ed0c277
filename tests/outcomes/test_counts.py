import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import r2_score

from flowgp import FlowGPError, FlowGPRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((650, 6))).add_prefix("x")
RATE, EXPOSURE = np.exp(1.5 + np.sin(1.5 * X["x0"]) + 0.5 * X["x3"]), RNG.uniform(0.2, 5, len(X))
TRUTH = stats.nbinom(4, 4 / (4 + RATE * EXPOSURE))
Y = TRUTH.rvs(random_state=0)
pytestmark = pytest.mark.xdist_group("counts")


@pytest.fixture(scope="module")
def model():
    rows = X[:150].assign(years=EXPOSURE[:150])
    return FlowGPRegressor(likelihood="negative_binomial").fit(rows, Y[:150], exposure="years")


@pytest.mark.slow
def test_it_finds_the_covariates_and_the_dispersion(model):
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [0, 3]
    low, high = model.sample_posterior()["dispersion"].quantile([0.01, 0.99])
    assert 0.1 < low < 0.25 < high < 0.5
    found = model.log_predictive_density(X[150:], Y[150:], exposure=EXPOSURE[150:])
    assert found.mean() > TRUTH.logpmf(Y)[150:].mean() - 0.08


@pytest.mark.slow
def test_intervals_are_whole_numbers_that_cover(model):
    table = model.predict_table(X[150:].assign(years=EXPOSURE[150:]))
    assert table.dtypes["lower"].kind == table.dtypes["upper"].kind == "i"
    assert 0.88 < ((table["lower"] <= Y[150:]) & (Y[150:] <= table["upper"])).mean() < 0.97


def test_the_mean_is_in_proportion_to_the_exposure_which_is_one_if_absent(model, notes):
    np.testing.assert_allclose(model.predict(X[:5], exposure=7), 7 * model.predict(X[:5]))
    assert "exposure of 1" in notes()


def test_samples_have_the_predictive_moments(model):
    samples = model.sample_y(X[:3], 20_000, exposure=2)
    mean, std = model.predict(X[:3], return_std=True, exposure=2)
    np.testing.assert_allclose([samples.mean(1), samples.std(1)], [mean, std], rtol=0.04)
    assert (samples % 1 == 0).all()


@pytest.mark.parametrize("exposure", [EXPOSURE, EXPOSURE**8 / 1e4], ids=["alike", "unlike"])
@pytest.mark.parametrize("overdispersed", [False, True])
def test_a_poisson_fit_says_when_the_counts_vary_too_much(overdispersed, exposure, notes):
    rng = np.random.default_rng(0)
    y = rng.poisson(RATE * exposure * rng.gamma(4, 1 / 4, len(X)) ** overdispersed)
    FlowGPRegressor(likelihood="poisson", steps=2).fit(X[:150], y[:150], exposure=exposure[:150])
    assert ("model.likelihood=negative_binomial" in notes()) == overdispersed


def test_the_score_takes_an_exposure(model):
    predicted = model.predict(X[150:], exposure=EXPOSURE[150:])
    assert model.score(X[150:], Y[150:], exposure=EXPOSURE[150:]) == r2_score(Y[150:], predicted)


def test_an_exposure_that_the_fit_lacked_is_remarked_on(notes):
    FlowGPRegressor(likelihood="poisson", steps=2).fit(X[:30], Y[:30]).predict(X[:2], exposure=9)
    assert "The fit had no exposure" in notes()


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.1, 1e6])
def test_rare_and_huge_counts_fit(level):
    rate = level * np.exp(1.5 * np.tanh(X["x1"]))
    y, n = np.random.default_rng(0).poisson(rate), 300 if level < 1 else 60
    model = FlowGPRegressor(likelihood="poisson", inducing_points=20 if level < 1 else None)
    found = model.fit(X[:n], y[:n]).predict(X[n:])
    assert model.relevance_["name"][0] == "x1"
    assert np.median(np.abs(np.log(found / rate[n:]))) < (0.4 if level < 1 else 0.01)


@pytest.mark.parametrize(
    ("y", "given", "message"),
    [
        ([1, 2, 0.5, -1, 3], {}, "whole numbers from 0.*'0.5' on row 2"),
        ([1, 2, 0, 1e9, 3], {}, "on row 3. Set model.likelihood=negative_binomial"),
        ([1, 2, 0, 1, 3], {"exposure": [1, 1, 1, 0, 1]}, "above 0.*on row 3"),
        ([1, 2, 0, 1, 3], {"noise_sd": 1}, "model.likelihood=poisson does not support noise_sd"),
    ],
)
def test_what_does_not_suit_counts_is_refused(y, given, message):
    with pytest.raises(FlowGPError, match=message):
        FlowGPRegressor(likelihood="poisson").fit(X[:5], y, **given)


def test_a_gaussian_fit_of_counts_runs_and_names_the_setting(notes):
    FlowGPRegressor(steps=2).fit(X[:30], Y[:30])
    assert "model.likelihood=negative_binomial" in notes()

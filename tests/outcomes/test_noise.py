"""Outliers, and noise that is known."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from flowgp import FlowGPError, FlowGPRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((400, 10))
Y = np.sin(2 * X[:, 0]) + X[:, 1] + 0.1 * RNG.standard_normal(400)


def spoilt(errors):
    y = Y[:100].copy()
    y[list(errors)] += list(errors.values())
    return y


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{7: 30}, {7: -999}, {3: 30, 20: -999, 41: 30, 42: -30, 99: 5}])
def test_student_t_noise_discounts_and_lists_gross_errors(errors, notes):
    model = FlowGPRegressor(likelihood="student_t").fit(X[:100], y := spoilt(errors))
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [0, 1]
    assert model.score(X[100:], Y[100:]) > 0.97
    rows = model.outliers_["row"]
    assert sorted(rows) == sorted(errors) and f"row {rows[0]}" in notes()
    np.testing.assert_allclose(model.outliers_["observed"], y[rows])
    np.testing.assert_allclose(model.outliers_["fitted"], Y[rows], atol=0.5)


@pytest.mark.slow
def test_a_tail_that_the_covariates_explain_is_no_outlier():
    y = 5 * (X[:, 0] - 0.5).clip(min=0) + 0.1 * np.random.default_rng(1).standard_normal(400)
    model = FlowGPRegressor(likelihood="student_t").fit(X[:100], np.r_[-999, y[1:100]])
    assert model.outliers_["row"].tolist() == [0] and model.score(X[100:], y[100:]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, {7: 30}, {7: -999}])
def test_the_gaussian_default_names_a_row_that_dominates_it(errors, notes):
    FlowGPRegressor().fit(X[:100], spoilt(errors))
    assert ("row 7" in notes()) == ("Left out 1 outlier" in notes()) == bool(errors)


def test_known_noise_adds_to_the_inferred_noise_as_scikit_learns_alpha_does():
    sd, x, y = RNG.uniform(0, 5, 40), X[:40, :3], 30 + 10 * Y[:40]
    options = {"model.draws": 32}
    model = FlowGPRegressor(steps=30, options=options).fit(x, y, noise_sd=sd)
    outcome, new, found = model.posterior_.joint.outcome, X[40:47, :3], []
    for *theta, _, noise, amplitude in model.posterior_.draws().to_numpy():
        kernel = outcome.scale**2 * (
            amplitude * RBF(x.std(0) / np.sqrt(theta)) + WhiteKernel(noise)
        )
        peer = GaussianProcessRegressor(kernel, alpha=sd**2, optimizer=None)
        found.append(peer.fit(x, y - outcome.center).predict(new, return_std=True))
    means, stds = np.swapaxes(found, 0, 1)
    variance = np.mean(stds**2, 0) + means.var(0)
    mean, std = model.predict(new, return_std=True)
    np.testing.assert_allclose([mean - outcome.center, std**2], [means.mean(0), variance])
    np.testing.assert_allclose(model.predict(new, True, noise_sd=3)[1] ** 2, variance + 9)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "large"), [(slice(0, None, 3), 50), (3, 1e4)])
def test_rows_with_a_large_known_noise_count_for_little(rows, large):
    sd = np.zeros(100)
    sd[rows] = large
    y = Y[:100] + sd * np.random.default_rng(1).standard_normal(100)
    model = FlowGPRegressor().fit(X[:100], y, noise_sd=sd)
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [0, 1]
    assert model.score(X[100:], Y[100:]) > 0.95 and model.threshold_ < 0.01


def test_a_row_far_beyond_its_known_noise_is_left_out(notes):
    FlowGPRegressor(steps=30).fit(X[:100], spoilt({7: 30}), noise_sd=0.1)
    assert "Left out 1 outlier" in notes() and "row 7" in notes() and "student_t" not in notes()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"noise_sd": [1, 1, -1, 1, 1]}, "0 or more.*on row 2"),
        ({"noise_sd": [1, np.nan, 1, 1, 1]}, "missing on row 1"),
        ({"noise_sd": [1, 1]}, "5 rows, but noise_sd has shape"),
        ({"exposure": 2}, "needs whole numbers from 0"),
    ],
)
def test_bad_known_noise_is_refused(given, message):
    with pytest.raises(FlowGPError, match=message):
        FlowGPRegressor().fit(X[:5], Y[:5], **given)


def test_a_fit_that_is_to_keep_every_row_names_one_that_dominates_it(notes):
    FlowGPRegressor(likelihood="gaussian", steps=100).fit(X[:100], spoilt({7: 30}))
    assert "can mislead this fit" in notes() and "row 7" in notes() and "Left out" not in notes()

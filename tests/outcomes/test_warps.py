import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, load
from flowgp.data.warp import Warp, candidates, credited_log_slopes
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.warped import Warped

RNG = np.random.default_rng(0)
X = RNG.standard_normal((450, 6))
LATENT = np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * RNG.standard_normal(450)
Y, TRAIN, TEST = np.exp(LATENT), slice(150), slice(150, None)


@functools.cache
def skewed():
    with pytest.warns(FlowGPWarning, match=r"Transformed the target as log\(y\)\. .*warp=none"):
        return FlowGPRegressor().fit(X[TRAIN], Y[TRAIN])


def chosen(x, y, **options):
    return FlowGPRegressor(steps=1, options=options).fit(x, y).summary_["warp"]


@pytest.mark.parametrize("values", [Y, -Y, 50 - Y, (Y - 1).clip(min=0), 1e200 * Y, 1e-200 * Y])
@pytest.mark.parametrize("keep_positive", [False, True])
def test_every_candidate_rises_has_its_slope_and_is_undone(values, keep_positive):
    for warp in candidates(values, keep_positive):
        width = warp.high - warp.low
        grid = np.sort(np.r_[values, warp.high + width * np.array([0.1, 5]), 0.9 * warp.low])
        grid = np.unique(grid if warp.positive else np.r_[warp.low - width, grid])
        assert (np.diff(warp(grid)) > 0).all()
        np.testing.assert_allclose(warp.inverse(warp(grid)), grid, rtol=1e-9, atol=1e-12 * width)
        step = 1e-6 * np.minimum(abs(grid - warp.origin), abs(grid) if warp.positive else np.inf)
        slope = (warp(grid + step) - warp(grid - step)) / (2 * step)
        np.testing.assert_allclose(warp.log_slope(grid), np.log(slope), atol=1e-3)


def test_a_wide_logarithm_gives_the_lognormal():
    predicted = Warped(
        Mixture(np.array([[0.4]]), np.array([[0.49]])), Warp(0, 0, 2, 1e-9, 1e9, True)
    )
    peer, y = stats.lognorm(0.7, scale=2 * np.exp(0.4)), np.array([5.0])
    found = [predicted.mean(), predicted.std(), predicted.quantile(0.1), predicted.cdf(y)]
    np.testing.assert_allclose(
        np.ravel(found), [peer.mean(), peer.std(), peer.ppf(0.1), peer.cdf(5)]
    )
    assert predicted.log_density(y) == pytest.approx(peer.logpdf(5), abs=1e-5)


@pytest.mark.parametrize("dof", [None, np.array([[9.0], [30.0]])])
@pytest.mark.parametrize("warp", [Warp(0.25, 0, 1, 0.3, 4, True), Warp(0, 6, -2, -1, 5.5, False)])
def test_the_density_has_mass_one_and_the_moments_that_are_reported(warp, dof):
    predicted = Warped(Mixture(np.array([[0.2], [-0.9]]), np.array([[0.8], [0.3]]), dof), warp)
    grid = np.linspace(1e-9 if warp.positive else -100, 100, 400_001)
    density = np.exp(predicted.log_density(grid))
    mass, mean, square = (integrate.trapezoid(density * grid**k, grid) for k in range(3))
    assert mass == pytest.approx(1, abs=1e-3)
    assert predicted.mean()[0] == pytest.approx(mean, rel=2e-3)
    assert predicted.std()[0] == pytest.approx(np.sqrt(square - mean**2), rel=5e-3)


def test_no_warp_gains_on_a_target_with_two_values():
    values = np.r_[np.zeros(90), np.ones(10)]
    warps = candidates(values, keep_positive=True)
    stretch = np.array([np.log(np.ptp(warp(values))) for warp in warps])
    assert (credited_log_slopes(warps, values) <= stretch[:, None] + 1e-12).all()


@pytest.mark.slow
def test_a_skewed_target_is_predicted_in_its_own_units():
    model = skewed()
    table, ceiling = model.predict_table(X[TEST]), stats.norm.logpdf(0, 0, 0.3) - 0.5
    lpds = model.log_predictive_density(X[TEST], Y[TEST]).mean()
    assert ceiling - 0.15 < lpds + LATENT[TEST].mean() < ceiling + 0.1
    assert (table["lower"] > 0).all() and (
        table["mean"] > model.predict_quantiles(X[TEST], 0.5)[:, 0]
    ).all()
    assert 0.85 < ((table["lower"] < Y[TEST]) & (Y[TEST] < table["upper"])).mean() < 0.95
    assert (model.feature_importances_ > 0.5).tolist() == [True] * 2 + [False] * 4
    samples = model.sample_y(X[150:153], 4000)
    np.testing.assert_allclose(samples.mean(1), table["mean"][:3], rtol=0.03)
    np.testing.assert_allclose(samples.std(1), table["std"][:3], rtol=0.1)


def test_rows_and_targets_far_from_the_training_ones_get_sane_answers():
    model = skewed()
    table = model.predict_table(np.r_[30 * X[:50], 3 * X[:50]])
    assert (table > 0).all(axis=None) and (table[["mean", "std"]] < 30 * Y.max()).all(axis=None)
    strange = np.array([0, -3, 1e-300, 1e3 * Y.max()])
    assert (model.log_predictive_density(X[:4], strange) > -45).all()


def test_the_logarithm_is_a_fit_to_the_logarithm_with_its_jacobian():
    warped = FlowGPRegressor(steps=20, warp="log").fit(X[:60], Y[:60])
    plain = FlowGPRegressor(steps=20, warp="none").fit(X[:60], LATENT[:60])
    for name in ("elbo", "log_evidence"):
        assert warped.summary_[name] == pytest.approx(plain.summary_[name] - LATENT[:60].sum())
    expected = plain.log_predictive_density(X[60:90], LATENT[60:90]) - LATENT[60:90]
    np.testing.assert_allclose(
        warped.log_predictive_density(X[60:90], Y[60:90]), expected, atol=1e-3
    )
    with pytest.raises(
        FlowGPError, match="needs a positive target, but it is zero or less in 1 row"
    ):
        FlowGPRegressor(warp="log").fit(X[:60], np.r_[0, Y[1:60]])


@pytest.mark.parametrize(
    ("y", "start"),
    [
        (LATENT, None),
        (LATENT + 20, None),
        (np.exp(1.5 * X[:, 0]) + 0.3 * X[:, 2] * X[:, 3], None),  # skewed by its function alone
        (LATENT > 1.3, None),
        (np.floor(Y / 2).clip(max=3), None),
        ((LATENT + 5) ** 2, "(y)^0."),
        (1000 + Y, "log(y − 999.9"),
        (10 - Y, "−log("),
        ((Y - 0.2).clip(min=0), "log(y + "),
    ],
)
def test_the_identity_stays_unless_the_data_ask_for_more(y, start):
    found = chosen(X[TRAIN], y[TRAIN])
    assert found is None if start is None else found.startswith(start)


def test_a_shifted_origin_leaves_room_for_new_values_before_the_first():
    values = 15 + Y[:200] ** 2
    for warp in (warp for warp in candidates(values, False) if warp.origin and warp.scale > 0):
        assert values.min() - warp.origin >= np.quantile(values, 0.05) - values.min()


def test_a_function_that_is_already_fitted_exactly_gets_no_warp():
    assert chosen(X[:200, :2], np.exp(X[:200, 0] / 2 + X[:200, 1] / 3)) is None
    assert chosen(X[:200, :2], np.exp(X[:200, 0] / 2 + X[:200, 1] / 3 + 0.05 * X[:200, 2]))


def test_a_linear_mean_and_the_switches_leave_the_target_alone():
    with pytest.warns(FlowGPWarning, match="skewed, but .* so that β stays in your units"):
        assert chosen(X[TRAIN], Y[TRAIN], **{"model.mean": "linear"}) is None
    assert chosen(X[TRAIN], Y[TRAIN], **{"model.warp": "none"}) is None
    paper = FlowGPRegressor(recipe="paper", steps=1).fit(np.exp(2 * X[TRAIN]), Y[TRAIN]).summary_
    assert paper["warp"] is None and not paper["warped_covariates"]


@pytest.mark.slow
def test_a_skewed_covariate_is_warped_only_if_its_relation_is_not_linear(tmp_path):
    x = pd.DataFrame(X).add_prefix("x").assign(x0=np.exp(2 * X[:, 0]), x1=np.exp(1.2 * X[:, 1]))
    y = X[:, 0] + 0.3 * x["x1"] + 0.1 * RNG.standard_normal(450)
    with pytest.warns(FlowGPWarning, match=r"1 skewed covariate \('x0'\).*warp_covariates=false"):
        model = FlowGPRegressor().fit(x[TRAIN], y[TRAIN])
    assert np.sqrt(np.mean((model.predict(x[TEST]) - y[TEST]) ** 2)) < 0.12
    along, effect = model.plot_effect("x0").lines[0].get_data()
    assert (along.min(), along.max()) == pytest.approx((x["x0"][TRAIN].min(), x["x0"][TRAIN].max()))
    assert np.ptp(effect - np.log(along) / 2) < 0.2
    with pytest.warns(FlowGPWarning, match="Far outside the training range in 1 row"):
        assert np.isfinite(model.predict(x[:3].assign(x0=[0, -1, np.nan]))).all()

    model.save(tmp_path / "model")
    assert load(tmp_path / "model").predict_table(x).equals(model.predict_table(x))
    for options in ({"model.warp_covariates": False}, {"model.mean": "linear"}):
        other = FlowGPRegressor(steps=1, options=options).fit(x[TRAIN], y[TRAIN])
        assert not other.summary_["warped_covariates"]


def test_units_change_nothing_and_a_saved_model_keeps_its_warps(tmp_path):
    x, factors = np.exp(X[:80]), np.array([1e-7, 3, 1e9, 0.1, 1, 7])
    one = FlowGPRegressor(steps=30).fit(x, Y[:80])
    other = FlowGPRegressor(steps=30).fit(x * factors, 1e5 * Y[:80])
    assert one.summary_["warp"] and one.summary_["warped_covariates"]
    np.testing.assert_allclose(other.predict_table(x * factors), 1e5 * one.predict_table(x), 1e-6)
    assert other.summary_["elbo"] == pytest.approx(one.summary_["elbo"] - 80 * np.log(1e5))
    pd.testing.assert_frame_equal(other.relevance_, one.relevance_, rtol=1e-5)
    one.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.predict_table(x).equals(one.predict_table(x))
    assert loaded.relevance_.equals(one.relevance_)

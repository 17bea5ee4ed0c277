import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPRegressor, fit_many
from flowgp.data.simulated import simulate

RNG = np.random.default_rng(100)


def by_name(model, column):
    return model.relevance_.set_index("name")[column].sort_index()


@pytest.mark.slow
def test_importance_is_the_total_index_of_ishigamis_function():
    def ishigami(x):
        return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2

    x = RNG.uniform(-np.pi, np.pi, (300, 5))
    y = ishigami(x)
    # The index is over the training rows: each takes one covariate from every other.
    swapped = [ishigami(np.where(taken, x[:, None], x)) for taken in np.eye(5, dtype=bool)]
    expected = np.square(swapped - y).mean((1, 2)) / (2 * y.var())
    model = FlowGPRegressor().fit(x, y + 0.1 * RNG.standard_normal(300))
    np.testing.assert_allclose(by_name(model, "importance"), expected, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("mean", ["zero", "linear"])
def test_importance_counts_categories_and_a_linear_mean(mean):
    x = pd.DataFrame({"a": RNG.standard_normal(150), "b": RNG.choice(list("pqr"), 150)})
    parts = [2 * x["a"], x["b"].map({"p": -1.5, "q": 0, "r": 1.5})]
    model = FlowGPRegressor(mean=mean).fit(x, sum(parts) + 0.2 * RNG.standard_normal(150))
    expected = np.var(parts, axis=1) / np.var(sum(parts))
    np.testing.assert_allclose(by_name(model, "importance"), expected, atol=0.05)


@pytest.mark.slow
def test_noise_has_no_importance():
    model = FlowGPRegressor().fit(RNG.random((60, 5)), RNG.standard_normal(60))
    assert not model.relevance_[["probability", "importance"]].any(axis=None)


@pytest.mark.slow
def test_a_slope_beside_a_wiggle_is_relevant():
    x = RNG.random((150, 8))
    y = np.sin(8 * x[:, 0]) + 0.5 * x[:, 1] + 0.1 * RNG.standard_normal(150)
    model, by_theta = (
        FlowGPRegressor(options={"model.slopes": on}).fit(x, y) for on in (True, False)
    )
    assert model.feature_importances_[:2].min() > 0.8 > 0.3 > model.feature_importances_[2:].max()
    assert by_theta.feature_importances_[1] < model.feature_importances_[1] - 0.2
    exceeds = model.posterior_.draws().filter(like="theta") > model.threshold_
    raw = FlowGPRegressor(options={"model.calibrate": False}).fit(x, y)
    np.testing.assert_allclose(raw.feature_importances_, exceeds.mean())


@pytest.mark.slow
def test_probabilities_are_true_shares_on_sparse_truths():
    sets = [simulate(100, 40, 0.9, 0.3, 0, seed) for seed in range(300, 316)]
    models = fit_many(FlowGPRegressor(), [(data.x_train, data.y_train) for data in sets])
    found = np.concatenate([model.feature_importances_ for model in models])
    raw = np.concatenate([model.posterior_.in_use().mean(0) for model in models])
    active = np.concatenate([data.true_theta > 0 for data in sets])
    for band in (found < 0.05, (found >= 0.05) & (found < 0.5), found >= 0.5):
        assert found[band].mean() == pytest.approx(active[band].mean(), abs=0.1)
    assert np.mean((found - active) ** 2) < 0.8 * np.mean((raw - active) ** 2)

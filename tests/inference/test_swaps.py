"""Interchangeable covariates, against their symmetry and against long MCMC."""

import functools

import numpy as np
import pytest
from scipy.linalg import toeplitz

from benchmarks import mcmc
from benchmarks.fits import RELEASED_PRIORS
from flowgp import FlowGPRegressor, load
from flowgp.data.interchangeable import simulate


@functools.cache
def fitted(seed=0, rho=1.0, n=100, **arguments):
    data = simulate(n, 20, 3, rho, 0, seed=1)
    return FlowGPRegressor(random_state=seed, **arguments).fit(data.x_train, data.y_train)


def probabilities(model, draws):
    return (draws.filter(like="theta") > model.threshold_).mean().to_numpy()


@pytest.mark.slow
def test_copies_have_one_probability_over_columns_seeds_and_flows():
    models = [fitted(0), fitted(1), fitted(2, flow="iaf"), fitted(3, method="mean_field")]
    assert np.ptp([model.feature_importances_[:3] for model in models]) < 0.15
    for model in models:
        table = model.relevance_.set_index("name")
        assert sorted(table.index[table["group"] == table["group"]["x0"]]) == ["x0", "x1", "x2"]
        assert table["group_probability"][["x0", "x5"]].min() > 0.99
        assert model.summary_["evidence_is_lower_bound"]


@pytest.mark.slow
def test_without_swaps_the_flow_picks_one_copy():
    data = simulate(100, 20, 3, 1.0, 0, seed=1)
    options = {"train.swaps": False, "train.evidence_steps": 20}
    model = FlowGPRegressor(options=options).fit(data.x_train, data.y_train)
    assert np.ptp(model.feature_importances_[:3]) > 0.5
    assert model.summary_["evidence_is_lower_bound"]


@pytest.mark.slow
def test_near_copies_that_the_data_tells_apart_keep_the_flows_own_draws():
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(8), toeplitz(0.97 ** np.arange(8)), 150)
    y = np.sin(3 * x[:, 1]) + 0.5 * x[:, 6] + 0.01 * rng.standard_normal(150)
    on, off = (FlowGPRegressor(options={"train.swaps": s}).fit(x, y) for s in (True, False))
    assert on.sample_posterior(50).equals(off.sample_posterior(50))


@pytest.mark.slow
def test_fresh_draws_and_saved_models_keep_the_correction(tmp_path):
    (model := fitted(0)).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.relevance_.equals(model.relevance_)
    draws = loaded.sample_posterior(4000, random_state=7)
    assert draws.equals(model.sample_posterior(4000, random_state=7))
    stored = model.posterior_.in_use().mean(0)
    np.testing.assert_allclose(probabilities(model, draws), stored, atol=0.06)
    assert not draws.duplicated("theta[x0]").any()
    single = [probabilities(model, model.sample_posterior(1, seed))[:3] for seed in range(200)]
    assert np.ptp(np.mean(single, 0)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "n"), [(0.999, 100), (0.99, 40), (0.95, 25)])
def test_near_copies_have_the_probabilities_of_long_mcmc(rho, n):
    model = fitted(0, rho, n)
    draws = mcmc.sample(model.posterior_.joint, model.posterior_.z[:32], 80, leaps=6, swaps=4)
    expected = (draws[:, :, :20].exp() > model.threshold_).double().mean((0, 1))
    np.testing.assert_allclose(model.posterior_.in_use().mean(0), expected, atol=0.12)


@pytest.mark.slow
def test_many_copies_of_two_signals_in_any_units_and_as_text():
    data = simulate(100, 8, 1, 1.0, 0, seed=0)
    x, y = data.x_train, data.y_train + 1.5 * (data.x_train["x7"] > 0)
    x = x.assign(**{f"copy{k}": (-2) ** k * x["x0"] + k for k in range(1, 6)})
    x = x.assign(x7=np.where(x["x7"] > 0, "yes", "no"), again=np.where(x["x7"] > 0, "a", "b"))
    table = FlowGPRegressor().fit(x, y).relevance_.set_index("name")
    for names in (["x0", *(f"copy{k}" for k in range(1, 6))], ["x7", "again"]):
        assert np.ptp(table["probability"][names]) < 0.15
        assert table["group"][names].nunique() == 1 and table["group_probability"][names[0]] > 0.95
    assert table["probability"][["x1", "x2", "x3", "x4", "x6"]].max() < 0.3


@pytest.mark.slow
def test_annealing_counts_the_modes_that_the_flow_has_missed():
    data = simulate(40, 6, 3, 1.0, 0, seed=0)
    options = {"train.evidence_steps": 150} | RELEASED_PRIORS
    model = FlowGPRegressor(options=options).fit(data.x_train, data.y_train)
    expected, error = mcmc.log_evidence(model.posterior_.joint, rounds=300)
    expected -= 40 * np.log(model.posterior_.joint.outcome.scale)
    found = model.summary_
    assert model.posterior_.shares and not found["evidence_is_lower_bound"]
    assert abs(found["log_evidence"] - expected) < 3 * np.hypot(error, 0.1) < 0.7

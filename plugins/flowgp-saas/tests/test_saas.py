import numpy as np
import pytest
import torch
from flowgp_saas import Saas
from scipy.stats import halfcauchy

from flowgp import FlowGPRegressor
from flowgp.checks import check_prior


@pytest.mark.parametrize("alpha", [0.1, 0.001])
def test_it_conforms(alpha):
    check_prior("saas", alpha=alpha)


def test_both_levels_are_half_cauchy():
    log_theta = torch.linspace(-30, 30, 13, dtype=torch.float64).repeat(3, 1)
    log_tau = torch.tensor([[-9.0], [0.0], [2.0]], dtype=torch.float64)
    prior, theta, tau = Saas(alpha=0.3), log_theta.exp().numpy(), log_tau.exp().numpy()
    np.testing.assert_allclose(
        prior.log_density(log_theta, log_tau), halfcauchy.logpdf(theta, scale=tau)
    )
    np.testing.assert_allclose(prior.log_hyperprior(log_tau), halfcauchy.logpdf(tau, scale=0.3))


@pytest.mark.parametrize("alpha", [0, -1, float("inf"), float("nan")])
def test_alpha_must_be_positive(alpha):
    with pytest.raises(ValueError, match="above 0"):
        Saas(alpha)


def test_it_finds_the_covariates_that_matter():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 12))
    y = np.sin(1.5 * x[:, 2]) + np.cos(1.5 * x[:, 7]) + 0.1 * rng.normal(size=60)
    model = FlowGPRegressor(prior="saas", steps=200).fit(x, y)
    assert set(model.relevance_.query("probability > 0.5")["name"]) == {"x2", "x7"}
    assert model.sample_posterior(200)["tau"].median() < 0.01

"""Two covariates are few enough to integrate the hierarchical model by brute force."""

import functools

import numpy as np
import pytest
import torch
from scipy import special

from flowgp import FlowGPRegressor

RNG = np.random.default_rng(3)
X = RNG.standard_normal((20, 2)) * [3.0, 0.2] + 5
Y = 4 * (np.sin(X[:, 0] / 2) + 0.3 * RNG.standard_normal(20)) + 10


@functools.cache
def brute_force(a, c, tied, y_scale, draws=200_000):
    """The log evidence in Y's units, and the posterior's quartiles of log θ, from prior draws."""
    rng = np.random.default_rng(0)
    tau = rng.f(2 * c, 2 * a, draws)
    theta = rng.gamma(0.5, 2 * tau[:, None] * rng.f(2 * a, 2 * c, (draws, 2)))
    noise = rng.exponential(1 / 10, draws)
    amplitude = 1 / tau if tied else np.exp(rng.standard_normal(draws))
    x, y = (X - X.mean(0)) / X.std(0), torch.tensor((Y - Y.mean()) / y_scale)[:, None]
    squares, values = torch.tensor((x[:, None] - x) ** 2), []
    for part in torch.tensor(np.c_[theta, amplitude, noise]).split(5000):
        k = torch.exp(-0.5 * torch.einsum("abj,sj->sab", squares, part[:, :2]))
        k = k * part[:, 2, None, None] + torch.eye(20) * part[:, 3, None, None]
        lower, failed = torch.linalg.cholesky_ex(k)
        white = torch.linalg.solve_triangular(lower, y, upper=False)
        value = -0.5 * white.square().sum((1, 2)) - lower.diagonal(0, 1, 2).log().sum(1)
        values.append(value.masked_fill(failed > 0, -torch.inf).nan_to_num(-torch.inf))
    log_weights = torch.cat(values).numpy() - 10 * np.log(2 * np.pi) - 20 * np.log(y_scale)
    weights = special.softmax(log_weights)
    assert 1 / (weights**2).sum() > 500  # so the evidence is right to about 0.04
    quartiles = np.quantile(
        np.log(theta), [0.25, 0.5, 0.75], 0, weights=weights, method="inverted_cdf"
    )
    return special.logsumexp(log_weights) - np.log(draws), quartiles


@pytest.mark.parametrize(
    ("arguments", "prior"),
    [
        ({}, (0.25, 2, False)),
        (
            {"prior": "horseshoe", "flow": "iaf", "options": {"model.amplitude": "tied"}},
            (0.5, 0.5, True),
        ),
    ],
)
def test_the_elbo_lies_just_below_the_evidence(arguments, prior):
    evidence, _ = brute_force(*prior, Y.std())
    elbo = FlowGPRegressor(**arguments).fit(X, Y).summary_["elbo"]
    assert evidence - 0.5 < elbo < evidence


def test_the_flow_is_closer_to_the_posterior_than_mean_field():
    evidence, quartiles = brute_force(0.25, 2, False, Y.std())
    flow, field = (FlowGPRegressor(method=name).fit(X, Y) for name in ("flow", "mean_field"))
    assert evidence - 2 < field.summary_["elbo"] < flow.summary_["elbo"]
    found = np.log(flow.sample_posterior(4000).iloc[:, :2]).quantile([0.25, 0.5, 0.75])
    assert (np.abs(found - quartiles) < 0.25 * (quartiles[2] - quartiles[0])).all(axis=None)


def test_nuts_finds_the_posterior_and_reports_on_its_chains():
    _, quartiles = brute_force(0.25, 2, False, Y.std())
    model = FlowGPRegressor(method="nuts", steps=150, options={"train.warmup": 100}).fit(X, Y)
    found = np.log(model.sample_posterior(300).iloc[:, :2]).median()
    assert (np.abs(found - quartiles[1]) < 0.35 * (quartiles[2] - quartiles[0])).all()
    assert model.summary_["r_hat"] < 1.15 and model.summary_["ess"] > 20
    assert model.summary_["divergences"] < 15
    assert dict(model.to_arviz().posterior.sizes) == {"chain": 2, "draw": 150, "covariate": 2}

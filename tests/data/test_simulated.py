"""Each kind of simulated outcome, against the moments of its definition."""

import numpy as np
import pytest
from scipy import special, stats

from flowgp.config.data import Simulated
from flowgp.config.fit import Model
from flowgp.data.simulated import simulate
from flowgp.data.sources import make_dataset, read_source

F = stats.norm(scale=0.5**0.5).ppf((np.arange(2000) + 0.5) / 2000)
"""Equally likely values of the function."""
RATE = np.exp(1.5 + F)


def independent(outcome, outputs=1):
    """So many covariates are active that no two rows are alike."""
    drawn = (simulate(500, 60, 0, 0, 0, seed, outcome, outputs) for seed in range(16))
    return np.concatenate([data.y_train for data in drawn])


@pytest.mark.parametrize(
    ("outcome", "given", "points"),
    [
        ("student_t", stats.t(3, F, 0.1**0.5), [-3, -1, 0, 0.5, 2]),
        ("bernoulli", stats.bernoulli(special.expit(5 * F)), [0]),
        ("poisson", stats.poisson(RATE), [0, 1, 4, 10, 25]),
        ("negative_binomial", stats.nbinom(10, 10 / (10 + RATE)), [0, 1, 4, 10, 25]),
    ],
)
def test_rows_have_the_distribution_of_the_design(outcome, given, points):
    y = independent(outcome)
    for point in points:
        expected = given.cdf(point).mean()
        error = np.sqrt(expected * (1 - expected) / len(y))
        assert (y <= point).mean() == pytest.approx(expected, abs=3.5 * error)


@pytest.mark.parametrize(("outcome", "dispersion"), [("poisson", 0), ("negative_binomial", 0.1)])
def test_counts_of_one_rate_have_its_variance(outcome, dispersion):
    drawn = [simulate(300, 1, 1, 0, 0, seed, outcome).y_train for seed in range(10)]
    excess = sum(y.var() - y.mean() for y in drawn) / sum(y.mean() ** 2 for y in drawn)
    assert excess == pytest.approx(dispersion, abs=0.02)


def test_outputs_are_correlated_and_the_oracle_knows_it():
    covariance = 0.6 * (0.5 + 0.5 * np.eye(3))
    np.testing.assert_allclose(np.cov(independent("gaussian", 3).T), covariance, atol=0.03)
    data = simulate(5, 150, 0, 0, 50, 0, outputs=3)
    expected = stats.multivariate_normal(cov=covariance).logpdf(data.y_test).mean()
    assert data.lpds_oracle == pytest.approx(expected, abs=1e-3)


def test_the_outcome_follows_the_likelihood_and_training_rows_have_both_classes():
    def drawn(**keys):
        settings = Simulated(n=6, d=2, n_test=2, **keys)
        return make_dataset(settings, read_source(settings), Model(likelihood="bernoulli"))

    assert all(set(drawn(seed=seed).y_train) == {0, 1} for seed in range(6))
    assert drawn(outcome="poisson").simulator.likelihood == "poisson"

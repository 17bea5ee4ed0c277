"""Each outcome's predictive distribution, against sums over a fine grid of the function."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from flowgp.outcomes.bernoulli import ClassProbability
from flowgp.outcomes.rates import Counts, Rate
from flowgp.outcomes.student_t import StudentTPredictive

SCORES = np.linspace(-15, 15, 20_001)[:, None, None]
WEIGHTS = stats.norm.pdf(SCORES[:, 0, 0]) / stats.norm.pdf(SCORES).sum()


def moments(means, sd):
    """Two draws for each row, and the function's grid."""
    means = np.array([means, np.add(means, 0.3 * sd)])
    sds = np.broadcast_to([[sd], [0.7 * sd]], means.shape)
    return means, sds**2, means + sds * SCORES


def average(values):
    return WEIGHTS @ values.mean(1)


@pytest.mark.parametrize("sd", [0.01, 1, 8])
def test_a_probability(sd):
    *given, f = moments([-12, -1, 0, 4], sd)
    found, mean = ClassProbability(*given), average(expit(f))
    np.testing.assert_allclose(found.mean(), mean, rtol=1e-5)
    np.testing.assert_allclose(found.log_density(0), np.log(average(expit(-f))), atol=1e-5)
    np.testing.assert_allclose(found.std(), average((expit(f) - mean) ** 2) ** 0.5, atol=1e-4)
    np.testing.assert_allclose(average(expit(f) < found.quantile(0.05)), 0.05, atol=1e-3)


@pytest.mark.parametrize("sd", [0.01, 0.3, 1.5])
@pytest.mark.parametrize("dispersion", [None, 1e-3, 0.3, 4.0])
def test_counts(sd, dispersion):
    *given, f = moments([-3, 0, 2, 7], sd)
    phi = dispersion and np.array([[dispersion], [dispersion / 2]])
    found = Counts(Rate(*given, highest=20.0), phi)
    truth = (
        stats.nbinom(1 / phi, 1 / (1 + phi * np.exp(f))) if dispersion else stats.poisson(np.exp(f))
    )
    mean = average(truth.mean())
    np.testing.assert_allclose(found.mean(), mean, rtol=1e-6)
    variance = average(truth.var() + (truth.mean() - mean) ** 2)
    np.testing.assert_allclose(found.std(), variance**0.5, rtol=1e-5)
    for y in (np.array([0, 0, 5, 1100]), np.array([2, 3, 12, 1150])):
        np.testing.assert_allclose(found.log_density(y), np.log(average(truth.pmf(y))), atol=2e-3)
    for level in (0.05, 0.95):
        k = found.quantile(level)
        assert k.dtype.kind == "i"
        assert (found.cdf(k - 1) < level).all() and (found.cdf(k) >= level).all()
        np.testing.assert_allclose(found.cdf(k), average(truth.cdf(k)), atol=3e-3)


def test_an_uncertain_rate_has_a_mean_near_those_of_the_training_rows():
    rate = Rate(np.zeros((1, 1)), np.full((1, 1), 100.0), highest=np.log(30))
    assert rate.mean() == pytest.approx(average(np.exp(10 * SCORES).clip(max=300)), rel=1e-4)


@pytest.mark.parametrize("sd", [0.02, 0.5, 1, 10])
@pytest.mark.parametrize("dof", [2.1, 30.0])
def test_student_t_noise(sd, dof):
    *given, f = moments([0, 0, 0, 0], sd)
    scales, dofs = np.array([[1.0], [0.8]]), np.array([[dof], [dof + 1]])
    found, truth = StudentTPredictive(*given, scales, dofs), stats.t(dofs, f, scales)
    for y in (np.array([0, 1, 3, 6]) * np.hypot(1, sd), np.array([-30, 100, 999, 1e6])):
        np.testing.assert_allclose(found.log_density(y), np.log(average(truth.pdf(y))), atol=0.02)
    variance = average(truth.var() + (f - found.mean()) ** 2)
    np.testing.assert_allclose(found.std(), variance**0.5, rtol=1e-6)
    np.testing.assert_allclose(average(truth.cdf(found.quantile(0.95))), 0.95, atol=1e-3)

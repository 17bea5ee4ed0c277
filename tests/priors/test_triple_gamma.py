import itertools
import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from flowgp.priors.coefficients import Coefficients
from flowgp.priors.tricomi import LogU
from flowgp.priors.triple_gamma import TripleGamma

SHAPES = list(itertools.product([0.05, 0.1, 0.5, 0.51, 1.5, 5], [0.05, 0.5, 2, 5]))
THETAS = [1e-30, 3e-17, 1e-8, 2e-3, 0.25, 7.0, 1e4, 1e10]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def log_density(a, c, tau, thetas):
    return TripleGamma(a, c).log_density(tensor([thetas]).log(), tensor([[tau]]).log())[0].numpy()


def hierarchy(a, c, tau, theta):
    """A fine grid of log λ, and the log of p(θ | τ, λ) p(log λ) times its spacing."""
    s, step = np.linspace(-130, 130, 52_001, retstep=True)
    given = stats.gamma.logpdf(theta, 0.5, scale=2 * tau * np.exp(s))
    return s, given + stats.f.logpdf(np.exp(s), 2 * a, 2 * c) + s + math.log(step)


@pytest.mark.parametrize(("a", "c"), SHAPES)
@pytest.mark.parametrize("tau", [1e-4, 3.0])
def test_density_equals_the_closed_form_in_mpmath(a, c, tau):
    with mpmath.workdps(40):
        kappa = mpmath.mpf(tau) * c / a
        constant = mpmath.gamma(c + 0.5) / mpmath.beta(a, c) / mpmath.sqrt(2 * mpmath.pi * kappa)
        u = [mpmath.hyperu(c + 0.5, 1.5 - a, t / (2 * kappa)) / mpmath.sqrt(t) for t in THETAS]
        expected = [float(mpmath.log(constant * value)) for value in u]
    np.testing.assert_allclose(log_density(a, c, tau, THETAS), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("a", "c"), SHAPES)
def test_density_equals_the_integrated_hierarchy(a, c):
    expected = [special.logsumexp(hierarchy(a, c, 0.3, theta)[1]) for theta in THETAS]
    np.testing.assert_allclose(log_density(a, c, 0.3, THETAS), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("beta", [1.45, 1.0, 0.99, -2.0])
def test_log_u_and_its_slope_hold_far_beyond_the_table(beta):
    points, alpha = [-900, -200, -60.01, -60, -31.7, 0.03, 5.5, 44, 44.1, 300], 0.6
    log_z = tensor(points).requires_grad_()
    value = LogU(alpha, beta)(log_z)
    value.sum().backward()
    with mpmath.workdps(40):
        zs = [mpmath.exp(point) for point in points]
        u = [mpmath.hyperu(alpha, beta, z) for z in zs]
        rise = [-alpha * z * mpmath.hyperu(alpha + 1, mpmath.mpf(beta) + 1, z) for z in zs]
    np.testing.assert_allclose(value.detach(), [float(mpmath.log(x)) for x in u], atol=1e-8)
    slopes = [float(r / x) for r, x in zip(rise, u, strict=True)]
    np.testing.assert_allclose(log_z.grad, slopes, atol=1e-6)


@pytest.mark.parametrize(("a", "c"), [(0.1, 0.1), (0.25, 2), (5, 0.05)])
def test_tau_is_f_distributed(a, c):
    taus = np.logspace(-20, 20, 9)
    found = TripleGamma(a, c).log_hyperprior(tensor(taus).log())
    np.testing.assert_allclose(found, stats.f.logpdf(taus, 2 * c, 2 * a), atol=1e-10)


def test_a_fixed_tau_leaves_nothing_to_infer():
    fixed = TripleGamma(0.2, 1.0, tau=0.3)
    assert fixed.hyperparameters == ()
    found = fixed.log_density(tensor([THETAS]).log())[0]
    np.testing.assert_allclose(found, log_density(0.2, 1.0, 0.3, THETAS))


@pytest.mark.parametrize(("a", "c"), [(0.1, 0.1), (0.5, 0.5), (0.25, 2)])
@pytest.mark.parametrize("tau", [1e-3, 2.0])
def test_shrinkage_factors_equal_those_of_the_hierarchy(a, c, tau):
    thetas = [1e-20, 1e-4, 0.25, 50.0]
    factor, chance = TripleGamma(a, c).shrinkage(tensor([thetas]).log(), tensor([[tau]]).log())
    for j, theta in enumerate(thetas):
        s, log_weights = hierarchy(a, c, tau, theta)
        weights, rho = special.softmax(log_weights), 1 / (1 + tau * np.exp(s))
        assert factor[0, j] == pytest.approx(weights @ rho, abs=1e-3)
        assert chance[0, j] == pytest.approx(weights @ (rho < 0.5), abs=3e-3)


@pytest.mark.parametrize("a", [0.1, 0.25, 1.0])
def test_a_coefficient_is_normal_given_its_scales(a):
    """Pr(|β| < 1) from the density of u equals that of β ~ N(0, τλ) with λ ~ F(2a, 2c)."""
    prior, log_tau = Coefficients(1, TripleGamma(a, 2.0)), tensor([-0.7])
    hyper = prior.prior.log_hyperprior(log_tau) + log_tau
    inside, _ = integrate.quad(
        lambda u: 2 * float((prior.log_prior(tensor([[u]]), log_tau) - hyper).exp()), 0, 1
    )
    scales = stats.f.ppf((np.arange(20_000) + 0.5) / 20_000, 2 * a, 4) * math.exp(-0.7)
    assert float(prior(tensor(1.0))) == 1
    assert inside == pytest.approx(special.erf(1 / np.sqrt(2 * scales)).mean(), abs=1e-4)

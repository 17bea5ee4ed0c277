import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

from flowgp.config.fit import Model
from flowgp.gp import exact, logistic
from flowgp.gp.covariance import Covariance
from flowgp.gp.exact import Exact
from flowgp.gp.process import Parameters
from flowgp.outcomes import KINDS
from tests.gp.plain import (
    KERNELS,
    D,
    plain_covariance,
    plain_kernel,
    plain_units,
    problem,
    value_and_gradient,
)

LIKELIHOODS = ["bernoulli", "poisson", "negative_binomial", "student_t"]
CENTER, SCALE = 0.3, 1.4
NODES, WEIGHTS = map(torch.tensor, np.polynomial.hermite_e.hermegauss(120))
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def latent(likelihood, n, name="se", extras=False, **options):
    """A process behind this likelihood, with sites that are far from the best, and parameters."""
    base, p, x = problem(n, name, extras=extras, **options)
    rng, outcome = np.random.default_rng(0), KINDS[likelihood](Model(), False, None, CENTER, SCALE)
    y = {"bernoulli": np.arange(n) % 2, "student_t": base.y}.get(likelihood, rng.poisson(3, n))
    known = torch.tensor(rng.normal(0, 0.3, n)) if extras else None
    process = outcome.process(
        x, torch.as_tensor(y).double(), torch.arange(D), base.solver, base.linear, None, base.basis
    )
    process.known = known
    process.sites *= torch.tensor(rng.uniform(0.5, 2, (2, n)))
    shape = {"negative_binomial": p.noise + 0.1, "student_t": 3 + 4 * p.noise}.get(likelihood)
    return process, p._replace(dof=None, intercept=p.amplitude - 0.5, shape=shape), x


def log_density(likelihood, y, f, p, s):
    """By torch's distributions."""
    link, known = CENTER + SCALE * f, torch.distributions
    if likelihood == "bernoulli":
        return known.Bernoulli(logits=link).log_prob(y)
    if likelihood == "poisson":
        return known.Poisson(link.exp()).log_prob(y)
    if likelihood == "student_t":
        return known.StudentT(p.shape[s], f, p.noise[s].sqrt()).log_prob(y)
    return known.NegativeBinomial(1 / p.shape[s], logits=link + p.shape[s].log()).log_prob(y)


def plain_mean(process, x, p, s):
    mean = p.intercept[s] + (0 if process.known is None else process.known)
    return mean + (0 if p.coefficients is None else x[:, [0, 2]] @ p.coefficients[s])


def plain_bound(likelihood, name, process, x, p):
    """By dense matrices and quadrature. Student-t noise has its weights' gamma posteriors."""
    values, (precision, shift) = [], process.sites
    for s in range(len(p.theta)):
        k, unexplained = plain_kernel(name, process, x, p, s)
        k, mean = k + plain_units(process, p, s), plain_mean(process, x, p, s)
        a = k + precision.reciprocal().diag()
        alpha, solved = torch.linalg.solve(a, shift / precision - mean), torch.linalg.solve(a, k)
        m, v = mean + k @ alpha, (k - k @ solved).diagonal() + unexplained
        kl = (a.logdet() + precision.log().sum() - solved.trace() + alpha @ k @ alpha) / 2
        if likelihood == "student_t":
            expected = gamma_mixture_bound((process.y - m) ** 2 + v, p.noise[s], p.shape[s])
        else:
            f = m + v.sqrt() * NODES[:, None]
            expected = WEIGHTS @ log_density(likelihood, process.y, f, p, s)
        values.append(expected.sum() - kl)
    return torch.stack(values)


def gamma_mixture_bound(squares, noise, nu):
    prior = torch.distributions.Gamma(nu / 2, nu / 2)
    best = torch.distributions.Gamma((nu + 1) / 2, (nu + squares / noise) / 2)
    mean_log = best.concentration.digamma() - best.rate.log()
    expected = (mean_log - (2 * np.pi * noise).log() - best.mean * squares / noise) / 2
    return expected - torch.distributions.kl_divergence(best, prior)


def require_same_gradient(likelihood, name, process, p, x):
    def plus_all(function):  # so that a parameter without effect has a gradient too
        return lambda q: function(q) + 0 * q.noise

    found = value_and_gradient(plus_all(process.log_likelihood), p)
    plain = plus_all(lambda q: plain_bound(likelihood, name, process, x, q))
    torch.testing.assert_close(found, value_and_gradient(plain, p), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(("n", "inducing"), [(9, None), (203, None), (300, 11)])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "units_linear_offset_curves"])
def test_the_bound_and_its_gradient_equal_autograds(likelihood, n, inducing, extras, monkeypatch):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)  # 203 rows take the other layout
    process, p, x = latent(
        likelihood, n, inducing=inducing, extras=extras, units=extras, parts=["curves"] * extras
    )
    process.solver.budget = 1 if inducing else process.solver.budget  # rows in several batches
    require_same_gradient(likelihood, "se", process, p, x)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("inducing", [None, 11])
def test_the_bound_and_its_gradient_equal_autograds_for_every_kernel(name, inducing):
    require_same_gradient("bernoulli", name, *latent("bernoulli", 60, name, inducing=inducing))


@pytest.mark.parametrize(
    ("likelihood", "slack"), [*zip(LIKELIHOODS, (0.01, 0.1, 0.1, 0.5), strict=True)]
)
def test_the_bound_lies_just_below_the_likelihood_by_quadrature(likelihood, slack):
    process, p, x = latent(likelihood, 4, "matern32")
    x[1], x[3] = x[1] + 0.5, x[3] - 0.7  # no repeated rows
    nodes, weights = np.polynomial.hermite_e.hermegauss(28)
    grid = torch.tensor(np.stack(np.meshgrid(*4 * [nodes]), -1).reshape(-1, 4))
    logs = np.log([*itertools.product(weights / weights.sum(), repeat=4)]).sum(1)
    shared, own = (
        process.log_likelihood(each) for each in (p, p._replace(sites=process.own_sites(p)))
    )
    for s in range(3):
        root = torch.linalg.cholesky(plain_kernel("matern32", process, x, p, s)[0])
        f = p.intercept[s] + grid @ root.T
        truth = logsumexp(logs + log_density(likelihood, process.y, f, p, s).sum(1).numpy())
        assert shared[s] < own[s] < truth < own[s] + slack


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("inducing", [None, 15])
def test_shared_sites_learn_the_best_ones_of_a_single_draw(likelihood, inducing):
    process, p, x = latent(likelihood, 40, draws=1, inducing=inducing)
    own = process.log_likelihood(p._replace(sites=process.own_sites(p)))
    for _ in range(80):
        process.log_likelihood(p._replace(theta=p.theta.clone().requires_grad_()))
        process.end_step(lambda tensor: tensor)
    assert float(process.log_likelihood(p)) == pytest.approx(float(own), abs=0.01)
    process.sites.requires_grad_()
    (slopes,) = torch.autograd.grad(plain_bound(likelihood, "se", process, x, p), process.sites)
    assert slopes.abs().max() < 1e-3


def test_predictions_follow_from_the_sites():
    process, p, x = latent("poisson", 30, extras=True, units=True)
    new, (precision, shift) = x[:5] + 0.2, process.sites
    found = process.predict(p, new)
    for s in range(3):
        k, cross = (p.amplitude[s] * plain_covariance("se", x, b, p.theta[s]) for b in (x, new))
        a = k + precision.reciprocal().diag() + plain_units(process, p, s)
        weights, own = torch.linalg.solve(a, cross), new[:, [0, 2]] @ p.coefficients[s]
        mean = (shift / precision - plain_mean(process, x, p, s)) @ weights + own + p.intercept[s]
        variance = p.amplitude[s] + p.unit_noise[s] - (cross * weights).sum(0)
        torch.testing.assert_close((found.mean[s], found.variance[s]), (mean, variance))


def test_sites_of_huge_counts_settle_from_a_bad_start():
    x, kernel = torch.linspace(-2, 2, 30).double()[:, None], KERNELS["se"]
    y, one = (8 + 3 * x[:, 0].sin()).exp().round(), torch.ones(1).double()
    outcome = KINDS["poisson"](Model(), False, None, 8.0, 2.0)
    process = outcome.process(x, y, torch.arange(1), Exact(Covariance(kernel)))
    process.sites.copy_(torch.tensor([[1.0], [0.0]]))
    p = Parameters(one[None], one, 0 * one)
    found = process.predict(p._replace(sites=process.own_sites(p)), x)
    np.testing.assert_allclose(outcome.decode(found.mean[0].numpy()), y, rtol=0.03)


@pytest.mark.parametrize("mean", [-40, -3, 0, 0.5, 25])
@pytest.mark.parametrize("sd", [1e-3, 1, 30])
def test_logistic_means_equal_integrals_however_wide_the_normal(mean, sd):
    f = np.linspace(mean - 12 * sd, mean + 12 * sd, 40_001)
    weights = stats.norm.pdf(f, mean, sd) * (f[1] - f[0])
    moments = torch.tensor([mean, sd**2]).double()
    expected = np.array([-log_expit(-f), expit(f), expit(f) * expit(-f)]) @ weights
    np.testing.assert_allclose(logistic.means(*moments), expected, atol=1e-6)
    assert logistic.log_mean_sigmoid(*moments) == pytest.approx(np.log(expected[1]), abs=1e-6)

"""Each check of a kernel and of a prior, run on plugins with one fault each."""

import math
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from flowgp import FlowGPError
from flowgp.checks import check_kernel, check_prior, suite
from flowgp.checks.integral import integrate
from flowgp.gp.kernels import Matern12, SquaredExponential
from tests.plugins.examples import LogNormal, cauchy, log_normal


def changed(base, **members):
    """A subclass with other attributes, or other methods, which are given without `self`."""
    return type(
        "Changed", (base,), {k: staticmethod(v) if callable(v) else v for k, v in members.items()}
    )


class Learnt(nn.Module):
    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.ones(()))

    def forward(self, r2):
        return cauchy(r2, self.power)


def interleaved(x):
    return torch.stack([x.sin(), x.cos()], dim=-1).flatten(1)


SE = SquaredExponential
WRONG_KERNELS = [
    ("options", Learnt, "power is an nn.Parameter"),
    ("shapes", changed(object), "a class with __call__"),
    ("shapes", lambda r2: cauchy(r2).sum(-1), "g(r2) has shape ()"),
    ("shapes", lambda r2: r2.neg_().exp_(), "changes its input in place"),
    ("shapes", changed(SE, slope=lambda r2, g: -0.5), "slope(r2, g) is a float"),
    ("shapes", changed(SE, features=lambda x: x[:, :2]), "features(x) has shape (7, 2)"),
    ("values", lambda r2: 2 * cauchy(r2), "g(0) is 2"),
    ("values", lambda r2: (-(r2 + 1e-12).sqrt()).exp(), "g(0) is 0.999999"),
    ("values", lambda r2: (1 - (-r2).exp()) / r2, "g(0) is nan"),
    ("values", lambda r2: cauchy(r2).double(), "must keep the dtype"),
    ("values", lambda r2: cauchy(r2 / r2.mean()), "depends on the other entries"),
    ("features", changed(SE, features=lambda x: x / x.std(0)), "depends on the other rows"),
    ("features", changed(SE, features=interleaved), "column j of x alone"),
    ("positive definiteness", lambda r2: (-2 * r2.sqrt().sin() ** 2).exp(), "with d=2"),
    ("positive definiteness", lambda r2: (1 - r2.sqrt()).relu() ** 2, "binary covariates"),
    ("positive definiteness", lambda r2: (-(r2**1.1)).exp(), "with d=1"),
    ("gradients", changed(SE, slope=lambda r2, g: -r2.sqrt() * g), "the slope in r², not in r"),
    ("gradients", changed(Matern12, slope=lambda r2, g: -g / 2 / r2.sqrt()), "Rows may coincide"),
    ("gradients", lambda r2: torch.tensor(np.exp(-r2.detach().numpy())), "cannot differentiate"),
    ("gradients", lambda r2: cauchy(r2) * cauchy(r2.detach()), "Look for detach"),
]


def density(function):
    return changed(object, log_density=function)


def hyperprior(function):
    return changed(LogNormal, log_hyperprior=function)


def standard(log_x):
    return log_normal(log_x, 0, 0)


def vague_gamma(log_x, a=0.001):
    return a * math.log(a) - math.lgamma(a) + (a - 1) * log_x - a * log_x.exp()


WRONG_PRIORS = [
    ("shapes", changed(object), "needs the method log_density(log_theta)"),
    ("shapes", density(lambda t: standard(t).sum(1)), "not their sum"),
    ("shapes", changed(density(standard), hyperparameters=("tau",)), "log_hyperprior(log_tau)"),
    ("shapes", changed(LogNormal, hyperparameters="tau"), "a tuple of names"),
    ("shapes", changed(LogNormal, hyperparameters=("a", "sigma2")), "a sigma2 of its own"),
    ("shapes", changed(LogNormal, hyperparameters=("a", "a")), "names a twice"),
    ("shapes", hyperprior(lambda a, b: standard(a).sum()), "log_hyperprior has shape ()"),
    ("support", density(lambda t: torch.where(t < 0, 0 * t, -math.inf)), "is -inf at log_theta=0"),
    ("support", density(lambda t: (-t.exp()).exp().log()), "is -inf at log_theta=7"),
    ("normalisation", density(lambda t: standard(t) + math.log(1.02)), "integrates to 1.02"),
    ("normalisation", density(lambda t: standard(t) + t), "subtract log_theta"),
    ("normalisation", density(lambda t: vague_gamma(t) + math.log(2)), "integrates to 2"),
    ("normalisation", density(lambda t: -t), "integrates to 1.38e+03"),
    (
        "normalisation",
        changed(LogNormal, log_density=lambda t, m, s: log_normal(t, m, s) + s),
        "over theta at centre=1.35, spread=2.01",
    ),
    (
        "normalisation",
        hyperprior(lambda a, b: standard(a) + standard(b) - math.log(2)),
        "exp(log_hyperprior) integrates to 0.5",
    ),
    (
        "normalisation",
        hyperprior(lambda a, b: standard(a) + standard(b) + a + b),
        "subtract log_centre and log_spread",
    ),
    ("gradients", density(lambda t: standard(t.detach())), "log_density in log_theta is 0"),
    (
        "gradients",
        hyperprior(lambda a, b: standard(a) + standard(b.detach())),
        "log_hyperprior in log_spread",
    ),
]
WRONG = [("kernel", *w) for w in WRONG_KERNELS] + [("prior", *w) for w in WRONG_PRIORS]


@pytest.mark.parametrize(
    ("kind", "check", "plugin", "words"), WRONG, ids=[f"{w[0]} {w[1]}: {w[3]}" for w in WRONG]
)
def test_the_first_failure_names_the_fault(kind, check, plugin, words):
    with pytest.raises(AssertionError, match=rf"checks:\n  {check}: .*{re.escape(words)}"):
        {"kernel": check_kernel, "prior": check_prior}[kind](plugin)


@pytest.mark.parametrize("kind", ["kernel", "prior"])
def test_every_check_has_a_plugin_that_fails_it(kind):
    assert {wrong[1] for wrong in WRONG if wrong[0] == kind} >= set(suite.CHECKS[kind])


@pytest.mark.parametrize(
    "kernel",
    [
        *("se", "matern12", "matern32", "matern52", "rational_quadratic", "periodic"),
        cauchy,
        lambda r2: (-r2.sqrt()).exp(),
        lambda r2: (-(r2**0.75)).exp(),
        lambda r2: cauchy(r2, power=1e-4),
        lambda r2: 0.999 + 0.001 * cauchy(r2),
        changed(SE, features=torch.sign),
    ],
)
def test_correct_kernels_pass(kernel):
    check_kernel(kernel)


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("balanced", {}),
        ("horseshoe", {}),
        ("triple_gamma", {}),
        ("triple_gamma", {"tau": 0.01}),
        ("triple_gamma", {"a": 0.02, "c": 50}),
        (LogNormal, {}),
        (LogNormal, {"width": 0.05}),
        (density(lambda t: -t.exp()), {}),
        (density(lambda t: log_normal(t, 0, math.log(50))), {}),
        (density(lambda t: log_normal(t, 0, math.log(0.02))), {}),
        (density(vague_gamma), {}),
        (density(lambda t: vague_gamma(-t) - 2 * t), {}),
    ],
)
def test_correct_priors_pass(prior, options):
    check_prior(prior, **options)


def test_options_reach_the_plugin():
    with pytest.raises(AssertionError, match="positive definiteness"):
        check_kernel(cauchy, power=-0.5)
    with pytest.raises(AssertionError, match=r"kernel\.pwoer=2 is not an option"):
        check_kernel(cauchy, pwoer=2)


def test_an_instance_is_refused():
    with pytest.raises(FlowGPError, match="not an instance"):
        check_prior(LogNormal())


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_the_integral_finds_narrow_dependent_mass_away_from_zero(dim):
    covariance = 0.1 * (torch.eye(dim, dtype=torch.float64) + 1)
    gaussian = torch.distributions.MultivariateNormal(
        torch.linspace(-8, 3, dim, dtype=torch.float64), covariance
    )
    mass, error = integrate(lambda x: gaussian.log_prob(x) + math.log(3), dim)
    assert abs(mass - 3) < min(4 * error, 0.03)


@pytest.mark.slow
def test_the_checks_import_none_of_the_sweeps_libraries():
    code = "import sys, flowgp.checks; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"hydra", "ray", "mlflow", "lightning"}

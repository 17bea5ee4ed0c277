"""The model's joint density, as a function of one unconstrained vector per draw."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from flowgp.config.fit import Model
from flowgp.errors import FlowGPError
from flowgp.gp.process import Parameters, Process
from flowgp.priors.coefficients import Coefficients

LARGEST_LOG = 690.0
THRESHOLD_SHARE, THRESHOLD_LIMIT = 0.03, 0.05


class Joint(nn.Module):
    """log p(y, z), where z holds log θ, the logs of the `scalars`, and a linear mean's entries.

    σ² is exponential. A free amplitude v is standard log-normal; a tied one is 1/τ, and is left
    out of z. For a Student-t process, ν − 2 is Gamma(2, rate 0.1). Without a prior there is only
    the likelihood.
    """

    def __init__(self, process: Process, covariates: int, prior: Any, model: Model) -> None:
        super().__init__()
        self.process, self.covariates, self.prior = process, covariates, prior
        self.tied = model.amplitude == "tied" and prior is not None
        self.noise_rate = model.noise_rate
        self.hyperparameters: tuple[str, ...] = tuple(getattr(prior, "hyperparameters", ()))
        linear = len(process.linear)
        self.mean = Coefficients(linear, prior) if linear else None
        optional = {
            "amplitude": not self.tied,
            "nu": model.process == "student_t",
            "tau_beta": linear and prior is not None,
        }
        self.scalars = [*self.hyperparameters, "sigma2", *filter(optional.get, optional)]
        self.hubs = slice(covariates, covariates + len(self.scalars))
        self.dim = self.hubs.stop + linear
        self.fixed_tau = None if "tau" in self.scalars else getattr(prior, "tau", None)
        if self.tied and "tau" not in self.scalars and self.fixed_tau is None:
            raise FlowGPError(
                "model.amplitude=tied sets the amplitude to 1/tau, and this prior has no tau. "
                "Use model.amplitude=free."
            )

    def clear_gain(self, overlap: float = 0.0) -> float:
        """The gain in log likelihood over pure noise that chance alone rarely gives.

        Chance has fewer tries as `overlap`, the covariates' mean squared correlation, grows.
        """
        return 2 + 1.6 * (1 - overlap) * math.log(self.covariates)

    def start(self) -> Tensor:
        """θ_j = τ = 1/d, where distances are of order one and the gradient is informative."""
        y, small = self.process.y, -math.log(self.covariates)
        spread = float(y.square().mean().log())
        usual = {"tau": small, "tau_beta": small, "sigma2": spread - 1.5, "amplitude": spread}
        scalars = [(usual | {"nu": 2.5}).get(name, 0.0) for name in self.scalars]
        return y.new_tensor([small] * self.covariates + scalars + [0] * len(self.process.linear))

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """The parameters on their own scales, by name."""
        positive = z[:, : self.hubs.stop].clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        theta, scalars = positive.split([self.covariates, len(self.scalars)], dim=1)
        values = {"theta": theta, **dict(zip(self.scalars, scalars.unbind(1), strict=True))}
        if self.fixed_tau is not None:
            values["tau"] = torch.full_like(values["sigma2"], self.fixed_tau)
        if self.tied:
            values["amplitude"] = 1 / values["tau"]
        if "nu" in values:
            values["nu"] = 2 + values["nu"]
        if self.mean:
            values["beta"] = self.mean(z[:, self.hubs.stop :])
        return values

    def unpack(self, z: Tensor) -> Parameters:
        found = self.values(z)
        return Parameters(
            found["theta"], found["amplitude"], found["sigma2"], found.get("beta"), found.get("nu")
        )

    def prior_arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        """log θ as (draws, d), then the log of each hyperparameter as (draws, 1)."""
        sizes = [self.covariates] + [1] * len(self.hyperparameters)
        return z.split([*sizes, self.dim - sum(sizes)], dim=1)[:-1]

    def log_likelihood(self, z: Tensor) -> Tensor:
        return self.process.log_likelihood(self.unpack(z))

    def likelihood_and_gain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood, and how far it exceeds that of mere noise around the mean."""
        parameters = self.unpack(z)
        value = self.process.log_likelihood(parameters)
        with torch.no_grad():
            return value, value - self.process.log_likelihood_of_noise(parameters)

    def threshold(self, theta: Tensor, amplitude: Tensor) -> float:
        """The θ above which a covariate counts as relevant: a small share of all θ, up to a limit.

        v·θ_j is the mean squared slope along covariate j, so a function with an amplitude above
        the target's variance reaches the same slope at a θ that much smaller.
        """
        share = min(THRESHOLD_SHARE * np.median(theta.cpu(), axis=0).sum(), THRESHOLD_LIMIT)
        excess = np.median(amplitude.cpu()) / float(self.process.y.square().mean())
        return float(share / max(1, excess))

    def likeness(self, covariates: np.ndarray) -> np.ndarray:
        """The absolute correlation of each of these covariates with every covariate.

        For those with several columns it is the root of the RV coefficient.
        """
        x, owner = self.process.x.cpu().numpy(), self.process.owner.cpu().numpy()
        x = x - x.mean(0)
        blocks = [x[:, owner == j] for j in range(self.covariates)]
        norms = np.array([np.linalg.norm(block.T @ block) for block in blocks]).clip(min=1e-100)
        shared = [np.bincount(owner, np.square(blocks[j].T @ x).sum(0)) for j in covariates]
        return np.sqrt(np.reshape(shared, (-1, len(norms))) / norms / norms[covariates, None])

    def crowding(self, z: Tensor) -> Tensor:
        """By how much a soft count of the covariates in use exceeds log N.

        Past that no row has a neighbour, and the kernel is one more noise term.
        """
        in_use = (z[:, : self.covariates] + math.log(2)).sigmoid().sum(1)
        return (in_use - max(4, math.log(len(self.process.y)))).relu()

    def log_prior(self, z: Tensor) -> Tensor:
        """The prior density of z itself, so with the Jacobian of every logarithm."""
        log_theta, *log_hyper = self.prior_arguments(z)
        logs = dict(zip(self.scalars, z[:, self.hubs].unbind(1), strict=True))
        total = (self.prior.log_density(log_theta, *log_hyper) + log_theta).sum(1)
        if log_hyper:
            total = total + self.prior.log_hyperprior(*log_hyper).reshape(len(z))
            total = total + sum(logs[name] for name in self.hyperparameters)
        scaled_noise = logs["sigma2"] + math.log(self.noise_rate)
        total = total + scaled_noise - scaled_noise.exp()
        if "amplitude" in logs:
            total = total - 0.5 * (logs["amplitude"].square() + math.log(2 * math.pi))
        if "nu" in logs:
            scaled_nu = logs["nu"] + math.log(0.1)
            total = total + 2 * scaled_nu - scaled_nu.exp()
        if self.mean:
            total = total + self.mean.log_prior(z[:, self.hubs.stop :], logs["tau_beta"])
        return total

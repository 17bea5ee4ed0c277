"""The base classes of the likelihoods that are not Gaussian, which `gp.sites` approximates."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flowgp.gp.lbfgs import minimise
from flowgp.gp.process import Parameters, Process
from flowgp.gp.sites import LatentProcess
from flowgp.gp.units import Units
from flowgp.outcomes.outcome import OutcomeModel

INTERCEPT_SD = 1.5
ITERATIONS = 200


class SiteOutcome(OutcomeModel):
    """An outcome model that also serves as the `gp.sites.Likelihood` of its process."""

    def process(self, *arguments: Any) -> Process:
        return LatentProcess(self, *arguments)

    @abstractmethod
    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        """E[log p(y_i | f_i)] for f_i ~ N(mean, variance), or a lower bound, as (draws, rows).

        `y` is the encoded target. Autograd differentiates the result. Keep its constants, so that
        ELBOs compare.
        """

    @abstractmethod
    def initial_sites(self, y: Tensor) -> Tensor:
        """The sites that training starts from, as (2, N).

        The first row has each site's precision, and the second that precision times a rough guess
        of the latent function.
        """

    def null_log_likelihood(self, y: Tensor, mean: Tensor, units: Units | None) -> float:
        """The log likelihood with `mean` and no function, maximised over `parameters` by L-BFGS.

        The units' random intercepts are integrated out by a Gaussian variational bound.
        """
        count, start = len(self.parameters), self.start(0.0)

        def loss(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            point = points[0].clone().requires_grad_()
            own = dict(zip(self.parameters, point[:count, None].exp(), strict=True))
            found = self.unpack(self.values(own) | {"theta": y[None, :0], "amplitude": y[:1]})
            m = mean + (0 if found.intercept is None else found.intercept)
            v, kl = torch.zeros_like(m), 0.0
            if units and found.unit_noise is not None:
                effects, logs = point[count:].view(2, -1)
                m = m + found.unit_noise.sqrt() * effects[units.index]
                v = found.unit_noise * logs.exp()[units.index]
                kl = (effects.square() + logs.exp() - logs - 1).sum() / 2
            value = kl - self.expected(y, m[None], v[None], found).sum()
            return value.detach()[None], torch.autograd.grad(value, point)[0][None]

        effects = [0.0] * (2 * units.count if units else 0)
        first = y.new_tensor([[start[name] for name in self.parameters] + effects])
        with torch.enable_grad():
            (found,) = minimise(loss, first, -25, 15, lambda _, path: len(path) > ITERATIONS)
        return -found.loss


class LinkedOutcome(SiteOutcome):
    """A discrete target, with link(E[y]) = center + scale·(intercept + function), as in a GLM.

    The intercept has a normal prior, and with units σ_b is half-normal(1). `parameters` must be
    positive, so the intercept is among them as `exp_intercept`.
    """

    is_discrete = True
    ignores = "model.noise_prior", "model.noise_rate"

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("exp_intercept", "sigma2_unit")[: 1 + self.has_units]

    def encode(self, y: np.ndarray) -> np.ndarray:
        return y

    def log_jacobian(self, y: np.ndarray) -> float:
        return 0.0

    def start(self, log_variance: float) -> dict[str, float]:
        return {"exp_intercept": 0.0, "sigma2_unit": -1.5}

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        rest = {name: value for name, value in parameters.items() if name != "exp_intercept"}
        return {"intercept": parameters["exp_intercept"].log()} | rest

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        score = logs["exp_intercept"] / INTERCEPT_SD
        total = -score.square() / 2 - math.log(INTERCEPT_SD * math.sqrt(2 * math.pi))
        return total + log_squared_normal(logs["sigma2_unit"]) if self.has_units else total

    def linked(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """Convert the latent function's mean and variance to the link's scale, such as logits."""
        return self.center + self.scale * mean, self.scale**2 * variance


def log_squared_normal(log_square: Tensor) -> Tensor:
    """The log density of log z², for a standard normal z."""
    return (log_square - log_square.exp() - math.log(2 * math.pi)) / 2

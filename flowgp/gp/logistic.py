"""The logistic function σ under a normal distribution, in closed form.

A logistic variable is a normal one whose standard deviation is twice a Kolmogorov variable (Andrews
and Mallows 1974). Twelve such deviations give σ(x) = Σ w_k·Φ(x/s_k) to 10⁻⁸, and each term has a
known mean. Unlike Gauss-Hermite nodes, that stays accurate however wide the normal is.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


def _scale_mixture() -> tuple[Tensor, Tensor]:
    """Evenly spaced log deviations, each with the density that Kolmogorov's series gives it."""
    variances = torch.linspace(-1.1, 3.52, 12, dtype=torch.float64, device="cpu").exp()
    k = torch.arange(1, 40, device="cpu")[:, None]
    density = ((-1) ** (k + 1) * k**2 * variances * (-0.5 * k**2 * variances).exp()).sum(0)
    return variances, density / density.sum()


VARIANCES, WEIGHTS = _scale_mixture()


class Means(NamedTuple):
    """Of log(1 + e^f) and its first two derivatives."""

    softplus: Tensor
    sigmoid: Tensor
    slope: Tensor


@torch.no_grad()
def means(mean: Tensor, variance: Tensor) -> Means:
    weights = WEIGHTS.to(mean.device)
    spread = (variance[..., None] + VARIANCES.to(mean.device)).sqrt_()
    z = (mean[..., None] / spread).mul_(-math.sqrt(0.5)).clamp_(-20, 20)  # no denormal numbers
    density, heights = z.square().neg_().exp_(), weights / math.sqrt(2 * math.pi)
    sigmoid = z.erfc_() @ (weights / 2)
    softplus = torch.addcmul(density * spread @ heights, mean, sigmoid)
    return Means(softplus, sigmoid, density.div_(spread) @ heights)


def log_mean_sigmoid(mean: Tensor, variance: Tensor) -> Tensor:
    """Far below zero it uses σ(f) = e^f·σ(−f), which keeps the relative error small."""
    tilt = mean + variance / 2
    tilted = tilt + means(-mean - variance, variance).sigmoid.log()
    return torch.where(tilt < 0, tilted, means(mean, variance).sigmoid.log())


class MeanSoftplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: Tensor, variance: Tensor) -> Tensor:
        softplus, ctx.sigmoid, ctx.slope = means(mean, variance)
        return softplus

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor]:
        return seed * ctx.sigmoid, seed * ctx.slope / 2

"""Expectations of the logistic function σ under a normal distribution, in closed form.

A logistic variable is a normal one whose standard deviation is twice a Kolmogorov variable (Andrews
and Mallows 1974). Twelve standard deviations s_k with weights w_k give σ(x) = Σ w_k·Φ(x/s_k) to
10⁻⁸, where Φ is the normal cdf, and each term has a known expectation. Unlike Gauss-Hermite
quadrature, that stays accurate however wide the normal is.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


@functools.cache
def _scale_mixture(device: torch.device) -> tuple[Tensor, Tensor]:
    """The s_k², evenly spaced in their logarithm, and their weights from Kolmogorov's density."""
    variances = torch.linspace(-1.1, 3.52, 12, dtype=torch.float64, device="cpu").exp()
    k = torch.arange(1, 40, device="cpu")[:, None]
    density = ((-1) ** (k + 1) * k**2 * variances * (-0.5 * k**2 * variances).exp()).sum(0)
    return variances.to(device), (density / density.sum()).to(device)


class Means(NamedTuple):
    """The expectations of log(1 + e^f), of its derivative σ(f), and of σ′(f)."""

    softplus: Tensor
    sigmoid: Tensor
    slope: Tensor


@torch.no_grad()
def means(mean: Tensor, variance: Tensor) -> Means:
    """The three expectations for f ~ N(mean, variance), entry by entry."""
    variances, weights = _scale_mixture(mean.device)
    spread = (variance[..., None] + variances).sqrt_()
    z = (mean[..., None] / spread).mul_(-math.sqrt(0.5)).clamp_(-20, 20)  # no denormal numbers
    density, heights = z.square().neg_().exp_(), weights / math.sqrt(2 * math.pi)
    sigmoid = z.erfc_() @ (weights / 2)
    softplus = torch.addcmul(density * spread @ heights, mean, sigmoid)
    return Means(softplus, sigmoid, density.div_(spread) @ heights)


def log_mean_sigmoid(mean: Tensor, variance: Tensor) -> Tensor:
    """log E[σ(f)]. Far below zero it uses σ(f) = e^f·σ(−f), to keep the relative error small."""
    tilt = mean + variance / 2
    tilted = tilt + means(-mean - variance, variance).sigmoid.log()
    return torch.where(tilt < 0, tilted, means(mean, variance).sigmoid.log())


class MeanSoftplus(torch.autograd.Function):
    """E[log(1 + e^f)] for f ~ N(mean, variance), differentiable in both."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, variance: Tensor) -> Tensor:
        softplus, ctx.sigmoid, ctx.slope = means(mean, variance)
        return softplus

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, Tensor]:
        return seed * ctx.sigmoid, seed * ctx.slope / 2

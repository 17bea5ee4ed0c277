"""The logarithm of Tricomi's confluent hypergeometric function U(α, β, z), for fixed α and β."""

import functools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from flowgp.priors import hermite

LOW, HIGH, SPACING = -60.0, 44.0, 1 / 16
"""The table's range and spacing, in log z."""


class LogU(nn.Module):
    """log U as a function of log z, by cubic Hermite interpolation of a table.

    Beyond the table the asymptotic forms hold to rounding error: U ∝ z^−α on the right, and
    U = A + B·z^(1−β) on the left, which becomes A + B·log z at β = 1.
    """

    cubics: Tensor
    tails: Tensor

    def __init__(self, alpha: float, beta: float) -> None:
        """Its constants are buffers, so that `vmap` can give each fit its own."""
        super().__init__()
        cubics, rate, pole = _cubics(alpha, beta), max(abs(1 - beta), 1e-12), min(1 - beta, 0)
        tails = [alpha, rate, pole, (float(cubics[0, 1]) / SPACING - pole) / rate]
        self.register_buffer("cubics", cubics.clone(), persistent=False)
        self.register_buffer("tails", cubics.new_tensor(tails), persistent=False)

    def forward(self, log_z: Tensor) -> Tensor:
        (alpha, rate, pole, growth), inside = self.tails.unbind(), log_z.clamp(LOW, HIGH)
        value = hermite.interpolate(self.cubics, (inside - LOW) / SPACING)
        beyond = log_z - inside
        left = torch.where(log_z < LOW, beyond, 0)
        bend = torch.log1p(growth * torch.expm1(rate * left))
        return value + bend + (pole + alpha) * left - alpha * beyond


@functools.lru_cache(maxsize=64)
def _cubics(alpha: float, beta: float) -> Tensor:
    """The interpolation table, from U = ∫ exp(−zt) t^(α−1) (1+t)^(β−α−1) dt / Γ(α).

    In log t the integrand is analytic and dies off at both ends, so the trapezoid rule is exact
    to rounding error.
    """
    step = min(0.25, 0.5 / math.sqrt(alpha + abs(beta)))
    grid = functools.partial(torch.arange, dtype=torch.float64, device="cpu")
    log_z = grid(LOW, HIGH + 1.5 * SPACING, SPACING)
    log_t = grid(-HIGH - 5 - 36 / alpha, 5 + math.log1p(alpha) - LOW, step)
    zt = log_z.exp()[:, None] * log_t.exp()
    integrand = alpha * log_t + (beta - alpha - 1) * softplus(log_t, threshold=40) - zt
    value = integrand.logsumexp(1) + math.log(step) - math.lgamma(alpha)
    slope = -SPACING * (integrand.softmax(1) * zt).sum(1)
    return hermite.cubics(value, slope)

"""The built-in kernels.

A kernel is a callable profile g(r²) with g(0) = 1, where r² = Σ θ_j (x_j − x'_j)². It may also give
`slope(r2, g)`, which is dg/dr², and `features(x)`, which replaces x by blocks of x's width.
"""

import math

import torch
from torch import Tensor


def _decay(exponent: Tensor) -> Tensor:
    """exp, in place, held above ε² because denormal numbers slow all later arithmetic."""
    return exponent.clamp_(min=2 * math.log(torch.finfo(exponent.dtype).eps)).exp_()


class SquaredExponential:
    """g = exp(−r²/2)."""

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-0.5 * r2)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -0.5 * g


class Matern12:
    """g = exp(−r)."""

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-r2.sqrt())

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        # The slope has a pole at r = 0, but two rows that coincide do so for every θ.
        return torch.where(r2 > 0, -0.5 * g * r2.rsqrt(), 0)


class Matern32:
    """g = (1 + s) exp(−s), with s = √3 r."""

    def __call__(self, r2: Tensor) -> Tensor:
        s = (3 * r2).sqrt()
        return (1 + s) * _decay(-s)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -1.5 * g / (1 + (3 * r2).sqrt())


class Matern52:
    """g = (1 + s + s²/3) exp(−s), with s = √5 r."""

    def __call__(self, r2: Tensor) -> Tensor:
        s = (5 * r2).sqrt()
        return (1 + s + 5 / 3 * r2) * _decay(-s)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        linear = 1 + (5 * r2).sqrt()
        return -5 / 6 * g * linear / (linear + 5 / 3 * r2)


class RationalQuadratic:
    """g = (1 + r²/(2α))^−α."""

    def __init__(self, alpha: float = 1.0) -> None:
        if alpha <= 0:
            raise ValueError("alpha must be above 0")
        self.alpha = alpha

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-self.alpha * torch.log1p(r2 / (2 * self.alpha)))

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -g / (2 + r2 / self.alpha)


class Periodic(SquaredExponential):
    """exp(−2 Σ θ_j sin²(π Δ_j / period)): the squared exponential on sines and cosines."""

    def __init__(self, period: float = 2 * math.pi) -> None:
        if period <= 0:
            raise ValueError("period must be above 0")
        self.period = period

    def features(self, x: Tensor) -> Tensor:
        angle = 2 * math.pi / self.period * x
        return torch.cat([angle.sin(), angle.cos()], dim=-1)

"""The built-in kernels, all stationary and with automatic relevance determination (ARD).

A kernel is a callable profile g(r²) with g(0) = 1, where r² = Σ θ_j (x_j − x'_j)². ARD means that
each covariate j has its own inverse squared lengthscale θ_j, and drops out at θ_j = 0.

A kernel may also have `slope(r2, g)`, which is dg/dr², and `features(x)`, which returns the columns
that r² is measured on: one or more blocks of x's shape, side by side.
"""

import math

import torch
from torch import Tensor


def _decay(exponent: Tensor) -> Tensor:
    """exp, in place. It is clamped at ε² because denormal numbers slow all later arithmetic."""
    return exponent.clamp_(min=2 * math.log(torch.finfo(exponent.dtype).eps)).exp_()


class SquaredExponential:
    """`kernel=se`, the default: the squared exponential or radial basis function (RBF) kernel.

    g = exp(−r²/2), with r² = Σ θ_j (x_j − x'_j)². Each covariate has its own inverse squared
    lengthscale θ_j, which is automatic relevance determination (ARD). Its functions are infinitely
    differentiable. It has no options.
    """

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-0.5 * r2)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -0.5 * g


class Matern12:
    """`kernel=matern12`: the Matérn kernel with ν = 1/2, also called the exponential kernel.

    g = exp(−r), with r² = Σ θ_j (x_j − x'_j)². Its functions are continuous but nowhere
    differentiable. It has no options.
    """

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-r2.sqrt())

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        # The slope has a pole at r = 0, but two rows that coincide do so for every θ.
        return torch.where(r2 > 0, -0.5 * g * r2.rsqrt(), 0)


class Matern32:
    """`kernel=matern32`: the Matérn kernel with ν = 3/2.

    g = (1 + s)·exp(−s), with s = √3·r and r² = Σ θ_j (x_j − x'_j)². Its functions are once
    differentiable. It has no options.
    """

    def __call__(self, r2: Tensor) -> Tensor:
        s = (3 * r2).sqrt()
        return (1 + s) * _decay(-s)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -1.5 * g / (1 + (3 * r2).sqrt())


class Matern52:
    """`kernel=matern52`: the Matérn kernel with ν = 5/2.

    g = (1 + s + s²/3)·exp(−s), with s = √5·r and r² = Σ θ_j (x_j − x'_j)². Its functions are twice
    differentiable. It has no options.
    """

    def __call__(self, r2: Tensor) -> Tensor:
        s = (5 * r2).sqrt()
        return (1 + s + 5 / 3 * r2) * _decay(-s)

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        linear = 1 + (5 * r2).sqrt()
        return -5 / 6 * g * linear / (linear + 5 / 3 * r2)


class RationalQuadratic:
    """`kernel=rational_quadratic`: a mixture of RBF kernels with many lengthscales.

    g = (1 + r²/(2α))^−α, with r² = Σ θ_j (x_j − x'_j)².

    Args:
        alpha: α, above 0. A small one mixes a wide range of lengthscales, and a large one
            approaches the RBF kernel.
    """

    def __init__(self, alpha: float = 1.0) -> None:
        if alpha <= 0:
            raise ValueError("alpha must be above 0")
        self.alpha = alpha

    def __call__(self, r2: Tensor) -> Tensor:
        return _decay(-self.alpha * torch.log1p(r2 / (2 * self.alpha)))

    def slope(self, r2: Tensor, g: Tensor) -> Tensor:
        return -g / (2 + r2 / self.alpha)


class Periodic(SquaredExponential):
    """`kernel=periodic`: a kernel whose functions repeat along every covariate.

    g = exp(−2 Σ θ_j sin²(π(x_j − x'_j)/period)), which is the RBF kernel on the sines and cosines
    of the covariates.

    Args:
        period: The period, above 0, in standard deviations of a covariate. All covariates share
            it, and it is not learnt.
    """

    def __init__(self, period: float = 2 * math.pi) -> None:
        if period <= 0:
            raise ValueError("period must be above 0")
        self.period = period

    def features(self, x: Tensor) -> Tensor:
        angle = 2 * math.pi / self.period * x
        return torch.cat([angle.sin(), angle.cos()], dim=-1)

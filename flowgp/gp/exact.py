"""The exact covariance: one factorisation per draw, and the gradient in closed form.

With α = A⁻¹y, W = (w ααᵀ − A⁻¹)/2 and M = W ⊙ v·g′(r²):

    ∂/∂σ² = tr W      ∂/∂v = Σ (W ⊙ g)      ∂/∂θ_j = Σ M_ab (x_aj − x_bj)²

Every N × N matrix is symmetric, so only the blocks on and above its diagonal are computed.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.profile import Kernel, covariance, squared_distances, squared_norms, value_and_slope
from flowgp.gp.solver import Inputs, Terms, Weigh


class Exact:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def entries(self, rows: int) -> int:
        return rows**2

    def cost(self, rows: int, columns: int) -> float:
        return rows**2 * (rows + 2 * columns)

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Nothing here depends on θ."""

    def condition(self, x: Tensor, inputs: Inputs) -> "ExactConditioned":
        return ExactConditioned(self.kernel, x, inputs)

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        theta, amplitude, noise, residual = inputs
        blocks = linalg.spans(len(x), x.device)
        a = x.new_empty(len(theta), len(x), len(x))
        slopes = []
        for panel, r2 in _panels(a, x, theta, blocks):
            g, slope = value_and_slope(self.kernel, r2)
            torch.mul(g, amplitude[:, None, None], out=panel)
            slopes.append(slope)
        diagonal = a.diagonal(dim1=1, dim2=2)
        diagonal += noise[:, None]

        log_det, inverses = linalg.factor_(a, blocks)
        linalg.invert_(a, blocks, inverses)
        alpha = (residual[:, None, :] @ a)[:, 0]
        quadratic = (alpha * residual).sum(1)
        weighted = weigh(quadratic).to(x.dtype)[:, None] * alpha
        d_noise = 0.5 * (weighted * alpha - diagonal).sum(1)
        # v·g = A − σ²I, and Σ (W ⊙ A) needs no pass over the matrix.
        d_amplitude = (0.5 * ((weighted * residual).sum(1) - len(x)) - noise * d_noise) / amplitude

        sums, products = torch.zeros_like(residual), torch.zeros_like(theta)
        for (i, j), slope in zip(blocks, slopes, strict=True):
            m = torch.addcmul(a[:, i:j, i:], weighted[:, i:j, None], alpha[:, None, i:], value=-1)
            m *= slope
            m[:, :, : j - i] *= 0.5  # this block holds each of its pairs twice
            m.diagonal(dim1=1, dim2=2).zero_()
            sums[:, i:j] += m.sum(2)
            sums[:, i:] += m.sum(1)
            products += (m @ x[i:]).mul_(x[i:j]).sum(1)
        d_theta = amplitude[:, None] * (2 * products - sums @ x.square())
        return Terms(log_det, quadratic), Inputs(d_theta, d_amplitude, d_noise, -weighted)


class ExactConditioned:
    def __init__(self, kernel: Kernel, x: Tensor, inputs: Inputs) -> None:
        self.kernel, self.x, self.inputs = kernel, x, inputs
        self.blocks = linalg.spans(len(x), x.device)
        self.factor = x.new_empty(len(inputs.theta), len(x), len(x))
        for panel, r2 in _panels(self.factor, x, inputs.theta, self.blocks):
            torch.mul(kernel(r2), inputs.amplitude[:, None, None], out=panel)
        self.factor.diagonal(dim1=1, dim2=2).add_(inputs.noise[:, None])
        log_det, self.inverses = linalg.factor_(self.factor, self.blocks)
        self.white = self._whiten(inputs.residual[:, :, None].clone())
        self.terms = Terms(log_det, self.white.square().sum((1, 2)))

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        cross = self._whiten(covariance(self.kernel, self.x, x, self.inputs))
        mean = (self.white.mT @ cross)[:, 0]
        if joint:
            return mean, covariance(self.kernel, x, x, self.inputs) - cross.mT @ cross
        return mean, self.inputs.amplitude[:, None] - cross.square_().sum(1)

    def _whiten(self, b: Tensor) -> Tensor:
        return linalg.whiten_(self.factor, self.blocks, self.inverses, b)


def _panels(
    a: Tensor, x: Tensor, theta: Tensor, blocks: list[linalg.Span]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each row of blocks of `a` from its diagonal on, with the squared distances that go there."""
    norms = squared_norms(x, theta)
    for i, j in blocks:
        r2 = squared_distances(x[i:j], x[i:], theta, (norms[:, i:j], norms[:, i:]))
        r2.diagonal(dim1=1, dim2=2).zero_()
        yield a[:, i:j, i:], r2

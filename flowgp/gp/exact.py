"""The exact covariance: one factorisation per draw, and the gradient in closed form.

With α = A⁻¹y, W = (w ααᵀ − A⁻¹)/2 and M = W ⊙ v·g′(r²):

    ∂/∂σ² = tr W     ∂/∂σ_b² = tr ZᵀWZ     ∂/∂v = Σ (W ⊙ g)     ∂/∂θ_j = Σ M_ab (x_aj − x_bj)²

Every N × N matrix is symmetric, so only the blocks on and above its diagonal are computed.
"""

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.layouts import Pairs, Panels
from flowgp.gp.profile import Kernel, covariance
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms, Weigh
from flowgp.gp.units import Units

LARGEST_TABLE = 2**20
"""How many squared differences a CPU's cache is taken to hold."""


class Exact:
    is_exact = True

    def __init__(self, kernel: Kernel, units: Units | None = None) -> None:
        self.kernel, self.units, self.budget = kernel, units, CACHE_ENTRIES
        self._last: tuple[Tensor, Pairs] | None = None

    def entries(self, rows: int) -> int:
        return rows**2

    def cost(self, rows: int, columns: int) -> float:
        return rows**2 * (rows + 2 * columns)

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Nothing here depends on θ."""

    def subsample(self, step: int | None) -> None:
        """The exact terms always use all rows."""

    def condition(self, x: Tensor, inputs: Inputs) -> "ExactConditioned":
        return ExactConditioned(self.kernel, x, inputs, self.units)

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        _, amplitude, noise, residual, unit_noise = inputs
        layout, a = self._layout(x, noise.dtype), noise.new_empty(len(noise), len(x), len(x))
        slopes = layout.fill(a, self.kernel, inputs)
        diagonal = a.diagonal(dim1=1, dim2=2).copy_((amplitude + noise)[:, None])
        if self.units:
            self.units.add_(a, unit_noise)

        log_det, inverses = linalg.factor_(a, layout.blocks)
        linalg.invert_(a, layout.blocks, inverses)
        alpha = residual[:, None].bmm(a)
        quadratic = (alpha[:, 0] * residual).sum(1)
        weight = weigh(quadratic).to(noise.dtype)
        d_residual = alpha[:, 0] * -weight[:, None]
        a.addcmul_(d_residual[:, :, None], alpha)  # now −2W
        d_noise = -0.5 * diagonal.sum(1)
        d_unit = -0.5 * self.units.trace(a) if self.units else torch.zeros_like(noise)
        # v·g is A less the noise terms, and Σ (W ⊙ A) needs no pass over the matrix.
        by_noise = torch.addcmul(noise * d_noise, unit_noise, d_unit)
        d_amplitude = (0.5 * (weight * quadratic - len(x)) - by_noise) / amplitude
        d_theta = amplitude[:, None] * layout.contract(a, slopes)
        return Terms(log_det, quadratic), Inputs(d_theta, d_amplitude, d_noise, d_residual, d_unit)

    def _layout(self, x: Tensor, dtype: torch.dtype) -> Pairs | Panels:
        if x.device.type != "cpu" or len(x) * x.numel() / 2 > LARGEST_TABLE:
            return Panels(x.to(dtype))
        if self._last is None or self._last[0] is not x or self._last[1].table.dtype != dtype:
            self._last = x, Pairs(x.to(dtype))
        return self._last[1]


class ExactConditioned:
    def __init__(self, kernel: Kernel, x: Tensor, inputs: Inputs, units: Units | None) -> None:
        self.kernel, self.x, self.inputs = kernel, x, inputs
        layout = Panels(x)
        self.blocks, self.factor = layout.blocks, x.new_empty(len(inputs.theta), len(x), len(x))
        for panel, r2 in layout.distances(self.factor, inputs.theta):
            torch.mul(kernel(r2), inputs.amplitude[:, None, None], out=panel)
        self.factor.diagonal(dim1=1, dim2=2).add_(inputs.noise[:, None])
        if units:
            units.add_(self.factor, inputs.unit_noise)
        log_det, self.inverses = linalg.factor_(self.factor, self.blocks)
        self.white = self.whiten(inputs.residual[:, :, None].clone())
        self.terms = Terms(log_det, self.white.square().sum((1, 2)))

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        cross = self.whiten(covariance(self.kernel, self.x, x, self.inputs))
        mean = (self.white.mT @ cross)[:, 0]
        if joint:
            return mean, covariance(self.kernel, x, x, self.inputs) - cross.mT @ cross
        return mean, self.inputs.amplitude[:, None] - cross.square_().sum(1)

    def whiten(self, b: Tensor) -> Tensor:
        """Overwrite `b` with U⁻ᵀb, for A = UᵀU."""
        return linalg.whiten_(self.factor, self.blocks, self.inverses, b)

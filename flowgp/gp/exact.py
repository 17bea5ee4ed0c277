"""The exact solver: one Cholesky factorisation per draw, and the gradient in closed form.

With α = A⁻¹y and the weight w of `solver.Weigh`, the log likelihood's gradient with respect to A is
W = (αwαᵀ − A⁻¹)/2. With M = W ⊙ v·g′(r²), and a and b running over the rows:

    ∂/∂σ² = tr W     ∂/∂σ_b² = tr ZᵀWZ     ∂/∂v = Σ (W ⊙ g)     ∂/∂θ_j = Σ M_ab (x_aj − x_bj)²

Every N × N matrix is symmetric, so only the blocks on and above its diagonal are computed.
"""

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.covariance import Covariance
from flowgp.gp.layouts import Further, Pairs, Panels
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms, Weigh
from flowgp.gp.units import Units

LARGEST_TABLE = 2**20
"""How many squared differences a CPU's cache is taken to hold."""


class Exact:
    """The `Solver` that factorises all of A, in O(N³) per draw.

    It also takes the rows of several fits, as (fits, N, features), with the draws of one fit after
    those of another. On small data it caches the rows' squared differences, unless it is
    `single_use`.
    """

    is_exact, inducing_points = True, None

    def __init__(
        self, covariance: Covariance, units: Units | None = None, single_use: bool = False
    ) -> None:
        self.covariance, self.units, self.single_use = covariance, units, single_use
        self.budget = CACHE_ENTRIES
        self._last: tuple[Tensor, Pairs] | None = None

    def entries(self, rows: int) -> int:
        return rows**2

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Nothing here depends on θ."""

    def for_rows(self, x: Tensor, rows: Tensor) -> "Exact":
        return Exact(self.covariance, self.units and self.units.for_rows(rows), single_use=True)

    def condition(self, x: Tensor, inputs: Inputs) -> "ExactConditioned":
        return ExactConditioned(self.covariance, x, inputs, self.units)

    def left_out(self, x: Tensor, inputs: Inputs) -> Tensor:
        inverse = Inverse(Exact(self.covariance, self.units, single_use=True), x, inputs)
        return inverse.alpha / inverse.matrix.diagonal(dim1=1, dim2=2).sqrt()[:, None]

    def marginals(self, x: Tensor, inputs: Inputs) -> "ExactMarginals":
        return ExactMarginals(Inverse(self, x, inputs))

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        inverse = Inverse(self, x, inputs)
        quadratic = inverse.alpha.bmm(inputs.targets.mT)
        weight = weigh(quadratic).to(quadratic.dtype)
        d_residual = weight.bmm(inverse.alpha).neg_()
        if len(quadratic[0]) == 1:  # quicker than a matrix product of rank one
            w = inverse.matrix.addcmul_(d_residual.mT, inverse.alpha)
        else:
            w = inverse.matrix.baddbmm_(d_residual.mT, inverse.alpha)
        total = ((weight * quadratic).sum((1, 2)) - x.shape[-2]) / 2
        gradient = inverse.gradient(w, total, inputs.squeezed(d_residual))
        return Terms(inverse.log_det, quadratic), gradient

    def layout(self, x: Tensor, dtype: torch.dtype) -> Pairs | Panels:
        own = x[..., self.covariance.of_kernel]
        if self.single_use or not x.is_cpu or x.shape[-2] * own.numel() / 2 > LARGEST_TABLE:
            return Panels(own.to(dtype))
        if self._last is None or self._last[0] is not x or self._last[1].table.dtype != dtype:
            self._last = x, Pairs(own.to(dtype))
        return self._last[1]


class Inverse:
    """A⁻¹ and α = A⁻¹y for each draw, with the chain rule from W back to the inputs."""

    def __init__(self, solver: Exact, x: Tensor, inputs: Inputs) -> None:
        covariance, units, dtype = solver.covariance, solver.units, inputs.noise.dtype
        self.layout, self.inputs, self.units = solver.layout(x, dtype), inputs, units
        draws, _, n = inputs.targets.shape
        self.matrix = a = inputs.noise.new_empty(draws, n, n)
        theta = inputs.theta[:, covariance.of_kernel]
        self.slopes = self.layout.fill(a, covariance.kernel, inputs._replace(theta=theta))
        a.diagonal(dim1=1, dim2=2).copy_(inputs.amplitude[:, None] + inputs.row_noise)
        self.further = [Further(term, x[..., k].to(dtype), k) for term, k in covariance.further]
        for term in self.further:
            term.add_(a, inputs)
        if units:
            units.add_(a, inputs.unit_noise)
        self.log_det, inverses = linalg.factor_(a)
        linalg.invert_(a, inverses)
        self.alpha = inputs.targets.bmm(a)

    def gradient(self, w: Tensor, total: Tensor, d_residual: Tensor) -> Inputs:
        """`w` is −2W, and `total` is Σ (W ⊙ A), which needs no pass over the matrices."""
        _, amplitude, noise, _, unit_noise = self.inputs
        d_noise = -0.5 * w.diagonal(dim1=1, dim2=2).sum_to_size(self.inputs.row_noise.shape)
        d_unit = -0.5 * self.units.trace(w) if self.units else torch.zeros_like(amplitude)
        by_noise = torch.addcmul((self.inputs.row_noise * d_noise).sum(1), unit_noise, d_unit)
        d_amplitude = (total - by_noise) / amplitude  # v·C is A less the noise terms
        by_term = [self.layout.contract(w, self.slopes), *(t.contract(w) for t in self.further)]
        d_theta = amplitude[:, None] * torch.cat(by_term, 1)
        return Inputs(d_theta, d_amplitude, d_noise.view_as(noise), d_residual, d_unit)


class ExactMarginals:
    """The exact solver's `LatentMarginals`.

    With the noise S = diag(s), row i has the mean m_i = y_i − s_i·α_i and the variance
    v_i = s_i − s_i²·(A⁻¹)_ii. For the gradient, let a = ∂E/∂m − α and b = ∂E/∂v + 1/(2s), which
    vanish at the best sites, and c = A⁻¹Sa. Then W gains (cαᵀ + αcᵀ)/2 + A⁻¹·diag(b·s²)·A⁻¹.
    """

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.alpha, s = inverse, inverse.alpha[:, 0], inverse.inputs.noise
        explained = (1 - s * inverse.matrix.diagonal(dim1=1, dim2=2)).clamp_(min=0)
        self.mean, self.variance = inverse.inputs.residual - s * self.alpha, s * explained
        self.kl = (inverse.log_det + (self.mean * self.alpha - explained - s.log()).sum(1)) / 2

    def gradient(self, d_mean: Tensor, d_variance: Tensor) -> Inputs:
        inverse, alpha, (_, _, s, residual, _) = self.inverse, self.alpha, self.inverse.inputs
        a, b = d_mean - alpha, s * (d_variance * s + 0.5)  # b·s²
        c = (s * a)[:, None].bmm(inverse.matrix)[:, 0]
        w = torch.baddbmm(
            inverse.matrix, torch.stack([alpha + c, alpha], 2), torch.stack([alpha, c], 1), alpha=-1
        )
        for i, j in linalg.spans(w):
            scaled = inverse.matrix[:, i:j] * b[:, None]
            w[:, i:j, i:] -= 2 * scaled.bmm(inverse.matrix[:, :, i:])
            if inverse.units:
                w[:, j:, i:j] = w[:, i:j, j:].mT
        total = (alpha / 2 + c) * residual + b * inverse.matrix.diagonal(dim1=1, dim2=2) - 0.5
        return inverse.gradient(w, total.sum(1), a - c)


class ExactConditioned:
    """The exact solver's `Conditioned`: the Cholesky factor U of A = UᵀU, and U⁻ᵀy."""

    def __init__(
        self, covariance: Covariance, x: Tensor, inputs: Inputs, units: Units | None
    ) -> None:
        self.covariance, self.x, self.inputs = covariance, x, inputs
        layout, theta = Panels(x[..., covariance.of_kernel]), inputs.theta[:, covariance.of_kernel]
        draws, _, n = inputs.targets.shape
        self.factor = x.new_empty(draws, n, n)
        for panel, r2 in layout.distances(self.factor, theta):
            torch.mul(covariance.kernel(r2), inputs.amplitude[:, None, None], out=panel)
        for term, columns in covariance.further:
            Further(term, x[..., columns], columns).add_(self.factor, inputs)
        self.factor.diagonal(dim1=1, dim2=2).add_(inputs.row_noise)
        if units:
            units.add_(self.factor, inputs.unit_noise)
        log_det, self.inverses = linalg.factor_(self.factor)
        self.white = self.whiten(inputs.targets.mT.clone(memory_format=torch.contiguous_format))
        self.terms = Terms(log_det, self.white.mT @ self.white)

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        covariance, theta, v = self.covariance, self.inputs.theta, self.inputs.amplitude[:, None]
        cross = self.whiten(covariance.between(self.x, x, theta) * v[:, None])
        mean = self.inputs.squeezed(self.white.mT @ cross)
        if joint:
            return mean, covariance.between(x, x, theta) * v[:, None] - cross.mT @ cross
        return mean, v * covariance.diagonal(x, theta)[0] - cross.square_().sum(1)

    def whiten(self, b: Tensor) -> Tensor:
        """Overwrite `b` with U⁻ᵀb, for A = UᵀU."""
        return linalg.whiten_(self.factor, self.inverses, b)

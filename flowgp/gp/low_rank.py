"""The low-rank approximation of A by M inducing points, conditioned on the training rows.

K is the kernel matrix of the training rows, K_mm = LLᵀ that of the inducing points, and K_mn that
between the two. With V = L⁻¹K_mn and the rows' noise precisions Λ = diag(λ), A is approximated by
VᵀV + Λ⁻¹, and the trace penalty tr Λ(K − VᵀV) is added to its log determinant. With B = I + VΛVᵀ,
the whitened inducing values have the mean u = B⁻¹VΛy and the covariance B⁻¹.

With units, the noise covariance has the inverse Λ − ΛZ·diag(κ)·ZᵀΛ, where κ = ρ·σ_b² and
ρ = 1/(1 + σ_b²·Σλ) over a unit's rows. So from each product over rows, a similar product over the
units' sums is subtracted. The trace penalty is unchanged, which makes the bound a little looser.
"""

import torch
from torch import Tensor

from flowgp.gp.linalg import inverse_factor
from flowgp.gp.profile import Kernel, covariance, squared_distances, value_and_slope
from flowgp.gp.solver import Inputs, Terms
from flowgp.gp.units import Units

JITTER = 1e-8


class LowRank:
    """The inducing-point solver's `Conditioned`, for the inducing inputs `z`.

    `whiten` is L⁻¹, `gram` is VΛVᵀ and `sums` is VΛZ. With `keep`, `features` holds V, in batches
    of rows.
    """

    def __init__(
        self,
        kernel: Kernel,
        x: Tensor,
        z: Tensor,
        inputs: Inputs,
        units: Units | None,
        budget: int,
        keep: bool,
    ) -> None:
        self.kernel, self.x, self.z, self.inputs, self.units = kernel, x, z, inputs, units
        self.batch = max(256, budget // 4 // len(z))
        self.eye = torch.eye(len(z), dtype=z.dtype, device=z.device)
        v, targets = inputs.amplitude[:, None, None], inputs.targets
        self.whiten = inverse_factor(covariance(kernel, z, z, *inputs[:2]) + JITTER * v * self.eye)
        precision = inputs.row_noise.reciprocal()[:, None].expand(-1, 1, len(x))

        self.gram = torch.zeros_like(self.whiten)
        projected = z.new_zeros(len(v), len(z), targets.shape[1])
        self.sums = z.new_zeros(len(v), len(z), units.count if units else 0)
        self.features: list[Tensor] = []
        scaled, equal = self.whiten * v, inputs.noise.ndim == 1  # each saves a pass over K_mn
        for rows in self.batches():
            white = scaled @ kernel(squared_distances(z, x[rows], inputs.theta))
            weighted = white if equal else white * precision[:, :, rows]
            self.gram.baddbmm_(weighted, white.mT)
            projected.baddbmm_(weighted, targets[:, :, rows].mT)
            self.features += [white] * keep
            if units:
                self.sums.index_add_(2, units.index[rows], weighted)
        for total in (self.gram, projected, self.sums) * equal:
            total *= precision[:, :, :1]
        gram, squares = self.gram, targets * precision @ targets.mT
        self.trace_penalty = inputs.amplitude * precision.sum((1, 2)) - trace(gram)
        log_det = self.trace_penalty - precision.log().sum((1, 2))
        if units:
            self.totals, self.mass = units.sums(targets * precision), units.sums(precision)
            self.rho = 1 / (1 + inputs.unit_noise[:, None, None] * self.mass)
            self.kappa = inputs.unit_noise[:, None, None] * self.rho
            gram = gram - self.kappa * self.sums @ self.sums.mT
            projected -= self.kappa * self.sums @ self.totals.mT
            squares -= self.kappa * self.totals @ self.totals.mT
            log_det -= self.rho.log().sum((1, 2))

        self.inner = inverse_factor(self.eye + gram)
        self.u, self.b_inverse = (
            self.inner.mT @ (self.inner @ projected),
            self.inner.mT @ self.inner,
        )
        log_det -= 2 * self.inner.diagonal(dim1=1, dim2=2).log().sum(1)
        self.terms = Terms(log_det, squares - projected.mT @ self.u)

    def batches(self) -> list[slice]:
        """Slices of the training rows that are small enough for the solver's budget."""
        return [slice(start, start + self.batch) for start in range(0, len(self.x), self.batch)]

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        white = self.whiten @ covariance(self.kernel, self.z, x, *self.inputs[:2])
        mean, back = self.inputs.squeezed(self.u.mT @ white), self.inner @ white
        if joint:
            prior = covariance(self.kernel, x, x, *self.inputs[:2])
            return mean, prior - white.mT @ white + back.mT @ back
        return mean, self.inputs.amplitude[:, None] + (back.square() - white.square()).sum(1)

    def unit_trace(self, solved: Tensor) -> Tensor:
        """tr ZᵀA⁻¹Z, given B⁻¹ times `sums`."""
        explained = (self.sums * solved).sum(1, keepdim=True)
        return ((self.mass - self.rho * explained) * self.rho).sum((1, 2))

    def kernel_at(self, rows: slice) -> tuple[Tensor, Tensor]:
        """The profile and its slope between the inducing inputs and these training rows."""
        distances = squared_distances(self.z, self.x[rows], self.inputs.theta)
        return value_and_slope(self.kernel, distances)

    def through_inducing(self, core: Tensor) -> Tensor:
        """Backpropagate ∂/∂K_mm = −L⁻ᵀ·core·L⁻¹ to θ."""
        distances = squared_distances(self.z, self.z, self.inputs.theta)
        slope = value_and_slope(self.kernel, distances)[1] * (1 - self.eye)
        return self._by_distance(-self.whiten.mT @ core @ self.whiten * slope, self.z)

    def through_rows(self, sloped: Tensor, rows: slice) -> Tensor:
        """Backpropagate ∂/∂K_mn at these rows to θ. `sloped` is its entrywise product with g′."""
        return self._by_distance(sloped, self.x[rows])

    def _by_distance(self, m: Tensor, x: Tensor) -> Tensor:
        """v·Σ_ik m_ik (z_ij − x_kj)² for each draw and column j."""
        z = self.z
        sums = m.sum(2) @ z.square() + m.sum(1) @ x.square() - 2 * ((m @ x) * z).sum(1)
        return self.inputs.amplitude[:, None] * sums


def trace(a: Tensor) -> Tensor:
    return a.diagonal(dim1=1, dim2=2).sum(1)

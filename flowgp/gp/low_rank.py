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

from flowgp.gp.covariance import Backward, Covariance
from flowgp.gp.linalg import inverse_factor
from flowgp.gp.solver import Inputs, Terms
from flowgp.gp.units import Units

JITTER = 1e-8


class LowRank:
    """The inducing-point solver's `Conditioned`, for the inducing inputs `z`.

    `whiten` is L⁻¹, `gram` is VΛVᵀ and `sums` is VΛZ. `prior` is K's diagonal. With `keep`,
    `features` holds V, in batches of rows.
    """

    def __init__(
        self,
        covariance: Covariance,
        x: Tensor,
        z: Tensor,
        inputs: Inputs,
        units: Units | None,
        budget: int,
        keep: bool,
    ) -> None:
        self.covariance, self.x, self.z, self.inputs, self.units = covariance, x, z, inputs, units
        self.batch = max(256, budget // 4 // len(z))
        self.eye = torch.eye(len(z), dtype=z.dtype, device=z.device)
        v, targets = inputs.amplitude[:, None, None], inputs.targets
        self.whiten = inverse_factor(
            v * (covariance.between(z, z, inputs.theta) + JITTER * self.eye)
        )
        diagonal, self._by_diagonal = covariance.diagonal(x, inputs.theta)
        self.prior = inputs.amplitude[:, None] * diagonal
        precision = inputs.row_noise.reciprocal()[:, None].expand(-1, 1, len(x))

        self.gram = torch.zeros_like(self.whiten)
        projected = z.new_zeros(len(v), len(z), targets.shape[1])
        self.sums = z.new_zeros(len(v), len(z), units.count if units else 0)
        self.features: list[Tensor] = []
        scaled, equal = self.whiten * v, inputs.noise.ndim == 1  # each saves a pass over K_mn
        for rows in self.batches():
            white = scaled @ covariance.between(z, x[rows], inputs.theta)
            weighted = white if equal else white * precision[:, :, rows]
            self.gram.baddbmm_(weighted, white.mT)
            projected.baddbmm_(weighted, targets[:, :, rows].mT)
            self.features += [white] * keep
            if units:
                self.sums.index_add_(2, units.index[rows], weighted)
        for total in (self.gram, projected, self.sums) * equal:
            total *= precision[:, :, :1]
        gram, squares = self.gram, targets * precision @ targets.mT
        self.trace_penalty = (self.prior * precision[:, 0]).sum(1) - trace(gram)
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
        covariance, theta, v = self.covariance, self.inputs.theta, self.inputs.amplitude[:, None]
        white = self.whiten @ (covariance.between(self.z, x, theta) * v[:, None])
        mean, back = self.inputs.squeezed(self.u.mT @ white), self.inner @ white
        if joint:
            prior = covariance.between(x, x, theta) * v[:, None]
            return mean, prior - white.mT @ white + back.mT @ back
        return mean, v * covariance.diagonal(x, theta)[0] + (back.square() - white.square()).sum(1)

    def unit_trace(self, solved: Tensor) -> Tensor:
        """tr ZᵀA⁻¹Z, given B⁻¹ times `sums`."""
        explained = (self.sums * solved).sum(1, keepdim=True)
        return ((self.mass - self.rho * explained) * self.rho).sum((1, 2))

    def at_rows(self, rows: slice) -> tuple[Tensor, Backward]:
        """K_mn/v at these training rows, with its chain rule."""
        return self.covariance.linearised(self.z, self.x[rows], self.inputs.theta)

    def gradient(self, core: Tensor, by_rows: Tensor, d_prior: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of θ and of v.

        ∂/∂K_mm is −L⁻ᵀ·core·L⁻¹, `by_rows` is ∂/∂K_mn through the chain rules of `at_rows`, and
        `d_prior` is the gradient of K's diagonal.
        """
        _, backward = self.covariance.linearised(self.z, self.z, self.inputs.theta)
        d_theta = (
            by_rows - backward(self.whiten.mT @ core @ self.whiten) + self._by_diagonal(d_prior)
        )
        v = self.inputs.amplitude
        return v[:, None] * d_theta, (trace(core) + (d_prior * self.prior).sum(1)) / v


def trace(a: Tensor) -> Tensor:
    return a.diagonal(dim1=1, dim2=2).sum(1)

"""The marginals of q(f) under inducing points, and their gradient (Adam et al. 2021).

In the notation of `low_rank`, let Ṽ_i be column i of V, less κ times the λ-weighted sum of the
columns of row i's unit, and let Σ = B⁻¹. Row i then has the mean and the variance

    m_i = Ṽ_iᵀu + κ·(its unit's sum of λy)     v_i = K_ii − V_iᵀV_i + κ + Ṽ_iᵀΣṼ_i

E is the expected log likelihood, and α, a, b and c are as in `exact.ExactMarginals`. With h = ∂E/∂v
and G = Ṽ·diag(b)·Ṽᵀ:

    ∂/∂V = (u + ΣṼa)αᵀ + ucᵀ + 2(ΣṼ − V)·diag(h) − 2ΣGΣṼΛ, less a term for each unit
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowgp.gp.low_rank import LowRank
from flowgp.gp.solver import Inputs


class LowRankMarginals:
    """The inducing-point solver's `LatentMarginals`."""

    def __init__(self, state: LowRank) -> None:
        self.state, inputs, units = state, state.inputs, state.units
        self.precision = 1 / inputs.noise
        self.mean = torch.empty_like(self.precision)
        self.variance = state.prior.clone()
        if units:
            self.shift = state.kappa * state.sums
        for (rows, centred), white in zip(self._centred(), state.features, strict=True):
            self.mean[:, rows] = (state.u.mT @ centred)[:, 0]
            self.variance[:, rows] += ((state.inner @ centred).square_() - white.square()).sum(1)
        if units:
            self.mean += (state.kappa * state.totals)[:, 0, units.index]
            self.variance += state.kappa[:, 0, units.index]
        self.variance.clamp_(min=0)
        self.alpha = self.precision * (inputs.residual - self.mean)
        by_row = self.mean * self.alpha - self.precision * self.variance + self.precision.log()
        self.kl = (state.terms.log_det + by_row.sum(1)) / 2

    def gradient(self, d_mean: Tensor, d_variance: Tensor) -> Inputs:
        state, units = self.state, self.state.units
        u, sigma, back = state.u, state.b_inverse, state.whiten.mT
        precision, alpha, h = self.precision[:, None], self.alpha[:, None], d_variance[:, None]
        a, b = d_mean[:, None] - alpha, h + precision / 2

        by_a, g, by_unit = (
            torch.zeros_like(u),
            torch.zeros_like(sigma),
            torch.zeros_like(state.sums),
        )
        for rows, centred in self._centred():
            weighted = centred * b[:, :, rows]
            by_a.baddbmm_(centred, a[:, :, rows].mT)
            g.baddbmm_(weighted, centred.mT)
            if units:
                by_unit.index_add_(2, units.index[rows], weighted)
        by_a, inner = sigma @ by_a, sigma @ g @ sigma
        c = a - precision * torch.cat([by_a.mT @ centred for _, centred in self._centred()], dim=2)
        core = ((u + by_a) @ u.mT + u @ by_a.mT + state.gram - state.eye + sigma) / 2 + inner - g
        d_unit = torch.zeros_like(self.kl)
        if units:
            c -= precision * (state.kappa * units.sums(a))[:, :, units.index]
            core -= by_unit @ self.shift.mT + self.shift @ (by_unit + self.shift * units.sums(b)).mT
            solved, totals = sigma @ state.sums, units.sums(alpha)
            spread = units.sums(b) + ((g @ solved - 2 * by_unit) * solved).sum(1, keepdim=True)
            d_unit = (totals * (totals / 2 + units.sums(c)) + state.rho.square() * spread).sum(
                (1, 2)
            )
            d_unit -= state.unit_trace(solved) / 2
            with_h, with_precision = back @ self.shift, back @ sigma @ (by_unit * state.kappa)

        by_rows = torch.zeros_like(state.inputs.theta)
        columns, vectors = back @ torch.cat([u + by_a, u], dim=2), torch.cat([alpha, c], dim=1)
        first, second = 2 * back @ (sigma - state.eye), -2 * back @ inner
        for rows, centred in self._centred():
            d_kernel = (first @ centred).mul_(h[:, :, rows])
            d_kernel.addcmul_(second @ centred, precision[:, :, rows])
            d_kernel.baddbmm_(columns, vectors[:, :, rows])
            if units:
                for term, weights in ((with_h, h), (with_precision, precision)):
                    d_kernel.addcmul_(term[:, :, units.index[rows]], weights[:, :, rows], value=-2)
            by_rows += state.at_rows(rows)[1](d_kernel)
        d_theta, d_amplitude = state.gradient(core, by_rows, d_variance)
        return Inputs(d_theta, d_amplitude, torch.zeros_like(d_mean), (a - c)[:, 0], d_unit)

    def _centred(self) -> Iterator[tuple[slice, Tensor]]:
        """Ṽ, a batch of rows at a time."""
        units = self.state.units
        for rows, white in zip(self.state.batches(), self.state.features, strict=True):
            yield rows, white - self.shift[:, :, units.index[rows]] if units else white

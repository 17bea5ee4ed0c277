"""The collapsed bound of Titsias (2009): O(N·M²) time a draw, and no matrix with N rows.

In the terms of `low_rank`, and with α = (y − Vᵀu)/σ², the gradient with respect to the two kernel
matrices is

    ∂/∂K_mn = L⁻ᵀ [uwαᵀ + (I − B⁻¹) V/σ²]    ∂/∂K_mm = −L⁻ᵀ [uwuᵀ + VVᵀ/σ² − I + B⁻¹] L⁻¹ / 2
"""

import torch
from torch import Tensor, nn

from flowgp.gp.exact import Exact
from flowgp.gp.low_rank import JITTER, LowRank, trace
from flowgp.gp.low_rank_marginals import LowRankMarginals
from flowgp.gp.profile import Kernel
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms, Weigh
from flowgp.gp.units import Units

CANDIDATES = 20
"""Inducing rows are picked from at most this many times as many random rows."""
SMALLEST_SUBSET = 256


class Inducing(nn.Module):
    """The inducing inputs are training rows, which `adapt` picks anew as θ is learnt.

    While every covariate is still in use, M points cover nothing, and the bound would switch off
    each one without a linear effect. So a subsampled warm-up comes first, with exact terms.
    """

    rows: Tensor
    is_exact = False

    def __init__(self, kernel: Kernel, count: int, n: int, units: Units | None = None) -> None:
        super().__init__()
        self.kernel, self.units, self.budget = kernel, units, CACHE_ENTRIES
        self.register_buffer("rows", _some(count, n, 0))
        self.step: int | None = None

    def entries(self, rows: int) -> int:
        return len(self.rows) * rows

    def cost(self, rows: int, columns: int) -> float:
        return 6 * rows * len(self.rows) * (len(self.rows) + columns)

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Pick, one by one, the row that those before it explain least: a pivoted Cholesky."""
        count = len(self.rows)
        candidates = _some(CANDIDATES * count, len(x), 0).to(x.device)
        points = x[candidates] * theta.sqrt()
        factor, left = x.new_zeros(count, len(points)), x.new_ones(len(points))
        for m in range(count):
            pick = left.argmax(keepdim=True)
            column = self.kernel((points - points[pick]).square().sum(1))
            column -= (factor[:m, pick].T @ factor[:m])[0]
            factor[m] = column / (left[pick].clamp(min=0) + JITTER).sqrt()
            left = (left - factor[m].square()).index_fill(0, pick, -torch.inf)
            self.rows[m : m + 1] = candidates[pick]

    def subsample(self, step: int | None) -> None:
        self.step = step

    def subset(self, x: Tensor) -> Tensor | None:
        """As many random rows as N·M² operations pay for."""
        if self.step is None or len(x) <= 2 * len(self.rows):
            return None
        affordable = round((len(x) * len(self.rows) ** 2) ** (1 / 3))
        count = min(max(affordable, SMALLEST_SUBSET), len(x) // 2)
        return _some(count, len(x), self.step).to(x.device)

    def condition(self, x: Tensor, inputs: Inputs, keep: bool = False) -> LowRank:
        return LowRank(self.kernel, x, x[self.rows], inputs, self.units, self.budget, keep)

    def left_out(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Among so many rows, each is taken to have no pull of its own."""
        state = self.condition(x, inputs)
        parts = (state.at(x[rows]) for rows in state.batches())
        mean, variance = (torch.cat(side, dim=-1) for side in zip(*parts, strict=True))
        spread = (variance + inputs.row_noise + inputs.unit_noise[:, None]).sqrt()
        return (inputs.targets - mean.view(inputs.targets.shape)) / spread[:, None]

    def marginals(self, x: Tensor, inputs: Inputs) -> LowRankMarginals:
        return LowRankMarginals(self.condition(x, inputs, keep=True))

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        if (subset := self.subset(x)) is not None:
            return self._differentiate_subset(x, inputs, weigh, subset)
        if inputs.noise.ndim == 2:
            return self._differentiate_rows(x, inputs)
        state = self.condition(x, inputs)
        u, whiten, eye, b_inverse = state.u, state.whiten, state.eye, state.b_inverse
        v, noise = inputs.amplitude[:, None, None], inputs.noise[:, None, None]
        w = weigh(state.terms.quadratic)
        core = 0.5 * (u @ w @ u.mT + state.gram - eye + b_inverse)
        weights = whiten.mT @ u
        mixing = whiten.mT @ (eye - b_inverse) @ whiten * (v / noise)
        d_unit, unit_trace = torch.zeros_like(inputs.noise), torch.zeros_like(inputs.noise)
        if self.units:
            errors, solved = state.totals - u.mT @ state.sums, b_inverse @ state.sums
            pull, effects = whiten.mT @ solved * (state.kappa / noise), state.kappa * errors
            unit_trace, errors = state.unit_trace(solved), errors * state.rho
            d_unit = 0.5 * ((w @ errors * errors).sum((1, 2)) - unit_trace)

        d_theta, alphas = state.through_inducing(core), []
        for rows in state.batches():
            g, slope = state.kernel_at(rows)
            left, d_kernel = inputs.targets[:, :, rows] - v * weights.mT @ g, mixing @ g
            if self.units:
                left -= effects[:, :, self.units.index[rows]]
                d_kernel += pull[:, :, self.units.index[rows]]
            alphas.append(left / noise)
            d_kernel.baddbmm_(weights @ w, alphas[-1])
            d_theta += state.through_rows(d_kernel.mul_(slope), rows)
        alpha = torch.cat(alphas, dim=2)

        n, weighted = len(x), w @ alpha
        d_amplitude = trace(core) / inputs.amplitude - 0.5 * n / inputs.noise
        left_to_noise = n - len(eye) + trace(b_inverse) - inputs.unit_noise * unit_trace
        unexplained = (state.charge - left_to_noise) / inputs.noise
        d_noise = 0.5 * ((weighted * alpha).sum((1, 2)) + unexplained)
        return state.terms, Inputs(
            d_theta, d_amplitude, d_noise, -inputs.squeezed(weighted), d_unit
        )

    def _differentiate_rows(self, x: Tensor, inputs: Inputs) -> tuple[Terms, Inputs]:
        """With a noise for each row and w = 1: a Gaussian likelihood is its own best site."""
        found, precision = self.marginals(x, inputs), 1 / inputs.noise
        d_noise = (found.alpha.square() + precision * (precision * found.variance - 1)) / 2
        gradient = found.gradient(found.alpha, -precision / 2)
        return found.state.terms, gradient._replace(noise=d_noise, residual=-found.alpha)

    def _differentiate_subset(
        self, x: Tensor, inputs: Inputs, weigh: Weigh, rows: Tensor
    ) -> tuple[Terms, Inputs]:
        """The exact terms of these rows, scaled up to N."""
        scale, exact = len(x) / len(rows), Exact(self.kernel, self.units and self.units.part(rows))
        terms, gradient = exact.differentiate(
            x[rows], inputs.part(rows), lambda q: weigh(scale * q)
        )
        whole = [
            part
            if part.shape == value.shape
            else x.new_zeros(value.shape).index_copy_(-1, rows, part)
            for part, value in zip(gradient, inputs, strict=True)
        ]
        return Terms(*(scale * term for term in terms)), Inputs(*(scale * part for part in whole))


def _some(count: int, n: int, seed: int) -> Tensor:
    """Random rows, since evenly spaced ones can fall in step with a table's order."""
    return torch.randperm(n, generator=torch.Generator().manual_seed(seed), device="cpu")[:count]

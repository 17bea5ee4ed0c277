"""The inducing-point solver: the collapsed bound of Titsias (2009), in O(N·M²) per draw.

M is the number of inducing points. The rows are processed in batches, to save memory. In the
notation of `low_rank`, with α = Λ(y − Vᵀu) and the weight w of `solver.Weigh`, the gradient with
respect to the two kernel matrices is

    ∂/∂K_mn = L⁻ᵀ [uwαᵀ + (I − B⁻¹) VΛ]    ∂/∂K_mm = −L⁻ᵀ [uwuᵀ + VΛVᵀ − I + B⁻¹] L⁻¹ / 2
"""

import torch
from torch import Tensor, nn

from flowgp.gp.covariance import Covariance
from flowgp.gp.effort import random_rows
from flowgp.gp.low_rank import JITTER, LowRank
from flowgp.gp.low_rank_marginals import LowRankMarginals
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms, Weigh
from flowgp.gp.units import Units

CANDIDATES = 20
"""`adapt` picks the M inducing rows from at most this many times M random rows."""


class Inducing(nn.Module):
    """The `Solver` with `count` inducing points, which are among the `n` training rows.

    `rows` holds their indices, and `adapt` picks them anew as θ is learnt.
    """

    rows: Tensor
    is_exact = False

    def __init__(
        self, covariance: Covariance, count: int, n: int, units: Units | None = None
    ) -> None:
        super().__init__()
        self.covariance, self.units, self.budget = covariance, units, CACHE_ENTRIES
        self.register_buffer("rows", torch.arange(min(count, n), device="cpu"))
        self.inputs: Tensor | None = None
        """The inducing inputs of a subset's solver, whose `x` need not contain them."""

    @property
    def inducing_points(self) -> int:
        return len(self.rows)

    def entries(self, rows: int) -> int:
        return len(self.rows) * rows

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Greedily pick the row that the earlier picks explain least: a pivoted Cholesky."""
        count = len(self.rows)
        candidates = random_rows(CANDIDATES * count, len(x), 0).to(x.device)
        points, weights = x[candidates], theta[None]
        factor, left = (
            x.new_zeros(count, len(points)),
            self.covariance.diagonal(points, weights)[0][0],
        )
        for m in range(count):
            pick = left.argmax(keepdim=True)
            column = self.covariance.between(points[pick], points, weights)[0, 0]
            column -= (factor[:m, pick].T @ factor[:m])[0]
            factor[m] = column / (left[pick].clamp(min=0) + JITTER).sqrt()
            left = (left - factor[m].square()).index_fill(0, pick, -torch.inf)
            self.rows[m : m + 1] = candidates[pick]

    def for_rows(self, x: Tensor, rows: Tensor) -> "Inducing":
        count = len(self.rows)
        part = Inducing(self.covariance, count, count, self.units and self.units.for_rows(rows))
        part.budget, part.inputs = self.budget, x[self.rows]
        return part

    def condition(self, x: Tensor, inputs: Inputs, keep: bool = False) -> LowRank:
        z = x[self.rows] if self.inputs is None else self.inputs
        return LowRank(self.covariance, x, z, inputs, self.units, self.budget, keep)

    def left_out(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Approximated by in-sample residuals, since one row among so many has little leverage."""
        state = self.condition(x, inputs)
        parts = (state.at(x[rows]) for rows in state.batches())
        mean, variance = (torch.cat(side, dim=-1) for side in zip(*parts, strict=True))
        spread = (variance + inputs.row_noise + inputs.unit_noise[:, None]).sqrt()
        return (inputs.targets - mean.view(inputs.targets.shape)) / spread[:, None]

    def marginals(self, x: Tensor, inputs: Inputs) -> LowRankMarginals:
        return LowRankMarginals(self.condition(x, inputs, keep=True))

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        state, units = self.condition(x, inputs), self.units
        u, whiten, eye, b_inverse = state.u, state.whiten, state.eye, state.b_inverse
        v, precision = (
            inputs.amplitude[:, None, None],
            (1 / inputs.row_noise).expand_as(state.prior),
        )
        w = weigh(state.terms.quadratic)
        core = 0.5 * (u @ w @ u.mT + state.gram - eye + b_inverse)
        weights, mixing = whiten.mT @ u, whiten.mT @ (eye - b_inverse) @ whiten * v
        d_unit, variance = torch.zeros_like(inputs.amplitude), state.prior.clone()
        if units:
            errors, solved = state.totals - u.mT @ state.sums, b_inverse @ state.sums
            pull, effects = whiten.mT @ solved * state.kappa, state.kappa * errors
            errors = errors * state.rho
            d_unit = 0.5 * ((w @ errors * errors).sum((1, 2)) - state.unit_trace(solved))
            shared = state.kappa * (1 + state.kappa * (state.sums * solved).sum(1, keepdim=True))
            variance += shared[:, 0, units.index]

        by_rows, alphas = torch.zeros_like(inputs.theta), []
        for rows in state.batches():
            g, backward = state.at_rows(rows)
            left, d_kernel = inputs.targets[:, :, rows] - v * weights.mT @ g, mixing @ g
            explained = d_kernel
            if units:
                left -= effects[:, :, units.index[rows]]
                d_kernel += (own := pull[:, :, units.index[rows]])
                explained = d_kernel + own
            variance[:, rows] -= v[:, 0] * torch.linalg.vecdot(explained, g, dim=1)
            alphas.append(left * precision[:, None, rows])
            by_rows += backward(
                d_kernel.mul_(precision[:, None, rows]).baddbmm_(weights @ w, alphas[-1])
            )
        alpha = torch.cat(alphas, dim=2)

        weighted = w @ alpha
        d_noise = 0.5 * ((weighted * alpha).sum(1) + precision * (precision * variance - 1))
        d_noise = d_noise.sum_to_size(inputs.row_noise.shape).view_as(inputs.noise)
        d_theta, d_amplitude = state.gradient(core, by_rows, -precision / 2)
        return state.terms, Inputs(
            d_theta, d_amplitude, d_noise, -inputs.squeezed(weighted), d_unit
        )

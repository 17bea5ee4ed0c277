"""The inducing-point solver: the collapsed bound of Titsias (2009), in O(N·M²) per draw.

M is the number of inducing points. The rows are processed in batches, to save memory. In the
notation of `low_rank`, with α = (y − Vᵀu)/σ² and the weight w of `solver.Weigh`, the gradient with
respect to the two kernel matrices is

    ∂/∂K_mn = L⁻ᵀ [uwαᵀ + (I − B⁻¹) V/σ²]    ∂/∂K_mm = −L⁻ᵀ [uwuᵀ + VVᵀ/σ² − I + B⁻¹] L⁻¹ / 2
"""

import torch
from torch import Tensor, nn

from flowgp.gp.effort import random_rows
from flowgp.gp.low_rank import JITTER, LowRank, trace
from flowgp.gp.low_rank_marginals import LowRankMarginals
from flowgp.gp.profile import Kernel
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

    def __init__(self, kernel: Kernel, count: int, n: int, units: Units | None = None) -> None:
        super().__init__()
        self.kernel, self.units, self.budget = kernel, units, CACHE_ENTRIES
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
        points = x[candidates] * theta.sqrt()
        factor, left = x.new_zeros(count, len(points)), x.new_ones(len(points))
        for m in range(count):
            pick = left.argmax(keepdim=True)
            column = self.kernel((points - points[pick]).square().sum(1))
            column -= (factor[:m, pick].T @ factor[:m])[0]
            factor[m] = column / (left[pick].clamp(min=0) + JITTER).sqrt()
            left = (left - factor[m].square()).index_fill(0, pick, -torch.inf)
            self.rows[m : m + 1] = candidates[pick]

    def for_rows(self, x: Tensor, rows: Tensor) -> "Inducing":
        count = len(self.rows)
        part = Inducing(self.kernel, count, count, self.units and self.units.for_rows(rows))
        part.budget, part.inputs = self.budget, x[self.rows]
        return part

    def condition(self, x: Tensor, inputs: Inputs, keep: bool = False) -> LowRank:
        z = x[self.rows] if self.inputs is None else self.inputs
        return LowRank(self.kernel, x, z, inputs, self.units, self.budget, keep)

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
        unexplained = (state.trace_penalty - left_to_noise) / inputs.noise
        d_noise = 0.5 * ((weighted * alpha).sum((1, 2)) + unexplained)
        return state.terms, Inputs(
            d_theta, d_amplitude, d_noise, -inputs.squeezed(weighted), d_unit
        )

    def _differentiate_rows(self, x: Tensor, inputs: Inputs) -> tuple[Terms, Inputs]:
        """For a noise per row and w = 1, through the marginals: Gaussian noise is its own site."""
        found, precision = self.marginals(x, inputs), 1 / inputs.noise
        d_noise = (found.alpha.square() + precision * (precision * found.variance - 1)) / 2
        gradient = found.gradient(found.alpha, -precision / 2)
        return found.state.terms, gradient._replace(noise=d_noise, residual=-found.alpha)

"""The collapsed bound of Titsias (2009): O(N·M²) time a draw, and no matrix with N rows.

With K_mm = LLᵀ, V = L⁻¹K_mn and B = I + VVᵀ/σ², the covariance is taken as VᵀV + σ²I and its log
determinant is charged (N·v − tr VVᵀ)/σ² for what that leaves out. With u = B⁻¹Vy/σ² and
α = (y − Vᵀu)/σ², the gradient with respect to the two kernel matrices is

    ∂/∂K_mn = L⁻ᵀ [w uαᵀ + (I − B⁻¹) V/σ²]    ∂/∂K_mm = −L⁻ᵀ [w uuᵀ + VVᵀ/σ² − I + B⁻¹] L⁻¹ / 2

With units the noise has the inverse (I − Z·diag(s)·Zᵀ)/σ², where s = σ_b²/(σ² + m·σ_b²) for a unit
of m rows. So each product over rows loses a like product over the units' sums. The charge stays as
it is, which makes the bound a little looser.
"""

import torch
from torch import Tensor, nn

from flowgp.gp.exact import Exact
from flowgp.gp.profile import Kernel, covariance, squared_distances, value_and_slope
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms, Weigh
from flowgp.gp.units import Units

JITTER = 1e-8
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

    def condition(self, x: Tensor, inputs: Inputs) -> "InducingConditioned":
        return InducingConditioned(self.kernel, x, x[self.rows], inputs, self.units, self.budget)

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        if self.step is not None and len(x) > 2 * len(self.rows):
            return self._differentiate_subset(x, inputs, weigh, self.step)
        state = self.condition(x, inputs)
        z, u, whiten, eye = state.z, state.u, state.whiten, state.eye
        theta = inputs.theta
        v, noise, w = (s[:, None, None] for s in (*inputs[1:3], weigh(state.terms.quadratic)))
        b_inverse = state.inner.mT @ state.inner
        core = 0.5 * (w * u @ u.mT + state.gram / noise - eye + b_inverse)
        weights = whiten.mT @ u
        mixing = whiten.mT @ (eye - b_inverse) @ whiten * (v / noise)
        d_unit, unit_trace = torch.zeros_like(inputs.noise), torch.zeros_like(inputs.noise)
        if self.units:
            totals, sums, share = state.totals, state.sums, state.share
            errors, solved = totals - u.mT @ sums, b_inverse @ sums
            pull, effects = whiten.mT @ solved * (share / noise), share * errors
            explained = (sums * solved).sum(1, keepdim=True) / state.spread
            unit_trace = ((self.units.sizes - explained) / state.spread).sum((1, 2))
            d_unit = 0.5 * ((w * (errors / state.spread).square()).sum((1, 2)) - unit_trace)

        _, slope = value_and_slope(self.kernel, squared_distances(z, z, theta))
        d_theta = _by_distance(-whiten.mT @ core @ whiten * slope * (1 - eye), z, z)
        alphas = []
        for rows in state.batches():
            g, slope = value_and_slope(self.kernel, squared_distances(z, x[rows], theta))
            left, d_kernel = inputs.residual[:, None, rows] - v * weights.mT @ g, mixing @ g
            if self.units:
                left -= effects[:, :, self.units.index[rows]]
                d_kernel += pull[:, :, self.units.index[rows]]
            alphas.append(left / noise)
            d_kernel.baddbmm_(w * weights, alphas[-1])
            d_theta += _by_distance(d_kernel.mul_(slope), z, x[rows])
        alpha = torch.cat(alphas, dim=2)[:, 0]

        n, weighted = len(x), w[:, 0] * alpha
        d_amplitude = _trace(core) / inputs.amplitude - 0.5 * n / inputs.noise
        left_to_noise = n - len(z) + _trace(b_inverse) - inputs.unit_noise * unit_trace
        d_noise = 0.5 * ((weighted * alpha).sum(1) + (state.charge - left_to_noise) / inputs.noise)
        return state.terms, Inputs(v[:, 0] * d_theta, d_amplitude, d_noise, -weighted, d_unit)

    def _differentiate_subset(
        self, x: Tensor, inputs: Inputs, weigh: Weigh, step: int
    ) -> tuple[Terms, Inputs]:
        """The exact terms of as many random rows as N·M² operations pay for, scaled up to N."""
        affordable = round((len(x) * len(self.rows) ** 2) ** (1 / 3))
        rows = _some(min(max(affordable, SMALLEST_SUBSET), len(x) // 2), len(x), step).to(x.device)
        scale, part = len(x) / len(rows), inputs._replace(residual=inputs.residual[:, rows])
        exact = Exact(self.kernel, self.units and self.units.part(rows))
        terms, gradient = exact.differentiate(x[rows], part, lambda q: weigh(scale * q))
        spread = x.new_zeros(inputs.residual.shape).index_copy_(1, rows, gradient.residual)
        scaled = (scale * value for value in gradient._replace(residual=spread))
        return Terms(*(scale * term for term in terms)), Inputs(*scaled)


class InducingConditioned:
    def __init__(
        self, kernel: Kernel, x: Tensor, z: Tensor, inputs: Inputs, units: Units | None, budget: int
    ) -> None:
        self.kernel, self.x, self.z, self.inputs = kernel, x, z, inputs
        self.batch = max(256, budget // 4 // len(z))
        self.eye = torch.eye(len(z), dtype=z.dtype, device=z.device)
        v, noise = inputs.amplitude[:, None, None], inputs.noise[:, None, None]
        self.whiten = _inverse_factor(covariance(kernel, z, z, inputs) + JITTER * v * self.eye)

        self.gram, projected = torch.zeros_like(self.whiten), z.new_zeros(len(v), len(z), 1)
        self.sums = z.new_zeros(len(v), len(z), len(units.sizes) if units else 0)
        for rows in self.batches():
            white = self.whiten @ covariance(kernel, z, x[rows], inputs)
            self.gram.baddbmm_(white, white.mT)
            projected.baddbmm_(white, inputs.residual[:, rows, None])
            if units:
                self.sums.index_add_(2, units.index[rows], white)
        gram, squares = self.gram, inputs.residual.square().sum(1)
        self.charge = (len(x) * inputs.amplitude - _trace(gram)) / inputs.noise
        log_det = len(x) * inputs.noise.log() + self.charge
        if units:
            self.totals = units.sums(inputs.residual)[:, None]
            self.spread = noise + units.sizes * inputs.unit_noise[:, None, None]
            self.share = inputs.unit_noise[:, None, None] / self.spread
            gram = gram - self.share * self.sums @ self.sums.mT
            projected -= self.share * self.sums @ self.totals.mT
            squares -= (self.share * self.totals.square()).sum((1, 2))
            log_det += (self.spread / noise).log().sum((1, 2))

        self.inner = _inverse_factor(self.eye + gram / noise)
        self.u = self.inner.mT @ (self.inner @ projected) / noise
        log_det -= 2 * self.inner.diagonal(dim1=1, dim2=2).log().sum(1)
        self.terms = Terms(log_det, (squares - (projected * self.u).sum((1, 2))) / inputs.noise)

    def batches(self) -> list[slice]:
        """The training rows, a part of the budget at a time."""
        return [slice(start, start + self.batch) for start in range(0, len(self.x), self.batch)]

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        white = self.whiten @ covariance(self.kernel, self.z, x, self.inputs)
        mean, back = (self.u.mT @ white)[:, 0], self.inner @ white
        if joint:
            prior = covariance(self.kernel, x, x, self.inputs)
            return mean, prior - white.mT @ white + back.mT @ back
        return mean, self.inputs.amplitude[:, None] + (back.square() - white.square()).sum(1)


def _some(count: int, n: int, seed: int) -> Tensor:
    """Random rows, since evenly spaced ones can fall in step with a table's order."""
    return torch.randperm(n, generator=torch.Generator().manual_seed(seed), device="cpu")[:count]


def _trace(a: Tensor) -> Tensor:
    return a.diagonal(dim1=1, dim2=2).sum(1)


def _inverse_factor(a: Tensor) -> Tensor:
    """L⁻¹ for each A = LLᵀ, and NaN where there is no such L."""
    lower, failure = torch.linalg.cholesky_ex(a)
    eye = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
    return inverse.masked_fill(failure[:, None, None] > 0, torch.nan)


def _by_distance(m: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Σ_ik m_ik (a_ij − b_kj)² for each draw and column j."""
    return m.sum(2) @ a.square() + m.sum(1) @ b.square() - 2 * ((m @ b) * a).sum(1)

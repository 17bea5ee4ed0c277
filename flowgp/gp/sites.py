"""A latent Gaussian process under a likelihood that is not Gaussian (Khan and Lin 2017).

Each row's likelihood is approximated by a site: a Gaussian pseudo-observation η_i/λ_i with the
precision λ_i. q(f) is the process's posterior given the sites. For any sites,

    log p(y | θ) ≥ E − KL(q(f) ‖ p(f | θ)),   with E = Σ E_q[log p(y_i | f_i)]

so all draws of θ can share one set. With m and v as q's marginal means and variances, the bound is
highest where λ = −2·∂E/∂v and η = ∂E/∂m + λm. Sites are stored as (..., 2, N): λ, then η.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flowgp.gp.effort import FULL, Effort
from flowgp.gp.process import KnownGradient, Parameters, Process, retry_out_of_memory
from flowgp.gp.size import Size
from flowgp.gp.solver import Inputs, LatentMarginals
from flowgp.gp.units import Units

RATE = 0.2
"""How far the shared sites move towards the best ones at each step."""
LEAST_PRECISION = 1e-6
"""The marginals lose a digit for each power of ten by which a site is vaguer than the prior."""
GROWTH = 20.0
"""An update proposes a precision of at most GROWTH·(1 + the site's current precision)."""
TOLERANCE, ITERATIONS = 1e-3, 40
"""A draw's own sites have converged once its bound changes by less than TOLERANCE nats."""


class Likelihood(Protocol):
    """What `LatentProcess` needs of a likelihood p(y_i | f_i)."""

    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        """E[log p(y_i | f_i)] for f_i ~ N(mean, variance), or a lower bound, as (draws, rows)."""

    def initial_sites(self, y: Tensor) -> Tensor:
        """The sites that training starts from, as (2, N)."""

    def null_log_likelihood(self, y: Tensor, mean: Tensor, units: Units | None) -> float:
        """The log likelihood with `mean` and no function, maximised over its own parameters."""


class _Bound(NamedTuple):
    """The lower bound for each draw, with what its gradient and a site update need."""

    value: Tensor
    inputs: Inputs
    marginals: LatentMarginals
    slopes: tuple[Tensor, ...]
    """∂E/∂m and ∂E/∂v."""
    proposal: Tensor
    """The sites that a full update would move to."""


class LatentProcess(Process):
    """A `Process` whose `log_likelihood` is the sites' lower bound.

    Here `known` is an offset that adds to each training row's mean, such as a log exposure.
    """

    sites: Tensor

    def __init__(self, likelihood: Likelihood, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.likelihood = likelihood
        sites = likelihood.initial_sites(self.y)
        sites[0].clamp_(min=LEAST_PRECISION)
        self.register_buffer("sites", sites)
        self._proposals: list[Tensor] = []

    @property
    def size(self) -> Size:
        return super().size._replace(has_sites=True)

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def has_float32(self) -> bool:
        return False

    def variance(self) -> float:
        """The variance of the sites' pseudo-observations, weighted by their precisions."""
        precision, shift = self.sites
        targets = shift / precision - (0 if self.known is None else self.known)
        weights = precision / precision.sum()
        return float(weights @ (targets - weights @ targets).square())

    def typical_noise(self, noise: float) -> float:
        return max(noise, 1 / float(self.sites[0].mean()))

    def log_likelihood(self, parameters: Parameters, effort: Effort = FULL) -> Tensor:
        self._proposals = []
        return super().log_likelihood(parameters, effort)

    def baseline(self, parameters: Parameters) -> Tensor:
        mean = self._row_mean(parameters._replace(intercept=None), None).mean(0)
        return self.y.new_tensor(self.likelihood.null_log_likelihood(self.y, mean, self.units))

    def adapt(self, centre: Parameters, on_subsets: bool = False) -> None:
        """Also refresh the shared sites, if the steps are on subsets and so cannot update them."""
        super().adapt(centre)
        if on_subsets:
            self.sites.copy_(self._optimised_sites(centre, FULL, 3)[0])

    def end_step(self, summed: Callable[[Tensor], Tensor]) -> None:
        """Move the shared sites towards the mean of this step's proposals, over all ranks."""
        if not self._proposals:
            return
        proposals = torch.cat(self._proposals)
        proposals = torch.where(proposals.isfinite(), proposals, self.sites)
        total = summed(
            torch.cat([proposals.sum(0).flatten(), proposals.new_full([1], len(proposals))])
        )
        self.sites.lerp_(total[:-1].view_as(self.sites) / total[-1], RATE)
        self._proposals = []

    @retry_out_of_memory
    @torch.no_grad()
    def own_sites(self, parameters: Parameters) -> Tensor:
        parts = self._chunks(parameters)
        return torch.cat([self._optimised_sites(part, FULL, ITERATIONS) for part in parts])

    def fitted(self, parameters: Parameters) -> Tensor:
        """The mean of each training row's latent value, as (draws, N)."""
        found = self.solver.marginals(self.x, self._inputs(parameters))
        return found.mean + self._row_mean(parameters, None)

    def _noise(
        self, parameters: Parameters, factors: Tensor | None, effort: Effort = FULL
    ) -> Tensor:
        return torch.zeros_like(parameters.amplitude[:, None])

    def _row_mean(self, parameters: Parameters, rows: Tensor | None) -> Tensor:
        known = torch.zeros_like(self.y) if self.known is None else self.known
        return known[None, _index(rows)] + self._mean(parameters, self.design[_index(rows)])

    def _sites(self, parameters: Parameters, rows: Tensor | None) -> Tensor:
        """Each draw's own sites if it has them, or else the shared sites of `rows`."""
        if parameters.sites is not None:
            return parameters.sites
        return self.sites[:, _index(rows)].expand(len(parameters.theta), -1, -1)

    def _inputs(self, parameters: Parameters, effort: Effort = FULL) -> Inputs:
        precision, shift = self._sites(parameters, effort.rows).unbind(1)
        noise = torch.maximum(1 / precision, self._floor(parameters).detach()[:, None])
        residual = shift / precision - self._row_mean(parameters, effort.rows)
        return self._inputs_with(parameters, noise, residual)

    def _log_likelihood(self, parameters: Parameters, effort: Effort) -> Tensor:
        training = torch.is_grad_enabled() and parameters.theta.requires_grad
        if effort.rows is None:
            bound = self._bound(parameters, effort)
            self._proposals += [bound.proposal] * training
            return self._differentiable(bound) if training else bound.value.detach()
        own = parameters._replace(sites=self._optimised_sites(parameters, effort, 0))
        return self.n / len(effort.rows) * self._differentiable(self._bound(own, effort))

    def _differentiable(self, bound: _Bound) -> Tensor:
        with torch.inference_mode():
            gradient = bound.marginals.gradient(*bound.slopes)
        return KnownGradient.apply(bound.value, 1, gradient, *bound.inputs)

    def _bound(self, parameters: Parameters, effort: Effort) -> _Bound:
        """Evaluate the bound. Autograd tracks the prior mean and the likelihood, but not q."""
        inputs, (solver, x), rows = (
            self._inputs(parameters, effort),
            self._solver_on(effort),
            effort.rows,
        )
        with torch.inference_mode():
            found = solver.marginals(x, inputs)
        with torch.enable_grad():
            moments = found.mean.clone().requires_grad_(), found.variance.clone().requires_grad_()
            mean = moments[0] + self._row_mean(parameters, rows)
            expected = self.likelihood.expected(
                self.y[_index(rows)], mean, moments[1], parameters
            ).sum(1)
            slopes = torch.autograd.grad(expected.sum(), moments, retain_graph=True)
        precision = (-2 * slopes[1]).clamp_(min=LEAST_PRECISION)
        proposal = torch.stack(
            [precision, torch.addcmul(slopes[0], precision, mean.detach())], dim=1
        )
        limit = GROWTH * (1 + self._sites(parameters, rows)[:, 0])
        proposal *= (limit / precision).clamp(max=1)[:, None]
        return _Bound(expected - found.kl.clone(), inputs, found, slopes, proposal)

    @torch.no_grad()
    def _optimised_sites(self, parameters: Parameters, effort: Effort, iterations: int) -> Tensor:
        """Each draw's sites after up to `iterations` backtracking updates, and half of one more."""
        parameters = Parameters._make(None if p is None else p.detach() for p in parameters)
        sites = self._sites(parameters, effort.rows)
        value, *_, proposal = self._bound(parameters, effort)
        rate = torch.ones_like(value)[:, None, None]
        for _ in range(iterations):
            tried = sites.lerp(proposal, rate)
            found = self._bound(parameters._replace(sites=tried), effort)
            better, change = (found.value > value)[:, None, None], found.value - value
            sites, proposal = (
                torch.where(better, tried, sites),
                torch.where(better, found.proposal, proposal),
            )
            value = torch.where(better.flatten(), found.value, value)
            rate = torch.where(better, 1.3 * rate, rate / 2).clamp(max=1)
            if not (change.abs() > TOLERANCE).any():
                break
        return torch.where(proposal.isfinite(), sites.lerp(proposal, rate / 2), sites)


def _index(rows: Tensor | None) -> Tensor | slice:
    return slice(None) if rows is None else rows

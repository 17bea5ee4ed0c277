"""The loss of a training step: a pure function of tensors that have a leading axis of fits.

It is minus E_q[log p(y | z) + weight·(log p(z) − log q(z))], which at a weight of 1 is the ELBO.

Its total derivative includes the score of q, which has mean zero and most of the noise. The *path
derivative* (Roeder, Wu and Duvenaud 2017) leaves that out: a draw z = T(u) of the base noise u
moves along δ = ∇_z (log p − log q), which vanishes as q nears the posterior. The layers have no
inverse, but autograd gives the residual r = ∇_u (log p − log q) = Jᵀδ, with J the Jacobian of T.
So δ takes a linear solve. That is exact for the last layer. For the flow's layers, their Jacobian
at the start stands in for J, and δ points uphill as long as Jᵀδ stays aligned with r.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flowgp.batching import evenly
from flowgp.gp.effort import Effort
from flowgp.gp.stack import stacked
from flowgp.inference.family import Family, log_normal
from flowgp.inference.joint import Joint
from flowgp.inference.run import Run
from flowgp.inference.vectorised import Vectorised

SPARSITY_PENALTY = 3.0


class Evaluation(NamedTuple):
    """The loss, summed over fits and draws, and what lies behind it, as (fits, draws, ...)."""

    loss: Tensor
    z: Tensor
    log_likelihood: Tensor
    elbo: Tensor
    residual: Tensor | None
    """r, if any fit uses the path derivative. After `backward`, the noise's gradient is −Jᵀδ."""


class _Own(nn.Module):
    """What differs between the fits of a batch, beside their data."""

    def __init__(self, family: Family, prior: Any) -> None:
        super().__init__()
        self.family, self.prior = family, prior


class Objective:
    """The loss of these runs, while their precision, `draws` and set of gradients stay the same."""

    def __init__(self, runs: Sequence[Run], draws: int) -> None:
        self.joint, self.frozen = runs[0].joint, runs[0].frozen
        self.last, own = runs[0].family.last, [_Own(run.family, run.joint.prior) for run in runs]
        self.fits = Vectorised(own, functools.partial(_draw, self.joint, self.frozen))
        process = self.joint.process
        self.chunks = [
            (stacked([run.joint.process for run in part]), len(part), float32)
            for float32, same in itertools.groupby(runs, lambda run: run.float32)
            for part in evenly(list(same), process.capacity(draws))
        ]
        by_path = [run.by_path for run in runs]
        self.any_path, self.all_path = any(by_path), all(by_path)
        inverses = [run.inverse_jacobian for run in runs]
        self.inverses = torch.stack(inverses) if inverses[0].numel() else None

    def __call__(
        self,
        weights: Tensor,
        noise: Tensor,
        weight: Tensor,
        guarded: Tensor | None,
        by_path: Tensor,
        effort: Effort,
    ) -> Evaluation:
        """`weight` is that of log p − log q. The sparsity penalty applies to the `guarded` fits.

        `by_path` marks those that take the path derivative, and may change while some do not.
        """
        z, log_ratio, log_slopes, shear = self.fits(weights, noise)
        parts = z.flatten(0, 1).split([count * z.shape[1] for _, count, _ in self.chunks])
        values = [
            process.log_likelihood(self.joint.unpack(part), effort._replace(float32=float32))
            for (process, _, float32), part in zip(self.chunks, parts, strict=True)
        ]
        fit = torch.cat(values).view_as(log_ratio)
        gain, residual = torch.addcmul(fit, weight, log_ratio), None
        if guarded is not None:
            gain = gain - guarded[:, None] * self._penalty(z)
        if self.any_path:
            (residual,) = torch.autograd.grad(gain.sum(), noise, retain_graph=True)
            with torch.no_grad():
                through = residual if self.inverses is None else residual @ self.inverses
                delta = self.last.solve(through, log_slopes, shear)
            along = (z * delta).sum(2)
            gain = along if self.all_path else torch.where(by_path[:, None], along, gain)
        return Evaluation(
            -gain.sum(), z.detach(), fit.detach(), (fit + log_ratio).detach(), residual
        )

    @torch.no_grad()
    def float32_errors(self, z: Tensor, rows: int) -> list[float]:
        """Each fit's median `Process.float32_error`, over its draws in `z`."""
        parts = z.split([count for _, count, _ in self.chunks])
        errors = [
            process.float32_error(self.joint.unpack(part.flatten(0, 1)), rows)
            for (process, _, _), part in zip(self.chunks, parts, strict=True)
        ]
        return torch.cat(errors).view(z.shape[:2]).quantile(0.5, 1).tolist()

    def _penalty(self, z: Tensor) -> Tensor:
        """The squared excess of a soft count of the covariates in use over log N, or over 4.

        With more, no row has a close neighbour, and the kernel acts as one more noise term.
        """
        in_use = (z[..., : self.joint.covariates] + math.log(2)).sigmoid().sum(2)
        return SPARSITY_PENALTY * (in_use - max(4, math.log(self.joint.process.n))).relu().square()


def _draw(joint: Joint, frozen: bool, own: _Own, noise: Tensor) -> tuple[Tensor, ...]:
    """One fit's z and log p(z) − log q(z), and what its last layer needs to `solve`."""
    u, log_q = (noise, log_normal(noise)) if frozen else own.family.flow(noise)
    z, log_slopes, shear = own.family.last.transform(u)
    log_ratio = joint.log_prior(z, own.prior) - log_q + log_slopes.sum(1)
    return z, log_ratio, log_slopes.detach(), shear.detach()

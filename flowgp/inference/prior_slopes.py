"""The log prior and its gradient, for training."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from flowgp.inference.joint import Joint
from flowgp.priors import hermite
from flowgp.priors.triple_gamma import Balanced, Horseshoe, TripleGamma

REACH, PER_UNIT = 64, 32
"""The table runs from −REACH to REACH, with this many cells for each unit."""

PriorSlopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From draws z to log p(z) and its gradient."""


def of(joint: Joint) -> PriorSlopes:
    """The fastest way to compute this model's log prior and its gradient."""
    if type(joint.prior) in (TripleGamma, Horseshoe, Balanced) and not joint.mean:
        return Tabulated(joint)
    return functools.partial(by_autograd, joint.log_prior)


def by_autograd(density: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        value = density(z := z.detach().clone().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), z)[0]


class Tabulated:
    """The log prior and its gradient under a triple gamma, interpolated from a table.

    The global parameters and each log θ − log τ are independent, so each has a table of one
    variable, and one lookup replaces some 200 operations. Beyond the table it extrapolates
    linearly.
    """

    def __init__(self, joint: Joint) -> None:
        like, count = joint.process.y, len(joint.scalars)
        grid = like.new_ones(2 * REACH * PER_UNIT + 2).cumsum(0).sub(1) / PER_UNIT - REACH
        self.tau = joint.covariates + joint.scalars.index("tau") if joint.hyperparameters else None
        unit_tau = [like.new_zeros(1, 1)] * len(joint.hyperparameters)
        densities = [lambda z: (joint.prior.log_density(z, *unit_tau) + z)[:, 0]]
        densities += [functools.partial(_along, joint, k) for k in range(count)]
        curves = [by_autograd(density, grid[:, None]) for density in densities]
        self.table = torch.cat([hermite.cubics(v, s[:, 0] / PER_UNIT) for v, s in curves])
        # Each scalar's table includes the others' log densities at zero, which must be subtracted.
        self.surplus = (count - 1) * joint.log_scalar_prior(like.new_zeros(1, count))

        curve = like.new_tensor([0] * joint.covariates + [*range(1, count + 1)])
        self.zeros = curve * (len(grid) - 1) + REACH * PER_UNIT
        self.is_theta = (curve == 0).to(like)

    @torch.inference_mode()
    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        if self.tau is not None:
            z = torch.addcmul(z, z[:, self.tau, None], self.is_theta, value=-1)
        inside = z.clamp(-REACH, REACH)
        value, slope = hermite.tangent(self.table, torch.add(self.zeros, inside, alpha=PER_UNIT))
        value = value.addcmul_(slope.mul_(PER_UNIT), z - inside).sum(1).sub_(self.surplus)
        if self.tau is not None:
            slope[:, self.tau].sub_(slope.mv(self.is_theta))
        return value, slope


def _along(joint: Joint, scalar: int, z: Tensor) -> Tensor:
    """The scalars' log prior as a function of the one with this index, with the others at zero."""
    return joint.log_scalar_prior(
        torch.nn.functional.pad(z, (scalar, len(joint.scalars) - 1 - scalar))
    )

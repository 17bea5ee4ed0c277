"""The log evidence, by annealed importance sampling (Neal 2001) from the flow to the posterior.

The chains move in the flow's base noise u, so no layer needs an inverse. With w(u) the importance
weight of the draw that u gives, they pass through the densities N(u; 0, I)·w(u)^β, from β = 0 to 1.
Each step is one trajectory of Hamiltonian Monte Carlo, whose Gaussian part is an exact rotation.

This is unrelated to the annealing of the prior's weight in training, which is in `schedule`.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.last import Marginals

CHAINS, LEAPFROG_STEPS = 32, 4
LARGEST_STEP_SIZE, ACCEPTANCE = 0.4, 0.7


def log_weights(
    joint: Joint, family: Family, steps: int, seed: int, interrupted: Callable[[], bool]
) -> np.ndarray:
    """The log importance weight of each chain. The mean of the weights estimates the evidence."""

    def weigh(u: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            z, log_q = family(u := u.detach().requires_grad_())
            log_w = joint.log_likelihood(z) + joint.log_prior(z) - log_q
            (gradient,) = torch.autograd.grad(log_w.sum(), u)
        return log_w.detach().nan_to_num(-1e10, -1e10, -1e10), gradient.nan_to_num(0, 0, 0)

    rng, like = np.random.default_rng([seed, 1]), joint.process.y.new_tensor
    u = like(rng.standard_normal((CHAINS, joint.dim)))
    (log_w, gradient), total, step_size = weigh(u), like([0.0] * CHAINS), LARGEST_STEP_SIZE / 2
    for previous, beta in itertools.pairwise(_powers(steps, float(log_w.std()))):
        if interrupted():
            break
        total += (beta - previous) * log_w
        momentum = like(rng.standard_normal(u.shape))
        before = beta * log_w - (u.square() + momentum.square()).sum(1) / 2
        angle, moved, force = step_size * like(rng.uniform(0.5, 1.5, (CHAINS, 1))), u, gradient
        for _ in range(
            LEAPFROG_STEPS
        ):  # half a kick, a rotation of (position, momentum), half a kick
            turned = torch.complex(moved, momentum + angle / 2 * beta * force) * (-1j * angle).exp()
            new_log_w, force = weigh(moved := turned.real)
            momentum = turned.imag + angle / 2 * beta * force
        after = beta * new_log_w - (moved.square() + momentum.square()).sum(1) / 2
        taken = like(rng.random(CHAINS)).log() < after - before
        u[taken], log_w[taken], gradient[taken] = moved[taken], new_log_w[taken], force[taken]
        step_size = min(
            LARGEST_STEP_SIZE,
            step_size * math.exp(0.3 * (float(taken.double().mean()) - ACCEPTANCE)),
        )
    return total.cpu().numpy()


def _powers(steps: int, spread: float) -> list[float]:
    """The schedule of β from 0 to 1. The larger the weights' `spread`, the slower it starts."""
    rate = math.log1p(min(max(spread, 0.01), 1e4))
    return (np.expm1(np.linspace(0, rate, steps + 1)) / math.expm1(rate)).tolist()


def quantile_matched(z: Tensor, joint: Joint) -> Family:
    """A family of independent entries with the quantiles of the draws `z`, and so their modes."""
    levels = z.new_tensor(np.linspace(0.005, 0.995, 100))
    normal, wanted = (
        torch.special.ndtri(levels)[:, None].expand(-1, joint.dim),
        z.quantile(levels, 0),
    )
    last = Marginals(wanted[50], global_entries=slice(0))
    adam = torch.optim.Adam(last.parameters(), lr=0.05)
    spacing = wanted.diff(dim=0).median(0).values
    for _ in range(300):
        adam.zero_grad()
        with torch.enable_grad():
            errors = (last(normal)[0] - wanted) / spacing
            errors.square().sum().backward()
        adam.step()
    return Family(joint.dim, [], last).to(z.device)

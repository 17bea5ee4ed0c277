"""The most that noise alone can explain where a part of it is known."""

import math

import torch
from torch import Tensor

from flowgp.gp.units import Units

ROUNDS = 8
"""Each halves the steps of the search, which ends at a hundredth in log σ²."""


def beside_known_noise(residual: Tensor, known: Tensor, units: Units | None) -> Tensor:
    """The highest log likelihood over σ² and σ_b², for each row of `residual`, or for the one."""
    rows = torch.atleast_2d(residual)[:, None]
    moves = rows.new_tensor([-1, 0, 1])
    moves = torch.cartesian_prod(moves, moves) if units else moves[:, None].expand(-1, 2)
    best = (rows.square().mean(2, keepdim=True).log() - 3).expand(-1, 1, 2)
    for step in (3, 3, *(3 / 2**k for k in range(1, ROUNDS + 1))):
        tried = best + step * moves
        value, which = _log_likelihood(rows, known, units, tried.exp()).max(1)
        best = tried.take_along_dim(which[:, None, None], 1)
    return value


def weighted_moments(y: Tensor, known: Tensor) -> tuple[float, float]:
    """The mean and the variance, with less weight on rows whose known noise is far above that."""
    mean, variance = y.mean(), y.var(correction=0)
    for _ in range(30):
        weights = 1 / (known + max(float(variance), float(known.median()), 1e-30))
        mean = weights @ y / weights.sum()
        variance = weights @ (y - mean).square() / weights.sum()
    return float(mean), float(variance)


def _log_likelihood(rows: Tensor, known: Tensor, units: Units | None, variances: Tensor) -> Tensor:
    precision = 1 / (variances[..., :1] + known)
    total = (precision * rows.square() - (precision / (2 * math.pi)).log()).sum(-1)
    if units:
        shared, totals = variances[..., 1:], units.sums(precision * rows)
        inflation = 1 + shared * units.sums(precision)
        total += (inflation.log() - shared * totals.square() / inflation).sum(-1)
    return -total / 2

"""The log likelihood of a noise-only model, and the target's moments, if rows have known noise."""

import math

import torch
from torch import Tensor

from flowgp.gp.units import Units

ROUNDS = 8
"""How often the pattern search halves its step, which ends at about 0.01 in log σ²."""


def beside_known_noise(residual: Tensor, known: Tensor, units: Units | None) -> Tensor:
    """The log likelihood of noise alone, maximised over σ² and σ_b², for each draw.

    `residual` is (draws, N) or (N,). `known` is each row's known noise variance.
    """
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
    """The mean and variance of `y`, with less weight on rows of large known noise variance."""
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

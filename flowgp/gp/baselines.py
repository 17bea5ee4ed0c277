"""What a target looks like without any function: its likelihood as mere noise, and its moments."""

from collections.abc import Callable

import torch
from torch import Tensor

from flowgp.gp.solver import Terms
from flowgp.gp.units import Units

STEPS = (6, 6, 6, *(6 / 2**k for k in range(1, 10)))
"""The steps of the pattern search in log σ² and log σ_b², which end at about 0.01."""


def mere_noise(
    residual: Tensor,
    known: Tensor | None,
    units: Units | None,
    density: Callable[[Terms], Tensor],
    factors: Tensor | None = None,
) -> Tensor:
    """The log likelihood of noise alone, maximised over σ² and σ_b², for each draw.

    `residual` is (draws, outputs, N), and `known` is each row's known noise variance. `factors`, as
    (draws, N), multiply σ² where it varies.
    """
    rows, moves = residual[:, None], residual.new_tensor([0, -1, 1])
    moves = torch.cartesian_prod(moves, moves) if units else moves[:, None].expand(-1, 2)
    best = rows.square().mean((2, 3)).log()[..., None].expand(-1, 1, 2)
    starts_at_best = known is None and factors is None and not units and residual.shape[1] == 1
    factors = torch.ones_like(residual[:, 0]) if factors is None else factors
    for step in (0,) if starts_at_best else STEPS:
        tried = best + step * moves
        values = density(_terms(rows, known, units, tried.exp(), factors)).view(tried.shape[:2])
        value, which = values.nan_to_num(-torch.inf).max(1)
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


def _terms(
    rows: Tensor, known: Tensor | None, units: Units | None, variances: Tensor, factors: Tensor
) -> Terms:
    """Those of A = diag(σ²·factors + known) + σ_b²·ZZᵀ, for each draw and pair of `variances`."""
    noise = variances[..., None, :1] * factors[:, None, None] + (0 if known is None else known)
    weighted = rows / noise
    log_det, quadratic = noise.log().sum((2, 3)), weighted @ rows.mT
    if units:
        shared, totals = variances[..., None, 1:], units.sums(weighted)
        inflation = 1 + shared * units.sums(1 / noise)
        log_det += inflation.log().sum((2, 3))
        quadratic -= shared * totals / inflation @ totals.mT
    return Terms(log_det.flatten(), quadratic.flatten(0, 1))

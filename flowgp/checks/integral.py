"""Integrate a density numerically in a few dimensions, wherever its mass lies."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

REACH = math.asinh(690)  # further out, exp overflows
CELLS, POINTS = 1024, 2**13


@torch.no_grad()
def integrate(log_density: Callable[[Tensor], Tensor], dim: int) -> tuple[float, float]:
    """∫ exp(log_density(x)) dx and its standard error. Points that give NaN count as zero.

    Importance sampling on Sobol points, in asinh x. Each round draws each axis from a histogram
    of the mass that the round before found, blurred less and less.
    """
    edges, offsets = np.linspace(-REACH, REACH, CELLS + 1), np.arange(1 - CELLS, CELLS)
    shares, axes = np.full((dim, CELLS), 1 / CELLS), np.arange(dim)
    sobol = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0)
    for blur in np.geomspace(64, 1, 4 * dim):
        uniform = sobol.draw(POINTS if blur > 1 else 8 * POINTS, dtype=torch.float64).numpy()
        below = np.pad(shares.cumsum(1), [(0, 0), (1, 0)])
        t = np.column_stack([np.interp(uniform[:, k], below[k], edges) for k in axes])
        cells = np.digitize(t, edges[1:-1])
        log_volume = np.log(np.cosh(t) * (edges[1] - edges[0]) / shares[axes, cells]).sum(1)
        log_weight = log_density(torch.from_numpy(t).sinh()) + torch.from_numpy(log_volume)
        log_weight = log_weight.nan_to_num(-1e300, neginf=-1e300)
        for k in axes:
            found = np.bincount(cells[:, k], log_weight.softmax(0).numpy(), CELLS)
            blurred = np.convolve(found, 1 / (blur**2 + offsets**2), "valid")
            shares[k] = blurred / blurred.sum()
    weight = log_weight.exp()
    beyond = _tails(log_density) if dim == 1 else 0.0
    return float(weight.mean()) + beyond, float(weight.std()) / math.sqrt(len(weight))


def _tails(log_density: Callable[[Tensor], Tensor]) -> float:
    """The mass beyond `REACH`, assuming exponential tails. A vague gamma has half of it there."""
    ends = math.sinh(REACH) * torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    last = log_density(ends)
    rate = log_density(ends - ends.sign()) - last
    return float((last.exp() / rate)[rate > 1e-6].nan_to_num(0).sum())

"""The neural spline flow of Durkan et al. (2019), as a flowgp plugin."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from flowgp_spline.contained import import_zuko

_Spline = import_zuko().transforms.MonotonicRQSTransform


class NeuralSpline(nn.Module):
    """`flow=nsf`: a layer of an autoregressive neural spline flow.

    Each entry passes through a monotonic rational-quadratic spline, whose knots a masked network
    computes from the entries before it. Each layer draws its own order of the entries, and starts
    as the identity.

    Args:
        dim: The number of entries of z. flowgp sets it.
        bins: The number of pieces of each spline, at least 2.
        hidden: The number of hidden units of the masked network.
        bound: A spline is the identity outside ±`bound`.
    """

    first_mask: Tensor
    second_mask: Tensor

    def __init__(self, dim: int, bins: int = 8, hidden: int = 32, bound: float = 5.0) -> None:
        super().__init__()
        if bins < 2 or hidden < 1 or not 0 < bound < math.inf:
            raise ValueError("bins must be at least 2, hidden at least 1, and bound above 0")
        self.sizes, self.bound = [bins, bins, bins - 1], bound
        order = torch.randperm(dim)
        cut = torch.arange(hidden) * max(dim - 1, 1) // hidden
        self.register_buffer("first_mask", order <= cut[:, None])
        self.register_buffer("second_mask", cut < order[:, None])
        self.first = nn.Linear(dim, hidden)
        self.weight = nn.Parameter(torch.zeros(dim, sum(self.sizes), hidden))
        self.bias = nn.Parameter(torch.zeros(dim, sum(self.sizes)))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h = linear(z, self.first.weight * self.first_mask, self.first.bias).tanh()
        # Adam moves all weights equally fast, so their sum is scaled to keep the knots steady.
        seen = h[:, None, :] * self.second_mask / math.sqrt(h.shape[1])
        knots = torch.einsum("ndh,dkh->ndk", seen, self.weight) + self.bias
        z_next, log_slope = _Spline(*knots.split(self.sizes, -1), self.bound).call_and_ladj(z)
        return z_next, log_slope.sum(1)

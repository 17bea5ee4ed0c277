"""The planar flow of Rezende and Mohamed (2015)."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

_ONE = math.log(math.e - 1)  # softplus of this is 1


class Planar(nn.Module):
    """`flow=planar`: a layer of the planar flow (Rezende and Mohamed 2015).

    It maps z to z + û·tanh(wᵀz + b), with learnt vectors w and u and a learnt number b. û is u
    moved along w so that wᵀû > −1, which keeps the layer invertible. It starts as the identity.

    Args:
        dim: The number of entries of z. flowgp sets it.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.w = nn.Parameter(0.5 * nn.functional.normalize(torch.randn(dim), dim=0))
        self.u = nn.Parameter(torch.zeros(dim))
        self.b = nn.Parameter(torch.zeros(()))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        raw = self.w @ self.u
        gain = softplus(raw + _ONE) - 1
        u = self.u + (gain - raw) / (self.w @ self.w) * self.w
        h = torch.tanh(z @ self.w + self.b)
        return torch.addr(z, h, u), torch.log1p(gain * (1 - h * h))

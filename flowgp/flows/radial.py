"""The radial flow of Rezende and Mohamed (2015)."""

import torch
from torch import Tensor, nn


class Radial(nn.Module):
    """`flow=radial`: a layer of the radial flow (Rezende and Mohamed 2015).

    It maps z to z + β·(z − z₀)/(α + ‖z − z₀‖), which expands or contracts space around a learnt
    centre z₀. It is invertible because α > 0 and β = α·(e^γ − 1) > −α, with log α and γ learnt. It
    starts as the identity.

    Args:
        dim: The number of entries of z. flowgp sets it.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.centre = nn.Parameter(torch.randn(dim) / dim**0.5)
        self.log_alpha = nn.Parameter(torch.zeros(()))
        self.gamma = nn.Parameter(torch.zeros(()))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        offset = z - self.centre
        alpha = self.log_alpha.exp()
        nearness = alpha / (alpha + torch.linalg.vector_norm(offset, dim=1))
        stretch = torch.expm1(self.gamma) * nearness
        log_det = (z.shape[1] - 1) * torch.log1p(stretch) + torch.log1p(stretch * nearness)
        return torch.addcmul(z, stretch[:, None], offset), log_det

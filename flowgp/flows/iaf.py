"""The inverse autoregressive flow of Kingma et al. (2016)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


class InverseAutoregressive(nn.Module):
    """`flow=iaf`: a layer of the inverse autoregressive flow (Kingma et al. 2016).

    It maps z_i to z_i·exp(s_i) + m_i, where a masked network computes the log scale s_i and the
    shift m_i from the entries before i. Each layer draws its own order of the entries, so that in a
    stack any entry can depend on any other. It starts as the identity.

    Args:
        dim: The number of entries of z. flowgp sets it.
        hidden: The number of hidden units of the masked network.
    """

    first_mask: Tensor
    second_mask: Tensor

    def __init__(self, dim: int, hidden: int = 32) -> None:
        super().__init__()
        if hidden < 1:
            raise ValueError("hidden must be at least 1")
        order = torch.randperm(dim)
        cut = torch.arange(hidden) * max(dim - 1, 1) // hidden
        self.register_buffer("first_mask", order <= cut[:, None])
        self.register_buffer("second_mask", cut < order.repeat(2)[:, None])
        self.first = nn.Linear(dim, hidden)
        self.second = nn.Linear(hidden, 2 * dim)
        nn.init.zeros_(self.second.weight)
        nn.init.zeros_(self.second.bias)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        h = linear(z, self.first.weight * self.first_mask, self.first.bias).tanh()
        output = linear(h, self.second.weight * self.second_mask, self.second.bias)
        shift, raw_scale = output.chunk(2, dim=1)
        log_scale = raw_scale.tanh()
        return torch.addcmul(shift, z, log_scale.exp()), log_scale.sum(1)

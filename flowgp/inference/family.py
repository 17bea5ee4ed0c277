"""The variational family q: standard normal base noise, a normalizing flow, and one last layer."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from flowgp.inference.last import LastLayer


class Family(nn.Module):
    """The distribution q(z) that approximates the posterior. Without `layers`, there is no flow.

    The layers see the entries in another order than z has: entry j of z is their entry `order[j]`.
    They stay in `eval()` mode, also in training, since a density cannot depend on chance.
    """

    order: Tensor

    def __init__(self, dim: int, layers: Iterable[nn.Module], last: LastLayer) -> None:
        super().__init__()
        self.dim, self.layers, self.last = dim, nn.ModuleList(layers).eval(), last
        self.register_buffer("order", torch.arange(dim))

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws z, and log q(z), from standard normal `noise` of shape (draws, dim)."""
        u, log_q = self.flow(noise)
        z, log_det = self.last(u)
        return z, log_q - log_det

    def flow(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The output u of the flow's layers, before the last layer, and its log density."""
        if not self.layers:
            return noise, log_normal(noise)
        u, log_q = noise.index_select(1, self.order.argsort()), log_normal(noise)
        for layer in self.layers:
            u, log_det = layer(u)
            log_q = log_q - log_det
        return u.index_select(1, self.order), log_q

    @torch.no_grad()
    def layers_are_identity(self) -> bool:
        noise = self.noise(8, 0, 0).to(self.order.device)
        return torch.allclose(self.flow(noise)[0], noise)

    def inverse_jacobian(self) -> Tensor:
        """The inverse of the layers' Jacobian at zero."""
        eye = torch.eye(self.dim, dtype=torch.float64, device=self.order.device)
        with torch.enable_grad():
            u, _ = self.flow(zeros := torch.zeros_like(eye).requires_grad_())
            return torch.linalg.inv_ex(torch.autograd.grad(u, zeros, eye)[0]).inverse.nan_to_num()

    @torch.no_grad()
    def sort(self, covariates: int) -> None:
        """Set `order` so that the flow has the global parameters first, then θ from the largest."""
        size = self.last(torch.ones_like(self.order[None], dtype=torch.float64))[0][0]
        size[covariates:] = math.inf
        self.order.copy_(size.argsort(descending=True, stable=True).argsort())

    def noise(self, draws: int, seed: int, stream: int) -> Tensor:
        """Noise that depends on nothing but the two numbers. It is drawn on the CPU for that."""
        (mixed,) = np.random.SeedSequence([seed, stream + 1]).generate_state(1)
        generator = torch.Generator().manual_seed(int(mixed))
        return torch.randn(draws, self.dim, generator=generator, dtype=torch.float64, device="cpu")

    @torch.no_grad()
    def sample(self, draws: int, seed: int) -> tuple[Tensor, Tensor]:
        """Independent draws that no training step has seen, with their log density."""
        batches = self.noise(draws, seed, -1).to(self.order.device).split(2**18 // self.dim + 1)
        z, log_q = zip(*map(self, batches), strict=True)
        return torch.cat(z), torch.cat(log_q)


def log_normal(noise: Tensor) -> Tensor:
    return -0.5 * (noise.square().sum(1) + noise.shape[1] * math.log(2 * math.pi))

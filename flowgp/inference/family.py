"""The variational family q: standard normal base noise, a normalizing flow, and one last layer."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from flowgp.inference.last import LastLayer


class Family(nn.Module):
    """The distribution q(z) that approximates the posterior. Without `layers`, there is no flow.

    A permutation lies between the flow and the last layer: entry j of z comes from entry `order[j]`
    of the flow's output.
    """

    order: Tensor

    def __init__(self, dim: int, layers: Iterable[nn.Module], last: LastLayer) -> None:
        super().__init__()
        self.dim, self.layers, self.last = dim, nn.ModuleList(layers), last
        self.register_buffer("order", torch.arange(dim))
        self.register_load_state_dict_pre_hook(_default_order)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws z, and log q(z), from standard normal `noise` of shape (draws, dim)."""
        u, log_q = self.flow(noise)
        z, log_det = self.last(self.reordered(u))
        return z, log_q - log_det

    def flow(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The output u of the flow's layers, before the last layer, and its log density."""
        u, log_q = noise.clone(), log_normal(noise)  # a layer may work in place
        for layer in self.layers:
            u, log_det = layer(u)
            log_q = log_q - log_det
        return u, log_q

    def reordered(self, u: Tensor) -> Tensor:
        """Permute entries from the flow's order to that of z."""
        return u.index_select(1, self.order)

    def restored(self, reordered: Tensor) -> Tensor:
        """The inverse of `reordered`."""
        return reordered.index_copy(1, self.order, reordered)

    @torch.no_grad()
    def layers_are_identity(self) -> bool:
        noise = self.noise(8, 0, 0, self.order.device)
        return torch.allclose(self.flow(noise)[0], noise)

    @torch.no_grad()
    def sort(self, covariates: int) -> None:
        """Set `order` so that the flow has the global parameters first, then θ from the largest."""
        size = self.last(torch.ones_like(self.order[None], dtype=torch.float64))[0][0]
        size[covariates:] = math.inf
        self.order.copy_(size.argsort(descending=True, stable=True).argsort())

    def noise(self, draws: int, seed: int, step: int, device: torch.device) -> Tensor:
        """Noise that depends on nothing but the seed and the training step."""
        (mixed,) = np.random.SeedSequence([seed, step + 1]).generate_state(1)
        generator = torch.Generator(device).manual_seed(int(mixed))
        return torch.randn(draws, self.dim, generator=generator, dtype=torch.float64, device=device)

    @torch.no_grad()
    def sample(self, draws: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Independent draws that no training step has seen, with their log density."""
        batches = self.noise(draws, seed, -1, device).split(max(1, 2**18 // self.dim))
        z, log_q = zip(*map(self, batches), strict=True)
        return torch.cat(z), torch.cat(log_q)


def log_normal(noise: Tensor) -> Tensor:
    return -0.5 * (noise.square().sum(1) + noise.shape[1] * math.log(2 * math.pi))


def _default_order(family: Family, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Default a missing `order`: format 1 has none, and early files of format 2 say `places`."""
    state.setdefault(f"{prefix}order", state.pop(f"{prefix}places", torch.arange(family.dim)))

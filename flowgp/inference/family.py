"""The variational family: standard normal noise, the flow's layers, and one last layer."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad, softplus


class Last(nn.Module):
    """The layer that puts draws on the parameters' scale: a curve per entry, then a shear."""

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        z, log_slopes = self.transform(u)
        return z, log_slopes.sum(1)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The draws, and the log slope of each entry's curve."""
        raise NotImplementedError

    def solve(self, vectors: Tensor, log_slopes: Tensor) -> Tensor:
        """J⁻ᵀ times each vector, for the Jacobian J at the draw with these slopes."""
        return vectors / log_slopes.exp()


class Family(nn.Module):
    """Entry j of a draw is the one that the flow's layers know as entry `order[j]`."""

    order: Tensor

    def __init__(self, dim: int, layers: Iterable[nn.Module], last: Last) -> None:
        super().__init__()
        self.dim, self.layers, self.last = dim, nn.ModuleList(layers), last
        self.register_buffer("order", torch.arange(dim))
        self.register_load_state_dict_pre_hook(_default_order)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws z, and log q(z), from standard normal `noise` of shape (draws, dim)."""
        u, log_q = self.flow(noise)
        z, log_det = self.last(self.reordered(u))
        return z, log_q - log_det

    def flow(self, noise: Tensor, skip_layers: bool = False) -> tuple[Tensor, Tensor]:
        """The same before the last layer."""
        u = noise.clone()  # a layer may work in place
        log_q = -0.5 * (noise.square().sum(1) + self.dim * math.log(2 * math.pi))
        for layer in () if skip_layers else self.layers:
            u, log_det = layer(u)
            log_q = log_q - log_det
        return u, log_q

    def reordered(self, u: Tensor) -> Tensor:
        return u.index_select(1, self.order)

    @torch.no_grad()
    def layers_are_identity(self) -> bool:
        noise = self.noise(8, 0, 0, self.order.device)
        return torch.allclose(self.flow(noise)[0], noise)

    @torch.no_grad()
    def sort(self, covariates: int) -> None:
        """Show the layers the global parameters first, and then the covariates by falling θ."""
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


def _default_order(family: Family, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Models and checkpoints of format 1 have none, and early ones of format 2 call it `places`."""
    state.setdefault(f"{prefix}order", state.pop(f"{prefix}places", torch.arange(family.dim)))


class Gaussians(Last):
    """A location and a scale per entry. Alone, this is the mean-field family."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.addcmul(self.location, u, self.log_scale.exp())
        return z, self.log_scale.expand_as(u)


class Marginals(Last):
    """An increasing curve per entry, after which every entry leans on the global parameters.

    The curve's slope blends learnt values, one between each pair of knots, and grows linearly
    to the left. That gives log θ the exponential left tail that a pole at θ = 0 implies, which no
    bounded layer can reach. Leaning lets the idle θ move with τ and the active θ against v.
    The constant factors slow some weights down against the location.
    """

    knots: Tensor
    leaning: Tensor
    SHARPNESS = 3.0

    def __init__(self, start: Tensor, global_entries: slice) -> None:
        super().__init__()
        self.global_entries = global_entries
        self.register_buffer("knots", start.new_tensor([-1.5, -0.5, 0.5, 1.5]), persistent=False)
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))
        self.shape = nn.Parameter(start.new_zeros(len(start), len(self.knots) + 2))
        self.lean = nn.Parameter(start.new_zeros(len(start[global_entries]), len(start)))
        leaning = torch.full_like(start, 0.3)
        leaning[global_entries] = 0
        self.register_buffer("leaning", leaning, persistent=False)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        k = self.SHARPNESS
        slopes = torch.add(self.log_scale[:, None], self.shape, alpha=0.5).exp()
        first, kinks, tail = slopes[:, 0], slopes[:, :-1].diff(), 0.3 * slopes[:, -1]
        past = k * (u[:, :, None] - self.knots)
        ramps = softplus(past) - softplus(-k * self.knots)
        left = softplus(-u, beta=k)
        curve = first * u + (kinks * ramps).sum(2) / k - 0.5 * tail * left.square()
        slope = first + (kinks * past.sigmoid()).sum(2) + tail * left * (-k * u).sigmoid()
        z = torch.addmm(
            curve + self.location, curve[:, self.global_entries], self.lean * self.leaning
        )
        return z, slope.log()

    def solve(self, vectors: Tensor, log_slopes: Tensor) -> Tensor:
        solved = super().solve(vectors, log_slopes)
        solved[:, self.global_entries] -= solved @ (self.lean * self.leaning).T
        return solved


class Softplus(Last):
    """The paper's map onto the positive numbers, then the logarithm, for the first entries."""

    BETA = 0.7

    def __init__(self, positive: int) -> None:
        super().__init__()
        self.positive = positive

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        scaled = self.BETA * u[:, : self.positive]
        floored = scaled.clamp(min=-30)  # below this, log softplus is the identity
        z = softplus(floored, threshold=40).log() + (scaled - floored) - math.log(self.BETA)
        rest = u[:, self.positive :]
        return torch.cat([z, rest], dim=1), pad(logsigmoid(scaled) - z, (0, rest.shape[1]))

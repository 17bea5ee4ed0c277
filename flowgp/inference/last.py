"""The last layer of the variational family, which maps the flow's output u to the parameters z."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad, softplus


class LastLayer(nn.Module):
    """The base class of last layers: an increasing curve per entry, and optionally a shear.

    A shear has the determinant 1, so the log determinant is the sum of the curves' log slopes.
    """

    global_entries = slice(0)
    """The entries of which the shear adds multiples to the others."""

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        z, log_slopes, _ = self.transform(u)
        return z, log_slopes.sum(1)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z and the log slope of each entry's curve, as (draws, dim), and the shear's factors."""
        raise NotImplementedError

    def solve(self, vectors: Tensor, log_slopes: Tensor, shear: Tensor) -> Tensor:
        """J⁻ᵀ times each vector, for the Jacobian J of the `transform` that gave the other two."""
        solved = vectors / log_slopes.exp()
        solved[..., self.global_entries].sub_(solved @ shear.mT)
        return solved


class Gaussians(LastLayer):
    """A location and a scale per entry. Alone, this is the mean-field family."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z = torch.addcmul(self.location, u, self.log_scale.exp())
        return z, self.log_scale.expand_as(u), u[:0]


class Marginals(LastLayer):
    """The default last layer: a learnt increasing curve per entry, then a linear shear.

    The curve's slope blends learnt values, one between each pair of knots, and grows linearly to
    the left. That gives log θ the exponential left tail that a pole at θ = 0 implies, which no
    bounded layer can reach.

    The shear adds multiples of the global parameters to every other entry, with the weights `lean`.
    It lets the θ of irrelevant covariates move with τ, and those of relevant ones against v. The
    constant factors lower some weights' learning rates relative to that of `location`.
    """

    KNOTS, SHARPNESS = (-1.5, -0.5, 0.5, 1.5), 3.0
    signs: Tensor
    offsets: Tensor
    at_zero: Tensor
    mixing: Tensor
    leaning: Tensor

    def __init__(self, start: Tensor, global_entries: slice) -> None:
        super().__init__()
        self.global_entries, count, k = global_entries, len(self.KNOTS) + 2, self.SHARPNESS
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))
        self.shape = nn.Parameter(start.new_zeros(len(start), count))
        self.lean = nn.Parameter(start.new_zeros(len(start[global_entries]), len(start)))
        leaning = torch.full_like(start, 0.3)
        leaning[global_entries] = 0
        # From the learnt slopes to the first of them, its change at each knot, and the tail.
        mixing = start.new_ones(count).diag() - start.new_ones(count - 1).diag(-1)
        mixing[-1, -2], mixing[-1, -1] = 0, 0.3 / k
        offsets = -k * start.new_tensor([*self.KNOTS, 0])[:, None, None]
        buffers = {
            "signs": k * start.new_tensor([1] * len(self.KNOTS) + [-1])[:, None, None],
            "offsets": offsets,
            "at_zero": softplus(offsets[:-1]),
            "mixing": mixing,
            "leaning": leaning,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each curve is a weighted sum of a line, a ramp at each knot, and a square to the left."""
        past, parts = self.offsets + self.signs * u, (len(self.KNOTS), 1)
        (ramps, left), (rises, fade) = softplus(past).split(parts), past.sigmoid().split(parts)
        learnt = torch.add(self.log_scale, self.shape.T, alpha=0.5).exp()
        line, knots, tail = (self.mixing @ learnt)[:, None].split((1, *parts))
        pull = tail * left
        bends = (knots * (ramps - self.at_zero)).sum(0) - 0.5 * pull * left
        curve = torch.add(line * u, bends, alpha=1 / self.SHARPNESS).squeeze(0)
        slopes = (line + (knots * rises).sum(0) + pull * fade).squeeze(0)
        shear = self.lean * self.leaning
        return curve + self.location + curve[:, self.global_entries] @ shear, slopes.log(), shear


class Softplus(LastLayer):
    """The last layer of Knaus (2025): z = log softplus(u) for the first `positive` entries."""

    BETA = 0.7

    def __init__(self, positive: int) -> None:
        super().__init__()
        self.positive = positive

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scaled = self.BETA * u[:, : self.positive]
        floored = scaled.clamp(min=-30)  # below this, log softplus is the identity
        z = softplus(floored, threshold=40).log() + (scaled - floored) - math.log(self.BETA)
        rest = u[:, self.positive :]
        return torch.cat([z, rest], dim=1), pad(logsigmoid(scaled) - z, (0, rest.shape[1])), u[:0]

"""Noise that varies: log σ_i² = log σ² + Σ_k γ_k·d_ik, for a few standardised *drivers* d.

A driver is an encoded column, or the function's own value, or the square of either. In training
that value is fixed beforehand, as each row's leave-one-out mean.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

MEAN = -1
"""The `Driver.column` of the function's own value."""
CLIP = 3.0
"""A driver counts up to this many standard deviations, and only within the training range."""


class Driver(NamedTuple):
    column: int
    power: int


class Drivers(nn.Module):
    """A saved model keeps these buffers, which are the constructor's arguments."""

    columns: Tensor
    powers: Tensor
    before: Tensor
    """The centre, the scale and the two limits of each driver's column, as (4, drivers)."""
    after: Tensor
    """The same of its power."""
    design: Tensor
    """d at the training rows, as (N, drivers)."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, value)

    @classmethod
    def fit(cls, drivers: Sequence[Driver], x: Tensor, means: Tensor) -> Self:
        columns, powers = torch.tensor(drivers, device=x.device).T.contiguous()
        values = torch.where(columns == MEAN, means[:, None], x[:, columns])
        before = _scaling(values)
        after = _scaling(raised := _scaled(values, before) ** powers)
        design = _scaled(raised, after)
        return cls(columns=columns, powers=powers, before=before, after=after, design=design)

    def forward(self, x: Tensor, means: Tensor) -> Tensor:
        """d at encoded rows, given each draw's `means` there, as (draws, rows, drivers)."""
        values = torch.where(self.columns == MEAN, means[:, :, None], x[:, self.columns])
        return _scaled(_scaled(values, self.before) ** self.powers, self.after)


def _scaling(values: Tensor) -> Tensor:
    centre, scale = values.mean(0), values.std(0, correction=0).clamp(min=1e-6)
    low, high = ((torch.stack(values.aminmax(dim=0)) - centre) / scale).clamp(-CLIP, CLIP)
    return torch.stack([centre, scale, low, high])


def _scaled(values: Tensor, scaling: Tensor) -> Tensor:
    centre, scale, low, high = scaling
    return ((values - centre) / scale).clamp(low, high)

"""Grouped rows: those of one unit share a random intercept, which adds σ_b²·ZZᵀ to A."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from flowgp.gp.profile import by_fit


class Units(nn.Module):
    """Products with the indicator matrix Z, which is never formed.

    `index` has the number of each row's unit, below `count`. For `add_` and `trace` it may also be
    that of several fits, as (fits, N).
    """

    index: Tensor

    def __init__(self, index: Tensor, count: int | None = None) -> None:
        super().__init__()
        self.count = count or int(index.max()) + 1
        self.register_buffer("index", index, persistent=False)

    @classmethod
    def stacked(cls, each: Sequence[Self]) -> Self:
        return cls(torch.stack([units.index for units in each]), max(units.count for units in each))

    def for_rows(self, rows: Tensor) -> "Units":
        """The units of a subset of the rows."""
        return Units(self.index[..., rows], self.count)

    def sums(self, values: Tensor) -> Tensor:
        """Each unit's sum over the last axis: values·Z."""
        return values.new_zeros(*values.shape[:-1], self.count).index_add_(-1, self.index, values)

    def add_(self, a: Tensor, variance: Tensor) -> None:
        """Add σ_b²·ZZᵀ to each matrix."""
        shared = self._shared(a)
        by_fit(a, shared).addcmul_(by_fit(variance, shared)[..., None, None], shared.unsqueeze(-3))

    def trace(self, a: Tensor) -> Tensor:
        """tr ZᵀaZ for each matrix."""
        shared = self._shared(a)
        return (by_fit(a.flatten(1), shared) @ shared.flatten(-2)[..., None]).flatten()

    def best_log_likelihood(self, residual: Tensor) -> Tensor:
        """The log likelihood of noise and random intercepts alone, maximised over σ² and σ_b².

        The search is over a fine grid of σ_b²/σ².
        """
        every = self.index.bincount().double()
        n, (sizes, which, counts) = len(self.index), every.unique(True, True, True)
        means = self.sums(residual) / every
        within = (residual - means[..., self.index]).square().sum(-1, keepdim=True)
        between = residual.new_zeros(*means.shape[:-1], len(sizes))
        between.index_add_(-1, which, every * means.square())
        ratios = torch.arange(-12, 25, 0.05, dtype=sizes.dtype, device=sizes.device).exp()
        inflation = 1 + sizes[:, None] * ratios
        variance = (within + between @ inflation.reciprocal()) / n
        log_det = n * (2 * math.pi * variance).log() + counts.double() @ inflation.log()
        return -0.5 * (n + log_det.amin(-1))

    def _shared(self, like: Tensor) -> Tensor:
        """ZZᵀ."""
        return (self.index[..., None] == self.index[..., None, :]).to(like.dtype)

"""Grouped rows: those of one unit share a random intercept, which adds σ_b²·ZZᵀ to A."""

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

    def _shared(self, like: Tensor) -> Tensor:
        """ZZᵀ."""
        return (self.index[..., None] == self.index[..., None, :]).to(like.dtype)

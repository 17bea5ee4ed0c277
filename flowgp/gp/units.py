"""Grouped rows: those of one unit share a random intercept, which adds σ_b²·ZZᵀ to A."""

import math

import torch
from torch import Tensor, nn


class Units(nn.Module):
    """Products with the indicator matrix Z, which is never formed.

    `index` has the number of each row's unit. Every number from 0 to the largest occurs.
    """

    index: Tensor
    sizes: Tensor

    def __init__(self, index: Tensor) -> None:
        super().__init__()
        self.register_buffer("index", index, persistent=False)
        self.register_buffer("sizes", index.bincount().double(), persistent=False)
        self._ones: Tensor | None = None

    def for_rows(self, rows: Tensor) -> "Units":
        """The units of a subset of the rows, renumbered from 0."""
        return Units(self.index[rows].unique(return_inverse=True)[1])

    def sums(self, values: Tensor) -> Tensor:
        """Each unit's sum over the last axis: values·Z."""
        zeros = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return zeros.index_add_(-1, self.index, values)

    def add_(self, a: Tensor, variance: Tensor) -> None:
        """Add σ_b²·ZZᵀ to each matrix."""
        if (flat_index := self._flat_index(a)) is None:
            a.addcmul_(variance[:, None, None], self.index[:, None] == self.index)
        else:
            a.flatten(1).index_add_(1, flat_index, variance[:, None].expand(-1, len(flat_index)))

    def trace(self, a: Tensor) -> Tensor:
        """tr ZᵀaZ for each matrix."""
        if (flat_index := self._flat_index(a)) is not None:
            return a.flatten(1)[:, flat_index].sum(1)
        return self.sums(a).gather(2, self.index.expand(len(a), -1)[:, :, None]).sum((1, 2))

    def best_log_likelihood(self, residual: Tensor) -> Tensor:
        """The log likelihood of noise and random intercepts alone, maximised over σ² and σ_b².

        The search is over a fine grid of σ_b²/σ².
        """
        n, (sizes, which, counts) = len(self.index), self.sizes.unique(True, True, True)
        means = self.sums(residual) / self.sizes
        within = (residual - means[..., self.index]).square().sum(-1, keepdim=True)
        between = residual.new_zeros(*means.shape[:-1], len(sizes))
        between.index_add_(-1, which, self.sizes * means.square())
        ratios = torch.arange(-12, 25, 0.05, dtype=sizes.dtype, device=sizes.device).exp()
        inflation = 1 + sizes[:, None] * ratios
        variance = (within + between @ inflation.reciprocal()) / n
        log_det = n * (2 * math.pi * variance).log() + counts.double() @ inflation.log()
        return -0.5 * (n + log_det.amin(-1))

    def _flat_index(self, a: Tensor) -> Tensor | None:
        """The cached indices of the ones in a flattened ZZᵀ. None on a GPU, or if they are many."""
        if a.device.type != "cpu" or self.sizes.square().sum() > a[0].numel() / 20:
            return None
        if self._ones is None:
            self._ones = (self.index[:, None] == self.index).flatten().nonzero()[:, 0]
        return self._ones

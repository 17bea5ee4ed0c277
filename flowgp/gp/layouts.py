"""Two ways to walk the pairs of rows: from θ into the upper part of A, and from W back to θ.

`fill` writes v·g(r²) and returns the slopes g′(r²). Given those and −2W = A⁻¹ − w ααᵀ, `contract`
returns Σ W_ab g′_ab (x_aj − x_bj)² for each draw and column j.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.profile import Kernel, squared_distances, squared_norms, value_and_slope
from flowgp.gp.solver import Inputs


class Panels:
    """Each row of blocks from its diagonal on. Distances come from products, so any size fits."""

    def __init__(self, x: Tensor) -> None:
        self.x, self.blocks = x, linalg.spans(len(x), x.device)

    def distances(self, a: Tensor, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each panel of `a`, with the squared distances that go there."""
        x, norms = self.x, squared_norms(self.x, theta)
        for i, j in self.blocks:
            r2 = squared_distances(x[i:j], x[i:], theta, (norms[:, i:j], norms[:, i:]))
            r2.diagonal(dim1=1, dim2=2).zero_()
            yield a[:, i:j, i:], r2

    def fill(self, a: Tensor, kernel: Kernel, inputs: Inputs) -> list[Tensor]:
        slopes = []
        for panel, r2 in self.distances(a, inputs.theta):
            g, slope = value_and_slope(kernel, r2)
            torch.mul(g, inputs.amplitude[:, None, None], out=panel)
            slopes.append(slope)
        return slopes

    def contract(self, w: Tensor, slopes: list[Tensor]) -> Tensor:
        x = self.x
        sums, products = w.new_zeros(w.shape[:2]), w.new_zeros(len(w), x.shape[1])
        for (i, j), slope in zip(self.blocks, slopes, strict=True):
            m = w[:, i:j, i:] * slope
            m[:, :, : j - i] *= 0.5  # this block holds each of its pairs twice
            m.diagonal(dim1=1, dim2=2).zero_()
            sums[:, i:j] += m.sum(2)
            sums[:, i:] += m.sum(1)
            products += (m @ x[i:]).mul_(x[i:j]).sum(1)
        return 2 * products - sums @ x.square()


class Pairs:
    """A table of each pair's squared differences, which is faster while it fits in the cache."""

    def __init__(self, x: Tensor) -> None:
        self.blocks = linalg.spans(len(x), x.device)
        first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
        self.places = first * len(x) + second
        self.table = (x[first] - x[second]).square().T.contiguous()

    def fill(self, a: Tensor, kernel: Kernel, inputs: Inputs) -> list[Tensor]:
        g, slope = value_and_slope(kernel, inputs.theta @ self.table)
        a.flatten(1).scatter_(1, self.places.expand_as(g), g * inputs.amplitude[:, None])
        return [slope]

    def contract(self, w: Tensor, slopes: list[Tensor]) -> Tensor:
        (slope,) = slopes
        return -(w.flatten(1).gather(1, self.places.expand_as(slope)).mul_(slope) @ self.table.T)

"""Two memory layouts in which the exact solver builds A from θ, and backpropagates to θ.

`fill` writes v·g(r²) into the upper triangle of A and returns the slopes g′(r²). `contract` takes
those and −2W, with W as in `exact`. It returns Σ W_ab g′_ab (x_aj − x_bj)² over the rows a and b,
for each draw and column j.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.profile import Kernel, squared_distances, squared_norms, value_and_slope
from flowgp.gp.solver import Inputs


class Panels:
    """Works on one panel at a time: a block of rows of A, from the diagonal rightwards.

    Distances come from matrix products, so it suits any N.
    """

    def __init__(self, x: Tensor) -> None:
        self.x, self.blocks = x, linalg.spans(len(x), x.device)

    def distances(self, a: Tensor, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield a view of each panel of `a`, with that panel's squared distances r²."""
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
    """Precomputes the squared differences of all pairs of rows: faster while they fit the cache."""

    def __init__(self, x: Tensor) -> None:
        self.blocks = linalg.spans(len(x), x.device)
        first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
        self.flat_index = first * len(x) + second
        self.table = (x[first] - x[second]).square().T.contiguous()

    def fill(self, a: Tensor, kernel: Kernel, inputs: Inputs) -> list[Tensor]:
        g, slope = value_and_slope(kernel, inputs.theta @ self.table)
        a.flatten(1).scatter_(1, self.flat_index.expand_as(g), g * inputs.amplitude[:, None])
        return [slope]

    def contract(self, w: Tensor, slopes: list[Tensor]) -> Tensor:
        (slope,) = slopes
        return -(
            w.flatten(1).gather(1, self.flat_index.expand_as(slope)).mul_(slope) @ self.table.T
        )

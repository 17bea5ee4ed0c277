"""Two memory layouts in which the exact solver builds A from θ, and backpropagates to θ.

`fill` writes v·g(r²) into the upper triangle of A and returns the slopes g′(r²). `contract` takes
those and −2W, with W as in `exact`. It returns Σ W_ab g′_ab (x_aj − x_bj)² over the rows a and b,
for each draw and column j. `Further` does both for a term beside the kernel.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.covariance import Backward, Term
from flowgp.gp.profile import Kernel, by_fit, squared_distances, squared_norms, value_and_slope
from flowgp.gp.solver import Inputs


class Panels:
    """Works on one panel at a time: a block of rows of A, from the diagonal rightwards.

    Distances come from matrix products, so it suits any N.
    """

    def __init__(self, x: Tensor) -> None:
        self.x = _with_fits(x)

    def distances(self, a: Tensor, theta: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield a view of each panel of `a`, with that panel's squared distances r²."""
        x, norms = self.x, squared_norms(self.x, theta)
        for i, j in linalg.spans(a):
            r2 = squared_distances(x[:, i:j], x[:, i:], theta, (norms[:, i:j], norms[:, i:]))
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
        sums, products = w.new_zeros(w.shape[:2]), by_fit(w.new_zeros(len(w), x.shape[2]), x)
        for (i, j), slope in zip(linalg.spans(w), slopes, strict=True):
            m = w[:, i:j, i:] * slope
            m[:, :, : j - i] *= 0.5  # this block holds each of its pairs twice
            m.diagonal(dim1=1, dim2=2).zero_()
            sums[:, i:j] += m.sum(2)
            sums[:, i:] += m.sum(1)
            pulled = by_fit(m, x).flatten(1, 2).bmm(x[:, i:]).unflatten(1, (-1, j - i))
            products += pulled.mul_(x[:, None, i:j]).sum(2)
        return products.baddbmm_(by_fit(sums, x), x.square(), beta=2, alpha=-1).flatten(0, 1)


class Pairs:
    """Precomputes the squared differences of all pairs of rows: faster while they fit the cache."""

    def __init__(self, x: Tensor) -> None:
        n, columns = x.shape[-2], _with_fits(x).mT.contiguous()
        first, second = torch.triu_indices(n, n, 1, device=x.device)
        self.flat_index = first * n + second
        self.table = columns[:, :, first].sub_(columns[:, :, second]).square_()

    def fill(self, a: Tensor, kernel: Kernel, inputs: Inputs) -> list[Tensor]:
        r2 = by_fit(inputs.theta, self.table).bmm(self.table).flatten(0, 1)
        g, slope = value_and_slope(kernel, r2)
        a.flatten(1).scatter_(1, self.flat_index.expand_as(g), g * inputs.amplitude[:, None])
        return [slope]

    def contract(self, w: Tensor, slopes: list[Tensor]) -> Tensor:
        (slope,) = slopes
        m = w.flatten(1).gather(1, self.flat_index.expand_as(slope)).mul_(slope)
        return by_fit(m, self.table).bmm(self.table.mT).flatten(0, 1).neg_()


class Further:
    """A term beside the kernel, one panel at a time. `x` has its `columns` alone."""

    def __init__(self, term: Term, x: Tensor, columns: slice) -> None:
        self.term, self.x, self.columns = term, x, columns
        self.backwards: list[Backward] = []

    def add_(self, a: Tensor, inputs: Inputs) -> None:
        x, weights = self.x, inputs.theta[:, self.columns]
        for i, j in linalg.spans(a):
            value, backward = self.term.linearised(x[..., i:j, :], x[..., i:, :], weights)
            a[:, i:j, i:].addcmul_(value, inputs.amplitude[:, None, None])
            self.backwards.append(backward)

    def contract(self, w: Tensor) -> Tensor:
        parts = []
        for (i, j), backward in zip(linalg.spans(w), self.backwards, strict=True):
            m = w[:, i:j, i:].neg()
            m[:, :, : j - i] *= 0.5
            parts.append(backward(m))
        return torch.stack(parts).sum(0)


def _with_fits(x: Tensor) -> Tensor:
    return x if x.ndim == 3 else x[None]

"""The function's covariance as a sum of terms: v·(g(r²) + Σ_f s_f·φ_f·φ′_f).

A solver sees the columns of all terms side by side, with one weight for each column and draw: θ for
the kernel's, and s for a curve's. So a new term is a class here, and no solver changes.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from flowgp.gp.profile import Kernel, by_fit, squared_distances, value_and_slope

Backward = Callable[[Tensor], Tensor]
"""Maps a gradient with respect to a term's values to that with respect to its weights."""


class Term(Protocol):
    """One summand. Rows are (rows, columns) or (fits, rows, columns), weights (draws, columns)."""

    def between(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        """Its value for each row of `a` and of `b`, as (draws, a's rows, b's)."""

    def linearised(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        """`between`, with its chain rule."""

    def diagonal(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        """Its value for each row with itself, as (draws, rows), with its chain rule."""


class Stationary:
    """The kernel g(r²), whose weights are θ."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def between(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        return self.kernel(squared_distances(a, b, weights))

    def linearised(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        r2 = squared_distances(a, b, weights)
        g, slope = value_and_slope(self.kernel, r2)

        def backward(seed: Tensor) -> Tensor:
            m = (seed * slope).masked_fill_(r2 == 0, 0)  # equal rows would only add rounding
            return m.sum(2) @ a.square() + m.sum(1) @ b.square() - 2 * _products(m, a, b)

        return g, backward

    def diagonal(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        return weights.new_ones(len(weights), x.shape[-2]), lambda _: torch.zeros_like(weights)


class Linear:
    """A sum of fixed functions φ, whose weights are the variances of their coefficients."""

    def between(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        weighted = (a.unsqueeze(-3) * by_fit(weights, a)[:, :, None]).flatten(1, 2)
        return (weighted @ b.mT).view(len(weights), a.shape[-2], b.shape[-2])

    def linearised(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        return self.between(a, b, weights), functools.partial(_products, a=a, b=b)

    def diagonal(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        squares = x.square()
        value = (by_fit(weights, x) @ squares.mT).flatten(0, 1)
        return value, lambda seed: (by_fit(seed, x) @ squares).flatten(0, 1)


class Covariance:
    """The sum of the kernel and of any `curves`, which are the last columns. It is a `Term` too."""

    def __init__(self, kernel: Kernel, curves: int = 0) -> None:
        self.kernel, self.of_kernel = kernel, slice(-curves or None)
        self.further: list[tuple[Term, slice]] = [(Linear(), slice(-curves, None))] * bool(curves)
        """The terms beside the kernel, with their columns."""
        self.terms = [(Stationary(kernel), self.of_kernel), *self.further]

    def between(self, a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
        values = (term.between(a[..., k], b[..., k], weights[:, k]) for term, k in self.terms)
        return functools.reduce(torch.add, values)

    def linearised(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        return _sum(
            [term.linearised(a[..., k], b[..., k], weights[:, k]) for term, k in self.terms]
        )

    def diagonal(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Backward]:
        return _sum([term.diagonal(x[..., k], weights[:, k]) for term, k in self.terms])


def _sum(terms: list[tuple[Tensor, Backward]]) -> tuple[Tensor, Backward]:
    values, backwards = zip(*terms, strict=True)
    return functools.reduce(torch.add, values), lambda seed: torch.cat(
        [backward(seed) for backward in backwards], 1
    )


def _products(m: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Σ_ik m_ik·a_ij·b_kj for each draw and column j."""
    pulled = (by_fit(m, a).flatten(1, 2) @ b).unflatten(1, (-1, a.shape[-2]))
    return pulled.mul_(a.unsqueeze(-3)).sum(2).flatten(0, 1)

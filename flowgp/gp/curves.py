"""The additive term: a curve for each covariate, w·Σ_j θ_j Σ_k e_jk^p·φ_jk·φ_jkᵀ.

The φ_jk of a column of numbers are the leading eigenfunctions of a Matérn 5/2 kernel on it, centred
and orthonormal on the training rows. The e_jk are their eigenvalues over the first. A column of
categories has its centred indicators, with e = 1, so each level gets an effect of its own.
"""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor, nn

from flowgp.gp.kernels import Matern52

KNOTS, LENGTHSCALE = 16, 2.0
"""The kernel is spanned by its values at this many quantiles. Its lengthscale is in deviations."""
FUNCTIONS, ALL_FUNCTIONS = (3, 8), 400
"""The fewest and the most functions of a column. Within that, all columns share `ALL_FUNCTIONS`."""
LEAST_EIGENVALUE = 1e-9
ENTRIES = 2**22


class Basis(nn.Module):
    """The functions φ. A saved model keeps these buffers, which are the constructor's arguments."""

    knots: Tensor
    """(columns, KNOTS)"""
    coefficients: Tensor
    """(columns, KNOTS + 1, functions): of the kernel at each knot, and of the column itself."""
    used: Tensor
    """Which of the columns × functions are kept. The buffers below have an entry for each."""
    means: Tensor
    covariate: Tensor
    log_eigenvalues: Tensor

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, value)

    @classmethod
    def fit(cls, x: Tensor, index: Tensor) -> Self:
        """The basis on encoded rows. `index` is the covariate that each column encodes."""
        levels = torch.linspace(0, 1, KNOTS, dtype=x.dtype, device=x.device)
        distinct = [column.unique() for column in x.T]
        knots = torch.stack([each.quantile(levels) for each in distinct])
        means, gram = x.new_zeros(len(knots), KNOTS + 1), x.new_zeros(len(knots), KNOTS, KNOTS)
        for part in _spans(x, knots):
            means += part.sum(1) / len(x)
            gram.baddbmm_(part[..., :-1].mT, part[..., :-1], alpha=1 / len(x))
        gram -= means[:, :-1, None] * means[:, None, :-1]

        spread, axes = torch.linalg.eigh(_kernel(knots, knots))
        white = axes * spread.where(spread > LEAST_EIGENVALUE, torch.inf).rsqrt()[:, None]
        count = int((ALL_FUNCTIONS // (index.max() + 1)).clamp(*FUNCTIONS))
        values, vectors = (
            t.flip(-1)[..., :count] for t in torch.linalg.eigh(white.mT @ gram @ white)
        )
        coefficients = white @ vectors * values.clamp(min=LEAST_EIGENVALUE).rsqrt()[:, None]
        coefficients = torch.cat([coefficients, torch.zeros_like(coefficients[:, :1])], 1)
        ranks = x.new_tensor([[len(each) - 1] for each in distinct])
        is_real = (values > LEAST_EIGENVALUE) & (torch.arange(count, device=x.device) < ranks)
        eigenvalues = (values / values[:, :1]).where(is_real, 0)

        is_level = index.bincount()[index] > 1
        variances = index.bincount(x.var(0, correction=0))[index[is_level]]
        coefficients[is_level], eigenvalues[is_level] = 0, 0
        coefficients[is_level, -1, 0] = variances.clamp(min=LEAST_EIGENVALUE).rsqrt()
        eigenvalues[is_level, 0] = 1
        used = eigenvalues.flatten().nonzero()[:, 0]
        return cls(
            knots=knots,
            coefficients=coefficients,
            used=used,
            means=(means[:, None] @ coefficients).flatten()[used],
            covariate=index[used // count],
            log_eigenvalues=eigenvalues.flatten()[used].log(),
        )

    def forward(self, x: Tensor) -> Tensor:
        """φ at encoded rows, as (rows, functions)."""
        parts = ((part @ self.coefficients).transpose(0, 1) for part in _spans(x, self.knots))
        return torch.cat([part.flatten(1)[:, self.used] for part in parts]) - self.means


def _kernel(a: Tensor, knots: Tensor) -> Tensor:
    """Between the values `a`, as (columns, rows), and each column's knots."""
    return Matern52()(((a[:, :, None] - knots[:, None]) / LENGTHSCALE).square())


def _spans(x: Tensor, knots: Tensor) -> Iterator[Tensor]:
    """What the functions are combined from, as (columns, rows, KNOTS + 1), some rows at a time."""
    for part in x.T.split(ENTRIES // knots.numel() + 1, 1):
        yield torch.cat([_kernel(part, knots), part[:, :, None]], 2)

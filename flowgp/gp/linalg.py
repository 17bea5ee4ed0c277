"""Blocked, batched Cholesky factorisation and inversion, made mostly of matrix products."""

import itertools
import math

import torch
from torch import Tensor

Span = tuple[int, int]
GPU_BLOCK = 512
"""Above this size torch solves a batch of triangles through MAGMA, which no graph can capture."""


def spans(a: Tensor) -> list[Span]:
    """Cut the rows into blocks: small on a CPU, whose LAPACK is slow, and large on a GPU.

    More blocks take more operations, which only many matrices make up for.
    """
    matrices, n, _ = a.shape
    size = min(max(48 if matrices < 16 else 28, n // 12), 256) if a.is_cpu else GPU_BLOCK
    size = 4 * math.ceil(n / math.ceil(n / size) / 4)
    return list(itertools.pairwise([0, *reversed(range(n, 0, -size))]))


def inverse_factor(a: Tensor) -> Tensor:
    """L⁻¹ for each A = LLᵀ, and NaN where there is no such L."""
    lower, failure = torch.linalg.cholesky_ex(a)
    eye = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
    return inverse.masked_fill(failure[:, None, None] > 0, torch.nan)


def factor_(a: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Overwrite the blocks above the diagonal of each A = UᵀU with those of U.

    Only blocks on and above the diagonal are read. Returns log det A, which is NaN where A is not
    positive definite, and the inverse transpose of each diagonal block of U.
    """
    pivots, failures, inverses = [], [], []
    for i, j in spans(a):
        row = a[:, i:j, i:]
        row = row.baddbmm(a[:, :i, i:j].mT, a[:, :i, i:], alpha=-1) if i else row
        lower, failure = torch.linalg.cholesky_ex(row[:, :, : j - i].mT)
        eye = torch.eye(j - i, dtype=a.dtype, device=a.device)
        inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
        if j < a.shape[1]:
            a[:, i:j, j:] = inverse.bmm(row[:, :, j - i :])
        pivots.append(lower.diagonal(dim1=1, dim2=2))
        failures.append(failure)
        inverses.append(inverse)
    log_det = 2 * torch.cat(pivots, dim=1).log().sum(1, dtype=torch.float64)
    return log_det.masked_fill(torch.stack(failures).any(0), math.nan), inverses


def invert_(a: Tensor, inverses: list[Tensor]) -> None:
    """Overwrite the output of `factor_` with the whole of A⁻¹, from the last block upwards."""
    for (i, j), inverse in zip(reversed(spans(a)), reversed(inverses), strict=True):
        corner = inverse.mT.bmm(inverse)
        if j < a.shape[1]:
            weights = inverse.mT.bmm(a[:, i:j, j:]).neg_()
            row = weights.bmm(a[:, j:, j:])
            a[:, i:j, j:] = row
            a[:, j:, i:j] = row.mT
            corner.baddbmm_(row, weights.mT)
        a[:, i:j, i:j] = corner


def whiten_(a: Tensor, inverses: list[Tensor], b: Tensor) -> Tensor:
    """Overwrite `b` with U⁻ᵀb, given the output of `factor_`."""
    for (i, j), inverse in zip(spans(a), inverses, strict=True):
        b[:, i:j] = inverse @ torch.baddbmm(b[:, i:j], a[:, :i, i:j].mT, b[:, :i], alpha=-1)
    return b

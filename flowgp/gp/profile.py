"""Evaluate any kernel: its features, the ARD distances r², and its profile g with the slope."""

from collections.abc import Callable

import torch
from torch import Tensor

Kernel = Callable[[Tensor], Tensor]


def features(kernel: Kernel, x: Tensor) -> Tensor:
    """The columns that the kernel measures distances on."""
    return kernel.features(x) if hasattr(kernel, "features") else x


def value_and_slope(kernel: Kernel, r2: Tensor) -> tuple[Tensor, Tensor]:
    """g(r²) and g′(r²). A kernel that gives no slope is differentiated entry by entry."""
    if hasattr(kernel, "slope"):
        g = kernel(r2)
        return g, kernel.slope(r2, g)
    with torch.inference_mode(False), torch.enable_grad():
        r2 = r2.detach().clone().requires_grad_()
        g = kernel(r2)
        (slope,) = torch.autograd.grad(g.sum(), r2)
    # √r² has no derivative at zero, but coinciding rows add nothing to the gradient anyway.
    return g.detach(), torch.where(r2 > 0, slope, 0)


def by_fit(values: Tensor, x: Tensor) -> Tensor:
    """`values` as (fits, draws, ...), for rows `x` that are (N, columns) or (fits, N, columns)."""
    return values.unflatten(0, (x.shape[:-2].numel(), -1))


def squared_norms(x: Tensor, theta: Tensor) -> Tensor:
    """Σ θ_j x_j² as (draws, rows), rounded down a little so that equal rows get r² = 0 exactly."""
    return (by_fit(theta * (1 - 4 * torch.finfo(x.dtype).eps), x) @ x.square().mT).flatten(0, 1)


def squared_distances(
    a: Tensor, b: Tensor, theta: Tensor, norms: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """r² between the rows of `a` and of `b` for each row of `theta`: (draws, a's rows, b's)."""
    norms_a, norms_b = norms or (squared_norms(a, theta), squared_norms(b, theta))
    r2 = norms_a[:, :, None] + norms_b[:, None, :]
    weighted = (a.unsqueeze(-3) * by_fit(theta, a)[:, :, None]).flatten(1, 2)
    products = r2.view(*weighted.shape[:2], b.shape[-2])
    products.baddbmm_(weighted, b.mT.expand(len(weighted), -1, -1), alpha=-2)
    return r2.clamp_(min=0)

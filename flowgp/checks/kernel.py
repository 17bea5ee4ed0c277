"""The checks of a kernel's profile g(r²)."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.polynomial.polynomial import polyfromroots
from torch import Tensor

from flowgp.checks import contract
from flowgp.checks.probe import Fault, agree, build, normal
from flowgp.config.plugin import Plugin
from flowgp.gp import profile

DTYPES = (torch.float64, torch.float32)
_EVERY_D = (
    "g must give a covariance for every d, which a profile that oscillates or ends at a finite "
    "distance does not."
)


def values(plugin: Plugin) -> None:
    kernel = build(plugin)
    for dtype in DTYPES:
        r2 = _distances(dtype)
        g = kernel(r2)
        if g.dtype != dtype:
            raise Fault(f"For r2 in {dtype}, g(r2) is in {g.dtype}. It must keep the dtype of r2.")
        if (bad := ~g.isfinite()).any():
            raise Fault(f"g({r2[bad][0]:.3g}) is {g[bad][0]} in {dtype}, and must be finite.")
        if not agree(torch.cat([kernel(part) for part in r2.split(7)]), g, 1e-5).all():
            raise Fault("An entry of g(r2) depends on the other entries of r2.")
        _require_unit_height(g[0], 4 * torch.finfo(dtype).eps ** 0.75)


def features(plugin: Plugin) -> None:
    kernel, x = build(plugin), normal(7, 3)
    columns = profile.features(kernel, x)
    if not agree(profile.features(kernel, x[:3]), columns[:3], 1e-9).all():
        raise Fault("A row of features(x) depends on the other rows, so predictions would too.")
    moved = profile.features(kernel, x + x.new_tensor([1, 0, 0]))
    if not agree(moved, columns, 1e-9).reshape(7, -1, 3)[:, :, 1:].all():
        raise Fault(
            "Column j of each block of features(x) is weighted by θ_j, so it must depend on "
            "column j of x alone. Join the blocks with torch.cat(blocks, dim=-1)."
        )


def positive_definiteness(plugin: Plugin) -> None:
    kernel = build(plugin)
    for d, theta in itertools.product((1, 2, 5, 20, 100), (0.01, 0.1, 1, 10, 100)):
        x = profile.features(kernel, normal(120, d))
        r2 = theta / d * torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square()
        matrix = kernel(r2).double()
        if not matrix.isfinite().all():
            raise Fault(f"The kernel matrix of random rows is not finite with d={d}.")
        if (least := torch.linalg.eigvalsh(matrix)[0]) < -1e-8:
            raise Fault(
                f"The kernel matrix of {len(x)} random rows has the eigenvalue {least:.3g}, with "
                f"d={d} and every θ at {theta / d:.3g}. {_EVERY_D}"
            )
    if hasattr(kernel, "features"):
        return
    # In many dimensions random rows are all equally far apart, which hides most faults.
    for d, theta in itertools.product((4, 8, 16, 32), np.geomspace(1e-3, 1e3, 25)):
        g = kernel(theta * torch.arange(d + 1, dtype=torch.float64)).double()
        if (least := (_cube_spectrum(d) @ g).min()) < -1e-12 * 2**d:
            raise Fault(
                f"The kernel matrix of all rows of {d} binary covariates has the eigenvalue "
                f"{least:.3g}, with every θ at {theta:.3g}. {_EVERY_D}"
            )


def gradients(plugin: Plugin) -> None:
    kernel = build(plugin)
    if not (hasattr(kernel, "slope") or kernel(normal(3).square().requires_grad_()).requires_grad):
        raise Fault("Autograd cannot differentiate g. Use torch alone, or give slope(r2, g).")
    for dtype in DTYPES:
        r2 = _distances(dtype)
        slope = profile.value_and_slope(kernel, r2)[1]
        if (bad := ~slope.isfinite()).any():
            remedy = " Rows may coincide: return 0 there, with torch.where." if bad[0] else ""
            found = f"{_slope_of(kernel)} is {slope[bad][0]} in {dtype}"
            raise Fault(f"At r2={r2[bad][0]:.3g}, {found}.{remedy}")
    _require_slope(kernel, 1e-6, lambda slope, expected, r2: agree(slope, expected, 1e-5))


def at_start(plugin: Plugin) -> None:
    """The faults that would give a wrong posterior without a sign."""
    kernel = build(plugin)
    _require_unit_height(kernel(_distances(torch.float64))[0], 1e-3)
    # A long step, and the change of g in log r², leave room for a kernel that works in float32.
    _require_slope(kernel, 1e-3, lambda slope, expected, r2: agree(slope * r2, expected * r2, 1e-2))


def _require_unit_height(height: Tensor, tolerance: float) -> None:
    if abs(height - 1) > tolerance:
        raise Fault(
            f"g(0) is {height:.12g}, and must be 1. flowgp supplies the amplitude, and a root "
            "needs no constant added under it."
        )


def _slope_of(kernel: Any) -> str:
    return "slope(r2, g)" if hasattr(kernel, "slope") else "autograd's slope of g"


def _require_slope(kernel: Any, step: float, is_close: Callable[..., Tensor]) -> None:
    r2 = torch.logspace(-3, 3, 50, dtype=torch.float64)
    given, name = hasattr(kernel, "slope"), _slope_of(kernel)
    slope = profile.value_and_slope(kernel, r2)[1]
    expected = (kernel(r2 * (1 + step)) - kernel(r2 * (1 - step))) / (2 * step * r2)
    if (bad := ~is_close(slope, expected, r2)).any():
        hint = "It is the slope in r², not in r." if given else "Look for detach or .item()."
        raise Fault(
            f"At r2={r2[bad][0]:.3g}, {name} is {slope[bad][0]:.6g}, but finite differences "
            f"give {expected[bad][0]:.6g}. {hint}"
        )


CHECKS = {
    "shapes": contract.kernel,
    "values": values,
    "features": features,
    "positive definiteness": positive_definiteness,
    "gradients": gradients,
}


@functools.cache
def _cube_spectrum(d: int) -> Tensor:
    """The matrix that maps g at 0, θ, …, dθ to the kernel's distinct eigenvalues on {0, 1}^d.

    Row m holds the coefficients of (1 − x)^m (1 + x)^(d − m): the Krawtchouk transform.
    """
    rows = [(-1) ** m * polyfromroots([1] * m + [-1] * (d - m)) for m in range(d + 1)]
    return torch.tensor(np.array(rows))


def _distances(dtype: torch.dtype) -> Tensor:
    """Zero, then the range of r² that a fit meets, from nearly equal rows to distant ones."""
    return torch.cat([torch.zeros(1, dtype=dtype), torch.logspace(-12, 8, 41, dtype=dtype)])

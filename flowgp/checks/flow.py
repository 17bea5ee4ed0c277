"""The checks of a flow layer. Most perturb its weights first, as it may start as the identity."""

import contextlib
import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flowgp import registry
from flowgp.checks import contract, training
from flowgp.checks.probe import DIMS, Fault, agree, build, normal, tolerance
from flowgp.config.plugin import Plugin

NEAR, FAR = 0.5, 1.5
"""The standard deviations of a small and of a large perturbation of the weights."""
FITTED_DIMS, HARMLESS = (6, 33), 1e-3
"""The sizes of the check before a fit, and the error of a log-determinant that it lets pass."""
_REMEDY = (
    "Make new tensors from z, as with z.new_zeros, and keep constant ones with register_buffer, so "
    "that they follow the layer's dtype and device."
)


def shapes(plugin: Plugin) -> None:
    for dim, draws in itertools.product(DIMS, (7, 1)):
        contract.flow(plugin, dim, draws)
    with torch.no_grad():  # as when the posterior is sampled
        contract.flow(plugin, 5, 7)


def precision(plugin: Plugin) -> None:
    layer, z = _perturbed(plugin, 5, NEAR), normal(16, 5)
    results = []
    for dtype in (torch.float64, torch.float32):
        try:
            outputs = layer.to(dtype)(z.to(dtype))
        except RuntimeError as error:
            raise Fault(f"forward fails in {dtype}: {error}. {_REMEDY}") from None
        for name, value in zip(("z_next", "log_det"), outputs, strict=True):
            if value.dtype != dtype:
                raise Fault(f"For z in {dtype}, {name} is in {value.dtype}. {_REMEDY}")
            if not value.isfinite().all():
                raise Fault(f"{name} is not finite in {dtype} once the weights have moved.")
        results.append(torch.column_stack(tuple(outputs)))
    if not agree(results[1], results[0], 1e-2).all():
        difference = (results[1] - results[0]).abs().max()
        raise Fault(
            f"float32 and float64 differ by {difference:.3g}. Look for terms that nearly cancel."
        )


def device(plugin: Plugin) -> None:
    """The meta device stands in for a GPU. It has no values, so reading one ends the check."""
    layer, z = build(plugin, 5).to("meta"), normal(8, 5).to("meta")
    with contextlib.suppress(RuntimeError, TypeError), _OneDevice():
        torch.column_stack((z, *layer(z)))


def independence(plugin: Plugin) -> None:
    layer, z = _perturbed(plugin, 5, NEAR), normal(8, 5)
    together = _outputs(layer, z)
    if not _same(_outputs(layer, z), together):
        raise Fault(
            "The same z gives different results in two calls. forward must not draw random "
            "numbers, as dropout does, or keep state."
        )
    alone = torch.cat([_outputs(layer, row) for row in z.split(1)])
    if not _same(alone, together, tolerance(layer)):  # an ODE solver's steps suit its whole batch
        raise Fault(
            "A draw's result depends on the other draws in its batch. Look for a sum, mean or "
            "norm over dimension 0, or for batch normalisation."
        )


def log_determinant(plugin: Plugin) -> None:
    for size, dim, index in itertools.product((0, NEAR), DIMS, _places(plugin)):
        layer, z = _perturbed(plugin, dim, size, index), 1.5 * normal(16, dim)
        error = max(1e-5, tolerance(layer))
        _require_log_det(layer(z)[1].detach(), _jacobians(layer, z), size, error)


def at_start(plugin: Plugin) -> None:
    """The log-determinant, as a fit meets it. Values that are not finite show in the fit itself.

    Moved far, a deep layer's Jacobian may be too near singular to give its determinant.
    """
    for size, dim, index in itertools.product((NEAR, NEAR / 20), FITTED_DIMS, _places(plugin)):
        layer, z = _perturbed(plugin, dim, size, index).eval(), 1.5 * normal(8, dim)
        found, matrices = layer(z)[1].detach(), _jacobians(layer, z)
        judged = found.isfinite() & matrices.isfinite().all((1, 2))
        judged &= _well_conditioned(matrices, 1e4) | (size < NEAR)
        _require_log_det(found[judged], matrices[judged], size, max(HARMLESS, tolerance(layer)))


def invertibility(plugin: Plugin) -> None:
    """A layer has no inverse method, so search for evidence that it is not one-to-one."""
    remedy = "Constrain the weights inside forward, so that all their values give a one-to-one map."
    for size, dim, index in itertools.product((0, NEAR, *[FAR] * 6), DIMS[:2], _places(plugin)):
        layer, z = _perturbed(plugin, dim, size, index), 1.5 * normal(128, dim)
        matrices, where = _jacobians(layer, z), f"with dim={dim} {_when(size)}"
        regular = _well_conditioned(matrices, 1e10)  # elsewhere, rounding decides the sign
        if size < FAR and regular.double().mean() < 0.9:
            raise Fault(f"The Jacobian is singular or not finite for many z, {where}. {remedy}")
        if matrices[regular].slogdet().sign.unique().numel() > 1:
            raise Fault(
                f"The Jacobian's determinant changes sign with z, {where}, so the layer folds "
                f"different z onto one z_next. {remedy}"
            )
        if size < FAR and _has_second_preimage(layer, z):
            raise Fault(f"Two different z give the same z_next, {where}. {remedy}")


def gradients(plugin: Plugin) -> None:
    for size in (0, NEAR):
        layer, z = _perturbed(plugin, 5, size), (1.5 * normal(32, 5)).requires_grad_()
        weights = {name: p for name, p in layer.named_parameters() if p.requires_grad}
        if not weights:
            raise Fault(
                "The layer has nothing to train. Wrap weights in nn.Parameter, and keep "
                "submodules in an nn.ModuleList, not in a list."
            )
        inputs, mix = {"z": z} | {f"the parameter {k}": p for k, p in weights.items()}, normal(6)
        total = (_outputs(layer, z) @ mix).sum()
        if not total.requires_grad:
            raise Fault("No gradient passes through forward. Look for no_grad, detach or NumPy.")
        found = torch.autograd.grad(total, list(inputs.values()), materialize_grads=True)
        for (name, value), gradient in zip(inputs.items(), found, strict=True):
            if not gradient.isfinite().all():
                raise Fault(
                    f"The gradient of {name} is not finite {_when(size)}. Look for a root, norm "
                    "or logarithm at zero, also in the unused branch of a torch.where."
                )
            if not size:
                continue
            if not gradient.any():
                raise Fault(f"No gradient reaches {name}, so training never changes it.")
            direction = normal(*value.shape)
            expected = (_finite_difference(layer, z, value, direction) @ mix).sum()
            if not agree((gradient * direction).sum(), expected, 1e-3):
                raise Fault(
                    f"The gradient of {name} disagrees with finite differences. Look for "
                    "detach, .data, .item() or no_grad in forward."
                )


def reloading(plugin: Plugin) -> None:
    saved, fresh, z = _perturbed(plugin, 12, NEAR), build(plugin, 12), normal(8, 12)
    state = saved.state_dict()
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise Fault(f"{name} in the state_dict is not a tensor, and a model file holds those.")
    fresh.load_state_dict(state)
    if not _same(_outputs(fresh, z), _outputs(saved, z)):
        raise Fault(
            "A new layer that loads this one's state_dict gives other results. Keep whatever "
            "__init__ draws at random, such as a permutation or a mask, with register_buffer."
        )


CHECKS = {
    "shapes": shapes,
    "precision": precision,
    "device": device,
    "independence": independence,
    "log-determinant": log_determinant,
    "invertibility": invertibility,
    "gradients": gradients,
    "reloading": reloading,
    "fitting": training.fitting,
}


class _OneDevice(TorchFunctionMode):
    """Refuses what a GPU does: arithmetic with a tensor on the CPU, unless that is one number."""

    CROSSING = ("to", "type_as", "copy_", "new_tensor", "__getitem__", "__setitem__")

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = [*args, *(kwargs or {}).values()]
        given += [part for each in given if isinstance(each, list | tuple) for part in each]
        devices = {each.device for each in given if isinstance(each, Tensor) and each.ndim}
        if len(devices) > 1 and func.__name__ not in self.CROSSING:
            raise Fault(
                f"forward makes or keeps a tensor on the CPU, which fails on a GPU. {_REMEDY}"
            )
        return func(*args, **(kwargs or {}))


def _require_log_det(found: Tensor, matrices: Tensor, size: float, error: float) -> None:
    expected, dim = matrices.slogdet().logabsdet, matrices.shape[-1]
    if (right := agree(found, expected, error) & expected.isfinite()).all():
        return
    hint = "If it is meant to be approximate, give the layer a log_det_tolerance."
    if agree(-found, expected, error).all():
        hint = "The sign is wrong: it must be that of the map from z to z_next."
    elif agree(dim * found, expected, error).all():
        hint = "Sum over the entries of z: this is their mean."
    raise Fault(
        f"log_det is {found[~right][0]:.6g} where log |det ∂z_next/∂z| is "
        f"{expected[~right][0]:.6g}, with dim={dim} {_when(size)}. {hint}"
    )


def _places(plugin: Plugin) -> range:
    """The places in the stack at which the layer may differ."""
    is_told = registry.named_by(plugin.load(), {"index": 0})
    return range(max(1, vars(plugin)["layers"]) if is_told else 1)


def _perturbed(plugin: Plugin, dim: int, size: float, index: int = 0) -> nn.Module:
    """A layer with noise on its weights, less for a matrix so that its outputs move as much."""
    layer = build(plugin, dim, index=index)
    with torch.no_grad():
        for weight in layer.parameters():
            if weight.requires_grad and weight.numel():
                inputs = weight.shape[-1] if weight.ndim > 1 else 1
                weight += size / math.sqrt(inputs) * normal(*weight.shape)
    return layer


def _when(size: float) -> str:
    return "once the weights have moved" if size else "at the initial weights"


def _outputs(layer: nn.Module, z: Tensor) -> Tensor:
    return torch.column_stack(tuple(layer(z)))


def _same(found: Tensor, expected: Tensor, error: float = 0) -> bool:
    error = max(1e-7, error)
    return torch.allclose(found.double(), expected.double(), error, error, equal_nan=True)


def _jacobians(layer: nn.Module, z: Tensor) -> Tensor:
    """∂z_next/∂z of each draw, as (draws, dim, dim)."""
    matrices = torch.autograd.functional.jacobian(lambda u: layer(u)[0].sum(0), z)
    return matrices.transpose(0, 1)


def _well_conditioned(matrices: Tensor, limit: float) -> Tensor:
    """Which matrices are finite, and further from singular than 1/limit."""
    values = torch.linalg.svdvals(matrices.nan_to_num(0, 0, 0))
    return matrices.isfinite().all((1, 2)) & (limit * values[:, -1] > values[:, 0].clamp(min=1))


def _has_second_preimage(layer: nn.Module, z: Tensor) -> bool:
    """Whether Newton's method, started elsewhere, finds another point with the same z_next."""
    image, other = layer(z)[0].detach(), z.roll(1, 0)
    for _ in range(12):
        miss = layer(other)[0].detach() - image
        step = torch.linalg.solve_ex(_jacobians(layer, other), miss).result.nan_to_num(0, 0, 0)
        other = other - step / step.norm(dim=1, keepdim=True).clamp(min=1)
    arrived = (layer(other)[0] - image).norm(dim=1) < 1e-10
    apart = (other - z).norm(dim=1) > 1e-2
    return bool((arrived & apart & _well_conditioned(_jacobians(layer, other), 1e5)).any())


@torch.no_grad()
def _finite_difference(layer: nn.Module, z: Tensor, value: Tensor, direction: Tensor) -> Tensor:
    """The outputs' directional derivative in `value` (z or a weight), by central differences."""
    step, start, ends = 1e-8, value.clone(), []  # so short that it crosses no kink
    for sign in (1, -1):
        value.copy_(start + sign * step * direction)
        ends.append(_outputs(layer, z))
    value.copy_(start)
    return (ends[0] - ends[1]) / (2 * step)

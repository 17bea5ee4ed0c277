"""Helpers of the checks: build a plugin in isolation, call it, and compare its results."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from flowgp.config.plugin import Plugin

DIMS = (2, 5, 12)
"""The sizes at which a flow is checked."""


class Fault(Exception):
    """A failed check. The message tells the plugin's author what is wrong."""


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Seed torch and use its standard defaults, and restore the caller's state afterwards."""
    with on_the_cpu(0, torch.float32), torch.enable_grad():
        yield


@contextlib.contextmanager
def on_the_cpu(seed: int, dtype: torch.dtype) -> Iterator[None]:
    """Make new tensors on the CPU, from this seed and in this dtype, and then restore all that."""
    with torch.random.fork_rng(devices=[]), default_dtype(dtype), contextlib.ExitStack() as stack:
        if torch.get_default_device().type != "cpu":  # setting it slows every operation
            stack.enter_context(torch.device("cpu"))
        torch.default_generator.manual_seed(seed)
        yield


def build(plugin: Plugin, *arguments: int, index: int = 0) -> Any:
    """An instance made as a fit makes it, which is in float64. `index` is a layer's place."""
    with default_dtype(torch.float64):
        instance = plugin.build(*arguments, **dict.fromkeys(plugin.supplied, index))
    return instance.double() if isinstance(instance, nn.Module) else instance


def tolerance(layer: nn.Module) -> float:
    """The error that a layer with an approximate log-determinant admits to."""
    return float(getattr(layer, "log_det_tolerance", 0))


def normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def require_shape(value: Any, shape: tuple[int, ...], what: str, remedy: str) -> None:
    if not isinstance(value, Tensor):
        raise Fault(f"{what} is a {type(value).__name__}, and must be a tensor of shape {shape}.")
    if value.shape != shape:
        raise Fault(f"{what} has shape {tuple(value.shape)}, and must have {shape}: {remedy}.")


def call_unchanged(function: Callable[..., Any], name: str, *inputs: Tensor) -> Any:
    """Call a function, and raise `Fault` if it modifies its inputs in place."""
    copies = [value.clone() for value in inputs]
    result = function(*copies)
    if not all(map(torch.equal, copies, inputs)):
        raise Fault(f"{name} changes its input in place. Return a new tensor instead.")
    return result


def agree(found: Tensor, expected: Tensor, tolerance: float) -> Tensor:
    """A mask of the entries that are close, relatively or absolutely. NaN is never close."""
    return (found - expected).abs() <= tolerance * (1 + expected.abs())


@contextlib.contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)

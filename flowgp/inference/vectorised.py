"""Call like modules, one for each fit of a batch, as one: by `vmap`, or else one after another."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

Function = Callable[..., tuple[Tensor, ...]]
"""Takes one fit's module, then that fit's tensors."""
_OF_EVERY_MODULE = vars(nn.Module()).keys()


def trained(module: nn.Module) -> dict[str, Tensor]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


def flattened(module: nn.Module) -> Tensor:
    """The trained weights as one vector."""
    return nn.utils.parameters_to_vector(trained(module).values()).detach()


@torch.no_grad()
def assign(module: nn.Module, vector: Tensor) -> None:
    """The inverse of `flattened`."""
    weights = trained(module).values()
    for weight, part in zip(weights, vector.split([w.numel() for w in weights]), strict=True):
        weight.copy_(part.view_as(weight))


class Vectorised:
    """Applies functions to modules whose trained weights are the rows of a matrix.

    `vmap` runs the first module's code on the tensors of all. So the modules are `looped` over if
    they differ in anything else, or if `vmap` turns out not to take their code.
    """

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self.callers = first, *others = [_Caller(module) for module in modules]
        self.looped = not others or not all(_alike(first, other) for other in others)
        self.shapes = {name: weight.shape for name, weight in trained(first).items()}
        each = [] if self.looped else [_untrained(caller) for caller in self.callers]
        self.constants = {
            name: torch.stack([c[name] for c in each]) for c in each[:1] for name in c
        }

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        """Views of `weights`, which is (fits, count), by the name of each parameter."""
        parts = weights.split([shape.numel() for shape in self.shapes.values()], 1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {name: part.view(len(part), *shape) for (name, shape), part in pairs}

    def __call__(
        self, function: Function, weights: dict[str, Tensor], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        """The function's results for each fit. They and `tensors` have a leading axis of fits."""
        if not self.looped:
            try:
                mapped = vmap(functional_call, in_dims=(None, 0, (None, *[0] * len(tensors))))
                return mapped(self.callers[0], weights | self.constants, (function, *tensors))
            except torch.OutOfMemoryError:
                raise
            except Exception:  # if the code itself is at fault, the loop raises that again
                self.looped = True
        own = zip(*map(torch.unbind, weights.values()), strict=True)
        results = [
            functional_call(caller, dict(zip(weights, values, strict=True)), (function, *given))
            for caller, values, *given in zip(self.callers, own, *tensors, strict=True)
        ]
        return tuple(map(torch.stack, zip(*results, strict=True)))


class _Caller(nn.Module):
    """Lets `functional_call`, which knows only `forward`, run any function of a module."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Function, *tensors: Tensor) -> tuple[Tensor, ...]:
        return function(self.module, *tensors)


def _untrained(module: nn.Module) -> dict[str, Tensor]:
    frozen = {name: p for name, p in module.named_parameters() if not p.requires_grad}
    return frozen | dict(module.named_buffers())


def _alike(a: Any, b: Any) -> bool:
    """Whether two modules differ in no more than the values of their parameters and buffers."""
    if isinstance(a, nn.Module) and isinstance(b, nn.Module):
        return type(a).forward is type(b).forward and _alike(_structure(a), _structure(b))
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, Tensor):
        return torch.equal(a, b)
    if hasattr(a, "__dict__") and not callable(a):
        return _alike(vars(a), vars(b))
    return isinstance(a, int | float | str | slice | range) and a == b


def _structure(module: nn.Module) -> list[Any]:
    tensors = *module.named_parameters(recurse=False), *module.named_buffers(recurse=False)
    attributes = {k: v for k, v in vars(module).items() if k not in _OF_EVERY_MODULE}
    return [attributes, dict(module.named_children()), {k: v.shape for k, v in tensors}]

"""Call like modules, one for each fit of a batch, as one: by `vmap`, or else one after another."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

Function = Callable[[Any, Tensor], tuple[Tensor, ...]]
"""Takes one fit's module, and that fit's input."""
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
    """Applies a function to modules whose trained weights are the rows of a matrix.

    `vmap` runs the first module's code on the tensors of all. So the modules are `looped` over if
    they differ in anything else, or if `vmap` turns out not to take their code.
    """

    def __init__(self, modules: Sequence[nn.Module], function: Function) -> None:
        self.callers = first, *others = [_Caller(module, function) for module in modules]
        self.looped = not others or not all(_alike(first.module, each.module) for each in others)
        self.shapes = {name: weight.shape for name, weight in trained(first).items()}
        self.sizes = [shape.numel() for shape in self.shapes.values()]
        named = first.named_parameters, first.named_buffers
        self.has_ties = any(len([*f()]) < len([*f(remove_duplicate=False)]) for f in named)
        each = [] if self.looped else [_untrained(caller) for caller in self.callers]
        self.constants = {k: torch.stack([own[k] for own in each]) for k in (each or [{}])[0]}

    def __call__(self, weights: Tensor, inputs: Tensor) -> tuple[Tensor, ...]:
        """The function's results for each fit. They, like the arguments, have an axis of fits."""
        if not self.looped:
            try:
                mapped = vmap(self._call, in_dims=(None, 0, 0, 0))
                return mapped(self.callers[0], weights, inputs, self.constants)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # if the code itself is at fault, the loop raises that again
                self.looped = True
        results = map(self._call, self.callers, weights, inputs, itertools.repeat({}))
        return tuple(map(torch.stack, zip(*results, strict=True)))

    def _call(
        self, caller: nn.Module, vector: Tensor, inputs: Tensor, constants: dict[str, Tensor]
    ) -> tuple[Tensor, ...]:
        parts = zip(self.shapes.items(), vector.split(self.sizes), strict=True)
        named = {name: part.view(shape) for (name, shape), part in parts}
        return functional_call(caller, named | constants, inputs, tie_weights=self.has_ties)


class _Caller(nn.Module):
    """Lets `functional_call`, which knows only `forward`, run any function of a module."""

    def __init__(self, module: nn.Module, function: Function) -> None:
        super().__init__()
        self.module, self.function = module, function

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        return self.function(self.module, inputs)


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

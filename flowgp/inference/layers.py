"""Forward and backward passes through the flow's layers, in closed form or by autograd."""

import functools
from collections.abc import Callable
from typing import Protocol, cast

import torch
from torch import Tensor

from flowgp.flows.sylvester import Sylvester, SylvesterPass
from flowgp.inference.family import Family, log_normal

CLOSED_FORMS = {Sylvester: SylvesterPass}
"""The layers with a closed-form gradient, by exact type: a subclass may compute something else."""


class Pass(Protocol):
    """A forward pass from base noise to the flow's output `u`, kept for the backward pass."""

    u: Tensor
    log_q: Tensor

    def back(self, d_u: Tensor, d_log_q: float, with_weights: bool) -> list[Tensor]:
        """The gradient of Σ d_u·u + d_log_q·Σ log_q: for the noise, then for trained weights."""

    def to_weights(self, d_u: Tensor) -> list[Tensor]:
        """The gradient of Σ d_u·u for the trained weights alone."""


def passes(family: Family) -> Callable[[Tensor], Pass]:
    """A function from base noise to a `Pass`: in closed form if every layer has one."""
    every = list(family.layers.parameters())
    trained: list[Tensor] = [weight for weight in every if weight.requires_grad]
    if len(trained) == len(every) and all(type(layer) in CLOSED_FORMS for layer in family.layers):
        return functools.partial(ClosedFormPass, cast("list[Sylvester]", list(family.layers)), [])
    return functools.partial(AutogradPass, family, trained)


def frozen(family: Family) -> Callable[[Tensor], Pass]:
    """As `passes`, but skipping the layers, which the warm start freezes at the identity."""
    count = sum(weight.numel() for weight in family.layers.parameters() if weight.requires_grad)
    return functools.partial(
        ClosedFormPass, [], [family.order.new_zeros(count, dtype=torch.float64)]
    )


class ClosedFormPass:
    """A `Pass` with hand-written gradients. `skipped` is the zero gradient of frozen layers."""

    @torch.inference_mode()
    def __init__(self, layers: list[Sylvester], skipped: list[Tensor], noise: Tensor) -> None:
        self.noise, self.skipped, self.u, self.log_q = noise, skipped, noise, log_normal(noise)
        self.passes = []
        for layer in layers:
            self.passes.append(found := CLOSED_FORMS[type(layer)](layer, self.u))
            self.u, self.log_q = found.moved, self.log_q - found.log_det

    @torch.inference_mode()
    def back(self, d_u: Tensor, d_log_q: float, with_weights: bool) -> list[Tensor]:
        parts = self.skipped * with_weights
        for found in reversed(self.passes):
            d_u, *parts[:0] = found.back(d_u, -d_log_q, with_weights)
        return [d_u.add(self.noise, alpha=-d_log_q) if d_log_q else d_u, *parts]

    def to_weights(self, d_u: Tensor) -> list[Tensor]:
        return self.back(d_u, 0, with_weights=True)[1:]


class AutogradPass:
    """A `Pass` through any layers, by autograd."""

    def __init__(self, family: Family, weights: list[Tensor], noise: Tensor) -> None:
        self.weights, self.noise = weights, noise.clone().requires_grad_()
        self.u, self.log_q = family.flow(self.noise)

    def back(self, d_u: Tensor, d_log_q: float, with_weights: bool) -> list[Tensor]:
        leaves = [self.noise, *self.weights * with_weights]
        return _gradient([self.u, self.log_q], leaves, [d_u, torch.full_like(self.log_q, d_log_q)])

    def to_weights(self, d_u: Tensor) -> list[Tensor]:
        return _gradient([self.u], self.weights, [d_u]) if self.weights else []


def _gradient(outputs: list[Tensor], leaves: list[Tensor], seeds: list[Tensor]) -> list[Tensor]:
    return [*torch.autograd.grad(outputs, leaves, seeds, retain_graph=True, materialize_grads=True)]

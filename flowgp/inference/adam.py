"""Adam on all weights as one vector."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class FlatAdam(torch.optim.Adam):
    """torch's Adam, with the same results and `state_dict`, but faster on many small weights.

    The weights, their gradients and their moments are each views of one flat tensor.
    """

    def __init__(
        self, groups: list[dict[str, Any]], state: dict[str, Any] | None, **options: Any
    ) -> None:
        super().__init__(groups, **options)
        if state:
            self.load_state_dict(state)
        weights = [weight for group in self.param_groups for weight in group["params"]]
        self.count = torch.tensor(float(self.state[weights[0]].get("step", 0)), device="cpu")
        self.steps = int(self.count)
        self.values = torch.cat([weight.detach().flatten() for weight in weights])
        self.grads, self.mean, self.square, self.root = map(torch.zeros_like, [self.values] * 4)

        def views(flat: Tensor) -> list[Tensor]:
            parts = flat.split([weight.numel() for weight in weights])
            return [part.view_as(weight) for part, weight in zip(parts, weights, strict=True)]

        flats = self.values, self.grads, self.mean, self.square
        for weight, value, grad, mean, square in zip(weights, *map(views, flats), strict=True):
            if before := self.state[weight]:
                mean.copy_(before["exp_avg"])
                square.copy_(before["exp_avg_sq"])
            weight.data, weight.grad = value, grad
            self.state[weight] = {"step": self.count, "exp_avg": mean, "exp_avg_sq": square}
        sizes = [sum(weight.numel() for weight in group["params"]) for group in self.param_groups]
        parts = (flat.split(sizes) for flat in (self.values, self.mean, self.root))
        self.parts = list(zip(*parts, strict=True))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        self.update()
        return loss

    def update(self) -> None:
        """A step, without the hooks that torch wraps around `step`."""
        (first, second), decay = self.defaults["betas"], self.defaults["weight_decay"]
        self.steps += 1
        self.count.fill_(self.steps)
        grads = self.grads.add(self.values, alpha=decay) if decay else self.grads
        self.mean.lerp_(grads, 1 - first)
        self.square.mul_(second).addcmul_(grads, grads, value=1 - second)
        unbiasing = math.sqrt(1 - second**self.steps)
        torch.sqrt(self.square, out=self.root).add_(self.defaults["eps"] * unbiasing)
        for group, (values, mean, root) in zip(self.param_groups, self.parts, strict=True):
            values.addcdiv_(mean, root, value=-group["lr"] * unbiasing / (1 - first**self.steps))

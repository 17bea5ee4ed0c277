"""Count the torch operations of a training step. This file also runs on the first release."""

import json
import warnings
from collections import Counter
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

from flowgp import FlowGPRegressor
from flowgp.data.simulated import simulate


class Counting(TorchDispatchMode):
    """A view launches nothing on a GPU, but costs the host its time."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts["views" if func.is_view else "others"] += 1
        return func(*args, **(kwargs or {}))


def per_step(steps: int = 300) -> dict[str, float]:
    """From the difference between two fits, over annealing and the decay alike."""
    data, counts = simulate(100, 50, 0.9, 0.5, 0, 100), []
    for length in (2, steps // 3, steps):  # the first fills the caches
        with Counting() as counting, warnings.catch_warnings(action="ignore"):
            FlowGPRegressor(steps=length).fit(data.x_train, data.y_train)
        counts.append(counting.counts)
    return {kind: more / (steps - steps // 3) for kind, more in (counts[2] - counts[1]).items()}


if __name__ == "__main__":
    print(json.dumps(per_step()))

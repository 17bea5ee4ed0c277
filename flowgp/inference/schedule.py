"""The schedules of the learning rate and the prior's weight, and the rule that ends training.

A fit has up to four stages:

1. Annealing: the weight of log prior − log q rises to 1.
2. Growth: if annealing used subsets of the rows, these grow to all rows.
3. The learning rate holds until the ELBO reaches a plateau.
4. Decay: the learning rate falls to zero.

With a set number of steps, annealing takes the first half and the decay the second.
"""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

from flowgp.config.fit import Train

WARM_UP, SETTLING, FEWEST_FOR_CONVERGENCE = 20, 50, 100


class Stages(NamedTuple):
    """The lengths of a fit's stages in steps, with the settings that go with them."""

    annealing: int
    growth: int
    window: int
    """The test for a plateau compares two successive windows of this many steps."""
    decay: int
    tolerance: float
    """The ELBO's rise between windows, in nats, below which it has reached a plateau."""
    beta2: float
    """Adam's β₂. The gradient shrinks as a fit goes on, which slows a long memory down."""


STAGES = {
    "total": Stages(150, 0, 50, 150, 0.5, 0.99),
    "path": Stages(100, 0, 50, 110, 1.0, 0.99),
    "subsets": Stages(300, 50, 20, 70, 1.0, 0.9),
}
"""By `train.gradient`, unless the fit uses subsets.

The path derivative has less noise to average away. Steps on subsets are cheap, and leave the fit
close to convergence.
"""


@dataclass
class Schedule:
    """Where a fit is in its stages, by its step or, with `train.max_time`, by its `seconds`."""

    train: Train
    uses_subsets: bool = False
    """Whether annealing uses subsets of the rows, which then grow."""
    end: int | None = None
    """The last step, once it is known."""
    plateaued: bool = False
    seconds: float = 0.0

    def __post_init__(self) -> None:
        steps, self.stages = (
            self.train.steps,
            STAGES["subsets" if self.uses_subsets else self.train.gradient],
        )
        self.first_check = self.stages.annealing + self.stages.growth + 2 * self.stages.window
        if steps is None and self.train.max_steps < self.first_check + self.stages.decay:
            steps = self.train.max_steps
        self.fixed = steps is not None
        self.end = self.end or steps
        self.anneal: float = steps / 2 if steps else self.stages.annealing
        self.decay: float = steps / 2 if steps else self.stages.decay

    def rate(self, step: int) -> float:
        """The share of `train.lr` to use."""
        if self.train.schedule == "constant":
            return 1.0
        warm = min(1, (step + 1) / min(WARM_UP, self.anneal))
        return warm * (1 + math.cos(math.pi * self.decayed(step))) / 2

    def weight(self, step: int) -> float:
        """The weight of log prior − log q. Starting low keeps the fit out of the all-noise mode."""
        return self.train.anneal_from + (1 - self.train.anneal_from) * self.annealed(step)

    def annealed(self, step: int) -> float:
        """The share of annealing that is over."""
        return min(1, max(step / self.anneal, 2 * self._time_used))

    def grown(self, step: int) -> float:
        """The share of the subsets' growth that is over. Without subsets, 1 after annealing."""
        if not self.uses_subsets:
            return float(self.annealed(step) == 1)
        by_steps = 0 if self.fixed else (step - self.stages.annealing) / self.stages.growth
        return min(1, max(0, by_steps, 5 * self.decayed(step)))

    def decayed(self, step: int) -> float:
        """The share of the decay that is over."""
        by_steps = 0 if self.end is None else 1 - (self.end - step) / self.decay
        return min(max(0, by_steps, 2 * self._time_used - 1), 1)

    def warming(self, step: int) -> bool:
        """Whether the step belongs to the warm start."""
        return self.train.warm_start and step < self.stages.annealing and self.annealed(step) < 1

    def settled(self) -> int:
        """A step well after the warm start, or 0 without one. Until then, all flows are alike."""
        warm = min(self.stages.annealing, self.anneal)
        return int(warm + min(SETTLING, warm / 2)) if self.train.warm_start else 0

    def observe(self, curve: list[float]) -> None:
        """Set the end once the ELBO has stopped rising, or `train.max_steps` is near."""
        step = len(curve)
        if self.end is not None:
            return
        if step == self._next_check(step - 1):
            self.plateaued = not _rises(curve, self.stages.window, self.stages.tolerance)
        if self.plateaued or step + self.stages.decay >= self.train.max_steps:
            self.end = min(step + self.stages.decay, self.train.max_steps)

    def total(self, step: int) -> int:
        """The number of steps that the fit is expected to take, as of this step."""
        return self.end or min(self._next_check(step) + self.stages.decay, self.train.max_steps)

    def done(self, step: int) -> bool:
        return step >= self.total(step) or self._time_used >= 1

    def converged(self, curve: list[float]) -> bool:
        if not self.fixed:
            return self.plateaued
        return len(curve) >= FEWEST_FOR_CONVERGENCE and not _rises(curve, len(curve) // 5, 2.0)

    def _next_check(self, step: int) -> int:
        window = self.stages.window
        return max(self.first_check, step + window - (step - self.first_check) % window)

    @property
    def _time_used(self) -> float:
        return self.seconds / self.train.max_time if self.train.max_time else 0.0


def _rises(curve: list[float], window: int, tolerance: float) -> bool:
    """Whether the last window beats the one before by `tolerance` and by two standard errors."""
    before, after = (
        [value for value in part if math.isfinite(value)]
        for part in (curve[-2 * window : -window], curve[-window:])
    )
    if min(len(before), len(after)) < window / 2:
        return True
    error = 1.25 * statistics.stdev(after) * math.sqrt(2 / len(after))  # of the difference
    return statistics.median(after) - statistics.median(before) > max(tolerance, 2 * error)

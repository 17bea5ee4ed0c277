"""How the learning rate and the prior's weight change, and when training ends.

The weight rises to 1 at the full rate. The rate then holds until the ELBO levels off, and decays
to zero. With a set number of steps, the rise takes the first half and the decay the second.
"""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple, Self

from flowgp.config.fit import Train

WARM_UP, ANNEAL, WINDOW = 20, 150, 50
ENDINGS = {"path": (1.0, 100), "total": (0.5, 150)}
"""By gradient: the rise in nats over a window that counts as level, and the steps of the decay.

The path derivative has less noise to average away, and gains what is left while the rate decays.
"""


class Draws(NamedTuple):
    """How many draws a step takes, during the warm start and after it."""

    warming: int
    usual: int

    @classmethod
    def of(cls, train: Train, cost: float) -> Self:
        """For a likelihood of this cost. Where it is tiny, what the warm start saves goes later."""
        usual = 8 if cost < 5e7 else 4 if cost < 5e8 else 2
        counts = min(usual, 4), 12 if train.warm_start and cost < 2.5e6 else usual
        return cls(*(max(train.draws or count, train.devices) for count in counts))


@dataclass
class Schedule:
    train: Train
    end: int | None = None
    """The last step, once it is known."""
    levelled: bool = False
    seconds: float = 0.0

    def __post_init__(self) -> None:
        steps, (self.level, self.tail) = self.train.steps, ENDINGS[self.train.gradient]
        if steps is None and self.train.max_steps < ANNEAL + 2 * WINDOW + self.tail:
            steps = self.train.max_steps
        self.fixed = steps is not None
        self.end = self.end or steps
        self.anneal: float = steps / 2 if steps else ANNEAL
        self.decay: float = steps / 2 if steps else self.tail

    def rate(self, step: int) -> float:
        """The share of `train.lr` to use."""
        if self.train.schedule == "constant":
            return 1.0
        by_steps = 0 if self.end is None else 1 - (self.end - step) / self.decay
        decayed = min(max(0, by_steps, 2 * self._time_used - 1), 1)
        warm = min(1, (step + 1) / min(WARM_UP, self.anneal))
        return warm * (1 + math.cos(math.pi * decayed)) / 2

    def weight(self, step: int) -> float:
        """The weight of log prior − log q. Starting low keeps the fit out of the all-noise mode."""
        return self.train.anneal_from + (1 - self.train.anneal_from) * self.risen(step)

    def risen(self, step: int) -> float:
        """The share of the rise that is over."""
        return min(1, max(step / self.anneal, 2 * self._time_used))

    def warming(self, step: int) -> bool:
        """Whether the step belongs to the warm start."""
        return self.train.warm_start and step < ANNEAL and self.risen(step) < 1

    def observe(self, curve: list[float]) -> None:
        """Set the end once the ELBO has stopped rising, or `train.max_steps` is near."""
        step = len(curve)
        if self.end is not None:
            return
        if step % WINDOW == 0 and step >= ANNEAL + 2 * WINDOW:
            self.levelled = not _rises(curve, WINDOW, self.level)
        if self.levelled or step + self.tail >= self.train.max_steps:
            self.end = min(step + self.tail, self.train.max_steps)

    def total(self, step: int) -> int:
        next_check = max(ANNEAL + 2 * WINDOW, step - step % WINDOW + WINDOW)
        return self.end or min(next_check + self.tail, self.train.max_steps)

    def done(self, step: int) -> bool:
        return step >= self.total(step) or self._time_used >= 1

    def converged(self, curve: list[float]) -> bool:
        if not self.fixed:
            return self.levelled
        return len(curve) >= 2 * WINDOW and not _rises(curve, len(curve) // 5, 2.0)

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
    error = 1.25 * statistics.stdev(after) * math.sqrt(2 / len(after))  # of two medians' gap
    return statistics.median(after) - statistics.median(before) > max(tolerance, 2 * error)

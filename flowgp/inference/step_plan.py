"""Plan the cost of each training step: its number of draws, its rows and its precision.

Finding the covariates that matter takes many steps and little precision. So a fit starts with a
subsampled warm-up: each step of annealing sees a fresh subset of the rows, and the subsets then
grow to all rows. Steps use float32 where that is accurate enough.
"""

import dataclasses
from typing import NamedTuple, Self

from flowgp.config.fit import Train
from flowgp.gp.size import Size
from flowgp.inference.schedule import Schedule

FEWEST_ROWS, MOST_FIRST_ROWS = 256, 1000
LEAST_FOR_FLOAT32 = 1.5e6
"""Below this `Size.cost`, casting takes as long as float32 saves."""
SMALL = 8e6
"""Below this cost, most of a step's time is not the likelihood's arithmetic."""
MOST_UNTIL_DECAY = 100_000
"""With inducing points, subsets stay at this many rows until the rate decays."""


class Draws(NamedTuple):
    """The draws per step: in the warm start, until the learning rate decays, and from then on."""

    warming: int
    holding: int
    usual: int

    @classmethod
    def of(cls, train: Train, cost: float) -> Self:
        """The counts for a likelihood of this `Size.cost`. A tiny one gets more at the end."""
        usual = 8 if cost < 5e7 else 4 if cost < 5e8 else 2
        if train.gradient == "path" and cost > SMALL:  # it has less noise to average
            usual = min(usual, 6)
        counts = min(usual, 4), usual, 12 if train.warm_start and cost < 2.5e6 else usual
        return cls(*(max(train.draws or count, train.devices) for count in counts))


class StepPlan:
    """The draws, rows and precision of each step, for a process of this `size`.

    `has_float32` says whether the process can compute in float32.
    """

    def __init__(self, size: Size, train: Train, has_float32: bool) -> None:
        self.size, self.train = size, train
        self.initial_rows = _initial_rows(size, train.subsets)
        self.uses_subsets = train.subsets and self.initial_rows < size.rows
        self.draws = Draws.of(train, size.cost)
        self.allows_float32 = (
            has_float32 and train.precision == "auto" and size.cost > LEAST_FOR_FLOAT32
        )

    def schedule(self) -> Schedule:
        return Schedule(self.train, self.uses_subsets)

    def draws_at(self, schedule: Schedule, step: int) -> int:
        if self.uses_subsets and schedule.annealed(step) < 1 and not self.train.draws:
            return max(4 if self.size_at(schedule, step).cost < 5e7 else 2, self.train.devices)
        if schedule.warming(step):
            return self.draws.warming
        return self.draws.usual if schedule.fixed or schedule.decayed(step) else self.draws.holding

    def size_at(self, schedule: Schedule, step: int) -> Size:
        """The size of this step's likelihood. During annealing, a subset uses the exact solver."""
        everything, held = self.size.rows, self.size.rows
        if self.uses_subsets and self.size.inducing and not schedule.fixed:
            held = min(everything, MOST_UNTIL_DECAY)
        rows = self.initial_rows * (held / self.initial_rows) ** schedule.grown(step)
        rows *= (everything / held) ** min(1, 1.5 * schedule.decayed(step))
        if round(rows) >= everything or (self.uses_subsets and schedule.ending(step)):
            return self.size
        inducing = None if schedule.annealed(step) < 1 else self.size.inducing
        return self.size._replace(rows=round(rows), inducing=inducing)

    def uses_float32(self, schedule: Schedule, step: int) -> bool:
        """Whether this step may use float32. `Elbo` also checks that it is accurate enough."""
        is_exact = not self.size_at(schedule, step).inducing
        return self.allows_float32 and is_exact and not schedule.ending(step)

    def work(self, schedule: Schedule, done: int) -> list[float]:
        """The cost of every step, past and expected, in float64 operations, after `done` steps."""
        ahead = dataclasses.replace(schedule, end=schedule.total(done), seconds=0.0)
        return [
            self.draws_at(ahead, step)
            * self.size_at(ahead, step).cost
            / (1 + self.uses_float32(ahead, step))
            for step in range(ahead.total(done))
        ]

    def equivalent_draws(self, schedule: Schedule, steps: int) -> int:
        """The cost of the first `steps` steps, counted in draws on all rows in float64."""
        if self.uses_subsets or (self.allows_float32 and self.size.cost > SMALL):
            return round(sum(self.work(schedule, steps)[:steps]) / self.size.cost)
        return steps * self.draws.usual


def _initial_rows(size: Size, subsets: bool) -> int:
    """How many rows a step sees during annealing."""
    rows, inducing = size.rows, size.inducing
    if inducing is None:
        wanted = min(max(rows // 3, FEWEST_ROWS), MOST_FIRST_ROWS)
        return wanted if subsets and rows >= 1.5 * FEWEST_ROWS else rows
    if rows <= 2 * inducing:
        return rows
    affordable = round((rows * inducing**2) ** (1 / 3))
    wanted = min(max(affordable, FEWEST_ROWS), rows // 2)
    return min(wanted, MOST_FIRST_ROWS) if subsets else wanted

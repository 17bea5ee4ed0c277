"""Plan the cost of each training step: its number of draws, its rows and its precision.

Finding the covariates that matter takes many steps and little precision. So a fit starts with a
subsampled warm-up: each step of annealing sees a fresh subset of the rows, and the subsets then
grow to all rows. Steps use float32 where that is accurate enough.
"""

import dataclasses
import statistics
from typing import Any, NamedTuple, Self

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
SAMPLES = 32
"""The work of many steps is estimated from this many of them."""


class Draws(NamedTuple):
    """The draws per step: at first, until the fit can converge, and from then on."""

    initial: int
    holding: int
    usual: int

    @classmethod
    def of(cls, train: Train, cost: float) -> Self:
        """The counts for a likelihood of this `Size.cost`. A tiny one gets more at the end."""
        holding = 8 if cost < SMALL else 6 if cost < 5e7 else 4 if cost < 5e8 else 2
        counts = min(holding, 4), holding, 12 if cost < 2.5e6 else holding
        return cls(*(max(train.draws or count, train.devices) for count in counts))


class StepPlan:
    """The draws and rows of each step, for a process of this `size`.

    `has_float32` says whether the process is known to work in float32.
    """

    def __init__(self, size: Size, train: Train, has_float32: bool) -> None:
        self.size, self.train = size, train
        self.initial_rows = _initial_rows(size) if train.subsets else size.rows
        self.uses_subsets = self.initial_rows < size.rows
        self.draws = Draws.of(train, size.cost)
        self.initial_draws = Draws.of(train, Size(self.initial_rows, size.columns).cost).initial
        pays = has_float32 and size.cost > LEAST_FOR_FLOAT32
        starts_exact = self.uses_subsets or not size.inducing
        self.allows_float32 = starts_exact and {"auto": pays, 32: True, 64: False}[train.precision]

    def schedule(self, *state: Any) -> Schedule:
        return Schedule(self.train, self.uses_subsets, *state)

    def draws_at(self, schedule: Schedule, step: int) -> int:
        if schedule.annealed(step) < 1 if self.uses_subsets else schedule.warming(step):
            return self.initial_draws
        return (
            self.draws.usual
            if schedule.fixed or step >= schedule.first_check
            else self.draws.holding
        )

    def size_at(self, schedule: Schedule, step: int) -> Size:
        """The size of this step's likelihood. During annealing, a subset uses the exact solver."""
        everything, held = self.size.rows, self.size.rows
        if self.uses_subsets and self.size.inducing and not schedule.fixed:
            held = min(everything, MOST_UNTIL_DECAY)
        rows = self.initial_rows * (held / self.initial_rows) ** schedule.grown(step)
        rows *= (everything / held) ** min(1, 1.5 * schedule.decayed(step))
        if round(rows) >= everything:
            return self.size
        inducing = None if schedule.annealed(step) < 1 else self.size.inducing
        return self.size._replace(rows=round(rows), inducing=inducing)

    def work(self, schedule: Schedule, now: int, first: int, last: int) -> float:
        """The float64 operations of the steps from `first` to `last`, as expected at step `now`."""
        ahead = dataclasses.replace(schedule, end=schedule.total(now), seconds=0.0)

        def cost(step: int) -> float:
            size = self.size_at(ahead, step)
            in_float32 = self.allows_float32 and not size.inducing
            return self.draws_at(ahead, step) * size.cost / (1 + in_float32)

        steps = (first + (2 * k + 1) * (last - first) // (2 * SAMPLES) for k in range(SAMPLES))
        return (last - first) * statistics.fmean(map(cost, steps))


def _initial_rows(size: Size) -> int:
    """How many rows a step sees during annealing."""
    rows, inducing = size.rows, size.inducing
    if inducing is None:
        wanted = min(max(rows // 3, FEWEST_ROWS), MOST_FIRST_ROWS)
        return wanted if rows >= 1.5 * FEWEST_ROWS else rows
    if rows <= 2 * inducing:
        return rows
    affordable = round((rows * inducing**2) ** (1 / 3))
    return min(max(affordable, FEWEST_ROWS), rows // 2, MOST_FIRST_ROWS)

"""The steps at which ASHA compares a fit with the other points of its search."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from flowgp.inference.result import Progress

REDUCTION = 3
"""Each check keeps the best third of the points, and comes at three times the step of the last."""
ELBO_STEPS = 40
"""A fit's ELBO during training is the mean of its last so many steps."""


class Check(NamedTuple):
    """A fit's scores at one check."""

    rung: int
    """1 at the first check, then 3, 9 and so on."""
    step: int
    merit: float
    """The score that counts, signed so that higher is better."""
    scores: dict[str, float | None]


class Rungs:
    """The checks of one fit. One that is `resumed` has had those before its checkpoint."""

    def __init__(self, grace_steps: int, resumed: bool) -> None:
        self._grace, self._resumed, self._next = grace_steps, resumed, 1

    def reached(self, progress: Progress) -> int | None:
        """The rung that the fit has passed since the last call, if any."""
        first, rung = max(self._grace, progress.settled), None
        while self._next * first <= progress.step:
            rung, self._next = self._next, REDUCTION * self._next
        is_new, self._resumed = not self._resumed, False
        return rung if is_new and progress.draws and progress.step < progress.total else None


def recent_elbo(curve: Sequence[float]) -> float | None:
    finite = list(filter(math.isfinite, curve[-ELBO_STEPS:]))
    return statistics.fmean(finite) if finite else None

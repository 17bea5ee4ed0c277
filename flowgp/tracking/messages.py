"""The updates that a `Tracker` takes.

Each update names the run that it is about, and supersedes any earlier update of that run that has
not been logged yet. So the backlog never holds more than one update per trial.
"""

import time
from dataclasses import dataclass, field

from flowgp.runs.payload import Curve, Status

PARENT = -1
"""The trial number that stands for a sweep's parent run."""
STORE = -2
"""The trial number that stands for the store itself, in `Connect`."""


@dataclass(frozen=True)
class Connect:
    """Connect to the store, and check that it takes artifacts."""

    trial: int = STORE


@dataclass(frozen=True)
class Running:
    """The trial is running, and this is its ELBO curve so far."""

    trial: int
    curve: Curve = field(default_factory=list)
    started: float = field(default_factory=time.time, compare=False)


@dataclass(frozen=True)
class Ended:
    """The trial has ended, and its result is in its folder."""

    trial: int
    earlier: bool = False
    """Whether an earlier driver got that result, so that MLflow may have it already."""


@dataclass(frozen=True)
class Ranked:
    """The rank of the trial's setting in the report. Send it once the result is logged."""

    trial: int
    rank: int
    lead: str = ""
    """For rank 1: `clear`, `not clear` or `no rival`."""


@dataclass(frozen=True)
class SweepEnded:
    """The sweep has ended: log its summary to the parent run, and close that."""

    status: Status
    counts: dict[str, int]
    tags: dict[str, str]
    metrics: dict[str, float] | None = None
    """The best setting's mean scores, which replace earlier ones. None keeps those."""
    trial: int = PARENT


Update = Connect | Running | Ended | Ranked | SweepEnded

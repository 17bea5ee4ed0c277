"""The updates that a `Tracker` takes.

Each update names the run that it is about, and supersedes any earlier update of that run that has
not been logged yet. So the backlog never holds more than one update per trial.
"""

import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    """What the report has for the trial. Send it once the result is logged."""

    trial: int
    rank: int | None
    """That of its setting."""
    lead: str = ""
    """For rank 1: `clear`, `not clear` or `no rival`."""
    evidence: dict[str, Any] = field(default_factory=dict)
    """Its `EVIDENCE`, pooled over the fits of its posterior."""


class Trouble(NamedTuple):
    """What to look into after a sweep."""

    finished: int
    notes: list[tuple[str, int, list[int]]]
    """Each kind of warning, how many trials had it, and the worst of them."""
    worst: list[tuple[int, str]]
    """The trials with the worst scores, each with its settings and its score."""


@dataclass(frozen=True)
class SweepEnded:
    """The sweep has ended: log its summary to the parent run, and close that."""

    status: Status
    counts: dict[str, int]
    tags: dict[str, str]
    metrics: dict[str, float] | None = None
    """The best setting's mean scores, which replace earlier ones. None keeps those."""
    trouble: Trouble | None = None
    trial: int = PARENT


Update = Connect | Running | Ended | Ranked | SweepEnded

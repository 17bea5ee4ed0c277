"""What a `Tracker` and the process of its MLflow logger say to each other.

Each update names the run that it is about, and supersedes any earlier update of that run that
has not been logged yet. So a backlog holds one update a trial, however long it grows.
"""

import time
from dataclasses import dataclass, field
from pathlib import Path

from flowgp.runs.payload import Curve, Status

PARENT = -1
"""Stands for a trial's number in updates of a sweep's own run."""
STORE = -2
"""Stands for it in `Connect`."""


@dataclass(frozen=True)
class Setup:
    """What the process is told first, and again with the folder once there is one."""

    uri: str
    experiment: str
    log_model: bool | None
    root: Path | None = None
    resumed: bool = False
    """Whether the store may already hold runs of this folder."""


@dataclass(frozen=True)
class Connect:
    """Reach the store, and see that it takes artifacts."""

    trial: int = STORE


@dataclass(frozen=True)
class Running:
    trial: int
    curve: Curve = field(default_factory=list)
    started: float = field(default_factory=time.time, compare=False)


@dataclass(frozen=True)
class Ended:
    """The trial's folder holds its result."""

    trial: int
    earlier: bool = False
    """An earlier driver got that result, so MLflow may have it already."""


@dataclass(frozen=True)
class Ranked:
    """The place of the trial's setting in the report. Send it once the result is logged."""

    trial: int
    rank: int
    lead: str = ""
    """For the first place, whether it is clear."""


@dataclass(frozen=True)
class SweepEnded:
    status: Status
    counts: dict[str, int]
    tags: dict[str, str]
    figures: dict[str, float] | None = None
    """Those of the leading setting. They replace the earlier ones, which None leaves be."""
    trial: int = PARENT


Update = Connect | Running | Ended | Ranked | SweepEnded


@dataclass(frozen=True)
class Task:
    serial: int
    update: Update


@dataclass(frozen=True)
class Hurry:
    """Someone is waiting, so try again soon after a failure."""


@dataclass(frozen=True)
class Logged:
    trial: int
    serial: int
    run_id: str | None
    route: str | None = None
    """To the sweep's ranked trials in a server's UI, once the sweep has ended."""


@dataclass(frozen=True)
class Failed:
    """An attempt has failed. Its task is kept, and tried again."""

    reason: str

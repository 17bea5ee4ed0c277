"""What the driver gives a worker, and the events that come back in its Tune trial's results."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from flowgp.data.sources import Source
from flowgp.runs.payload import Curve, Payload
from flowgp.sweep.code_check import RequiredCode


@dataclass(frozen=True)
class WorkerContext:
    """What every worker of a sweep is given when it starts."""

    sources: dict[str, Source]
    code: RequiredCode
    needs_gpu: bool
    """Whether a GPU that is reserved must also work."""
    directory: Path
    """The driver's working directory."""
    variables: dict[str, str]
    """The environment variables that the config sets or refers to."""


class Assigned(NamedTuple):
    """A trial of a batch, with its config as JSON."""

    trial: int
    config: str
    title: str
    checkpoint: bytes | None = None
    is_checked: bool = False
    """Whether ASHA judges the trial's point by this trial's scores."""


class Order(NamedTuple):
    """Fit these trials together, with the resources that the worker has reserved."""

    trials: list[Assigned]
    cpus: int
    gpus: float
    timeout: float | None = None


class Ready(NamedTuple):
    """The worker has the sweep's code, and these GPUs."""

    gpus: tuple[str, ...]
    gpu_fault: str | None = None
    is_reused: bool = False
    """Whether its process has run other fits."""


@dataclass(frozen=True, repr=False)  # Tune formats every result, for a log that is off
class Checkpoint:
    """A running trial's checkpoint and ELBO curve, for the driver to store."""

    trial: int
    state: bytes
    curve: Curve


class Checked(NamedTuple):
    """A running trial's scores at one of ASHA's checks."""

    trial: int
    step: int
    scores: dict[str, float | None]


@dataclass(frozen=True, repr=False)
class Done:
    """A trial has ended."""

    trial: int
    payload: Payload


Event = Ready | Checkpoint | Checked | Done | str
"""Text is the reason why the worker's node cannot run the sweep. It may even lack flowgp."""

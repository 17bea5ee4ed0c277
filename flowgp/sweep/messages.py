"""What the driver and its workers say to each other. A worker asks, and the driver replies."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from flowgp.data.sources import Source
from flowgp.runs.payload import Curve, Payload
from flowgp.sweep.code import Code


class Place(NamedTuple):
    """Where a worker runs: a node, or some of its GPUs."""

    node: str
    gpus: tuple[str, ...]
    host: str

    def __str__(self) -> str:
        if not self.gpus:
            return f"the node {self.host}"
        return f"GPU {' and '.join(self.gpus)} of {self.host}"


class Placed(NamedTuple):
    """Tune has found a node for a worker."""

    worker: int
    node: str


class Gone(NamedTuple):
    """Tune has seen a worker end."""

    worker: int
    cause: str
    raised: bool
    """Whether it ended by an error of its own, and was not killed."""
    details: str = ""


class Address(NamedTuple):
    """The driver's mailbox."""

    host: str
    port: int
    token: bytes


@dataclass(frozen=True)
class Briefing:
    """What every worker of a sweep is given when it starts."""

    driver: Address
    sources: dict[str, Source]
    code: Code
    needs_gpu: bool
    """Whether a GPU that is reserved must also work."""
    directory: Path
    """The driver's working directory."""
    staging: Path
    """A folder on the driver's disk, which some workers see too."""
    variables: dict[str, str]
    """For the environment, from `hydra.job.env_set`."""


@dataclass(frozen=True)
class Ready:
    """The worker has passed its checks, and has no trial."""

    gpus: tuple[str, ...]
    gpu_fault: str | None = None


@dataclass(frozen=True)
class Checkpoint:
    state: bytes
    curve: Curve


@dataclass(frozen=True)
class Validated:
    step: int
    score: float


@dataclass(frozen=True)
class Done:
    """The trial has ended, and the worker is free for another."""

    payload: Payload
    staged: Path | None = None
    """Where the worker has written the payload's files, if it does not send them."""


Message = Ready | Checkpoint | Validated | Done


@dataclass(frozen=True)
class Job:
    """Fit this config, with what the worker has reserved."""

    config: str
    cpus: int
    gpus: float
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Wait:
    """Keep what is reserved, and ask again in a while."""


@dataclass(frozen=True)
class Proceed:
    """Go on with the fit."""


@dataclass(frozen=True)
class Stop:
    """To `Validated`: drop the fit. Otherwise: end, and free what is reserved."""


Reply = Job | Wait | Proceed | Stop

"""The messages of a running sweep: a worker's calls, the driver's replies and Tune's events."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from flowgp.data.sources import Source
from flowgp.runs.payload import Curve, Payload
from flowgp.sweep.code_check import RequiredCode


class Location(NamedTuple):
    """Where a worker runs: a node, or some of its GPUs."""

    node: str
    gpus: tuple[str, ...]
    host: str

    def __str__(self) -> str:
        if not self.gpus:
            return f"the node {self.host}"
        return f"GPU {' and '.join(self.gpus)} of {self.host}"


class WorkerPlaced(NamedTuple):
    """Tune has found a node for a worker."""

    worker: int
    node: str


class WorkerGone(NamedTuple):
    """Tune has seen a worker end."""

    worker: int
    cause: str
    raised: bool
    """Whether it ended by an exception of its own, and was not killed."""
    details: str = ""


class Address(NamedTuple):
    """Where the driver's RPC server listens, and the token that it asks for."""

    host: str
    port: int
    token: bytes


@dataclass(frozen=True)
class WorkerContext:
    """What every worker of a sweep is given when it starts."""

    driver: Address
    sources: dict[str, Source]
    code: RequiredCode
    needs_gpu: bool
    """Whether a GPU that is reserved must also work."""
    directory: Path
    """The driver's working directory."""
    staging: Path
    """A folder on the driver's disk, which some workers see too."""
    variables: dict[str, str]
    """The environment variables of `hydra.job.env_set`."""


@dataclass(frozen=True)
class Ready:
    """The worker has passed its checks, and has no trial."""

    gpus: tuple[str, ...]
    gpu_fault: str | None = None


@dataclass(frozen=True)
class Checkpoint:
    """A running trial's checkpoint and ELBO curve, for the driver to store."""

    trial: int
    state: bytes
    curve: Curve


@dataclass(frozen=True)
class Validated:
    """A running trial's validation score, by which a search may prune it."""

    trial: int
    step: int
    score: float


@dataclass(frozen=True)
class Done:
    """A trial has ended. After the last of its batch, the worker is free for another."""

    trial: int
    payload: Payload
    staged: Path | None = None
    """Where the worker has written the payload's files, if it does not send them."""


Message = Ready | Checkpoint | Validated | Done


class Assigned(NamedTuple):
    """A trial of a batch, with its config as JSON."""

    trial: int
    config: str
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class RunBatch:
    """Fit these trials together, with the resources that the worker has reserved."""

    trials: list[Assigned]
    cpus: int
    gpus: float
    timeout: float | None = None


@dataclass(frozen=True)
class Wait:
    """Keep the reserved resources, and call again in a while."""


@dataclass(frozen=True)
class Proceed:
    """Go on with the batch."""


@dataclass(frozen=True)
class Stop:
    """In reply to `Validated`: prune the fit. Otherwise: exit, which frees the resources."""


Reply = RunBatch | Wait | Proceed | Stop

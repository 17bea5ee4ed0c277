"""The schema of the section `cluster`."""

import shlex
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from flowgp.config.section import Section


def _options(value: object) -> object:
    """Parse `cluster.sbatch` into a list, from a mapping or from one line with shell quoting."""
    if isinstance(value, dict):
        given = {name.lstrip("-"): v for name, v in value.items() if v is not False}
        return [f"--{name}" if v is True else f"--{name}={v}" for name, v in given.items()]
    return shlex.split(value) if isinstance(value, str) else value


class Slurm(Section):
    """What `cluster=slurm` asks of `sbatch`."""

    nodes: int = Field(default=1, ge=1)
    """The number of nodes (`--nodes`)."""
    cpus_per_node: int | None = Field(default=None, ge=1)
    """The CPUs of each node (`--cpus-per-task`). `null` takes whole nodes (`--exclusive`)."""
    gpus_per_node: Annotated[int, Field(ge=0)] | str | None = None
    """The GPUs of each node, such as `2` or `a100:2` (`--gpus-per-node`). `null` asks for none."""
    memory: str | None = Field(default=None, pattern=r"(?i)^\d+([KMGT]B?)?$")
    """The memory of each node, such as `64G` (`--mem`). `null` takes the site's default."""
    time: str | None = Field(
        default=None, pattern=r"(?i)^((\d+-)?\d+(:\d+){0,2}|unlimited|infinite)$"
    )
    """The job's time limit, such as `4:00:00` (`--time`); quote it in a YAML file. `null` takes the
    site's default."""
    partition: str | None = None
    """The partition (`--partition`). `null` takes the site's default."""
    account: str | None = None
    """The account to charge (`--account`). `null` takes the site's default."""
    sbatch: Annotated[list[str] | None, BeforeValidator(_options)] = None
    """Further options for `sbatch`, which win over the keys above, as a list or as one line:
    `"cluster.sbatch='--qos=long --constraint=avx512'"`. `null` adds none."""
    wait: bool = False
    """`false` returns once the job is queued. `true` shows its log until it ends, and exits with
    its code; Ctrl-C leaves the job running."""


SLURM_KEYS = {f"cluster.{name}": field.default for name, field in Slurm.model_fields.items()}
"""The keys that only `cluster=slurm` takes, each with its default."""


class _Placement(Section):
    """The keys of `cluster` that are not Slurm's. As a base class, it puts them first."""

    name: Literal["local", "existing", "slurm"] = "local"
    """Where a sweep runs: on this machine (`local`), on a running Ray cluster (`existing`), or as a
    Slurm job. Choose it with `cluster=NAME`."""
    address: str | None = None
    """For `cluster=existing`: the Ray head's `HOST:PORT`, not `ray://` and not the dashboard.
    `null` takes `RAY_ADDRESS`, or else the cluster that runs on this machine."""
    batch_size: int | None = Field(default=None, ge=1)
    """The most trials that train together, as one batch. `null` chooses by their size, the device
    and the number of workers; 1 switches batches off."""
    cpus_per_trial: int | None = Field(default=None, ge=1)
    """The CPUs, and so the threads, of each batch of trials. `null` takes `train.devices` in a
    sweep, and all CPUs for a single fit."""
    gpus_per_trial: float | None = Field(default=None, ge=0)
    """The GPUs of each batch of trials: a whole number, or a fraction of one. `null` takes
    `train.devices`, or none if the CPUs would finish those trials sooner."""
    max_concurrent: int | None = Field(default=None, ge=1)
    """The most batches that run at a time. `null` runs as many as the CPUs, GPUs and memory
    allow."""
    retries: int = Field(default=2, ge=0)
    """How often a trial is retried after it has lost its worker or a DDP process, or has run out of
    GPU memory. Only the times that it ran alone count."""
    timeout: float | None = Field(default=None, gt=0)
    """Seconds after which a trial or a single fit is ended as failed, even if it hangs in C code.
    In a batch, a trial's own share of the time counts. Each retry has that long. `null` sets no
    limit. For a usable model, set `train.max_time` instead."""
    fail_fast: bool = False
    """Whether the sweep stops at the first trial that fails. If there is another GPU or node, the
    trial is first retried there."""
    wait_for_nodes: bool = False
    """Whether to wait for a node that is large enough for a trial, on a cluster that autoscales.
    `false` stops the sweep if there is none."""


class Cluster(Slurm, _Placement):
    """Where a sweep's trials run, and with which resources."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and self.name != "existing":
            raise ValueError(f"cluster.address={self.address} needs cluster=existing")
        if (gpus := self.gpus_per_trial or 0) > 1 and not float(gpus).is_integer():
            raise ValueError(f"cluster.gpus_per_trial={gpus} must be whole, or below 1")
        for key, default in SLURM_KEYS.items() if self.name != "slurm" else ():
            if (value := getattr(self, key.removeprefix("cluster."))) != default:
                raise ValueError(f"{key}={value} needs cluster=slurm")
        return self

    def in_job(self) -> "Cluster":
        """These settings inside a Slurm job, where Ray is running already: `cluster=existing`."""
        if self.name != "slurm":
            return self
        return Cluster(**self.model_dump(exclude={"name", *Slurm.model_fields}), name="existing")

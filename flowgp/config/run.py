"""The schema of the command's config: a fit's settings, its data, cluster, tracking and search."""

import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from flowgp import registry
from flowgp.config.data import (
    PATHS,
    Bace,
    DataSettings,
    Diabetes,
    File,
    Simulated,
    StringList,
    Synthetic,
    Table,
)
from flowgp.config.fit import COUNTS, FitSettings
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated, Plugin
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


class Tracking(Section):
    """What is logged to MLflow, and where."""

    enabled: bool = True
    """Whether runs are logged to MLflow. The output folder is written either way."""
    uri: str | None = None
    """The MLflow store. `null` takes `MLFLOW_TRACKING_URI`, or else `mlflow.db` in the working
    directory. In a SQLite path, write `%` as `%25` and `?` as `%3F`. PostgreSQL needs the extra
    `postgres`."""
    experiment: str = Field(default="flowgp", min_length=1)
    """The name of the MLflow experiment that holds the runs."""
    log_model: bool | None = None
    """Whether the model is logged, for `mlflow.pyfunc.load_model("runs:/ID/model")`. `null` logs it
    for a single fit, and not in a sweep."""


class Search(Section):
    """The hyperparameter search that a sweep runs if some key has an `interval(...)`."""

    samples: int | None = Field(default=None, ge=1)
    """How many points are tried. A point is one value of each interval and of each list. `null`
    means no search."""
    validation_fraction: float = Field(default=0.25, gt=0, lt=1)
    """The share of its training rows that each trial holds out. Its score on those alone steers the
    search."""
    asha: bool = False
    """Whether weak points are stopped early, by asynchronous successive halving (ASHA)."""
    grace_steps: int = Field(default=100, ge=1)
    """The step at which ASHA first compares the points, and stops the worse two thirds. It does so
    again at 3, 9, ... times that step."""
    metric: str = Field(default="lpds", min_length=1)
    """The validation score to optimise: `lpds`, another score of the outcome such as `auc` or
    `lpds_NAME`, or one from `metrics`. Its column is `validation_METRIC`."""
    mode: Literal["min", "max"] | None = None
    """Whether to minimise or maximise the metric. `null` infers that from the metric's name, if it
    can."""


class RunConfig(FitSettings):
    """The config of one fit of the command, or of one trial of a sweep."""

    data: DataSettings = Diabetes()
    """The data set. `correlated` and `high_dimensional` are presets of `simulated`."""
    metrics: StringList = Field(default=[])
    """Further scores of the test rows, each a plugin's name or `module:function`, such as
    `'metrics=[study:mae]'`."""
    callbacks: dict[str, dict[str, Any] | None] = Field(default={})
    """Lightning callbacks, each under a name of your choice with Hydra's `_target_` and its
    arguments. One that is `null` is left out."""
    cluster: Cluster = Cluster()
    tracking: Tracking = Tracking()
    search: Search = Search()
    output_dir: str | None = None
    """The folder that the fit or sweep writes to, which must be new or empty. `null` makes one
    under `outputs/`."""
    dry_run: bool = False
    """Whether to only check the config and count the fits, without running them."""

    @model_validator(mode="after")
    def _suits_the_data(self) -> Self:
        known = self.data.known if isinstance(self.data, File) else None
        if refusal := self.model.unsupported_target(len(self.outputs()) > 1, known and known[0]):
            raise ValueError(refusal)
        drawn, likelihood = "gaussian", self.model.likelihood
        if isinstance(self.data, Simulated):
            drawn = self.data.outcome or likelihood
            if self.data.outputs > 1 and drawn != "gaussian":
                raise ValueError(f"data.outcome={drawn} does not support several data.outputs")
        suited = dict.fromkeys(COUNTS, (*COUNTS, "bernoulli")) | {"bernoulli": ("bernoulli",)}
        if isinstance(self.data, Synthetic) and drawn not in suited.get(likelihood, [drawn]):
            key = (
                f"data.outcome={drawn}"
                if isinstance(self.data, Simulated)
                else f"data={self.data.name}"
            )
            raise ValueError(f"model.likelihood={likelihood} does not support {key}")
        return self

    def outputs(self) -> list[str]:
        """The outputs' names if the config gives several, or else an empty list."""
        if isinstance(self.data, Simulated) and self.data.outputs > 1:
            return [f"y{k + 1}" for k in range(self.data.outputs)]
        target = self.data.target if isinstance(self.data, Table | Bace) else None
        return target if isinstance(target, list) else []

    def plugin_names(self) -> set[tuple[registry.Kind, str]]:
        """The kind and the name of each plugin that a fit calls."""
        return {(p.kind, p.name) for p in self.plugins()} | {("metric", m) for m in self.metrics}

    def plugins(self) -> list[Plugin]:
        return [*super().plugins(), *([self.data] if isinstance(self.data, Generated) else [])]

    def fit_settings(self) -> FitSettings:
        """The part of this config that a saved model stores."""
        return FitSettings.model_construct(**{k: vars(self)[k] for k in FitSettings.model_fields})

    def stored(self, **sections: Section) -> Self:
        """The copy of this config that is written to disk: no password, and absolute paths.

        `sections` replace its sections of the same names.
        """
        files = {key: vars(self.data)[key] for key in PATHS if isinstance(self.data, File)}
        if absolute := {key: str(Path(p).expanduser().absolute()) for key, p in files.items() if p}:
            sections["data"] = self.data.model_copy(update=absolute)
        if self.tracking.uri:
            sections["tracking"] = self.tracking.model_copy(
                update={"uri": redact(self.tracking.uri)}
            )
        return self.model_copy(
            update=sections | {"cluster": self.cluster.in_job(), "output_dir": None}
        )

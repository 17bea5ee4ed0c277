"""The whole config of the command: a fit's settings, its data, and where it runs and is logged."""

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
    Synthetic,
    Table,
    Words,
)
from flowgp.config.fit import COUNTS, FitSettings
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated, Plugin
from flowgp.config.section import Section


def _options(value: object) -> object:
    """Options as a list, from a line as the shell would split it or from a mapping."""
    if isinstance(value, dict):
        given = {name.lstrip("-"): v for name, v in value.items() if v is not False}
        return [f"--{name}" if v is True else f"--{name}={v}" for name, v in given.items()]
    return shlex.split(value) if isinstance(value, str) else value


class Slurm(Section):
    """What `cluster=slurm` asks of `sbatch`. None leaves it to Slurm."""

    nodes: int = Field(default=1, ge=1)
    cpus_per_node: int | None = Field(default=None, ge=1)
    """None takes whole nodes."""
    gpus_per_node: Annotated[int, Field(ge=0)] | str | None = None
    memory: str | None = Field(default=None, pattern=r"(?i)^\d+([KMGT]B?)?$")
    time: str | None = Field(
        default=None, pattern=r"(?i)^((\d+-)?\d+(:\d+){0,2}|unlimited|infinite)$"
    )
    partition: str | None = None
    account: str | None = None
    sbatch: Annotated[list[str] | None, BeforeValidator(_options)] = None
    wait: bool = False


SLURM_KEYS = {f"cluster.{name}": field.default for name, field in Slurm.model_fields.items()}
"""Each with its default."""


class _Placement(Section):
    name: Literal["local", "existing", "slurm"] = "local"
    address: str | None = None
    cpus_per_trial: int | None = Field(default=None, ge=1)
    gpus_per_trial: float | None = Field(default=None, ge=0)
    max_concurrent: int | None = Field(default=None, ge=1)
    retries: int = Field(default=2, ge=0)
    timeout: float | None = Field(default=None, gt=0)
    fail_fast: bool = False
    wait_for_nodes: bool = False


class Cluster(Slurm, _Placement):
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
        """These settings as a trial meets them: inside a Slurm job, Ray is running already."""
        if self.name != "slurm":
            return self
        return Cluster(**self.model_dump(exclude={"name", *Slurm.model_fields}), name="existing")


class Tracking(Section):
    enabled: bool = True
    uri: str | None = None
    experiment: str = Field(default="flowgp", min_length=1)
    log_model: bool | None = None


class Search(Section):
    samples: int | None = Field(default=None, ge=1)
    validation_fraction: float = Field(default=0.25, gt=0, lt=1)
    asha: bool = False
    grace_steps: int = Field(default=100, ge=1)
    metric: str = Field(default="lpds", min_length=1)
    mode: Literal["min", "max"] | None = None
    """None tells from the metric's name."""


class RunConfig(FitSettings):
    data: DataSettings = Diabetes()
    metrics: Words = Field(default=[])
    callbacks: dict[str, dict[str, Any] | None] = Field(default={})
    cluster: Cluster = Cluster()
    tracking: Tracking = Tracking()
    search: Search = Search()
    output_dir: str | None = None
    dry_run: bool = False

    @model_validator(mode="after")
    def _suits_the_data(self) -> Self:
        known = self.data.known if isinstance(self.data, File) else None
        if refusal := self.model.refusal(len(self.outputs()) > 1, known and known[0]):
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
        """The names of several outputs, as far as the config tells them."""
        if isinstance(self.data, Simulated) and self.data.outputs > 1:
            return [f"y{k + 1}" for k in range(self.data.outputs)]
        target = self.data.target if isinstance(self.data, Table | Bace) else None
        return target if isinstance(target, list) else []

    def code(self) -> set[tuple[registry.Kind, str]]:
        """The kind and the name of each plugin that a fit calls."""
        return {(p.kind, p.name) for p in self.plugins()} | {("metric", m) for m in self.metrics}

    def plugins(self) -> list[Plugin]:
        return [*super().plugins(), *([self.data] if isinstance(self.data, Generated) else [])]

    def fit_settings(self) -> FitSettings:
        """What a model keeps of this config."""
        return FitSettings.model_construct(**{k: vars(self)[k] for k in FitSettings.model_fields})

    def stored(self, **sections: Section) -> Self:
        """This config as it is written down: no password, and paths that hold from anywhere.

        `sections` take the place of its own.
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

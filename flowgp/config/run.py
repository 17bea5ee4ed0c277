"""The whole config of the command: a fit's settings, its data, and where it runs and is logged."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from flowgp.config.data import DataSettings, Diabetes
from flowgp.config.fit import FitSettings
from flowgp.config.passwords import redact
from flowgp.config.section import Section


class Cluster(Section):
    name: Literal["local", "existing"] = "local"
    address: str | None = None
    cpus_per_trial: int | None = Field(default=None, ge=1)
    gpus_per_trial: float | None = Field(default=None, ge=0)
    max_concurrent: int | None = Field(default=None, ge=1)
    retries: int = Field(default=2, ge=0)
    wait_for_nodes: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and self.name == "local":
            raise ValueError(f"cluster.address={self.address} needs cluster=existing")
        if (gpus := self.gpus_per_trial or 0) > 1 and not float(gpus).is_integer():
            raise ValueError(f"cluster.gpus_per_trial={gpus} must be whole, or below 1")
        return self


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


class RunConfig(FitSettings):
    data: DataSettings = Field(default=Diabetes(), discriminator="name")
    cluster: Cluster = Cluster()
    tracking: Tracking = Tracking()
    search: Search = Search()
    output_dir: str | None = None
    dry_run: bool = False

    def stored(self) -> Self:
        """This config as it is written down: no password, and paths that hold from anywhere."""
        files = {key: getattr(self.data, key, None) for key in ("path", "test_path")}
        absolute = {key: str(Path(p).expanduser().absolute()) for key, p in files.items() if p}
        uri = self.tracking.uri and redact(self.tracking.uri)
        return self.model_copy(
            update={
                "data": self.data.model_copy(update=absolute) if absolute else self.data,
                "tracking": self.tracking.model_copy(update={"uri": uri}),
                "output_dir": None,
            }
        )

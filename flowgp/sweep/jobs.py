"""Hydra's job features for a sweep's trials: `hydra.callbacks` and `hydra.job.env_set`.

The output folder records these settings, so that they hold in a Slurm job and after `resume` too.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from flowgp.config import overrides, references
from flowgp.config.catalog import CONF, Catalog
from flowgp.config.hydra_results import ERRORS, explain, literal, resolved
from flowgp.config.keys import Tree
from flowgp.config.run import written
from flowgp.errors import FlowGPError
from flowgp.launch.hydra_job import Listeners
from flowgp.runs.output_dir import OutputDir, Trial, distinct_configs
from flowgp.runs.payload import FitResult


def record(master: DictConfig, catalog: Catalog, typed: list[str]) -> Tree:
    """The manifest's entry `hydra`. A secret is stored as `${oc.env:NAME}`, never by value."""
    job, variables = master.hydra.job, {}
    env_set: Any = OmegaConf.to_container(job.env_set)
    for name, raw in env_set.items():
        if re.search(r"(?<!\\)\$\{(?!oc\.env:|now:)", raw):
            raise FlowGPError(
                f"hydra.job.env_set.{name} cannot interpolate the config: a worker runs many "
                "trials, and has one environment for them all."
            )
        stored = references.hidden_variable(
            name, raw if "${oc.env:" in raw else literal(job.env_set[name])
        )
        variables[name] = references.to(name) if name in job.env_copy else stored
    folders = [f"file://{folder}" for folder in catalog.folders if folder != CONF]
    return {
        "config_name": catalog.primary,
        "search_path": folders + [p for p in master.hydra.searchpath if p.startswith("pkg://")],
        "axes": axes(typed),
        "callbacks": written(resolved(master, "hydra.callbacks"), "hydra.callbacks"),
        "env_set": variables,
    }


def axes(lines: Iterable[str]) -> list[str]:
    """The overrides of `hydra.sweeper.*` among `lines`, which add axes to a sweep."""
    return [overrides.stored(o) for o in lines if o.lstrip("+").startswith("hydra.sweeper.")]


def secrets(trials: Iterable[Trial], settings: Tree) -> dict[str, str]:
    """The variables that these trials and Hydra's stored settings refer to. Each must be set."""
    configs = distinct_configs(trial for trial in trials if "oc.env:" in trial.json)
    names = references.variables_in(repr([settings.get("callbacks"), settings.get("env_set")]))
    return references.exported(names.union(*(config.variables() for config in configs)))


def environment(output_dir: OutputDir, trials: Iterable[Trial]) -> dict[str, str]:
    """The variables that the sweep has given the workers of these trials."""
    env_set = output_dir.manifest.get("hydra", {}).get("env_set", {})
    return secrets(trials, {"env_set": env_set}) | dict(OmegaConf.create(env_set))


class HydraJobs:
    """Calls Hydra's callbacks as trials start and end.

    `variables` is what workers and Slurm jobs need: `hydra.job.env_set`, and the configs' secrets.
    """

    def __init__(self, config: DictConfig, variables: dict[str, str]) -> None:
        self.listeners, self.config = Listeners(config), config
        self.variables = variables | dict(config.hydra.job.env_set)
        self.listeners.notify("on_multirun_start", config)

    @classmethod
    def resumed(cls, output_dir: OutputDir, trials: Iterable[Trial] = ()) -> Self:
        """The jobs of a stored sweep, of which these trials are left."""
        stored = output_dir.manifest.get("hydra", {})
        hydra = OmegaConf.structured(HydraConf(mode=RunMode.MULTIRUN, output_subdir=None))
        hydra.job.name, hydra.job.config_name = "flowgp", stored.get("config_name")
        hydra.callbacks, hydra.job.env_set = stored.get("callbacks", {}), stored.get("env_set", {})
        hydra.sweep.dir, hydra.runtime.cwd = literal([str(output_dir.root), str(Path.cwd())])
        master = OmegaConf.create({**literal(output_dir.settings), "hydra": hydra})
        try:
            return cls(master, secrets(trials, stored))
        except ERRORS as error:
            raise explain(error) from None

    @classmethod
    def silent(cls) -> Self:
        """Jobs that tell no callback, for a driver that fits nothing."""
        return cls(OmegaConf.create({"hydra": OmegaConf.structured(HydraConf())}), {})

    def started(self, output_dir: OutputDir, number: int) -> None:
        if self.listeners.callbacks:
            self.listeners.job_started(self._config(output_dir, number))

    def ended(self, output_dir: OutputDir, number: int, result: FitResult) -> None:
        if self.listeners.callbacks:
            outcome = FlowGPError(result.error) if result.status == "failed" else result.values()
            self.listeners.job_ended(self._config(output_dir, number), outcome)

    def all_ended(self) -> None:
        self.listeners.notify("on_multirun_end", self.config)

    def _config(self, output_dir: OutputDir, number: int) -> DictConfig:
        trial = output_dir.trials[number]
        config = OmegaConf.create(
            {**written(trial.config().model_dump()), "hydra": self.config.hydra}
        )
        config.hydra.job.num, config.hydra.job.id = number, str(number)
        config.hydra.runtime.output_dir = literal(str(output_dir.folder(number).path))
        swept = (f"{k}={overrides.text(v)}" for k, v in trial.swept.items() if v is not None)
        fixed = (
            o
            for o in output_dir.manifest["overrides"]
            if o.lstrip("+").split("=")[0] not in trial.swept
        )
        config.hydra.overrides.task = literal([*fixed, *swept])
        return config

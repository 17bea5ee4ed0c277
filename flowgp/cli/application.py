"""Hydra's run and multirun, adapted to use flowgp's config loader and to fit in each job."""

import contextlib
from pathlib import Path
from typing import Any, ClassVar

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from flowgp.config import callbacks
from flowgp.config.hydra_results import literal, to_tree, unsupported
from flowgp.config.keys import Tree
from flowgp.config.loader import Loader
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError, warn

_AXES = {"params", "grids", "baselines"}
_SWEEPERS = {"tune": _AXES, "basic": {*_AXES, "max_batch_size"}}
"""The supported sweepers, each with the keys of `hydra.sweeper` that it accepts."""


class Application(Hydra):
    """The Hydra application, which `cli.fit` substitutes for Hydra's own class."""

    config_loader: Loader
    is_multirun: ClassVar[bool] = False
    """Whether the command has `-m`."""

    @classmethod
    def create_main_hydra2(cls, task_name: str, config_search_path: ConfigSearchPath) -> Hydra:
        paths = {entry.provider: str(entry.path) for entry in config_search_path.get_path()}
        folder = (paths.get("main") or paths.get("command-line") or "").removeprefix("file://")

        def as_moved(values: Tree) -> Tree:
            from flowgp.launch import tables

            return tables.as_moved(values, Path(folder))

        application = cls(task_name, Loader(config_search_path, as_moved))
        GlobalHydra.instance().initialize(application)
        return application

    def get_mode(self, config_name: str | None, overrides: list[str]) -> Any:
        """The config's `hydra.mode`. `-m` overrules it, which spares a composition."""
        return None if self.is_multirun else super().get_mode(config_name, overrides)

    def run(self, config_name: str | None, overrides: list[str], **_: Any) -> Any:  # type: ignore[override]
        config = self.compose_config(
            config_name, overrides, RunMode.RUN, with_log_configuration=True
        )
        hydra = config.hydra
        hydra.job.num, hydra.job.id = 0, "0"
        if any(map(hydra.sweeper.get, _AXES)):
            warn("This experiment is a sweep, and without -m only its base config is fitted.")
        if (launcher := _launcher(hydra)) != "basic":
            warn(
                f"hydra/launcher={launcher} is not used: a fit runs in this process. See cluster=."
            )
        hydra_callbacks = _hydra_callbacks(config)
        hydra_callbacks.on_run_start(config=config, config_name=config_name)
        ended = self._job(config, hydra_callbacks)
        hydra_callbacks.on_run_end(config=config, config_name=config_name, job_return=ended)
        _raise_failure(ended)

    def multirun(self, config_name: str | None, overrides: list[str], **_: Any) -> Any:  # type: ignore[override]
        master = self.compose_config(
            config_name, overrides, RunMode.MULTIRUN, with_log_configuration=True
        )
        sweeper, hydra_callbacks = _require_supported(master.hydra), _hydra_callbacks(master)
        hydra_callbacks.on_multirun_start(config=master, config_name=config_name)
        arguments: Any = OmegaConf.to_container(master.hydra.overrides.task)
        if sweeper == "basic":
            from flowgp.sweep import serial
            from flowgp.sweep.config_cache import ConfigCache

            serial.run(
                ConfigCache.of(self.config_loader, master),
                arguments,
                master.hydra.sweep.dir,
                lambda config: _raise_failure(self._job(config, hydra_callbacks)),
            )
            hydra_callbacks.on_multirun_end(config=master, config_name=config_name)
            return
        bare = master.copy()  # Hydra would resolve the axes now, and each trial must have its own
        bare.hydra.sweeper = {"_target_": master.hydra.sweeper._target_}
        context = HydraContext(self.config_loader, hydra_callbacks)
        Plugins.instance().instantiate_sweeper(
            hydra_context=context, task_function=lambda _: None, config=bare
        ).sweep(arguments)

    def _job(self, config: DictConfig, hydra_callbacks: Callbacks) -> JobReturn:
        """One fit, between Hydra's `on_job_start` and `on_job_end`."""
        from flowgp.launch import single

        directory, hydra = Path.cwd(), config.hydra

        def fit(composed: DictConfig) -> Tree | None:
            settings = validate(RunConfig, to_tree(composed, HydraConfig.instance().cfg))  # type: ignore[arg-type]
            wanted = settings.output_dir or (None if hydra.run.dir == "." else hydra.run.dir)
            with contextlib.chdir(directory):
                output_dir = single.start(settings, wanted)
            if not (output_dir and (result := output_dir.folder(0).result())):
                return None
            with read_write(hydra.runtime):
                hydra.runtime.output_dir = literal(str(output_dir.root))
            return result.values()

        if hydra.job.chdir:
            warn("hydra.job.chdir is not used: paths start at the working directory.")
        return run_job(
            fit, config, "hydra.run.dir", None, HydraContext(self.config_loader, hydra_callbacks)
        )


def _raise_failure(ended: JobReturn) -> None:
    """Raise a failed job's error. Hydra's `return_value` would print overrides with passwords."""
    if ended.status == JobStatus.FAILED:
        raise ended._return_value


def _hydra_callbacks(config: DictConfig) -> Callbacks:
    HydraConfig.instance().cfg = config  # type: ignore[assignment]
    configs: Any = OmegaConf.to_container(config.hydra.callbacks, resolve=True)
    hydra_callbacks = Callbacks()
    hydra_callbacks.callbacks = callbacks.build(configs, "hydra.callbacks")
    return hydra_callbacks


def _launcher(hydra: DictConfig) -> str:
    name, target = hydra.runtime.choices["hydra/launcher"], str(hydra.launcher.get("_target_"))
    return "basic" if target.endswith(".BasicLauncher") else target if name == "basic" else name


def _require_supported(hydra: DictConfig) -> str:
    """The sweeper's name. Raises an error if Hydra's settings ask for something unsupported."""
    if (launcher := _launcher(hydra)) != "basic":
        raise unsupported("hydra/launcher", launcher)
    name, target = hydra.runtime.choices["hydra/sweeper"], str(hydra.sweeper.get("_target_"))
    sweeper = {"TuneSweeper": "tune", "BasicSweeper": "basic"}.get(target.rpartition(".")[2])
    if sweeper is None:
        raise unsupported("hydra/sweeper", target if name in _SWEEPERS else name)
    for group, known in (("sweeper", _SWEEPERS[sweeper]), ("launcher", set())):
        for key in sorted(set(hydra[group]) - known - {"_target_"}):
            raise FlowGPError(
                f"hydra.{group}.{key} is not supported. The keys of cluster= say where trials run, "
                "and how many at a time."
            )
    if hydra.sweep._get_node("subdir")._value() not in (".", "${hydra.job.num}"):
        warn("hydra.sweep.subdir is not used: a trial's folder is named by its number.")
    if hydra.job.chdir and sweeper == "tune":
        warn("hydra.job.chdir is not used: paths start at the working directory.")
    return sweeper

"""Hydra's job features for a sweep's trials: `hydra.callbacks` and `hydra.job.env_set`.

The output folder records these settings, so that they hold in a Slurm job and after `resume` too.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from hydra._internal.callbacks import Callbacks
from hydra.conf import HydraConf
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from flowgp.config import callbacks, overrides
from flowgp.config.hydra_results import ERRORS, explain, literal
from flowgp.config.keys import Tree
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult

_SECRET = re.compile("PASS|PWD|SECRET|TOKEN|KEY|CREDENTIAL|AUTH", re.IGNORECASE)


def record(master: DictConfig) -> Tree:
    """The manifest's entry `hydra`. A secret is stored as `${oc.env:NAME}`, never by value."""
    hydra, sources = master.hydra, master.hydra.runtime.config_sources
    written: Any = OmegaConf.to_container(hydra.job.env_set)
    for name in (name for name, raw in written.items() if re.search(r"\$\{(?!oc\.env:|now:)", raw)):
        raise FlowGPError(
            f"hydra.job.env_set.{name} cannot interpolate the config: a worker runs many trials, "
            "and has one environment for them all."
        )
    variables = _without_secrets(hydra.job.env_set)
    for name, value in hydra.job.env_set.items():
        if name in hydra.job.env_copy or _SECRET.search(name) or redact(value) != value:
            variables[name] = f"${{oc.env:{name}}}"
    own = [s for s in sources if s.provider not in ("hydra", "flowgp", "schema") and s.path]
    return {
        "config_name": hydra.job.config_name,
        "search_path": [
            f"{s.schema}://{Path(s.path).absolute() if s.schema == 'file' else s.path}" for s in own
        ],
        "axes": axes(hydra.overrides.hydra),
        "callbacks": _without_secrets(hydra.callbacks),
        "env_set": variables,
    }


def axes(lines: Iterable[str]) -> list[str]:
    """The overrides of `hydra.sweeper.*` among `lines`, which add axes to a sweep."""
    return [redact(line) for line in lines if line.lstrip("+").startswith("hydra.sweeper.")]


class HydraJobs:
    """Calls Hydra's callbacks as trials start and end. `variables` is `hydra.job.env_set`."""

    def __init__(self, listeners: Callbacks, config: DictConfig, variables: dict[str, str]) -> None:
        self.listeners, self.config, self.variables = listeners, config, variables

    @classmethod
    def resumed(cls, output_dir: OutputDir) -> Self:
        """Rebuild the callbacks from the manifest, and call their `on_multirun_start`."""
        stored, listeners = output_dir.manifest.get("hydra", {}), Callbacks()
        listeners.callbacks = callbacks.build(
            _resolved(stored.get("callbacks", {})), "hydra.callbacks"
        )
        hydra = OmegaConf.structured(HydraConf(mode=RunMode.MULTIRUN, output_subdir=None))
        hydra.job.name, hydra.sweep.dir = "flowgp", literal(str(output_dir.root))
        hydra.runtime.cwd = literal(str(Path.cwd()))
        master = OmegaConf.create({**literal(output_dir.settings), "hydra": hydra})
        listeners.on_multirun_start(config=master, config_name=stored.get("config_name"))
        return cls(listeners, master, _resolved(stored.get("env_set", {})))

    def started(self, output_dir: OutputDir, number: int) -> None:
        if self.listeners.callbacks:
            self.listeners.on_job_start(
                self._config(output_dir, number), task_function=lambda _: None
            )

    def ended(self, output_dir: OutputDir, number: int, result: FitResult) -> None:
        if not self.listeners.callbacks:
            return
        config, failed = self._config(output_dir, number), result.status == "failed"
        returned = JobReturn(
            list(config.hydra.overrides.task),
            OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
            OmegaConf.masked_copy(config, "hydra"),
            str(output_dir.folder(number).path),
            "flowgp",
            JobStatus.FAILED if failed else JobStatus.COMPLETED,
            FlowGPError(result.error) if failed else result.values(),
        )
        self.listeners.on_job_end(config, returned)

    def all_ended(self) -> None:
        name = OmegaConf.select(self.config, "hydra.job.config_name")
        self.listeners.on_multirun_end(config=self.config, config_name=name)

    def _config(self, output_dir: OutputDir, number: int) -> DictConfig:
        trial = output_dir.trials[number]
        config = OmegaConf.create(
            {**literal(trial.config().model_dump()), "hydra": self.config.hydra}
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


def _without_secrets(node: Any) -> Any:
    """The node's values with passwords redacted, and with `${oc.env:...}` left unresolved."""
    raw: Any = OmegaConf.to_container(node)
    for key in raw if isinstance(raw, dict) else range(len(raw)):
        if OmegaConf.is_config(value := node[key]):
            raw[key] = _without_secrets(value)
        elif "${oc.env:" not in str(raw[key]):
            raw[key] = literal(redact(value)) if isinstance(value, str) else value
    return raw


def _resolved(written: Tree) -> Any:
    try:
        return OmegaConf.to_container(OmegaConf.create(written), resolve=True)
    except ERRORS as error:
        raise explain(error) from None

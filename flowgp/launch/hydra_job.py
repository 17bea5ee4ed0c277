"""A fit as a job of Hydra's, between the calls of `hydra.callbacks`.

flowgp calls those itself: a trial ends on a worker, and a resumed sweep runs without Hydra.
"""

from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, OmegaConf

from flowgp.config import callbacks
from flowgp.config.hydra_results import literal, resolved, to_tree
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.environment import variables
from flowgp.errors import warn
from flowgp.launch import single


class Listeners:
    """The callbacks under `hydra.callbacks` of a config."""

    def __init__(self, config: DictConfig) -> None:
        self.callbacks = callbacks.build(resolved(config, "hydra.callbacks"), "hydra.callbacks")

    def notify(self, event: str, config: DictConfig, **arguments: Any) -> None:
        """As in Hydra, an end is told in reverse order, and a callback's error is only a note."""
        if "job" not in event:
            arguments["config_name"] = OmegaConf.select(config, "hydra.job.config_name")
        for callback in self.callbacks[:: -1 if event.endswith("_end") else 1]:
            try:
                getattr(callback, event)(config=config, **arguments)
            except Exception as error:
                name = f"{type(callback).__name__}.{event}"
                warn(f"Callback {name} raised {type(error).__name__}: {error}")

    def job_started(self, config: DictConfig) -> None:
        self.notify("on_job_start", config, task_function=lambda _: None)

    def job_ended(self, config: DictConfig, outcome: object) -> JobReturn:
        """`outcome` is the contents of `result.json`, or the job's exception."""
        returned = JobReturn(
            overrides=list(config.hydra.overrides.task),
            cfg=OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
            hydra_cfg=OmegaConf.masked_copy(config, "hydra"),
            working_dir=config.hydra.runtime.output_dir,
            task_name="flowgp",
            status=JobStatus.FAILED if isinstance(outcome, Exception) else JobStatus.COMPLETED,
        )
        returned.return_value = outcome
        self.notify("on_job_end", config, job_return=returned)
        return returned


def run(config: DictConfig) -> None:
    """The command's single fit."""
    listeners = Listeners(config)
    listeners.notify("on_run_start", config)
    outcome = _attempt(config, listeners)
    listeners.notify("on_run_end", config, job_return=listeners.job_ended(config, outcome))
    if isinstance(outcome, Exception):
        raise outcome


def fit(config: DictConfig, listeners: Listeners) -> None:
    """One of several fits in this process."""
    with variables(dict(config.hydra.job.env_set), force=True):
        listeners.job_ended(config, outcome := _attempt(config, listeners))
    if isinstance(outcome, Exception):
        raise outcome


def _attempt(config: DictConfig, listeners: Listeners) -> object:
    hydra = config.hydra
    hydra.runtime.output_dir = literal(str(Path.cwd()))
    listeners.job_started(config)
    try:
        settings = validate(RunConfig, to_tree(config))
        wanted = settings.output_dir or (None if hydra.run.dir == "." else hydra.run.dir)
        output_dir = single.start(settings, wanted)
    except Exception as error:
        return error
    if not (output_dir and (result := output_dir.folder(0).result())):
        return None
    hydra.runtime.output_dir = literal(str(output_dir.root))
    return result.values()

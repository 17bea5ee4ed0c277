"""Mirror an output folder in MLflow: a run per trial, under a parent run if it is a sweep.

The folder is the truth. Runs are found again by their tags and get their status last, so every
call can be repeated after a crash without logging anything twice.
"""

import importlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import pandas as pd
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from flowgp.runs.outcome import METRICS, Curve
from flowgp.runs.output import Output
from flowgp.tracking import records, store

STATUSES = {"finished": "FINISHED", "failed": "FAILED", "stopped": "KILLED"}
PARENT = -1


@dataclass
class Run:
    id: str
    status: str
    last_step: int | None = None
    """Of the ELBO curve as far as it is logged, or None if the store must be asked."""


class Logbook:
    def __init__(self, reply: Callable[..., None]) -> None:
        self.reply, self.uri = reply, ""
        self.runs: dict[int, Run] = {}
        self.ended: set[int] = set()
        self.stale = False
        """Whether the store may hold runs that `runs` lacks."""

    def connect(self, uri: str, experiment: str, log_model: bool | None) -> None:
        self.uri, self.log_model = uri, log_model
        with store.first_use(uri):
            self.client = MlflowClient(uri)
            self.experiment = self._experiment(experiment)

    def open(self, root: str, resumed: bool) -> None:
        self.output = Output.open(Path(root))
        self.lock = filelock.FileLock(self.output.root / ".tracking.lock", is_singleton=True)
        self.lock.acquire()  # the logbook of a killed driver may still be closing its runs
        self.origin = records.origin()
        self.with_model = not self.output.is_sweep if self.log_model is None else self.log_model
        if self.with_model:
            importlib.import_module("mlflow.pyfunc")  # while the fit runs, not after it
        if resumed:
            self._find_runs()

    def begin(self) -> None:
        self._running(PARENT)

    def start(self, trial: int) -> None:
        if trial not in self.ended:  # during an outage, a later call may have overtaken this one
            self._running(trial)

    def progress(self, trial: int, curve: Curve) -> None:
        if trial not in self.ended:
            run = self._running(trial)
            self._log(run, self._new_points(run, curve, _now()))

    def finish(self, trial: int, again: bool = False) -> None:
        """Log the trial's folder. With `again`, only if its run does not hold that result yet."""
        if self.stale:
            self._find_runs()
        folder = self.output.folder(trial)
        result, run = folder.result(), self.runs.get(trial)
        if result is None:
            return
        if not (again and run and run.status == STATUSES[result["status"]]):
            run = self._running(trial)
            self._log_result(run, folder.path, result, folder.info())
            self._end(run, STATUSES[result["status"]], int(folder.info().get("ended", 0) * 1000))
        self.ended.add(trial)
        assert run is not None
        if result["mlflow_run_id"] != run.id:
            folder.write_result(result | {"mlflow_run_id": run.id})

    def close(self, status: str, counts: dict[str, float], tags: dict[str, str]) -> None:
        """End the parent run, with the sweep's own files."""
        run = self._running(PARENT)
        metrics = [Metric(name, value, _now(), 0) for name, value in counts.items()]
        self._log(run, metrics, tags=records.tags(tags))
        for name in ("results.csv", "report.html", "run.json"):
            if (self.output.root / name).exists():
                self.client.log_artifact(run.id, str(self.output.root / name))
        self._end(run, STATUSES[status])

    def abandon(self) -> None:
        for run in self.runs.values():
            if run.status == "RUNNING":
                self._end(run, "KILLED")

    def recover(self) -> bool:
        """After a failed call, learn what the store holds: the call may have got through."""
        try:
            self._find_runs()
        except Exception:
            self.stale = True
            return False
        return True

    def _experiment(self, name: str) -> str:
        if not (found := self.client.get_experiment_by_name(name)):
            beside = store.sqlite_path(self.uri)
            location = (beside.parent / "mlartifacts").as_uri() if beside else None
            kind = {"mlflow.experimentKind": "custom_model_development"}
            try:
                return self.client.create_experiment(name, location, kind)
            except MlflowException:  # another sweep may just have made it
                if not (found := self.client.get_experiment_by_name(name)):
                    raise
        if found.lifecycle_stage != "active":
            raise ValueError(f"the experiment {name} is deleted; set another tracking.experiment")
        return found.experiment_id

    def _find_runs(self) -> None:
        query, runs, token = f"tags.`flowgp.id` = '{self.output.manifest['id']}'", {}, None
        while True:
            page = self.client.search_runs([self.experiment], query, page_token=token)
            for run in page:
                runs[int(run.data.tags["flowgp.trial"])] = Run(run.info.run_id, run.info.status)
            if not (token := page.token):
                break
        self.runs, self.stale = runs, False

    def _running(self, trial: int) -> Run:
        """The trial's one run, made or reopened as need be, with its parameters."""
        if self.stale:
            self._find_runs()
        run = self.runs.get(trial)
        if run and run.status == "RUNNING" and run.last_step is not None:
            return run
        if trial >= len(self.output.trials):  # a search has added it
            self.output = Output.open(self.output.root)
        name, params = records.identity(self.output, None if trial == PARENT else trial)
        if run is None:
            tags = {"flowgp.id": self.output.manifest["id"], "flowgp.trial": str(trial)}
            tags |= self.origin | {"flowgp.output_dir": str(self.output.root)}
            if self.output.is_sweep and trial != PARENT:
                tags["mlflow.parentRunId"] = (self.runs.get(PARENT) or self._running(PARENT)).id
            created = self.client.create_run(self.experiment, tags=tags, run_name=name)
            run = self.runs[trial] = Run(created.info.run_id, "RUNNING")
            steps = []
        else:
            self.client.update_run(run.id, "RUNNING")
            run.status = "RUNNING"
            steps = [point.step for point in self.client.get_metric_history(run.id, "elbo")]
        self.reply(trial=trial, run_id=run.id)
        self._log(run, params=params)
        run.last_step = max(steps, default=-1)
        return run

    def _log_result(self, run: Run, folder: Path, result: dict, info: dict[str, Any]) -> None:
        when, files = int(info.get("ended", 0) * 1000) or _now(), info["sizes"]
        metrics = []
        if "elbo.csv" in files:
            curve = pd.read_csv(folder / "elbo.csv")
            metrics = self._new_points(run, list(curve.itertuples(index=False, name=None)), when)
        for name in (name for name in METRICS if result.get(name) is not None):
            metrics.append(
                Metric(name, result[name], when, result["steps"] if name == "elbo" else 0)
            )
        with tempfile.TemporaryDirectory() as name:
            staged = Path(name)
            theta_metrics, tags = records.stage(folder, staged, info, self.with_model, when)
            self._log(
                run, metrics + theta_metrics, tags=records.tags(tags | records.about(result, info))
            )
            self.client.log_artifacts(run.id, name)

    def _new_points(self, run: Run, curve: Curve, when: int) -> list[Metric]:
        last = -1 if run.last_step is None else run.last_step
        points = [Metric("elbo", elbo, when, step) for step, elbo in curve if step > last]
        run.last_step = max([last, *(point.step for point in points)])
        return points

    def _log(
        self,
        run: Run,
        metrics: list[Metric] | None = None,
        params: list[Param] | None = None,
        tags: list[RunTag] | None = None,
    ) -> None:
        self.client.log_batch(run.id, metrics or [], params or [], tags or [], synchronous=True)

    def _end(self, run: Run, status: str, when: int = 0) -> None:
        self.client.set_terminated(run.id, status, when or None)
        run.status = status


def _now() -> int:
    return int(time.time() * 1000)

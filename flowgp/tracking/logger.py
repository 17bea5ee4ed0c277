"""Mirror an output folder in MLflow: a run per trial, under a parent run if it is a sweep.

The folder is the source of truth, and is only read here. Updates are idempotent, so they can be
retried after a crash: runs are found again by their tags, and get their status last.
"""

import contextlib
import importlib
import math
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import filelock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.entities import Run as StoredRun
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from mlflow.utils.uri import add_databricks_profile_info_to_artifact_uri, append_to_uri_path

from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import Curve
from flowgp.tracking import empty_store, records, relocation, store, view
from flowgp.tracking.messages import PARENT, Ended, Ranked, Running, Setup, SweepEnded, Update

STATUSES = {"finished": "FINISHED", "failed": "FAILED", "stopped": "KILLED"}


@dataclass(slots=True)
class Run:
    """What the logger has cached about one MLflow run."""

    id: str
    status: str
    artifacts: str
    name: str
    params: set[str]
    """The keys of the parameters that it had when it was found. MLflow lets none change."""
    last_step: int | None = None
    """The last logged step of the ELBO curve, or None if the store must be asked."""
    is_described: bool = False
    """Whether this logger has brought its name and its parameters up to date."""
    has_result: bool = False
    """Whether its result is logged. KILLED does not tell: it means pruned or interrupted."""
    rank_and_lead: tuple[float | None, str] = None, ""
    """The values of the last `Ranked` update that is logged."""

    @classmethod
    def of(cls, run: StoredRun, last_step: int | None = None) -> Self:
        info, params = run.info, set(run.data.params)
        known = info.run_id, info.status, info.artifact_uri, info.run_name
        tags = run.data.tags
        rank_and_lead = run.data.metrics.get(records.RANK), tags.get("lead", "")
        return cls(
            *known, params, last_step, has_result="status" in tags, rank_and_lead=rank_and_lead
        )


class MLflowLogger:
    """Applies updates to the MLflow store. Several threads may log at once, one per trial."""

    def __init__(self) -> None:
        self.runs: dict[int, Run] = {}
        self.maybe_created: set[int] = set()
        """Trials whose run the store may have created although the call failed."""
        self.route: str | None = None
        """The route to the ranked trials in a server's UI. For other stores, see `flowgp ui`."""
        self._ready: Setup | None = None
        self._lock = threading.RLock()

    def log(self, setup: Setup, update: Update) -> str | None:
        """Bring the store up to date, and return the id of the update's run."""
        self._prepare(setup)
        try:
            match update:
                case Running(trial, curve):
                    self._log(trial, self._running_run(trial, update.started), curve)
                case Ended(trial, earlier):
                    self._end_trial(trial, earlier)
                case Ranked():
                    self._rank(update)
                case SweepEnded():
                    self._end_sweep(update)
        except Exception:
            if run := self.runs.get(update.trial):
                run.last_step = None
            raise
        return self.runs[update.trial].id if update.trial in self.runs else None

    def abandon(self) -> None:
        """Mark the runs that are still open as killed."""
        for run in list(self.runs.values()):
            if run.status == "RUNNING":
                self._end(run, "KILLED")

    def _prepare(self, setup: Setup) -> None:
        with self._lock:
            if self._ready is None:
                self._connect(setup)
                self._ready = Setup(setup.uri, setup.experiment, setup.log_model)
            if setup.root and not self._ready.root:
                self._open(setup, setup.root)
                self._ready = setup

    def _connect(self, setup: Setup) -> None:
        self.file = store.sqlite_path(setup.uri)
        with store.first_use(setup.uri):
            if self.file:
                empty_store.create(self.file)
                # The client would paste the working directory, quotes and all, into a new
                # store's SQL as the artifact location.
                SqlAlchemyStore(setup.uri, store.artifacts_beside(self.file).as_uri())
                relocation.repair(self.file)
            self.client = MlflowClient(setup.uri)
            self.experiment = self._experiment(setup.experiment)
        self.location = self.client.get_experiment(self.experiment).artifact_location
        try:
            self._probe_artifacts(self.location)
        except Exception as error:
            raise OSError(f"it refuses artifacts at {self.location}: {error}") from error

    def _experiment(self, name: str) -> str:
        if not (found := self.client.get_experiment_by_name(name)):
            location, tags = None, {store.KIND: "custom_model_development"}
            if self.file:
                location, tags[store.BESIDE] = store.artifacts_beside(self.file).as_uri(), "true"
            try:
                return self.client.create_experiment(name, location, tags)
            except MlflowException:  # another sweep may just have made it
                if not (found := self.client.get_experiment_by_name(name)):
                    raise
        if found.lifecycle_stage != "active":
            raise ValueError(f"the experiment {name} is deleted; set another tracking.experiment")
        return found.experiment_id

    def _open(self, setup: Setup, root: Path) -> None:
        self.output_dir = OutputDir.open(root)
        self.file_lock = filelock.FileLock(root / ".tracking.lock", thread_local=False)
        self.file_lock.acquire()  # the logger of a killed driver may still be closing its runs
        try:
            if setup.resumed:
                self._register(self._search())
        except Exception:
            self.file_lock.release()
            raise
        self.origin = records.origin()
        self.with_model = (
            not self.output_dir.is_sweep if setup.log_model is None else setup.log_model
        )
        if self.with_model:
            importlib.import_module("mlflow.pyfunc")  # while the fit runs, not after it

    def _search(self, trial: int | None = None) -> list[tuple[int, Run]]:
        """The folder's runs in the store, or one trial's."""
        query, found, token = f"tags.`flowgp.id` = '{self.output_dir.manifest['id']}'", [], None
        query += "" if trial is None else f" and tags.`flowgp.trial` = '{trial}'"
        while True:
            page = self.client.search_runs([self.experiment], query, page_token=token)
            found += [(int(run.data.tags["flowgp.trial"]), Run.of(run)) for run in page]
            if not (token := page.token):
                return found

    def _register(self, found: list[tuple[int, Run]]) -> None:
        """Cache one run per trial, and delete duplicates that never got a result."""
        for trial, run in sorted(found, key=lambda pair: not pair[1].has_result):
            if self.runs.setdefault(trial, run).id != run.id and not run.has_result:
                self.client.delete_run(run.id)

    def _running_run(self, trial: int, started: float | None = None) -> Run:
        """The trial's run in the status RUNNING, created or reopened if need be."""
        if trial in self.maybe_created and trial not in self.runs:
            self._register(self._search(trial))
        if (run := self.runs.get(trial)) is None:
            return self._create(trial, started)
        if run.status != "RUNNING" or run.last_step is None:
            run.status = "RUNNING"
            self.client.update_run(run.id, "RUNNING")
            history = self.client.get_metric_history(run.id, "elbo")
            run.last_step = max((point.step for point in history), default=-1)
        return run

    def _create(self, trial: int, started: float | None) -> Run:
        tags = {"flowgp.id": self.output_dir.manifest["id"], "flowgp.trial": str(trial)}
        tags |= self.origin | {"flowgp.output_dir": str(self.output_dir.root)}
        if self.output_dir.is_sweep and trial != PARENT:
            tags["mlflow.parentRunId"] = self._parent().id
        name, _ = self._name_and_params(trial)
        try:
            created = self.client.create_run(self.experiment, _milliseconds(started), tags, name)
        except Exception:
            self.maybe_created.add(trial)
            raise
        if self.file and not created.info.artifact_uri.startswith(self.location):
            relocation.repair(self.file)  # someone who mounts it elsewhere has opened the store
            created = self.client.get_run(created.info.run_id)
        return self.runs.setdefault(trial, Run.of(created, last_step=-1))

    def _parent(self) -> Run:
        with self._lock:
            return self.runs.get(PARENT) or self._running_run(PARENT)

    def _name_and_params(self, trial: int) -> tuple[str, list[Param]]:
        with self._lock:
            if trial >= len(self.output_dir.trials):  # a search has added it
                self.output_dir = OutputDir.open(self.output_dir.root)
        return records.identity(self.output_dir, None if trial == PARENT else trial)

    def _end_trial(self, trial: int, earlier: bool) -> None:
        folder, run = self.output_dir.folder(trial), self.runs.get(trial)
        if (result := folder.result()) is None:  # it is being tried again
            return
        if earlier and run and run.has_result and run.status == STATUSES[result.status]:
            if self.output_dir.manifest.get("extensions"):  # working out every name is slow
                self._rename(run, self._name_and_params(trial)[0])
            return
        info = folder.info()
        run, when = self._running_run(trial, info.started), _milliseconds(info.ended)
        metrics, tags = records.of_result(folder, result, info, when)
        self._log(trial, run, records.curve(folder), metrics, tags, when)
        with tempfile.TemporaryDirectory() as staged:
            records.stage(folder, info, Path(staged), self.with_model)
            self._artifacts(run.artifacts).log_artifacts(staged)
        self._end(run, STATUSES[result.status], when)

    def _rank(self, ranked: Ranked) -> None:
        run, rank_and_lead = self.runs.get(ranked.trial), (ranked.rank, ranked.lead)
        if run is None or run.rank_and_lead == rank_and_lead:
            return
        metrics = [Metric(records.RANK, ranked.rank, _milliseconds(), 0)]
        tags = records.tags({"lead": ranked.lead} if ranked.lead != run.rank_and_lead[1] else {})
        try:
            self.client.log_batch(run.id, metrics, tags=tags, synchronous=True)
        except MlflowException:  # the user may have deleted the run since it ended
            if self.client.get_run(run.id).info.lifecycle_stage == "active":
                raise
        run.rank_and_lead = rank_and_lead

    def _end_sweep(self, ended: SweepEnded) -> None:
        for trial in list(self.maybe_created):  # a call that timed out may have got through since
            self._register(self._search(trial))
        run = self._running_run(PARENT)
        values: dict[str, float] = {}
        if ended.metrics is not None:  # MLflow cannot delete a metric that no longer applies
            values = dict.fromkeys(self.client.get_run(run.id).data.metrics, math.nan)
            values |= {records.valid_key(name): value for name, value in ended.metrics.items()}
        values.update(ended.counts)
        metrics = [Metric(name, value, _milliseconds(), 0) for name, value in values.items()]
        self._log(PARENT, run, [], metrics, records.tags(ended.tags))
        for name in ("results.csv", "report.html", "run.json"):
            if (self.output_dir.root / name).exists():
                self._artifacts(run.artifacts).log_artifact(str(self.output_dir.root / name))
        self._end(run, STATUSES[ended.status])
        if store.server_link(self.client.tracking_uri):
            self.route = view.of_sweep(self.client, self.client.get_run(run.id)).route

    def _log(
        self,
        trial: int,
        run: Run,
        curve: Curve,
        metrics: Sequence[Metric] = (),
        tags: Sequence[RunTag] = (),
        when: int | None = None,
    ) -> None:
        """Log one batch, with the parameters and the points of the curve that the run lacks."""
        last = -1 if run.last_step is None else run.last_step
        points = [
            Metric("elbo", elbo, when or _milliseconds(), step)
            for step, elbo in curve
            if step > last
        ]
        params: list[Param] = []
        if not run.is_described:
            name, params = self._name_and_params(trial)
            self._rename(run, name)
            params = [param for param in params if param.key not in run.params]
            tags = [*tags, *self._sweep_tags()] if trial == PARENT else tags
        self.client.log_batch(run.id, [*points, *metrics], params, tags, synchronous=True)
        run.last_step, run.is_described = max([last, *(point.step for point in points)]), True

    def _sweep_tags(self) -> list[RunTag]:
        """The sweep's present keys and extensions, as tags because parameters cannot change."""
        extensions = self.output_dir.manifest.get("extensions", [])
        grown = {"swept": ", ".join(self.output_dir.keys), "extensions": extensions}
        return records.tags(grown | {records.OPENED: datetime.now(UTC).isoformat()})

    def _rename(self, run: Run, name: str) -> None:
        if name != run.name:
            self.client.update_run(run.id, name=name)
            run.name = name

    def _end(self, run: Run, status: str, when: int | None = None) -> None:
        self.client.set_terminated(run.id, status, when)
        run.status = status

    def _artifacts(self, location: str) -> ArtifactRepository:
        """The artifact repository at `location`. The client would first fetch the whole run."""
        uri = self.client.tracking_uri
        location = add_databricks_profile_info_to_artifact_uri(location, uri)
        return get_artifact_repository(location, tracking_uri=uri)

    def _probe_artifacts(self, location: str) -> None:
        """Check that `location` takes artifacts, by writing a file there and deleting it."""
        if location.startswith("dbfs:"):  # Databricks takes artifacts of a run alone
            return
        probe = self._artifacts(append_to_uri_path(location, f"flowgp-probe-{uuid.uuid4().hex}"))
        with tempfile.NamedTemporaryFile() as file:
            probe.log_artifact(file.name)
        with contextlib.suppress(Exception):  # the user may be allowed to write but not delete
            if isinstance(probe, LocalArtifactRepository):  # which would unquote its path twice
                shutil.rmtree(probe.artifact_dir)
            else:
                probe.delete_artifacts()


def _milliseconds(seconds: float | None = None) -> int:
    """A Unix time, by default the present, in MLflow's milliseconds."""
    return int(1000 * (seconds or time.time()))

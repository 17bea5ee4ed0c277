"""Mirror an output folder in MLflow: a run per trial, under a parent run if it is a sweep.

The folder is the source of truth, and is only read here. Updates are idempotent, so they can be
retried after a crash: runs are found again by their tags, and get their status last. What the user
has done in the UI stands: a deleted run gets no updates, and a renamed one keeps its name.
"""

import functools
import io
import math
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from mlflow import MlflowException
from mlflow.entities import Metric, Param, RunTag
from mlflow.entities import Run as StoredRun
from PIL import Image

from flowgp.config.passwords import redact
from flowgp.plots import theta_png
from flowgp.runs import provenance
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import BOUND, EVIDENCE, Curve, FitResult, Info
from flowgp.tracking import artifacts, connection, records, relocation, store, summary, view
from flowgp.tracking.experiment import Experiment
from flowgp.tracking.messages import PARENT, Ended, Ranked, Running, SweepEnded, Update

STATUSES = {"finished": "FINISHED", "failed": "FAILED", "stopped": "KILLED"}
NAME = "flowgp.name"
"""The tag with the name that flowgp gave the run. If the run has another, the user chose that."""
NOTE_DIGEST = "flowgp.note"
"""Likewise, a checksum of the description that it gave a parent run."""
_MAX_NAME, _MAX_TAG, _MAX_PARAM = 250, 5000, 6000


@dataclass(slots=True)
class Run:
    """What the logger has cached about one MLflow run."""

    id: str
    status: str
    name: str
    given_name: str | None
    params: set[str]
    """The keys of the parameters that it had when it was found. MLflow lets none change."""
    is_deleted: bool
    has_result: bool
    """Whether its result is logged. KILLED does not tell: its driver may have died."""
    logged: dict[str, Any]
    """The values of its metrics, and of the tags that a comparison sets."""
    last_step: int | None = None
    """The last logged step of the ELBO curve, or None if the store must be asked."""
    is_described: bool = False
    """Whether this logger has brought its name and its parameters up to date."""

    @classmethod
    def of(cls, run: StoredRun, last_step: int | None = None) -> Self:
        info, tags = run.info, run.data.tags
        return cls(
            *(info.run_id, info.status, info.run_name, tags.get(NAME), set(run.data.params)),
            is_deleted=info.lifecycle_stage != "active",
            has_result="status" in tags,
            logged=run.data.metrics | {key: tags.get(key, "") for key in ("lead", BOUND)},
            last_step=last_step,
        )

    def may_become(self, name: str) -> bool:
        """Whether flowgp chose the present name. Without the tag: whether `name` extends it."""
        if self.given_name is not None:
            return self.name == self.given_name
        old, new = (set(each.replace(",", "").split()) for each in (self.name, name))
        return old <= new


class MLflowLogger:
    """Applies updates to the MLflow store. Several threads may log at once, one per trial.

    All text goes through `clean` on its way to the store.
    """

    def __init__(
        self,
        experiment: Experiment,
        output_dir: OutputDir,
        log_model: bool | None,
        resumed: bool,
    ) -> None:
        self.experiment, self.client, self.output_dir = experiment, experiment.client, output_dir
        self.folder_id, self.origin = output_dir.manifest["id"], records.origin()
        self.with_rows = bool(log_model) or experiment.is_local
        self.wants_model = not output_dir.is_sweep if log_model is None else log_model
        self.clean = functools.partial(redact, uri=experiment.uri)
        self._clean_value = functools.lru_cache(4096)(self.clean)  # most recur in every run
        self.runs: dict[int, Run] = {}
        self.maybe_created: set[int] = set()
        """Trials whose run the store may have created although the call failed."""
        self.route: str | None = None
        """The route to the ranked trials in a server's UI. For other stores, see `flowgp ui`."""
        self._noted: set[str] = set()
        self._pruned: set[int] = set()
        self._lock = threading.RLock()
        if resumed:
            self._find()

    def log(self, update: Update) -> str | None:
        """Bring the store up to date, and return the id of the update's run."""
        try:
            self._apply(update)
        except Exception as error:
            if not (run := self.runs.get(update.trial)):
                raise
            run.last_step = None
            if isinstance(error, MlflowException):
                run.is_deleted = Run.of(self.client.get_run(run.id)).is_deleted
            if not run.is_deleted:
                raise
        return self.runs[update.trial].id if update.trial in self.runs else None

    def abandon(self) -> None:
        """Mark the runs that are still open as killed."""
        if self.maybe_created or any(run.status == "RUNNING" for run in self.runs.values()):
            self.experiment.kill_open_runs(self.folder_id)

    def _apply(self, update: Update) -> None:
        run = self.runs.get(update.trial)
        match update:
            case Ended(trial, earlier=False) if run and run.is_deleted:
                said = f"The MLflow run of trial {trial} was deleted, and lacks its new result."
                self._note_once("deleted", f"{said} Restore it in the UI, and resume.")
            case _ if run and run.is_deleted:
                pass
            case Running(trial, curve):
                self._log(trial, self._running_run(trial, update.started), curve)
            case Ended(trial, earlier):
                self._end_trial(trial, earlier)
            case Ranked() if run:
                self._rank(run, update)
            case SweepEnded():
                self._end_sweep(update)

    def _find(self, trial: int | None = None) -> None:
        """Cache one run per trial, and delete duplicates that never got a result."""
        condition = "" if trial is None else f"tags.`flowgp.trial` = '{trial}'"
        stored = self.experiment.runs(self.folder_id, condition)
        found = [(int(run.data.tags["flowgp.trial"]), Run.of(run)) for run in stored]
        for number, run in sorted(
            found, key=lambda each: (each[1].is_deleted, -each[1].has_result)
        ):
            is_duplicate = self.runs.setdefault(number, run).id != run.id
            if is_duplicate and not (run.has_result or run.is_deleted):
                self.client.delete_run(run.id)

    def _running_run(self, trial: int, started: float | None = None) -> Run:
        """The trial's run in the status RUNNING, created or reopened if need be."""
        if trial in self.maybe_created and trial not in self.runs:
            self._find(trial)
        if (run := self.runs.get(trial)) is None:
            return self._create(trial, started)
        if run.status != "RUNNING" or run.last_step is None:
            run.status = "RUNNING"
            self.client.update_run(run.id, "RUNNING")
            history = self.client.get_metric_history(run.id, "elbo")
            run.last_step = max((point.step for point in history), default=-1)
        return run

    def _create(self, trial: int, started: float | None) -> Run:
        name, _ = self._name_and_params(trial)
        made_by = records.of_provenance(provenance.at(self.output_dir.manifest, started))
        tags = self._texts(self.origin | made_by | {"flowgp.output_dir": str(self.output_dir.root)})
        tags |= {"flowgp.id": self.folder_id, "flowgp.trial": str(trial), NAME: name}
        if self.output_dir.is_sweep and trial != PARENT:
            tags["mlflow.parentRunId"] = self._parent().id
        try:
            created = self.client.create_run(self.experiment.id, _milliseconds(started), tags, name)
        except Exception:
            self.maybe_created.add(trial)
            raise
        file = store.sqlite_path(self.experiment.uri)
        if file and not created.info.artifact_uri.startswith(self.experiment.location):
            relocation.repair(file)  # someone who mounts it elsewhere has opened the store
        return self.runs.setdefault(trial, Run.of(created, last_step=-1))

    def _parent(self) -> Run:
        with self._lock:
            return self.runs.get(PARENT) or self._running_run(PARENT)

    def _name_and_params(self, trial: int) -> tuple[str, dict[str, str]]:
        with self._lock:
            if trial >= len(self.output_dir.trials):  # a search has added it
                self.output_dir = OutputDir.open(self.output_dir.root)
        name, params = records.identity(self.output_dir, None if trial == PARENT else trial)
        name = "pruned: " * (trial in self._pruned) + name
        return self._clean_value(name)[:_MAX_NAME], self._texts(params, _MAX_PARAM)

    def _end_trial(self, trial: int, earlier: bool) -> None:
        folder, run = self.output_dir.folder(trial), self.runs.get(trial)
        if (result := folder.result()) is None:  # it is being tried again
            return
        status = STATUSES[result.status]
        if result.status == "stopped" and self.output_dir.is_sweep:  # the UI shows KILLED as failed
            status, result = "FINISHED", records.as_pruned(result)
            self._pruned.add(trial)
        is_logged = earlier and run and run.has_result and run.status == status
        if run and is_logged and not self._lacks_rows(run, trial):
            self._update(run, records.of_metrics(result), {})  # `flowgp score` adds some
            if self.output_dir.manifest.get("extensions"):  # working out every name is slow
                self._rename(run, self._name_and_params(trial)[0])
            return
        info = folder.info()
        run, when = self._running_run(trial, info.started), _milliseconds(info.ended)
        if self.output_dir.is_sweep:  # until `Ranked`, since a fit's own would put it out of order
            result = FitResult.of(result.values() | dict.fromkeys(EVIDENCE))
        metrics, tags = records.of_result(folder, result, info, when)
        tags |= {"state": "pruned" if trial in self._pruned else result.status}
        run.is_described &= trial not in self._pruned
        self._log(trial, run, records.curve(folder), metrics, tags, when)
        self._upload(run, folder.path, self._artifacts(trial, info))
        if info.places and (folder.path / "relevance.csv").exists():
            image = Image.open(io.BytesIO(artifacts.picture(folder, layout=theta_png.THUMBNAIL)))
            self.client.log_image(run.id, image, key=view.IMAGE, synchronous=True)
        self._end(run, status, when)

    def _lacks_rows(self, run: Run, trial: int) -> bool:
        """Whether the run was logged without a model or rows that are now asked for."""
        if not (self.wants_model and self.with_rows):
            return False
        logged = {artifact.path for artifact in self.client.list_artifacts(run.id)}
        return artifacts.MODEL not in logged and not (
            self._artifacts(trial, self.output_dir.folder(trial).info()) <= logged
        )

    def _artifacts(self, trial: int, info: Info) -> set[str]:
        """The names of the trial's artifacts. Notes it if a wanted model is not among them."""
        folder, with_model = self.output_dir.folder(trial), self.wants_model and self.with_rows
        names = artifacts.of_fit(folder, info, self.with_rows, with_model)
        if self.wants_model and artifacts.MODEL_FILE in info.sizes and artifacts.MODEL not in names:
            missing = f"{folder.path / artifacts.MODEL_FILE} is missing, so its run has no model."
            held_back = (
                "The model and the predictions hold rows of your data, so they are not sent to "
                "this MLflow store. tracking.log_model=true sends them."
            )
            self._note_once("model", missing if with_model else held_back)
        return names

    def _rank(self, run: Run, ranked: Ranked) -> None:
        metrics = {key: ranked.evidence[key] for key in ranked.evidence.keys() - {BOUND}}
        tags = {"lead": ranked.lead}
        tags |= {BOUND: records.as_text(ranked.evidence[BOUND])} if ranked.evidence else {}
        self._update(run, metrics | ({records.RANK: ranked.rank} if ranked.rank else {}), tags)

    def _update(self, run: Run, metrics: dict[str, float], tags: dict[str, str]) -> None:
        """Log those of these values that the run lacks."""
        now, logged = _milliseconds(), run.logged
        changed = [Metric(key, x, now, 0) for key, x in metrics.items() if logged.get(key) != x]
        if (
            tags := {key: text for key, text in tags.items() if logged.get(key) != text}
        ) or changed:
            self._batch(run, changed, {}, tags)
            run.logged |= tags

    def _end_sweep(self, ended: SweepEnded) -> None:
        for trial in list(self.maybe_created):  # a call that timed out may have got through since
            self._find(trial)
        run, root = self._running_run(PARENT), self.output_dir.root
        values: dict[str, float] = {}
        stored = self.client.get_run(run.id).data
        if ended.metrics is not None:  # MLflow cannot delete a metric that no longer applies
            values = dict.fromkeys(stored.metrics, math.nan)
            values |= {records.valid_key(name): value for name, value in ended.metrics.items()}
        values.update(ended.counts)
        metrics = [Metric(name, value, _milliseconds(), 0) for name, value in values.items()]
        self._log(PARENT, run, [], metrics, ended.tags | self._description(ended, stored.tags))
        self._upload(run, root, [name for name in artifacts.OF_SWEEP if (root / name).exists()])
        self._end(run, STATUSES[ended.status])
        if store.server_link(self.experiment.uri):
            self.route = view.of_sweep(self.client, self.client.get_run(run.id))

    def _description(self, ended: SweepEnded, tags: dict[str, str]) -> dict[str, str]:
        """The tags that describe the sweep's trouble, unless the user has written a description."""

        def route(trial: int) -> str | None:
            run = self.runs.get(trial)
            return view.of_run(self.experiment.id, run.id) if run and not run.is_deleted else None

        if not ended.trouble:
            return {}
        text = self.clean(summary.of(ended.trouble, route))[:_MAX_TAG]
        found = {"worst_trials": ", ".join(str(trial) for trial, _ in ended.trouble.worst)}
        if (now := tags.get(records.NOTE)) and _digest(now) != tags.get(NOTE_DIGEST):
            return found
        return found | {records.NOTE: text, NOTE_DIGEST: _digest(text)}

    def _log(
        self,
        trial: int,
        run: Run,
        curve: Curve,
        metrics: Sequence[Metric] = (),
        tags: Mapping[str, Any] = {},
        when: int | None = None,
    ) -> None:
        """Log one batch, with the parameters and the points of the curve that the run lacks."""
        last, when = -1 if run.last_step is None else run.last_step, when or _milliseconds()
        points = [Metric("elbo", elbo, when, step) for step, elbo in curve if step > last]
        params: dict[str, str] = {}
        if not run.is_described:
            name, params = self._name_and_params(trial)
            self._rename(run, name)
            params = {key: value for key, value in params.items() if key not in run.params}
            tags = {**tags, **self._sweep_tags()} if trial == PARENT else tags
        self._batch(run, [*points, *metrics], params, tags)
        run.last_step, run.is_described = max([last, *(point.step for point in points)]), True

    def _sweep_tags(self) -> dict[str, Any]:
        """The sweep's present keys and extensions, as tags because parameters cannot change."""
        extensions = self.output_dir.manifest.get("extensions", [])
        grown = {"swept": ", ".join(self.output_dir.keys), "extensions": extensions}
        return grown | {records.OPENED: datetime.now(UTC).isoformat()}

    def _rename(self, run: Run, name: str) -> None:
        if name != run.name and run.may_become(name):
            self._batch(run, [], {}, {"mlflow.runName": name, NAME: name})
            run.name = run.given_name = name

    def _end(self, run: Run, status: str, when: int | None = None) -> None:
        self.client.set_terminated(run.id, status, when)
        run.status = status

    def _batch(
        self, run: Run, metrics: list[Metric], params: dict[str, str], tags: Mapping[str, Any]
    ) -> None:
        self.client.log_batch(
            run.id,
            metrics,
            [Param(*item) for item in params.items()],
            [RunTag(*item) for item in self._texts(tags).items()],
            synchronous=True,
        )
        run.logged |= {each.key: each.value for each in metrics if each.step == 0}

    def _upload(self, run: Run, source: Path, names: Iterable[str]) -> None:
        with tempfile.TemporaryDirectory() as staged:
            artifacts.stage(source, names, Path(staged), self.clean)
            self.client.log_artifacts(run.id, staged)

    def _texts(self, values: Mapping[str, Any], length: int = _MAX_TAG) -> dict[str, str]:
        return {k: self._clean_value(records.as_text(v))[:length] for k, v in values.items()}

    def _note_once(self, kind: str, message: str) -> None:
        with self._lock:
            if kind not in self._noted:
                self._noted.add(kind)
                connection.note(message)


def _digest(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"


def _milliseconds(seconds: float | None = None) -> int:
    """A Unix time, by default the present, in MLflow's milliseconds."""
    return int(1000 * (seconds or time.time()))

"""The MLflow experiment that gets a folder's runs: find or create it, and search it."""

import contextlib
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from mlflow import MlflowClient, MlflowException
from mlflow.entities import Run, ViewType

from flowgp.tracking import connection, store


@dataclass(frozen=True)
class Experiment:
    """An active experiment of the store at `uri`, with a client of that store."""

    uri: str
    client: MlflowClient
    id: str
    name: str
    location: str
    """Where its artifacts are."""

    @classmethod
    def open(cls, uri: str, name: str | None, id: str | None, cwd: Path) -> Self:
        """The experiment of that name, which is created if need be, or else the one of that id."""
        client = connection.connect(uri)
        found = client.get_experiment_by_name(name) if name else client.get_experiment(str(id))
        if name and not found:
            try:
                found = client.get_experiment(_create(client, uri, name, cwd))
            except MlflowException:  # another sweep may just have made it
                if not (found := client.get_experiment_by_name(name)):
                    raise
        assert found
        if found.lifecycle_stage != "active":
            raise ValueError(
                f"the experiment {found.name} is deleted; set another tracking.experiment"
            )
        return cls(uri, client, found.experiment_id, found.name, found.artifact_location)

    @property
    def is_local(self) -> bool:
        """Whether its artifacts stay on this machine. Any server may be a tunnel to another."""
        return bool(self._folder) and not store.server_link(self.uri)

    def check_artifacts(self) -> None:
        """Raise unless it takes artifacts. This writes a file there and deletes it."""
        try:
            if folder := self._folder:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            elif not self.location.startswith("dbfs:"):  # which takes artifacts of a run alone
                self._probe()
        except Exception as error:
            raise OSError(f"it refuses artifacts at {self.location}: {error}") from error

    def runs(self, folder_id: str, condition: str = "") -> Iterator[Run]:
        """The runs of an output folder that meet the condition, including deleted ones."""
        query = " and ".join(filter(None, [f"tags.`flowgp.id` = '{folder_id}'", condition]))
        token = None
        while True:
            page = self.client.search_runs([self.id], query, ViewType.ALL, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def kill_open_runs(self, folder_id: str) -> None:
        for run in list(self.runs(folder_id, "attributes.status = 'RUNNING'")):
            if run.info.lifecycle_stage == "active":
                self.client.set_terminated(run.info.run_id, "KILLED")

    @property
    def _folder(self) -> Path | None:
        parts = urlsplit(self.location)
        if not parts.scheme:
            return Path(self.location)
        return Path(unquote(parts.path)) if parts.scheme == "file" else None

    def _probe(self) -> None:
        # MLflow's client writes only to a run, and a run cannot be removed without a trace.
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        parts = urlsplit(self.location)
        path = f"{parts.path.rstrip('/')}/flowgp-probe-{uuid.uuid4().hex}"
        probe = get_artifact_repository(parts._replace(path=path).geturl(), tracking_uri=self.uri)
        with tempfile.NamedTemporaryFile() as file:
            probe.log_artifact(file.name)
        with contextlib.suppress(Exception):  # the user may be allowed to write but not delete
            probe.delete_artifacts()


def _create(client: MlflowClient, uri: str, name: str, cwd: Path) -> str:
    location, tags = None, {store.KIND: "custom_model_development"}
    if file := store.sqlite_path(uri):
        location, tags[store.BESIDE] = store.artifacts_beside(file).as_uri(), "true"
    elif store.is_database(uri):
        location = (cwd / store.ARTIFACTS).as_uri()
    return client.create_experiment(name, location, tags)

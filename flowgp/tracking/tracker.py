"""The driver's way to MLflow. Sending an update never blocks: background threads log it."""

import contextlib
import importlib
import os
import queue
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

import filelock

from flowgp.config.passwords import redact
from flowgp.config.tracking import EXPERIMENT, Tracking
from flowgp.environment import variables
from flowgp.errors import NotStarted
from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import connection, store, watchdog
from flowgp.tracking.backlog import Backlog
from flowgp.tracking.messages import STORE, Connect, Update

if TYPE_CHECKING:
    from flowgp.tracking.experiment import Experiment
    from flowgp.tracking.logger import MLflowLogger

WRITERS = 4
"""Threads that write to a server at once. SQLite takes one."""
EXIT_TIMEOUT = 5.0
"""Seconds that the driver spends on closing its open runs, before the watchdog takes over."""


class Tracker:
    """Passes updates to an `MLflowLogger` within a `with` block, or nowhere if tracking is off."""

    def __init__(self, settings: Tracking) -> None:
        self.settings = settings
        self.uri = store.resolve(settings.uri) if settings.enabled else ""
        self.run_ids: dict[int, str] = {}
        self._cwd = Path.cwd()  # starting Ray changes it for a while, and the environment too
        self._name = settings.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME")
        self._id = os.environ.get("MLFLOW_EXPERIMENT_ID")
        self._name = self._name or (None if self._id else EXPERIMENT)
        self._backlog, self._new_runs = Backlog(), queue.SimpleQueue[int]()
        self._folder: tuple[Path, bool] | None = None
        self._experiment: Experiment | None = None
        self._logger: MLflowLogger | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._error: str | None = None
        self._failed_at = self._logged_at = 0.0
        self._warns = True
        self._preparing, self._held = threading.Lock(), contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.settings.enabled:
            # Two threads that import the same library at once can each see it half made.
            connection.import_mlflow()
            importlib.import_module("flowgp.tracking.logger")
            self._held.enter_context(variables(connection.DEFAULTS))
            self._environment = dict(os.environ)
            self.send(Connect())
            count = 1 if store.sqlite_path(self.uri) else WRITERS
            self._writers = [_started(self._write) for _ in range(count)]
        return self

    def __exit__(self, *_: object) -> None:
        with self._held:
            self._backlog.close()
            if self.is_open:
                _started(self._close_runs).join(EXIT_TIMEOUT)

    @property
    def is_open(self) -> bool:
        return self.settings.enabled and self._folder is not None

    @property
    def backlog(self) -> int:
        """The number of runs with an update that is not logged yet."""
        return len(self._backlog)

    @property
    def link(self) -> str | None:
        """The URL of the sweep's ranked trials, if it has ended and the store is a server."""
        route = self._logger and self._logger.route
        return store.server_link(self.uri, route) if route else None

    def experiment(self) -> str | None:
        """The experiment's name. If only its id is given, this waits for the store."""
        if not self.settings.enabled:
            return self.settings.experiment
        if not self._name:
            self.wait_until_connected()
        return self._experiment.name if self._experiment else self._name

    def wait_until_connected(self, should_stop: Callable[[], bool] = lambda: False) -> None:
        """Wait until the store has proved usable, or `should_stop()`. Raises if it is unusable."""
        if error := self._wait(lambda: STORE not in self._backlog or should_stop(), patience=1):
            raise NotStarted(
                f"Cannot use the tracking store {redact(self.uri)}: {error}\n"
                "Set tracking.uri to one that works, or tracking.enabled=false."
            )

    def open(self, root: Path, resumed: bool) -> None:
        """Name the output folder to mirror, and say whether the store may have its runs already."""
        self._folder = self._cwd / root, resumed

    def send(self, update: Update) -> None:
        if self.settings.enabled:
            self._backlog.put(update)

    def new_runs(self) -> Iterator[int]:
        """The trials whose entry in `run_ids` is new since the last call."""
        while not self._new_runs.empty():
            yield self._new_runs.get()

    def wait(self, should_stop: Callable[[], bool], trial: int | None = None) -> str | None:
        """Wait until every update is logged, or one trial's, or until `should_stop()`.

        Returns the last error if the store has refused everything for ten seconds.
        """

        def done() -> bool:
            return not (self._backlog if trial is None else trial in self._backlog) or should_stop()

        self._warns = False
        self._backlog.retry_soon()
        return self._wait(done, patience=10)

    def _wait(self, done: Callable[[], bool], patience: float) -> str | None:
        began = time.monotonic()
        while not done():
            if self._failed_at >= max(began, self._logged_at) + patience:
                return self._error
            time.sleep(0.05)
        return None

    def _write(self) -> None:
        while update := self._backlog.take():
            try:
                self._log(update)
            except Exception as error:
                self._error, self._failed_at = connection.reason(error, self.uri), time.monotonic()
                self._backlog.release(update, failed=True)
                if self._warns and self._experiment:
                    self._warns = False
                    connection.note(
                        f"MLflow cannot be written to ({self._error}). The work goes on."
                    )
            else:
                self._logged_at = time.monotonic()
                self._backlog.release(update, failed=False)

    def _log(self, update: Update) -> None:
        with self._preparing:
            experiment = self._experiment = self._experiment or self._connect()
            if isinstance(update, Connect):
                return
            logger = self._logger = self._logger or self._open_logger(experiment)
        if (run_id := logger.log(update)) and run_id != self.run_ids.get(update.trial):
            self.run_ids[update.trial] = run_id
            self._new_runs.put(update.trial)

    def _connect(self) -> "Experiment":
        from flowgp.tracking.experiment import Experiment

        experiment = Experiment.open(self.uri, self._name, self._id, self._cwd)
        experiment.check_artifacts()
        return experiment

    def _open_logger(self, experiment: "Experiment") -> "MLflowLogger":
        from flowgp.tracking.logger import MLflowLogger

        assert self._folder, "no folder is open"
        root, resumed = self._folder
        output_dir = OutputDir.open(root)
        if not self._watchdog:
            # The watchdog of a killed driver may still be closing its runs.
            self._held.enter_context(filelock.FileLock(root / watchdog.LOCK, thread_local=False))
            about = self.uri, experiment.id, root, output_dir.manifest["id"]
            self._watchdog = watchdog.start(*about, self._cwd, self._environment)
            self._held.callback(self._watchdog.stdin.close)  # type: ignore[union-attr]
        return MLflowLogger(experiment, output_dir, self.settings.log_model, resumed)

    def _close_runs(self) -> None:
        """Mark the open runs as killed, and dismiss the watchdog if that succeeds."""
        for writer in self._writers:
            writer.join()
        with contextlib.suppress(Exception):
            if self._logger:
                self._logger.abandon()
            if self._watchdog:
                self._watchdog.kill()
                self._watchdog.wait()


def _started(target: Callable[[], None]) -> threading.Thread:
    """A daemon thread, so that a store that hangs cannot keep the process from exiting."""
    (thread := threading.Thread(target=target, daemon=True)).start()
    return thread
